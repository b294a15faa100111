"""The one kind of entry that describes a method, whether built in or a user's."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from flexlib.support.checks import check_name

# The keywords of a method that are not options.
_INPUTS = ("prior", "transmit_array")


@dataclass(frozen=True)
class Workload:
    """The sizes of a trial that its cost depends on.

    `num_visited` counts the ports that the RF chains visit, out of the array's `num_ports`.
    """

    num_ports: int
    num_visited: int
    num_chains: int
    num_snapshots: int
    num_users: int
    num_paths: int
    modulation: Any


@dataclass(frozen=True, kw_only=True)
class Method:
    """An estimator or a bound.

    Attributes
    ----------
    name, summary
        What users call it, and what it does in one line.
    kind, function
        With one leading axis of trials, a "doa" method is ``f(y, array, num_sources)`` and a
        "channel" method ``f(blocks, array)``. A "bound" is ``f(truth, scenario)``, and an
        "adaptive" method is ``f(probe, array)`` for one trial. Keyword-only parameters are the
        options, except for two inputs. `prior` is the estimate of each trial's earlier frame, or
        None. `transmit_array` is passed only for blocks that have `transmit_ports`.
    requires
        What its input must be like, in words.
    needs
        The keywords that a study fills in from the scenario, unless the options set them.
    uses_data
        Without data, a simulated frame is only as long as its pilots.
    ports
        Its default port plan, in place of the scenario's.
    arrays
        The geometries that it takes, if only one end moves. Two ends are always lines or planes.
    needs_two_ends
        Whether it works only on links that have a `transmit_array`.
    wideband
        Whether it takes blocks with several subcarriers.
    train
        ``train(array, **keywords)`` runs once for a scenario and an SNR. Its result is the method's
        keyword `model`.
    forecasts
        Whether its estimates have an `expected_nmse`.
    shares
        Methods that name the same work here run in one job, which draws their trials and does that
        work once. They must agree in `uses_data`.
    cost
        CPU seconds of a trial, rounded up from `make benchmark`. SLURM's limits follow from it.
    counts
        Further columns of the records, from the estimate, the workload and the options.
    """

    name: str
    summary: str
    kind: str
    function: Callable[..., Any]
    requires: str = ""
    needs: tuple[str, ...] = ()
    uses_data: bool = True
    ports: str | None = None
    arrays: tuple[str, ...] = ("line", "plane", "space")
    needs_two_ends: bool = False
    wideband: bool = False
    forecasts: bool = False
    shares: str | None = None
    train: Callable[..., Any] | None = None
    cost: Callable[[Workload], float] = lambda _: 0.0
    counts: Callable[[Any, Workload, dict[str, Any]], dict[str, Any]] | None = None

    @cached_property
    def options(self) -> list[str]:
        """Return the options' names. The keywords that are inputs are none of them."""
        return [name for name in self._keywords if name not in _INPUTS]

    @cached_property
    def takes_prior(self) -> bool:
        """Tell whether it can use the estimate of an earlier frame, as every DOA method can."""
        return self.kind == "doa" or "prior" in (*self._keywords, *self.needs)

    @cached_property
    def takes_two_ends(self) -> bool:
        """Tell whether it can estimate a link whose transmitter has an array of ports too."""
        return "transmit_array" in (*self._keywords, *self.needs)

    @property
    def _keywords(self) -> list[str]:
        """Return `function.options`, or else the function's keyword-only parameters."""
        declared = getattr(self.function, "options", None)
        if declared is not None:
            return list(declared)
        return list(keyword_options(self.function))

    def check_options(self, given: Iterable[str], also: Iterable[str] = ()) -> None:
        """Check that each name in `given` is an option of this method, or is among `also`."""
        for option in given:
            check_name(f"option of {self.name}", option, [*also, *self.options])


@cache
def keyword_options(function: Callable[..., Any]) -> tuple[str, ...]:
    """Return the names of the keyword-only parameters of `function`."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY
    )
