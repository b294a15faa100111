"""Expanding a config into its series: each scenario, at each setting, with each algorithm.

A *setting* is one combination of the values in a scenario's `sweep`. Problems are gathered on the
way, so that the user learns of all of them at once.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from flexlib.experiments.running.both_ends import (
    OF_TRANSMIT,
    check_ends,
    check_transmit_sweep,
    with_swept_transmit,
)
from flexlib.experiments.running.receivers import remarks_on_receivers, seconds_of_searches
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

# A sweep's key that starts with this names an option of the study's metrics.
_OF_METRICS = "metrics."


class _ListedAlgorithm(NamedTuple):
    """An `algorithm` of the plan, with the config's `entry` that it comes from."""

    algorithm: Algorithm
    entry: AlgorithmEntry


class _Setting(NamedTuple):
    """One point of a scenario's sweep: the `swept` value of each key, and the `scenario` there."""

    scenario_name: str
    swept: dict[str, Any]
    scenario: Scenario


class _Gap(NamedTuple):
    """A setting at which an algorithm cannot run, with the fields of an item of `Plan.gaps`."""

    scenario: str
    setting: str
    algorithm: str
    reason: str


class Expansion:
    """The expansion of one `config`, with the problems and notes that it has gathered.

    `place` turns a dotted key of the config into words that tell the user where it stands.

    Attributes
    ----------
    measures : dict
        The measure of each column that the config's metrics add, once `plan` has run.
    """

    def __init__(
        self, config: StudyConfig, resolver: Resolver, place: Callable[[str], str]
    ) -> None:
        self.config = config
        self.resolver = resolver
        self.place = place
        self.measures: dict[str, Measure] = {}
        self._metrics: dict[str, MetricEntry] = {}
        self._gaps: list[_Gap] = []
        # Each remark on trials or metrics, with the scenarios that it holds for.
        self._remarks: dict[str, list[str]] = {}
        # Each problem's message, with the first key that had it.
        self._problems: dict[str, str] = {}
        self._printed_warnings: set[str] = set()

    def plan(self, name: str) -> Plan:
        """Return the plan of the trials, without figures, tables or the files of a store.

        Raises
        ------
        ConfigError
            With one line for each problem found.
        """
        with self.at("metrics"):
            self._resolve_metrics()
        self.stop_at_problems()
        series = []
        for scenario_name in self.config.scenarios:
            with self.at(f"scenarios.{scenario_name}"):
                series += self._expand_scenario(scenario_name)
        self.stop_at_problems()
        return Plan(
            name=name,
            series=series,
            seeds=sorted(self.config.seeds),
            job_per_cell=self.config.job_per_cell,
            flexlib_version=__version__,
            measures={column: self._stored_measure(column) for column in self.measures},
            gaps=[gap._asdict() for gap in self._gaps],
        )

    def finish_series(self, series: Series, scenario: Scenario) -> Series:
        """Return the `series` as the plan will hold it, or raise ValueError if it cannot run.

        A subclass may add to this last step.
        """
        rehearse(series, scenario, self.resolver.code)
        return series

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record a ValueError of the body as a problem of `key`, and print its new warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", ModelWarning)  # A study measures how methods fail.
            try:
                yield
            except ValueError as error:
                self._problems.setdefault(str(error), key)
        messages = {str(warning.message) for warning in caught}
        for message in sorted(messages - self._printed_warnings):
            print(f"warning: {self.place(key)}: {message}", file=sys.stderr)
        self._printed_warnings |= messages

    def stop_at_problems(self) -> None:
        """Raise a `ConfigError` that lists the problems so far, if there are any."""
        if self._problems:
            lines = [f"{self.place(key)}: {problem}" for problem, key in self._problems.items()]
            raise ConfigError("\n".join(lines))

    def print_notes(self) -> None:
        """Tell the user of gaps in curves, of unequal trials, and of metrics that may mislead."""
        for gap in self._gaps:
            where = f"{gap.algorithm} cannot run in {gap.scenario} at {gap.setting}"
            print(f"note: {where}, so its curve has a gap: {gap.reason}", file=sys.stderr)
        for remark, scenario_names in self._remarks.items():
            where = ", ".join(dict.fromkeys(scenario_names))
            print(f"note: in {where}, {remark}", file=sys.stderr)

    def _resolve_metrics(self) -> None:
        """Find the config's metrics, and the measure of each column that they fill."""
        self._metrics = self.resolver.metrics(self.config.metrics)
        swept_keys = [key for scenario in self.config.scenarios.values() for key in scenario.sweep]
        for name, entry in self._metrics.items():
            metric = metric_of(entry.metric, entry.options, self.resolver.code)
            swept = {_option_name(key): None for key in swept_keys if key.startswith(_OF_METRICS)}
            if entry.metric in METRICS:  # Its label must not state a swept value.
                label = METRICS[entry.metric].label_with(entry.options | swept)
                metric = replace(metric, label=label)
            for column, measure in metric.measures(name, entry.label).items():
                self.measures[column] = measure.as_probability() if entry.probability else measure

    def _stored_measure(self, column: str) -> dict[str, Any]:
        """Return a column's entry in `Plan.measures`, with the direction of a user's metric."""
        stored = asdict(self.measures[column])
        entry = self._metrics[column.removesuffix(PERFECT)]
        # Without a stated direction, study.json keeps the keys that earlier releases read.
        if entry.higher_is_better is not None and entry.metric not in METRICS:
            stored["higher_is_better"] = entry.higher_is_better
        return stored

    def _expand_scenario(self, name: str) -> list[Series]:
        """Return the series of the scenario `name`, for each setting and algorithm that can run."""
        entry = self.config.scenarios[name]
        if not self._snrs_db(entry):
            raise ValueError("snr_db is required, here or at the top of the file.")
        algorithms = self._list_algorithms(name)
        swept_options = self._swept_options(entry, [listed.algorithm for listed in algorithms])
        series = []
        gaps = []
        for swept in _combinations(entry.sweep):
            setting = self._make_setting(name, swept)
            for listed in algorithms:
                algorithm = self._with_swept_options(listed.algorithm, swept, swept_options)
                with self.at(_algorithm_key(name, algorithm.label)):
                    try:
                        series.append(self._make_series(setting, algorithm, listed.entry))
                    except ValueError as error:
                        setting_name = setting_of(as_stored(setting.swept))
                        gaps.append(_Gap(name, setting_name, algorithm.label, str(error)))
        self._record_unequal_trials(name, series, algorithms)
        self._record_gaps(gaps, series)
        return series

    def _snrs_db(self, entry: ScenarioEntry) -> list[float]:
        """Return a scenario's SNRs in rising order, which are the study's unless it has its own."""
        snrs_db = entry.snr_db or self.config.snr_db or []
        return sorted(snr_db + 0.0 for snr_db in snrs_db)  # Adding 0.0 turns −0.0 into 0.0.

    def _trials_per_seed(self, entry: ScenarioEntry) -> int:
        return entry.trials_per_seed or self.config.trials_per_seed

    def _list_algorithms(self, scenario_name: str) -> list[_ListedAlgorithm]:
        """Return the study's algorithms, and then those that one scenario adds."""
        entries_by_key = {
            "algorithms": self.config.algorithms,
            f"scenarios.{scenario_name}.algorithms": self.config.scenarios[
                scenario_name
            ].algorithms,
        }
        if not any(entries_by_key.values()):
            raise ValueError("no algorithms: list some here, or at the top of the file.")
        by_label: dict[str, _ListedAlgorithm] = {}
        for key, entries in entries_by_key.items():
            for index, entry in enumerate(entries):
                with self.at(f"{key}.{index}"):
                    self._add_algorithms(entry, by_label)
        return list(by_label.values())

    def _add_algorithms(self, entry: AlgorithmEntry, by_label: dict[str, _ListedAlgorithm]) -> None:
        """Add the algorithm of each of an `entry`'s variants to `by_label`."""
        for variant in _variants(entry):
            algorithm = self.resolver.algorithm(variant)
            if algorithm.label in by_label:
                raise ValueError(
                    f"{algorithm.label!r} is listed twice. Give each a label of its own."
                )
            by_label[algorithm.label] = _ListedAlgorithm(algorithm, variant)

    def _swept_options(self, entry: ScenarioEntry, algorithms: list[Algorithm]) -> dict[str, str]:
        """Check the sweep's keys, and return those that name a method's option, with that."""
        options = {}
        for key in entry.sweep:
            if key in entry.parameters:
                raise ValueError(f"{key} is both set and swept. Drop one of the two.")
            if key in SCENARIO_KEYS:
                continue
            if key.startswith(OF_TRANSMIT):
                check_transmit_sweep(key, entry.parameters)
                continue
            if key.startswith(_OF_METRICS):
                self._check_metric_sweep(key, entry)
                continue
            option = _option_name(key)
            affected = [one for one in algorithms if self.resolver.takes_option(one, option)]
            if not affected:
                if self._swept_metrics(_OF_METRICS + key):
                    raise ValueError(f"{key} is an option of a metric. Sweep {_OF_METRICS}{key}.")
                raise ValueError(unknown_name("parameter or option to sweep", key, SCENARIO_KEYS))
            for algorithm in affected:
                if option in algorithm.options:
                    raise ValueError(
                        f"{option} is swept, and {algorithm.label!r} also sets it. Drop one."
                    )
            options[key] = option
        return options

    def _sweeps_metric(self, key: str, metric: MetricEntry) -> bool:
        """Tell whether a sweep's `key` names an option of this `metric`."""
        if not key.startswith(_OF_METRICS):
            return False
        return self.resolver.metric_takes_option(metric.metric, _option_name(key))

    def _swept_metrics(self, key: str) -> list[str]:
        """Return the columns of the metrics that have the option which a sweep's `key` names."""
        return [name for name, entry in self._metrics.items() if self._sweeps_metric(key, entry)]

    def _check_metric_sweep(self, key: str, entry: ScenarioEntry) -> None:
        """Refuse to sweep an option that no metric takes, or that is given elsewhere too."""
        option = _option_name(key)
        affected = self._swept_metrics(key)
        if not affected:
            raise ValueError(f"{key} is swept, and none of `metrics` has the option {option}.")
        for name in affected:
            if option in self._metrics[name].options:
                raise ValueError(f"{key} is swept, and {name!r} also sets it. Drop one.")
        if entry.sweep.keys() & ({option, f"options.{option}"} - SCENARIO_KEYS.keys()):
            raise ValueError(f"{option} is swept for methods and for metrics. Rename one option.")

    def _metric_options(self, swept: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the options of each metric that has some, with their `swept` values."""
        options = {name: dict(entry.options) for name, entry in self._metrics.items()}
        for key, value in swept.items():
            for name in self._swept_metrics(key):
                options[name][_option_name(key)] = as_stored(value)
        return {name: values for name, values in options.items() if values}

    def _with_swept_options(
        self, algorithm: Algorithm, swept: dict[str, Any], swept_options: dict[str, str]
    ) -> Algorithm:
        """Return the `algorithm` with the `swept` values of those options that it takes."""
        options = {
            option: swept[key]
            for key, option in swept_options.items()
            if self.resolver.takes_option(algorithm, option)
        }
        return replace(algorithm, options=algorithm.options | as_stored(options))

    def _make_setting(self, scenario_name: str, swept: dict[str, Any]) -> _Setting:
        """Build the scenario from the study's defaults, its entry and the `swept` values."""
        entry = self.config.scenarios[scenario_name]
        swept_parameters = {key: value for key, value in swept.items() if key in SCENARIO_KEYS}
        parameters = self.config.defaults.parameters | entry.parameters | swept_parameters
        scenario = Scenario(**self.resolver.with_files(with_swept_transmit(parameters, swept)))
        _warn_of_few_draws(scenario, len(self.config.seeds) * self._trials_per_seed(entry))
        # A count that was typed as 1e3 is labelled 1000.
        counts = {
            key: whole(value)
            for key, value in swept_parameters.items()
            if isinstance(getattr(scenario, key), int)
        }
        return _Setting(scenario_name, swept | counts, scenario)

    def _make_series(
        self, setting: _Setting, algorithm: Algorithm, algorithm_entry: AlgorithmEntry
    ) -> Series:
        """Return the series of one `algorithm` at one `setting`, or raise why it cannot run."""
        entry = self.config.scenarios[setting.scenario_name]
        named_keys = {*self.config.defaults.parameters, *entry.parameters, *setting.swept}
        method = method_of(algorithm, self.resolver.code)
        metrics = [metric.metric for metric in self._metrics.values()]
        check_band(setting.scenario, method)
        check_ends(setting.scenario, method, metrics)
        scenario = with_own_ports(setting.scenario, algorithm_entry, method, "ports" in named_keys)

        stated_seconds = algorithm_entry.seconds_per_trial
        fields = describe(scenario, method, metrics, stated_seconds, algorithm.reuses)
        # A scenario leaves these out at their default, but a sweep of one still needs its column.
        for key in keys_with(Trait.OPTIONAL):
            if key in named_keys and key not in keys_with(Trait.NO_COLUMN):
                fields["constants"][key] = getattr(scenario, key)
        fields["constants"] |= _option_columns(setting.swept, algorithm_entry)

        series = Series(
            scenario=setting.scenario_name,
            swept=as_stored(setting.swept),
            algorithm=algorithm,
            snr_db=self._snrs_db(entry),
            num_trials=self._trials_per_seed(entry),
            metrics={name: one.metric for name, one in self._metrics.items()},
            metric_options=self._metric_options(setting.swept),
            **fields,
        )
        seconds = series.seconds_per_trial + seconds_of_searches(series, scenario)
        series = self.finish_series(replace(series, seconds_per_trial=seconds), scenario)
        for remark in remarks_on_receivers(series, scenario):
            self._remarks.setdefault(remark, []).append(setting.scenario_name)
        return series

    def _record_unequal_trials(
        self, scenario_name: str, series: list[Series], algorithms: list[_ListedAlgorithm]
    ) -> None:
        """Record where defaults give a user's method other trials than a built-in one."""
        entries = {listed.algorithm.label: listed.entry for listed in algorithms}
        series_with_entries = [(one, entries[one.algorithm.label]) for one in series]
        for remark in unequal_trials(series_with_entries):
            self._remarks.setdefault(remark, []).append(scenario_name)

    def _record_gaps(self, gaps: list[_Gap], series: list[Series]) -> None:
        """Record one scenario's `gaps`. An algorithm without any `series` there is a problem."""
        self._gaps += gaps
        running_labels = {one.algorithm.label for one in series}
        for gap in gaps:
            if gap.algorithm not in running_labels:
                self._problems.setdefault(gap.reason, _algorithm_key(gap.scenario, gap.algorithm))


def _algorithm_key(scenario_name: str, label: str) -> str:
    """Return the key under which the problems of one algorithm in one scenario are reported."""
    return f"scenarios.{scenario_name}, algorithm {label!r}"


def _option_name(sweep_key: str) -> str:
    """Return the option that a sweep names. A prefix tells it from a like-named scenario key."""
    return sweep_key.removeprefix("options.").removeprefix(_OF_METRICS)


def _combinations(sweep: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """Yield each combination of a `sweep`'s values. An empty sweep has one, which is empty."""
    for values in itertools.product(*sweep.values()):
        yield dict(zip(sweep, values, strict=True))


def _variants(entry: AlgorithmEntry) -> Iterator[AlgorithmEntry]:
    """Yield a labelled entry for each combination in an `entry`'s sweep, or else the entry."""
    if not entry.sweep:
        yield entry
        return
    set_and_swept = entry.sweep.keys() & entry.options.keys()
    if set_and_swept:
        raise ValueError(f"{min(set_and_swept)} is both set and swept. Drop one of the two.")
    method_name = entry.method.rpartition(":")[2]  # A user's method goes without its file.
    for options in _combinations(entry.sweep):
        label = f"{entry.label or method_name}, {setting_of(options)}"
        yield entry.model_copy(update={"label": label, "options": entry.options | options})


def _option_columns(swept: dict[str, Any], entry: AlgorithmEntry) -> dict[str, Any]:
    """Return a column option_NAME for each option that the scenario or the `entry` sweeps."""
    keys = [key for key in swept if key not in SCENARIO_KEYS and not key.startswith(OF_TRANSMIT)]
    options = {_option_name(key): swept[key] for key in keys}
    options |= {option: entry.options[option] for option in entry.sweep}
    columns = {}
    for option, value in options.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        columns[f"option_{option}"] = value if is_number else str(value)
    return columns


def _warn_of_few_draws(scenario: Scenario, num_trials: int) -> None:
    """Warn if the channel model, such as a file of channels, has fewer draws than `num_trials`."""
    if scenario.model.num_draws is None:
        return
    num_draws = scenario.model.num_draws(scenario)[0]
    if num_trials > num_draws:
        warn(
            coded(
                "few-draws",
                f"{num_trials:,} trials come from only {num_draws:,} distinct draws of the "
                "channel, so the intervals are too narrow for the source of those. Use more "
                "channels or fewer trials.",
            )
        )
