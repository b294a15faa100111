"""Checking a config's entries, and resolving them to a plan's algorithms, metrics and files."""

from pathlib import Path
from typing import Any

from flexlib.experiments.store.columns import CORE_COLUMNS, TRANSMIT_COLUMNS
from flexlib.experiments.study.config import SCENARIO_KEYS, AlgorithmEntry, MetricEntry
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.needs import NEEDS, PRIOR
from flexlib.experiments.study.own_code import IN_MEMORY, OwnCode
from flexlib.experiments.study.plan import Algorithm, relative
from flexlib.experiments.study.user_methods import takes
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics import METRICS
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES
from flexlib.support.checks import check_name
from flexlib.support.method import Method, keyword_options

# A built-in method declares these itself, so only the entry of a user's method may have them.
_USER_METHOD_KEYS = {"kind", "batched", "depends_on", "train", "like", "uses_data"}
# The needs that are computed from training draws.
_TRAINING_NEEDS = ("training", "covariance")
# The records or their summary have columns of these names, so no metric may take one.
_RESERVED_COLUMNS = {
    *CORE_COLUMNS,
    *STANDARD_MEASURES,
    *SCENARIO_KEYS,
    *TRANSMIT_COLUMNS,
    "num_trials",
    "kept_trials",
    "retired",
}


class Resolver:
    """Resolves the entries of a config whose files lie in `folder`. `code` loads users' functions.

    Each method raises a ValueError for an entry that is wrong.
    """

    def __init__(self, folder: Path, code: OwnCode) -> None:
        self.folder = folder
        self.code = code

    def with_files(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return a scenario's `parameters`, with the path of each file that they name."""
        located = dict(parameters)
        for key in file_keys(parameters):
            if isinstance(parameters[key], str):
                located[key] = self._find_file(parameters[key])
        channel = str(parameters.get("channel", ""))
        if names_a_file(channel):
            file, function = split_reference(channel)
            located["channel"] = f"{self._find_file(file)}:{function}"
        return located

    def takes_option(self, algorithm: Algorithm, name: str) -> bool:
        """Return whether an `algorithm`'s method, or its training, takes the keyword `name`."""
        if not algorithm.files:
            return name in METHODS[algorithm.method].options or name in algorithm.needs
        _, method_name = split_reference(algorithm.method)
        function_names = [method_name, algorithm.train] if algorithm.train else [method_name]
        file = algorithm.files[0]
        return any(takes(self.code.function(file, function), name) for function in function_names)

    def metric_takes_option(self, reference: str, name: str) -> bool:
        """Return whether a built-in metric, or a user's FILE:FUNCTION, takes the option `name`."""
        if names_a_file(reference):
            return takes(self.code.function(*split_reference(reference)), name)
        return name in keyword_options(METRICS[reference].function)

    def algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        """Return the algorithm that an `entry` describes."""
        if entry.reuse:
            entry = entry.model_copy(update={"needs": [*entry.needs, PRIOR]})
        _check_needs(entry)
        if names_a_file(entry.method):
            return self._user_algorithm(entry)
        return _built_in_algorithm(entry)

    def metrics(self, entries: list[MetricEntry]) -> dict[str, MetricEntry]:
        """Return the `entries` that add a column, by that column's name.

        In each, `metric` is a built-in name, or FILE:FUNCTION with the file as a plan names it.
        """
        by_column: dict[str, MetricEntry] = {}
        # NAME_perfect comes last, as it adds NAME only if no other entry has.
        for entry in sorted(entries, key=lambda entry: entry.metric.endswith(PERFECT)):
            if names_a_file(entry.metric):
                self._add_user_metric(entry, by_column)
            elif entry.metric in STANDARD_MEASURES:
                if entry.model_fields_set != {"metric"}:
                    raise ValueError(
                        f"every study has {entry.metric} as it is. List it without keys."
                    )
            elif entry.metric.endswith(PERFECT):
                _add_perfect_metric(entry, by_column)
            else:
                _add_built_in_metric(entry, by_column)
        return by_column

    def _add_user_metric(self, entry: MetricEntry, by_column: dict[str, MetricEntry]) -> None:
        """Add the `entry` of a user's metric to `by_column`, under its label or function's name."""
        file, function = split_reference(entry.metric)
        reference = f"{self._name_in_plan(file)}:{function}"
        column = entry.label or function
        _check_column(column, reference, by_column)
        by_column[column] = entry.model_copy(update={"metric": reference})

    def _user_algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        """Return the algorithm of an `entry` whose method is a user's FILE:FUNCTION."""
        file, function = split_reference(entry.method)
        if entry.kind is None:
            raise ValueError("add `kind: doa` if the function returns angles, or `kind: channel`.")
        if entry.kind == "adaptive" and (entry.batched or entry.ports is not None):
            raise ValueError(
                "an adaptive method picks its own ports, one trial at a time. Drop ports and "
                "batched."
            )
        train = _training_function(entry, file)
        implied_needs = ["num_sources"] if entry.kind == "doa" else []
        return Algorithm(
            label=entry.label or function,
            method=f"{Path(file).name}:{function}",
            kind=entry.kind,
            options=entry.options,
            files=[self._name_in_plan(name) for name in [file, *entry.depends_on]],
            batched=entry.batched,
            needs=_without_repeats([*implied_needs, *entry.needs]),
            uses_data=_uses_data(entry),
            train=train,
            training_draws=entry.training_draws,
        )

    def _find_file(self, name: str) -> Path:
        """Return the path of a file that the config names, which must exist."""
        file = self.folder / Path(name).expanduser()
        if not file.is_file():
            raise ValueError(f"there is no file {file}. Paths are relative to the config's folder.")
        return file

    def _name_in_plan(self, name: str) -> str:
        """Return the name of a config's file relative to the store, as a plan holds it."""
        if name == IN_MEMORY and self.code.in_memory:  # The functions of `evaluate` have no file.
            return name
        return relative(self.code.root, self._find_file(name))


def _without_repeats(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _check_needs(entry: AlgorithmEntry) -> None:
    """Refuse a need that is unknown or also an option, and training draws that no need uses."""
    for need in entry.needs:
        check_name("need", need, NEEDS)
        if need in entry.options:
            raise ValueError(f"{need} is both an option and a need. Drop one of the two.")
    uses_training_draws = any(need in entry.needs for need in _TRAINING_NEEDS)
    if entry.training_draws and not uses_training_draws:
        raise ValueError("training_draws has no effect without the need training or covariance.")


def _built_in_algorithm(entry: AlgorithmEntry) -> Algorithm:
    """Return the algorithm of an `entry` that names one of flexlib's methods."""
    misplaced_keys = _USER_METHOD_KEYS & entry.model_fields_set
    if misplaced_keys:
        raise ValueError(
            f"{min(misplaced_keys)} is for your own methods, named as FILE.py:FUNCTION."
        )
    check_name("method", entry.method, METHODS)
    method = METHODS[entry.method]
    if PRIOR in entry.options:
        raise ValueError("prior is no option in a study. Set `reuse: true`, with num_frames.")
    method.check_options(entry.options, also=method.needs)
    possible_needs = [need for need in NEEDS if need in method.options or need in method.needs]
    if PRIOR in entry.needs:
        _check_takes_prior(method)
        possible_needs.append(PRIOR)
    for need in entry.needs:
        check_name(f"need of {method.name}", need, possible_needs)
    return Algorithm(
        label=entry.label or method.name,
        method=method.name,
        kind=method.kind,
        options=entry.options,
        needs=_without_repeats([*method.needs, *entry.needs]),
        training_draws=entry.training_draws,
        uses_data=method.uses_data,
        forecasts=method.forecasts,
        shares=method.shares,
    )


def _check_takes_prior(method: Method) -> None:
    """Refuse to reuse earlier frames with a `method` that cannot, and name those that can."""
    if not method.takes_prior:
        able_methods = sorted(name for name, other in METHODS.items() if other.takes_prior)
        raise ValueError(
            f"{method.name} takes no prior, so it cannot reuse earlier frames. Drop `reuse`, or "
            f"use {', '.join(able_methods)}."
        )


def _training_function(entry: AlgorithmEntry, file: str) -> str | None:
    """Return the name of the function that `train` gives, with or without the method's `file`."""
    if entry.train is None:
        return None
    function = entry.train.removeprefix(f"{file}:")
    if not function.isidentifier():
        raise ValueError(f"train must name a function in {file}, not {entry.train!r}.")
    return function


def _uses_data(entry: AlgorithmEntry) -> bool:
    """Return whether a user's method gets the long frame. `uses_data` overrides `like`."""
    if entry.like is not None:
        check_name("built-in method for like", entry.like, METHODS)
    if entry.uses_data is not None:
        uses_data = entry.uses_data
        deciding_key = "uses_data: false"
    elif entry.like is not None:
        uses_data = METHODS[entry.like].uses_data
        deciding_key = f"like: {entry.like}"
    else:
        return True
    if entry.kind == "doa" and not uses_data:
        raise ValueError(
            f"a doa method finds its angles in the data, and `{deciding_key}` gives it a frame "
            "without any. Drop that key, or set `uses_data: true`."
        )
    return uses_data


def _add_built_in_metric(entry: MetricEntry, by_column: dict[str, MetricEntry]) -> None:
    """Add the `entry` of one of flexlib's metrics to `by_column`, under its label or name."""
    check_name("metric", entry.metric, METRICS)
    _check_direction(entry, entry.metric)
    if "probability" in entry.model_fields_set:
        raise ValueError("probability is for your own metrics. Drop it.")
    column = entry.label or entry.metric
    _check_column(column, entry.metric, by_column)
    by_column[column] = entry


def _add_perfect_metric(entry: MetricEntry, by_column: dict[str, MetricEntry]) -> None:
    """Add the metric NAME for an `entry` NAME_perfect, unless `by_column` has it already.

    NAME is a built-in metric or the label of one, and fills both columns.
    """
    check_name("metric", entry.metric, [*METRICS, *_perfect_columns(by_column)])
    name = entry.metric.removesuffix(PERFECT)
    if entry.label:
        raise ValueError(f"{entry.metric} is named after {name}. Give the label to that.")
    is_listed = name in by_column and entry.options in ({}, by_column[name].options)
    if is_listed:
        _check_direction(entry, by_column[name].metric)
    else:
        _add_built_in_metric(entry.model_copy(update={"metric": name}), by_column)


def _perfect_columns(by_column: dict[str, MetricEntry]) -> list[str]:
    """Return each NAME_perfect that a config may list, given the metrics that it has so far."""
    references = {name: name for name in METRICS}
    references |= {column: entry.metric for column, entry in by_column.items()}
    return [
        column + PERFECT
        for column, reference in references.items()
        if reference in METRICS and METRICS[reference].perfect
    ]


def _check_direction(entry: MetricEntry, name: str) -> None:
    """Refuse an `entry` whose direction contradicts that of the built-in metric `name`."""
    higher_is_better = METRICS[name].higher_is_better
    if entry.higher_is_better not in (None, higher_is_better):
        direction = "higher" if higher_is_better else "lower"
        raise ValueError(
            f"the built-in metric {name} is better when {direction}. Drop higher_is_better."
        )


def _check_column(column: str, reference: str, by_column: dict[str, MetricEntry]) -> None:
    """Refuse a `column` for the metric `reference` if that name has another meaning."""
    if column in by_column:
        raise ValueError(f"{column!r} is listed twice. Give each a label of its own.")
    looks_derived = column.endswith(("_low", "_high", PERFECT)) or column.startswith("option_")
    names_another_built_in = column in METRICS and reference in METRICS and column != reference
    if column in _RESERVED_COLUMNS or looks_derived or names_another_built_in:
        raise ValueError(
            f"the name {column} is taken by a column of the results. Give the metric another label."
        )
