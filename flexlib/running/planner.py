"""From a config to its series, with every problem reported before any job starts."""

import itertools
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from flexlib.metrics.measures import Measure
from flexlib.running.resolving import Resolver
from flexlib.running.scoring import Scorer, workload
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Frame
from flexlib.store.fingerprints import code_of, report_code
from flexlib.store.folder import Store, visible_files
from flexlib.store.imports import restore_outlines
from flexlib.study.config import (
    SCENARIO_KEYS,
    AlgorithmEntry,
    ConfigError,
    ScenarioEntry,
    StudyConfig,
    read_config,
)
from flexlib.study.entries import file_keys, given_parameters, method_of, metric_of
from flexlib.study.plan import Algorithm, Plan, Series, as_stored, slug
from flexlib.study.products import check_claims, list_products, plan_figures
from flexlib.support.checks import ModelWarning, check_name
from flexlib.support.digests import digest
from flexlib.support.method import Method
from flexlib.version import __version__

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
)


def store_of(config: StudyConfig, path: Path) -> Store:
    return Store(Path(config.results_dir).expanduser() / slug(config.name or path.stem))


def plan_study(
    path: Path, overrides: dict[str, Any], store: Store | None = None
) -> tuple[Plan, Store]:
    """The plan of the config at `path`, and the store that it belongs in.

    Raises
    ------
    ConfigError
        With one line for each problem found.
    """
    config, text = read_config(path, overrides)
    store = store or store_of(config, path)
    restore_outlines(store.outlines)
    planner = _Planner(config, path, store)
    measures = planner.resolve_metrics()
    planner.stop_at_problems()
    series = [one for name in config.scenarios for one in planner.series_of(name)]
    planner.stop_at_problems()
    if config.claims:
        with planner.at("claims"):
            check_claims(series)
    with planner.at("figures"):
        figures = plan_figures(config.figures, series, list(measures))
    planner.stop_at_problems()
    plan = Plan(
        name=config.name or path.stem,
        series=series,
        seeds=sorted(config.seeds),
        job_per_cell=config.job_per_cell,
        figures=figures,
        products=list_products(series, figures, config.claims),
        config_text=text,
        overrides=overrides,
        sources=planner.resolver.sources,
        report_code=report_code(),
        flexlib_version=__version__,
        copies=planner.resolver.copies,
        measures=measures,
    )
    return plan, store


class _Planner:
    def __init__(self, config: StudyConfig, path: Path, store: Store) -> None:
        self.config, self.path, self.store = config, path, store
        self.resolver = Resolver(path, store.root)
        self.metrics: dict[str, str] = {}
        self.problems: dict[str, str] = {}
        self.warned: set[str] = set()
        # A series with a finished cell has been shown to run.
        self.proven = {name.split(".")[-2] for name in visible_files(store.trials) if "." in name}

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Collect what the body raises or warns of, as a problem of `key`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", ModelWarning)  # A study measures how methods fail.
            try:
                yield
            except ValueError as error:
                self.problems.setdefault(str(error), key)
        for message in sorted({str(warning.message) for warning in caught} - self.warned):
            self.warned.add(message)
            print(f"warning: {self.path}: {key}: {message}", file=sys.stderr)

    def stop_at_problems(self) -> None:
        if self.problems:
            lines = (f"{self.path}: {key}: {problem}" for problem, key in self.problems.items())
            raise ConfigError("\n".join(lines))

    def resolve_metrics(self) -> dict[str, dict[str, str]]:
        measures: dict[str, Measure] = {}
        with self.at("metrics"):
            self.metrics = self.resolver.metrics(self.config.metrics)
            for name, reference in self.metrics.items():
                measures |= metric_of(reference, self.store.root).measures(name)
        return {name: asdict(measure) for name, measure in measures.items()}

    def series_of(self, name: str) -> list[Series]:
        entry, key, found = self.config.scenarios[name], f"scenarios.{name}", []
        with self.at(key):
            if (entry.snr_db or self.config.snr_db) is None:
                raise ValueError("snr_db is required, here or at the top of the file.")
            for parameter in entry.sweep:
                check_name("parameter to sweep", parameter, SCENARIO_KEYS)
                if parameter in entry.parameters:
                    raise ValueError(f"{parameter} is both set and swept. Drop one of the two.")
            algorithms = self._algorithms(entry, key)
            for values in itertools.product(*entry.sweep.values()):
                swept = dict(zip(entry.sweep, values, strict=True))
                parameters = {**self.config.defaults.parameters, **entry.parameters, **swept}
                for file_key in file_keys(parameters):
                    if isinstance(parameters[file_key], str):
                        parameters[file_key] = self.resolver.find(parameters[file_key])
                scenario = Scenario(**parameters)
                for algorithm, listed in algorithms:
                    with self.at(f"{key}, algorithm {algorithm.label!r}"):
                        found.append(self._series(name, swept, scenario, algorithm, listed))
        return found

    def _algorithms(
        self, scenario: ScenarioEntry, key: str
    ) -> list[tuple[Algorithm, AlgorithmEntry]]:
        lists = {"algorithms": self.config.algorithms, f"{key}.algorithms": scenario.algorithms}
        if not any(lists.values()):
            raise ValueError("no algorithms: list some here, or at the top of the file.")
        by_label: dict[str, tuple[Algorithm, AlgorithmEntry]] = {}
        for list_key, entries in lists.items():
            for index, entry in enumerate(entries):
                with self.at(f"{list_key}.{index}"):
                    algorithm = self.resolver.algorithm(entry)
                    if algorithm.label in by_label:
                        raise ValueError(
                            f"{algorithm.label!r} is listed twice. Give each a label of its own."
                        )
                    by_label[algorithm.label] = (algorithm, entry)
        return list(by_label.values())

    def _series(
        self,
        name: str,
        swept: dict[str, Any],
        scenario: Scenario,
        algorithm: Algorithm,
        listed: AlgorithmEntry,
    ) -> Series:
        entry, method = self.config.scenarios[name], method_of(algorithm, self.store.root)
        names_ports = "ports" in {**self.config.defaults.parameters, **entry.parameters, **swept}
        if (ports := _own_ports(listed, method, scenario, names_ports)) is not None:
            scenario = replace(scenario, ports=ports)
        plan = scenario.ports if scenario.ports_vary else scenario.port_plan
        parameters = as_stored({**scenario.keywords(), "ports": plan})
        files = file_keys(parameters)
        parameters |= {key: self.resolver.copy_of(Path(parameters[key])) for key in files}
        sets = parameters["ports"]
        listing = str(sets if len(sets) > 1 else sets[0])
        drawing = 1e-4 + 4e-8 * scenario.samples_per_trial
        series = Series(
            scenario=name,
            swept=as_stored(swept),
            algorithm=algorithm,
            parameters=parameters,
            num_paths=scenario.num_paths,
            samples_per_trial=scenario.samples_per_trial,
            ports=scenario.ports if isinstance(scenario.ports, str) else listing,
            port_switches=scenario.num_port_sets - 1,
            scores_angles=scenario.model.angles == "scored",
            snr_db=sorted(value + 0.0 for value in entry.snr_db or self.config.snr_db or []),
            num_trials=entry.trials_per_seed or self.config.trials_per_seed,
            seconds_per_trial=listed.seconds_per_trial or drawing + method.cost(workload(scenario)),
            metrics=self.metrics,
            constants={
                key: value
                for key, value in {**parameters, **_derived(scenario)}.items()
                if key not in (*_NOT_COLUMNS, *files) and not isinstance(value, list | dict)
            },
        )
        series = _with_fingerprint(series, self.store.root)
        # A user's method is only loaded: it may be slow, and it fails cell by cell.
        if series.fingerprint not in self.proven and not algorithm.files:
            _rehearse(series, scenario, self.store.root)
        return series


def _own_ports(entry: AlgorithmEntry, method: Method, scenario: Scenario, named: bool) -> Any:
    """The ports that replace the scenario's, if any. `named` says whether the scenario has some."""
    if entry.ports is not None:
        return entry.ports
    if method.ports == "sweep":  # It visits every port, unless the blocks are counted.
        return None if scenario.num_blocks else "sweep"
    return None if named else method.ports


def _derived(scenario: Scenario) -> dict[str, Any]:
    """Columns that other keys decide."""
    pitch = {"spacing": scenario.aperture / (scenario.num_ports - 1)} if scenario.aperture else {}
    return {
        "channel": scenario.model_name,
        "aperture": scenario.aperture or scenario.array.aperture,
        **pitch,
    }


def _with_fingerprint(series: Series, store_root: Path) -> Series:
    """Files count by their content and not their place, so a study can be moved."""
    code, algorithm = code_of(series, store_root), series.algorithm
    given = given_parameters(series.parameters)
    own = [algorithm.kind, algorithm.batched, algorithm.needs] if algorithm.files else None
    inputs = digest(
        [
            [series.scenario, series.setting, series.ports, algorithm.label],
            [algorithm.method, algorithm.options, own],
            [given, series.num_trials, sorted(series.metrics)],
            sorted([Path(name).name, value] for name, value in code.files.items()),
        ]
    )
    fingerprint = digest([inputs, code.library])
    return replace(
        series, files=code.files, inputs=inputs, code=code.library, fingerprint=fingerprint
    )


def _rehearse(series: Series, scenario: Scenario, store_root: Path) -> None:
    length = min(scenario.num_snapshots, max(_REHEARSAL_SNAPSHOTS, 16 * scenario.num_port_sets))
    short = replace(scenario, num_snapshots=length)
    frame = Frame(short, seed=0, trials=range(1), with_data=series.algorithm.uses_data)
    Scorer(series, short, store_root).columns(frame.observe(snr_db=10))
