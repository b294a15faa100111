"""From a config to its series, with every problem reported before any job starts."""

import itertools
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from flexlib.channel.estimate import CHANNEL_METHODS, method_options
from flexlib.doa.methods import DOA_METHODS
from flexlib.running.scoring import run_trials
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Frame
from flexlib.store.fingerprints import file_digest, report_code, trial_code
from flexlib.store.folder import Store, visible_files
from flexlib.study.config import (
    SCENARIO_KEYS,
    AlgorithmEntry,
    ConfigError,
    ScenarioEntry,
    StudyConfig,
    read_config,
)
from flexlib.study.plan import BOUNDS, Algorithm, Plan, Series, digest, relative, slug
from flexlib.study.products import check_claims, list_products, plan_figures
from flexlib.study.user_methods import UserMethod, local_imports
from flexlib.support.checks import ModelWarning, check_name

# A rehearsal finds what a method refuses. For that, a short frame is as good as a long one.
_REHEARSAL_SNAPSHOTS = 256
_KINDS = {
    **dict.fromkeys(DOA_METHODS, "doa"),
    **dict.fromkeys(CHANNEL_METHODS, "channel"),
    **dict.fromkeys(BOUNDS, "bound"),
}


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
    planner = _Planner(config, path, store)
    series = [one for name in config.scenarios for one in planner.series_of(name)]
    planner.stop_at_problems()
    if config.claims:
        with planner.at("claims"):
            check_claims(series)
    with planner.at("figures"):
        figures = plan_figures(config.figures, series)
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
        sources=planner.sources,
        trial_code=trial_code(),
        report_code=report_code(),
    )
    return plan, store


class _Planner:
    def __init__(self, config: StudyConfig, path: Path, store: Store) -> None:
        self.config, self.path, self.store = config, path, store
        self.sources = {relative(store.root, path): file_digest(path)}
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
                if isinstance(table := parameters.get("path_table"), str):
                    parameters["path_table"] = self._find(table)
                scenario = Scenario(**parameters)
                for algorithm, listed in algorithms:
                    with self.at(f"{key}, algorithm {algorithm.label!r}"):
                        found.append(self._series(name, swept, scenario, algorithm, listed))
        return found

    def _find(self, name: str) -> Path:
        """A file that the config names, relative to the config."""
        file = self.path.parent / Path(name).expanduser()
        if not file.is_file():
            raise ValueError(f"there is no file {file}. Paths are relative to the config's folder.")
        self.sources[relative(self.store.root, file)] = file_digest(file)
        return file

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
                    algorithm = self._algorithm(entry)
                    if algorithm.label in by_label:
                        raise ValueError(
                            f"{algorithm.label!r} is listed twice. Give each a label of its own."
                        )
                    by_label[algorithm.label] = (algorithm, entry)
        return list(by_label.values())

    def _algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        if ":" in entry.method or entry.method.endswith(".py"):
            return self._own_algorithm(entry)
        if only_own := {"kind", "batched", "depends_on"} & entry.model_fields_set:
            raise ValueError(f"{min(only_own)} is for your own methods, named as FILE.py:FUNCTION.")
        check_name("method", entry.method, _KINDS)
        known = [] if entry.method in BOUNDS else method_options(entry.method)
        for option in entry.options:
            check_name(f"option of {entry.method}", option, known)
        kind = _KINDS[entry.method]
        return Algorithm(entry.label or entry.method, entry.method, kind, _plain(entry.options))

    def _own_algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        name, _, function = entry.method.rpartition(":")
        if not name or not function.isidentifier():
            raise ValueError(f"name your method as FILE.py:FUNCTION, not {entry.method!r}.")
        if entry.kind is None:
            raise ValueError("add `kind: doa` if the function returns angles, or `kind: channel`.")
        file = self._find(name)
        others = [*(str(path) for path in local_imports(file.absolute())), *entry.depends_on]
        files = [relative(self.store.root, path) for path in [file, *map(self._find, others)]]
        method, options = f"{file.name}:{function}", _plain(entry.options)
        return Algorithm(entry.label or function, method, entry.kind, options, files, entry.batched)

    def _series(
        self,
        name: str,
        swept: dict[str, Any],
        scenario: Scenario,
        algorithm: Algorithm,
        listed: AlgorithmEntry,
    ) -> Series:
        entry, ports = self.config.scenarios[name], listed.ports
        if ports is not None or algorithm.sweeps:
            scenario = replace(scenario, ports="sweep" if ports is None else ports)
        parameters = _plain({**asdict(scenario), "ports": scenario.port_plan})
        if scenario.path_table is not None:
            parameters["path_table"] = relative(self.store.root, Path(scenario.path_table))
        sets = parameters["ports"]
        listing = str(sets if len(sets) > 1 else sets[0])
        series = Series(
            scenario=name,
            swept=_plain(swept),
            algorithm=algorithm,
            parameters=parameters,
            num_paths=scenario.num_paths,
            samples_per_trial=scenario.samples_per_trial,
            ports=scenario.ports if isinstance(scenario.ports, str) else listing,
            snr_db=sorted(value + 0.0 for value in entry.snr_db or self.config.snr_db or []),
            num_trials=entry.trials_per_seed or self.config.trials_per_seed,
            fingerprint="",
            seconds_per_trial=listed.seconds_per_trial,
        )
        # Files count by their content and not their place, so a study can be moved.
        contents = [self.sources[file] for file in series.files]
        inputs = [
            {**asdict(algorithm), "files": None},
            {**parameters, "path_table": None},
            contents,
            trial_code(),
        ]
        labels = [name, series.setting, series.ports]
        series = replace(series, fingerprint=digest([labels, inputs, series.num_trials]))
        if series.fingerprint not in self.proven:
            _rehearse(algorithm, scenario, self.store)
        return series


def _rehearse(algorithm: Algorithm, scenario: Scenario, store: Store) -> None:
    if algorithm.files:
        UserMethod(algorithm, store.root)  # Only loaded: it may be slow, and fails cell by cell.
        return
    length = min(scenario.num_snapshots, max(_REHEARSAL_SNAPSHOTS, 4 * scenario.num_ports))
    short = replace(scenario, num_snapshots=length)
    frame = Frame(short, seed=0, trials=range(1), with_data=not algorithm.sweeps)
    run_trials(algorithm, short, frame.observe(snr_db=10), store.root)


def _plain(value: Any) -> Any:
    """`value` as it comes back from the saved plan."""
    try:
        return json.loads(json.dumps(value))
    except TypeError as error:
        raise ValueError(f"only numbers, text, lists and keys are allowed: {error}.") from None
