"""One algorithm in one setting of a scenario, made into a series of the plan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from flexlib.experiments.running.scoring import Scorer, workload
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.study.config import AlgorithmEntry
from flexlib.experiments.study.entries import file_keys, given_parameters
from flexlib.experiments.study.needs import SideInformation
from flexlib.experiments.study.plan import Algorithm, Series
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Frame
from flexlib.support.digests import digest
from flexlib.support.method import Method

# A rehearsal finds what a method refuses. For that, a short frame is as good as a long one.
_REHEARSAL_SNAPSHOTS = 256
# These keys take lists, or show in another column.
_NOT_COLUMNS = (
    "positions",
    "ports",
    "power_range",
    "angles_deg",
    "path_weights",
    "angle_range_deg",
    "path_table",
    *("grid", "elevations_deg", "elevation_range_deg"),
)


def with_own_ports(
    scenario: Scenario, entry: AlgorithmEntry, method: Method, named: bool
) -> Scenario:
    """On the ports that the algorithm takes. `named` says whether the scenario names some."""
    if method.kind == "adaptive":  # It has the budget of a random plan, and picks the ports itself.
        ports: Any = "random"
    elif entry.ports is not None:
        ports = entry.ports
    elif method.ports == "sweep":  # It visits every port, unless the blocks are counted.
        ports = None if scenario.num_blocks else "sweep"
    else:
        ports = None if named else method.ports
    return scenario if ports is None else replace(scenario, ports=ports)


def describe(scenario: Scenario, parameters: dict[str, Any], method: Method) -> dict[str, Any]:
    """The fields of a Series that follow from its scenario and its stored `parameters`."""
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
        "seconds_per_trial": drawing + method.cost(workload(scenario)),
        "constants": {
            key: value
            for key, value in (parameters | derived).items()
            if key not in (*_NOT_COLUMNS, *files, "channel_variable")
            and not isinstance(value, list | dict)
        },
    }


def with_fingerprint(series: Series, store_root: Path) -> Series:
    """Files count by their content and not their place, so a study can be moved."""
    code, algorithm = code_of(series, store_root), series.algorithm
    given = given_parameters(series.parameters)
    if "channel" in given:
        given["channel"] = Path(given["channel"]).name
    inputs = digest(
        [
            [series.scenario, series.setting, series.ports, algorithm.label],
            [algorithm.method, algorithm.options, _given_of(algorithm)],
            [given, series.num_trials, sorted(series.metrics)],
            sorted([Path(name).name, value] for name, value in code.files.items()),
        ]
    )
    fingerprint = digest([inputs, code.library])
    return replace(
        series, files=code.files, inputs=inputs, code=code.library, fingerprint=fingerprint
    )


def _given_of(algorithm: Algorithm) -> list[Any]:
    own = [algorithm.kind, algorithm.batched, algorithm.train] if algorithm.files else []
    return [sorted(algorithm.needs), algorithm.training_draws, *own]


def rehearse(series: Series, scenario: Scenario, store_root: Path) -> None:
    """One short trial. A user's method may be slow, so a built-in one stands in for it."""
    length = min(scenario.num_snapshots, max(_REHEARSAL_SNAPSHOTS, 16 * scenario.num_port_sets))
    short, algorithm = replace(scenario, num_snapshots=length), series.algorithm
    if algorithm.files:
        SideInformation(algorithm.needs, short, num_draws=2)
        algorithm = Algorithm("", "nearest-port", "channel")
    trial = replace(series, algorithm=replace(algorithm, training_draws=2))
    frame = Frame(short, seed=0, trials=range(1), with_data=algorithm.uses_data)
    if series.algorithm.files:  # A user's metric may rely on what only the user's method gives.
        trial = replace(trial, metrics={k: v for k, v in series.metrics.items() if k == v})
    Scorer(trial, short, store_root).columns(frame, snr_db=10)
