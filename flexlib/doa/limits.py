"""What a DOA method cannot do, and which methods can."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from flexlib.arrays.domains.patch import ON_ONE_LINE
from flexlib.arrays.geometry import Array
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.moments import MAX_PORTS
from flexlib.doa.snapshots import SnapshotSource
from flexlib.support.checks import check_count, check_name, format_bytes

# The statistic, its eigenvectors and the solver's workspace make six complex matrices.
_BYTES_PER_ENTRY = 6 * 16


class TooManySourcesError(ValueError):
    """Raised when a method is asked for more sources than it resolves on the array."""


class _Obstacle(NamedTuple):
    """Why a method cannot be used, in words that follow its name, and the error to raise."""

    reason: str
    error_type: type[ValueError] = ValueError


def covariance_capacity(array: Array) -> int:
    """Return M − 1 on a line, and otherwise M − 2, since a direction then has two unknowns."""
    return len(array) - min(array.dimensions, 2)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a DOA method needs of the array and the snapshots, and the checks of that.

    Attributes
    ----------
    order : int
        Of its statistic: 2 for the covariance, and 4 for cumulants.
    capacity : callable
        The most sources that it resolves on an array; 0 if that is not of its `geometry`.
    geometry : str
        The ports that it needs, in words.
    arrays : tuple of str
        The kinds of array that it takes.
    needs_rank : bool
        Whether each source needs a snapshot of its own, for the statistic to have the rank.
    countable : bool
        Whether its paths are those that the covariance's rank counts, so that "auto" can work.
    """

    name: str
    order: int
    capacity: Callable[[Array], int] = covariance_capacity
    geometry: str = "any positions"
    arrays: tuple[str, ...] = ("line", "plane", "space")
    needs_rank: bool = True
    countable: bool = True

    def check_solvable(self, array: Array, num_sources: int, num_snapshots: int) -> None:
        """Refuse what the method cannot do on this array, and name the methods that can."""
        if array.num_ports < 2:
            raise ValueError("one port cannot tell directions: use at least 2.")
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        obstacle = self._find_obstacle(array, num_sources, num_snapshots)
        if obstacle is None:
            return
        able_methods = [
            name
            for name, method in DOA_METHODS.items()
            if isinstance(method.function, Limits)
            and method.function.can_solve(array, num_sources, num_snapshots)
        ]
        if able_methods:
            advice = f"Use one of: {', '.join(able_methods)}."
        else:
            advice = "No method can: change the ports or the count."
        raise obstacle.error_type(f"{self.name} {obstacle.reason}. {advice}")

    def can_solve(self, array: Array, num_sources: int, num_snapshots: int) -> bool:
        """Tell whether `check_solvable` would pass."""
        if array.num_ports < 2 or array.is_flat:
            return False
        return self._find_obstacle(array, num_sources, num_snapshots) is None

    def _find_obstacle(
        self, array: Array, num_sources: int, num_snapshots: int
    ) -> _Obstacle | None:
        """Return the first of the method's own limits that is broken, if any."""
        if array.geometry not in self.arrays:
            return _Obstacle("needs ports on a line")
        num_ports = array.num_ports
        max_ports = MAX_PORTS[self.order]
        if num_ports > max_ports:
            memory = format_bytes(_BYTES_PER_ENTRY * num_ports**self.order)
            return _Obstacle(
                f"takes at most {max_ports} ports; {num_ports} would need {memory} a trial"
            )
        capacity = self.capacity(array)
        if capacity == 0:
            return _Obstacle(f"needs {self.geometry}, which this array does not have")
        if num_sources > capacity:
            return _Obstacle(
                f"resolves at most {capacity} sources on these {num_ports} ports, "
                f"not {num_sources}",
                TooManySourcesError,
            )
        if self.needs_rank and num_snapshots < max(num_sources, self.order - 1):
            return _Obstacle(f"cannot resolve {num_sources} sources from {num_snapshots} snapshots")
        return None

    def check_num_sources(
        self, source: SnapshotSource, array: Array, num_sources: int | str
    ) -> int | None:
        """Return the number of sources to seek, or None if they are to be counted."""
        num_snapshots = self.count_snapshots(source)
        if not isinstance(num_sources, str):
            count = check_count("num_sources", num_sources)
            self.check_solvable(array, count, num_snapshots)
            return count
        check_name("num_sources", num_sources, ["auto"])
        if source.num_averaged == 0:
            raise ValueError(
                "to count the sources of a covariance matrix, say how many snapshots made it, with "
                "`num_snapshots` when you open it. Or give the number of sources."
            )
        if not self.countable:
            raise ValueError(
                f"`num_sources='auto'` counts independent signals, and {self.name} is for coherent "
                "paths, which count as one. Give the number of paths."
            )
        if num_snapshots < 2 * array.num_ports:
            raise ValueError(
                f"`num_sources='auto'` needs at least {2 * array.num_ports} snapshots on "
                f"{array.num_ports} ports, and there are {num_snapshots}. Give the number of "
                "sources."
            )
        self.check_solvable(array, 1, num_snapshots)
        return None

    def count_snapshots(self, source: SnapshotSource) -> int:
        """Return the number of snapshots; for a covariance matrix, of those that made it if known.

        A method of the fourth order refuses a covariance matrix here.
        """
        if self.order == 4 and not source.is_time_series:
            raise ValueError(
                f"{self.name} needs snapshots, and this is a covariance matrix. Use "
                "soc-newton-music."
            )
        return source.num_averaged or source.shape[2]
