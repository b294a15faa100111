"""One algorithm in one setting of a scenario, made into a series of the plan."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.pair_plans import PAIR_PLANS
from flexlib.experiments.running.both_ends import transmit_columns
from flexlib.experiments.running.costs import trial_seconds
from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.study.config import AlgorithmEntry
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.needs import SideInformation
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Algorithm, Series, as_stored
from flexlib.frame.blocks import Block
from flexlib.metrics import METRICS
from flexlib.simulation.keys import Trait, keys_with
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import TrialBatch
from flexlib.support.method import Method

# A rehearsal finds what a method refuses. For that, a short frame is as good as a long one.
_REHEARSAL_SNAPSHOTS = 256
_REHEARSAL_SNAPSHOTS_PER_BLOCK = 16
_REHEARSAL_FRAMES = 2
_REHEARSAL_TRAINING_DRAWS = 2
_REHEARSAL_SNR_DB = 10

# A series, with the entry of the config that lists its algorithm.
_ListedSeries = tuple[Series, AlgorithmEntry]


def with_own_ports(
    scenario: Scenario, entry: AlgorithmEntry, method: Method, named: bool
) -> Scenario:
    """Return the scenario on the algorithm's ports. `named` says whether the scenario names any."""
    default = (method if entry.like is None else METHODS[entry.like]).ports
    if method.kind == "adaptive":  # It has the budget of a random plan, and picks the ports itself.
        ports: Any = "random"
    elif entry.ports is not None:
        ports = entry.ports
    elif scenario.transmit is not None and default not in PAIR_PLANS:
        ports = None
    elif default == "sweep":  # It visits every port, unless the blocks are counted.
        ports = None if scenario.num_blocks else "sweep"
    else:
        ports = None if named else default
    return scenario if ports is None else replace(scenario, ports=ports)


def check_band(scenario: Scenario, method: Method) -> None:
    """Refuse a narrowband method in an OFDM scenario, and name those that would run."""
    if method.wideband or not scenario.is_wideband:
        return
    is_bound = method.kind == "bound"
    alternatives = sorted(
        name
        for name, other in METHODS.items()
        if other.wideband and (other.kind == "bound") == is_bound
    )
    or_users_method = "" if is_bound else ", or your own method of the kind channel"
    raise ValueError(
        f"{method.name} is for one subcarrier, and the scenario has {scenario.num_subcarriers}. "
        f"Use {', '.join(alternatives)}{or_users_method}."
    )


def unequal_trials(listed: list[_ListedSeries]) -> list[str]:
    """Return a remark for each way that defaults give users' and built-in methods other trials.

    `listed` are the series of one scenario.
    """
    built_in_by_setting: dict[str, list[_ListedSeries]] = {}
    for series, entry in listed:
        if not series.algorithm.files and series.algorithm.kind != "bound":
            built_in_by_setting.setdefault(series.setting, []).append((series, entry))

    labels_by_remark: dict[str, list[str]] = {}
    for series, entry in listed:
        if not series.algorithm.files or entry.like is not None:
            continue
        differences = _differences(series, entry, built_in_by_setting.get(series.setting, []))
        if differences:
            remark = _remark(differences, series.algorithm.kind)
            labels_by_remark.setdefault(remark, []).append(repr(series.algorithm.label))
    return [
        f"the trials of {', '.join(dict.fromkeys(labels))} {remark}"
        for remark, labels in labels_by_remark.items()
    ]


def _differences(
    series: Series, entry: AlgorithmEntry, built_in: list[_ListedSeries]
) -> dict[str, str]:
    """Return how the trials of a user's method differ by default from each `built_in` one's."""
    picks_its_ports = series.algorithm.kind == "adaptive"
    differences = {}
    for other, other_entry in built_in:
        parts = []
        has_other_frame = series.algorithm.uses_data != other.algorithm.uses_data
        if entry.uses_data is None and has_other_frame and series.parameters["num_snapshots"]:
            parts.append("a long frame with data against a short one without")
        by_default = entry.ports is None and other_entry.ports is None and not picks_its_ports
        if by_default and series.parameters["ports"] != other.parameters["ports"]:
            parts.append(f"the ports {series.ports} against {other.ports}")
        if parts:
            differences[other.algorithm.method] = ", and ".join(parts)
    return differences


def _remark(differences: dict[str, str], kind: str) -> str:
    """Return the end of a sentence on the `differences`, with the mend for this `kind`."""
    if kind == "doa":  # It cannot do without the data.
        mend = "For equal ports, give each entry the same `ports`"
        same_defaults = "soc-newton-music"
    else:
        mend = f"For equal trials, add `like: {next(iter(differences))}`"
        same_defaults = "data-aided"
    others = " and ".join(f"of {name} ({parts})" for name, parts in differences.items())
    return (
        f"differ by default from those {others}. {mend}. To keep them and silence this, add "
        f"`like: {same_defaults}`."
    )


def describe(
    scenario: Scenario,
    method: Method,
    metrics: Iterable[str] = (),
    stated_seconds: float | None = None,
    reuses: bool = False,
) -> dict[str, Any]:
    """Return the fields of a Series that follow from its scenario.

    The study's `metrics`, the `stated_seconds` of the algorithm's entry, and whether it `reuses`
    earlier frames count for the time.
    """
    is_stored_by_name = scenario.ports_vary or scenario.transmit is not None
    port_sets = scenario.ports if is_stored_by_name else scenario.port_plan
    parameters = as_stored({**scenario.keywords(), "ports": port_sets})
    return {
        "parameters": parameters,
        "num_paths": scenario.num_paths,
        "samples_per_trial": scenario.samples_per_trial,
        "ports": _name_of_ports(scenario, method, parameters["ports"]),
        "port_switches": scenario.num_port_sets - 1,
        "scores_angles": scenario.model.angles == "scored",
        "seconds_per_trial": trial_seconds(scenario, method, metrics, stated_seconds, reuses),
        "constants": _constant_columns(scenario, parameters),
    }


def _name_of_ports(scenario: Scenario, method: Method, port_sets: list[list[int]]) -> str:
    """Return the ports as the records name them: a kind of plan, or the ports themselves."""
    if method.kind == "adaptive":
        return "adaptive"
    if isinstance(scenario.ports, str):
        return scenario.ports
    return str(port_sets if len(port_sets) > 1 else port_sets[0])


def _constant_columns(scenario: Scenario, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return those of a scenario's `parameters` that become columns, with a few derived ones."""
    derived: dict[str, Any] = {
        "channel": scenario.model_name,
        "aperture": scenario.aperture or scenario.array.aperture,
    }
    if scenario.aperture:
        derived["spacing"] = scenario.pitch
    left_out = {*keys_with(Trait.NO_COLUMN), *file_keys(parameters), "channel_variable"}
    return {
        key: value
        for key, value in (parameters | derived | transmit_columns(scenario)).items()
        if key not in left_out and not isinstance(value, list | dict)
    }


def rehearse(series: Series, scenario: Scenario, code: OwnCode) -> None:
    """Run one short trial, which raises ValueError if the series cannot run.

    A user's method may be slow, so one that returns zeros stands in for it.
    """
    scenario = _with_short_frame(scenario)
    is_users_method = bool(series.algorithm.files)
    algorithm = series.algorithm
    metrics = series.metrics
    if is_users_method:
        # This raises for a need that the scenario cannot meet.
        SideInformation(algorithm.needs, scenario, num_draws=_REHEARSAL_TRAINING_DRAWS)
        algorithm = Algorithm("", "nearest-port", "channel")
        # A user's metric may rely on what only the user's method gives.
        metrics = {name: metric for name, metric in metrics.items() if metric in METRICS}
    algorithm = replace(algorithm, training_draws=_REHEARSAL_TRAINING_DRAWS)
    batch = TrialBatch(scenario, seed=0, trials=range(1), with_data=algorithm.uses_data)
    scorer = Scorer(replace(series, algorithm=algorithm, metrics=metrics), scenario, code)
    if is_users_method:
        scorer.method = Method(name="", summary="", kind="channel", function=_zeros, wideband=True)
    scorer.columns(batch, _REHEARSAL_SNR_DB)


def _with_short_frame(scenario: Scenario) -> Scenario:
    """Return the scenario with no more data than a rehearsal needs, but some in every block."""
    num_blocks = scenario.num_port_sets
    num_snapshots = max(_REHEARSAL_SNAPSHOTS, _REHEARSAL_SNAPSHOTS_PER_BLOCK * num_blocks)
    num_symbols = max(num_snapshots // scenario.num_subcarriers, num_blocks)
    num_frames = min(scenario.num_frames, _REHEARSAL_FRAMES)
    num_data_frames = scenario.num_data_frames
    if num_data_frames is not None and num_data_frames < scenario.num_frames:
        num_data_frames = num_frames - 1  # So that the last frame stays without data.
    return replace(
        scenario,
        num_snapshots=min(scenario.num_snapshots, num_symbols),
        num_frames=num_frames,
        num_data_frames=num_data_frames,
    )


def _zeros(blocks: list[Block], array: Array, *, transmit_array: Array | None = None) -> np.ndarray:
    num_columns = len(blocks[0].pilots if transmit_array is None else transmit_array)
    return np.zeros((1, len(array), num_columns), dtype=complex)
