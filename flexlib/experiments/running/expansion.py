"""From a config to its series, with all of its problems gathered on the way."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from flexlib.experiments.running.resolving import Resolver
from flexlib.experiments.running.series import (
    check_band,
    describe,
    rehearse,
    unequal_trials,
    with_own_ports,
)
from flexlib.experiments.study.config import (
    SCENARIO_KEYS,
    AlgorithmEntry,
    ConfigError,
    MetricEntry,
    ScenarioEntry,
    StudyConfig,
)
from flexlib.experiments.study.entries import method_of, metric_of
from flexlib.experiments.study.plan import Algorithm, Plan, Series, as_stored, setting_of
from flexlib.metrics import METRICS
from flexlib.metrics.measures import PERFECT, Measure
from flexlib.simulation.keys import Trait, keys_with
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import unknown_name, whole
from flexlib.support.coded_warnings import ModelWarning, coded, warn
from flexlib.version import __version__


class Expansion:
    """`place` tells the user where a key of the config stands."""

    def __init__(
        self, config: StudyConfig, resolver: Resolver, place: Callable[[str], str]
    ) -> None:
        self.config, self.resolver, self.place = config, resolver, place
        self.gaps: list[dict[str, str]] = []
        # Each remark on unequal trials, with the scenarios that it holds for.
        self.unequal: dict[str, list[str]] = {}
        self.metrics: dict[str, MetricEntry] = {}
        self.measures: dict[str, Measure] = {}
        self.problems: dict[str, str] = {}
        self.warned: set[str] = set()

    def plan(self, name: str) -> Plan:
        """Of the trials alone."""
        self._resolve_metrics()
        self.stop_at_problems()
        series = [one for scenario in self.config.scenarios for one in self._series_of(scenario)]
        self.stop_at_problems()
        return Plan(
            name=name,
            series=series,
            seeds=sorted(self.config.seeds),
            job_per_cell=self.config.job_per_cell,
            flexlib_version=__version__,
            measures={column: self._stored_measure(column) for column in self.measures},
            gaps=self.gaps,
        )

    def settle(self, series: Series, scenario: Scenario) -> Series:
        """The last step for each series. It raises ValueError for one that cannot run."""
        rehearse(series, scenario, self.resolver.code)
        return series

    def print_notes(self) -> None:
        for gap in self.gaps:
            where = f"{gap['algorithm']} cannot run in {gap['scenario']} at {gap['setting']}"
            print(f"note: {where}, so its curve has a gap: {gap['reason']}", file=sys.stderr)
        for remark, names in self.unequal.items():
            print(f"note: in {', '.join(names)}, {remark}", file=sys.stderr)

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
            print(f"warning: {self.place(key)}: {message}", file=sys.stderr)

    def stop_at_problems(self) -> None:
        if self.problems:
            lines = (f"{self.place(key)}: {problem}" for problem, key in self.problems.items())
            raise ConfigError("\n".join(lines))

    def _resolve_metrics(self) -> None:
        with self.at("metrics"):
            self.metrics = self.resolver.metrics(self.config.metrics)
            for name, entry in self.metrics.items():
                metric = metric_of(entry.metric, entry.options, self.resolver.code)
                for column, measure in metric.measures(name, entry.label).items():
                    self.measures[column] = (
                        measure.as_probability() if entry.probability else measure
                    )

    def _stored_measure(self, column: str) -> dict[str, Any]:
        """Return a column's entry in `Plan.measures`, with the direction of a user's metric."""
        stored = asdict(self.measures[column])
        entry = self.metrics[column.removesuffix(PERFECT)]
        # Without a stated direction, study.json keeps the keys that earlier releases read.
        if entry.higher_is_better is not None and entry.metric not in METRICS:
            stored["higher_is_better"] = entry.higher_is_better
        return stored

    def _series_of(self, name: str) -> list[Series]:
        entry, key, found = self.config.scenarios[name], f"scenarios.{name}", []
        with self.at(key):
            if (entry.snr_db or self.config.snr_db) is None:
                raise ValueError("snr_db is required, here or at the top of the file.")
            algorithms = self._algorithms(entry, key)
            options = self._swept_options(entry, [algorithm for algorithm, _ in algorithms])
            gaps = []
            for values in itertools.product(*entry.sweep.values()):
                swept = dict(zip(entry.sweep, values, strict=True))
                scenario = self._scenario(entry, swept, options)
                for algorithm, listed in algorithms:
                    own = {
                        option: swept[k]
                        for k, option in options.items()
                        if self.resolver.takes_option(algorithm, option)
                    }
                    algorithm = replace(algorithm, options=algorithm.options | as_stored(own))
                    with self.at(f"{key}, algorithm {algorithm.label!r}"):
                        try:
                            found.append(self._series(name, swept, scenario, algorithm, listed))
                        except ValueError as error:
                            gaps.append(
                                Gap(name, setting_of(as_stored(swept)), algorithm.label, str(error))
                            )
            entries = {algorithm.label: listed for algorithm, listed in algorithms}
            for remark in unequal_trials([(one, entries[one.algorithm.label]) for one in found]):
                self.unequal.setdefault(remark, []).append(name)
            runs = {series.algorithm.label for series in found}
            self.gaps += [gap._asdict() for gap in gaps]
            for gap in (gap for gap in gaps if gap.algorithm not in runs):
                self.problems.setdefault(gap.reason, f"{key}, algorithm {gap.algorithm!r}")
        return found

    def _swept_options(self, entry: ScenarioEntry, algorithms: list[Algorithm]) -> dict[str, str]:
        """Each key of the sweep that is no scenario key, with the option that it stands for."""
        options = {}
        for key in entry.sweep:
            if key in entry.parameters:
                raise ValueError(f"{key} is both set and swept. Drop one of the two.")
            if key not in SCENARIO_KEYS:
                options[key] = option = key.removeprefix("options.")
                takers = [one for one in algorithms if self.resolver.takes_option(one, option)]
                if not takers:
                    raise ValueError(
                        unknown_name("parameter or option to sweep", key, SCENARIO_KEYS)
                    )
                if clash := [one.label for one in takers if option in one.options]:
                    raise ValueError(f"{option} is swept, and {clash[0]!r} also sets it. Drop one.")
        return options

    def _scenario(
        self, entry: ScenarioEntry, swept: dict[str, Any], options: dict[str, str]
    ) -> Scenario:
        own = {key: value for key, value in swept.items() if key not in options}
        parameters = {**self.config.defaults.parameters, **entry.parameters, **own}
        scenario = Scenario(**self.resolver.with_files(parameters))
        # A count that was typed as 1e3 is labelled 1000.
        swept |= {key: whole(own[key]) for key in own if isinstance(getattr(scenario, key), int)}
        num_trials = len(self.config.seeds) * (entry.trials_per_seed or self.config.trials_per_seed)
        if scenario.model.num_draws and num_trials > (
            draws := scenario.model.num_draws(scenario)[0]
        ):
            warn(
                coded(
                    "few-draws",
                    f"{num_trials:,} trials come from only {draws:,} distinct draws of the "
                    "channel, so the intervals are too narrow for the source of those. Use more "
                    "channels or fewer trials.",
                )
            )
        return scenario

    def _algorithms(
        self, scenario: ScenarioEntry, key: str
    ) -> list[tuple[Algorithm, AlgorithmEntry]]:
        lists = {"algorithms": self.config.algorithms, f"{key}.algorithms": scenario.algorithms}
        if not any(lists.values()):
            raise ValueError("no algorithms: list some here, or at the top of the file.")
        by_label: dict[str, tuple[Algorithm, AlgorithmEntry]] = {}
        for list_key, entries in lists.items():
            for index, listed in enumerate(entries):
                with self.at(f"{list_key}.{index}"):
                    for entry in _variants(listed):
                        algorithm = self.resolver.algorithm(entry)
                        if algorithm.label in by_label:
                            raise ValueError(
                                f"{algorithm.label!r} is listed twice. Give each a label of its "
                                "own."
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
        entry, method = self.config.scenarios[name], method_of(algorithm, self.resolver.code)
        named_keys = {*self.config.defaults.parameters, *entry.parameters, *swept}
        check_band(scenario, method)
        scenario = with_own_ports(scenario, listed, method, "ports" in named_keys)
        fields = describe(scenario, method)
        # A scenario leaves these out at their default, but a sweep of one still needs its column.
        optional = [key for key in keys_with(Trait.OPTIONAL) if key in named_keys]
        fields["constants"] |= {key: getattr(scenario, key) for key in optional}
        fields["seconds_per_trial"] = listed.seconds_per_trial or fields["seconds_per_trial"]
        options = {
            k.removeprefix("options."): v for k, v in swept.items() if k not in SCENARIO_KEYS
        }
        for option, value in (options | {k: algorithm.options[k] for k in listed.sweep}).items():
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            fields["constants"][f"option_{option}"] = value if is_number else str(value)
        series = Series(
            scenario=name,
            swept=as_stored(swept),
            algorithm=algorithm,
            snr_db=sorted(value + 0.0 for value in entry.snr_db or self.config.snr_db or []),
            num_trials=entry.trials_per_seed or self.config.trials_per_seed,
            metrics={name: one.metric for name, one in self.metrics.items()},
            metric_options={name: one.options for name, one in self.metrics.items() if one.options},
            **fields,
        )
        return self.settle(series, scenario)


class Gap(NamedTuple):
    scenario: str
    setting: str
    algorithm: str
    reason: str


def _variants(entry: AlgorithmEntry) -> Iterator[AlgorithmEntry]:
    """An entry's own sweep gives a labelled curve for each value of its options."""
    if clash := entry.sweep.keys() & entry.options.keys():
        raise ValueError(f"{min(clash)} is both set and swept. Drop one of the two.")
    for values in itertools.product(*entry.sweep.values()):
        own = dict(zip(entry.sweep, values, strict=True))
        label = f"{entry.label or entry.method.rpartition(':')[2]}, {setting_of(own)}"
        yield (
            entry.model_copy(update={"label": label, "options": entry.options | own})
            if own
            else entry
        )
