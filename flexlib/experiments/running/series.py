"""One algorithm in one setting of a scenario, made into a series of the plan."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.experiments.running.scoring import Scorer, count_subcarriers, workload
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


def with_own_ports(
    scenario: Scenario, entry: AlgorithmEntry, method: Method, named: bool
) -> Scenario:
    """On the ports that the algorithm takes. `named` says whether the scenario names some."""
    default = (method if entry.like is None else METHODS[entry.like]).ports
    if method.kind == "adaptive":  # It has the budget of a random plan, and picks the ports itself.
        ports: Any = "random"
    elif entry.ports is not None:
        ports = entry.ports
    elif default == "sweep":  # It visits every port, unless the blocks are counted.
        ports = None if scenario.num_blocks else "sweep"
    else:
        ports = None if named else default
    return scenario if ports is None else replace(scenario, ports=ports)


def check_band(scenario: Scenario, method: Method) -> None:
    if scenario.is_wideband and not method.wideband:
        is_bound = method.kind == "bound"
        able = [n for n, m in METHODS.items() if m.wideband and (m.kind == "bound") == is_bound]
        raise ValueError(
            f"{method.name} is for one subcarrier, and the scenario has "
            f"{count_subcarriers(scenario)}. Use {', '.join(sorted(able))}"
            f"{'' if is_bound else ', or your own method of the kind channel'}."
        )


def unequal_trials(listed: list[tuple[Series, AlgorithmEntry]]) -> list[str]:
    """Where, in one scenario, defaults give an own method other trials than a built-in one."""
    built_in: dict[str, list[tuple[Series, AlgorithmEntry]]] = {}
    for series, entry in listed:
        if not series.algorithm.files and series.algorithm.kind != "bound":
            built_in.setdefault(series.setting, []).append((series, entry))
    labels: dict[str, dict[str, None]] = {}
    for own, entry in listed:
        is_open = own.algorithm.files and entry.like is None
        if is_open and (remark := _differences(own, entry, built_in.get(own.setting, []))):
            labels.setdefault(remark, {})[repr(own.algorithm.label)] = None
    return [f"the trials of {', '.join(names)} {remark}" for remark, names in labels.items()]


def _differences(
    own: Series, entry: AlgorithmEntry, rivals: list[tuple[Series, AlgorithmEntry]]
) -> str:
    kind, found = own.algorithm.kind, {}
    for rival, other in rivals:
        parts = []
        if entry.uses_data is None and own.algorithm.uses_data != rival.algorithm.uses_data:
            parts.append("a long frame with data against a short one without")
        by_default = entry.ports is None and other.ports is None and kind != "adaptive"
        if by_default and own.parameters["ports"] != rival.parameters["ports"]:
            parts.append(f"the ports {own.ports} against {rival.ports}")
        if parts:
            found[rival.algorithm.method] = ", and ".join(parts)
    if not found:
        return ""
    if kind == "doa":  # It cannot do without the data.
        mend, neutral = "For equal ports, give each entry the same `ports`", "soc-newton-music"
    else:
        mend, neutral = f"For equal trials, add `like: {next(iter(found))}`", "data-aided"
    others = " and ".join(f"of {name} ({parts})" for name, parts in found.items())
    return (
        f"differ by default from those {others}. {mend}. To keep them and silence this, add "
        f"`like: {neutral}`."
    )


def describe(scenario: Scenario, method: Method) -> dict[str, Any]:
    """The fields of a Series that follow from its scenario."""
    sets = scenario.ports if scenario.ports_vary else scenario.port_plan
    parameters = as_stored({**scenario.keywords(), "ports": sets})
    sets, files = parameters["ports"], file_keys(parameters)
    ports = (
        scenario.ports
        if isinstance(scenario.ports, str)
        else str(sets if len(sets) > 1 else sets[0])
    )
    derived: dict[str, Any] = {
        "channel": scenario.model_name,
        "aperture": scenario.aperture or scenario.array.aperture,
    }
    if scenario.aperture:
        derived["spacing"] = scenario.pitch
    drawing = 1e-4 + 4e-8 * scenario.samples_per_trial + 2e-3 * scenario.ports_vary
    return {
        "parameters": parameters,
        "num_paths": scenario.num_paths,
        "samples_per_trial": scenario.samples_per_trial,
        "ports": "adaptive" if method.kind == "adaptive" else ports,
        "port_switches": scenario.num_port_sets - 1,
        "scores_angles": scenario.model.angles == "scored",
        "seconds_per_trial": drawing + method.cost(workload(scenario)) + _band_seconds(scenario),
        "constants": {
            key: value
            for key, value in (parameters | derived).items()
            if key not in (*keys_with(Trait.NO_COLUMN), *files, "channel_variable")
            and not isinstance(value, list | dict)
        },
    }


def _band_seconds(scenario: Scenario) -> float:
    """What the search over delays adds to a method's own cost, rounded up from the dearest one."""
    return scenario.is_wideband * scenario.num_users * (0.3 + 1e-3 * scenario.num_subcarriers)


def rehearse(series: Series, scenario: Scenario, code: OwnCode) -> None:
    """One short trial. A user's method may be slow, so one that does nothing stands in for it."""
    enough = max(_REHEARSAL_SNAPSHOTS, 16 * scenario.num_port_sets) // count_subcarriers(scenario)
    length = min(scenario.num_snapshots, max(enough, scenario.num_port_sets))
    short, algorithm = replace(scenario, num_snapshots=length), series.algorithm
    if algorithm.files:
        SideInformation(algorithm.needs, short, num_draws=2)
        algorithm = Algorithm("", "nearest-port", "channel")
    trial = replace(series, algorithm=replace(algorithm, training_draws=2))
    batch = TrialBatch(short, seed=0, trials=range(1), with_data=algorithm.uses_data)
    if series.algorithm.files:  # A user's metric may rely on what only the user's method gives.
        trial = replace(trial, metrics={k: v for k, v in series.metrics.items() if v in METRICS})
    scorer = Scorer(trial, short, code)
    if series.algorithm.files:
        scorer.method = Method(name="", summary="", kind="channel", function=_zeros, wideband=True)
    scorer.columns(batch, snr_db=10)


def _zeros(blocks: list[Block], array: Array) -> np.ndarray:
    return np.zeros((1, len(array), len(blocks[0].pilots)), dtype=complex)
