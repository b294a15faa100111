"""What planning must know of the metrics that set up a receiver: their cost, and their traps."""

from collections.abc import Iterator
from typing import Any

from scipy.spatial import KDTree

from flexlib.arrays.geometry import SAME_POSITION, Array
from flexlib.experiments.running.costs import workload
from flexlib.experiments.study.entries import receiver_options
from flexlib.experiments.study.plan import Series
from flexlib.metrics import METRICS
from flexlib.metrics.fixed_array import HALF_WAVELENGTH
from flexlib.metrics.receiver import search_seconds
from flexlib.simulation.scenario import Scenario


def seconds_of_searches(series: Series, scenario: Scenario) -> float:
    """Return the planned CPU seconds of a trial that the metrics' options add to their own cost."""
    num_searches = sum(
        2 if METRICS[series.metrics[column]].perfect else 1
        for column, options in receiver_options(series).items()
        if options["ports"] is None and (options["min_spacing"], options["user"]) != (None, None)
    )
    return num_searches * scenario.num_subcarriers * search_seconds(workload(scenario))


def remarks_on_receivers(series: Series, scenario: Scenario) -> Iterator[str]:
    """Yield a remark for each way in which the metrics of a `series` may mislead."""
    receivers = receiver_options(series)
    if not receivers or series.algorithm.kind == "bound":
        return

    unspaced = [
        column
        for column, options in receivers.items()
        if options["min_spacing"] is None and options["ports"] is None
    ]
    if unspaced and scenario.num_chains > 1 and _is_dense(scenario.array):
        yield (
            f"the ports chosen for {', '.join(unspaced)} can be under half a wavelength apart, "
            "which overstates the gain from moving antennas. Give the metric the option "
            "`min_spacing`, such as 0.5, or 0 to allow this."
        )

    serves_all_users = all(options["user"] is None for options in receivers.values())
    if serves_all_users and scenario.num_users > scenario.num_chains:
        yield (
            f"users outnumber RF chains, and the ports chosen for {', '.join(receivers)} serve all "
            "users at once. For a user who picks ports for itself, as in FAMA, give the metric the "
            "option `user: 0`."
        )

    for column, options in series.metric_options.items():
        if series.metrics[column] == "net_rate" and _outlasts_interval(series, scenario, options):
            yield (
                f"the frame of {series.algorithm.label!r} can outlast `coherence_symbols`, and "
                f"{column} is then 0. Lower `num_snapshots`, `num_pilots` or `num_blocks`."
            )


def _is_dense(array: Array) -> bool:
    """Tell whether any two ports are under half a wavelength apart."""
    distances, _ = KDTree(array.coordinates).query(array.coordinates, k=[2])
    return bool(distances.min() < HALF_WAVELENGTH - SAME_POSITION)


def _outlasts_interval(series: Series, scenario: Scenario, options: dict[str, Any]) -> bool:
    """Tell whether the whole frame, with all switches, is too long for net_rate's `options`."""
    length = scenario.num_pilots + options.get("switch_symbols", 0) * (scenario.num_port_sets + 1)
    if series.algorithm.uses_data:
        length += scenario.num_snapshots
    return bool(length > options["coherence_symbols"])
