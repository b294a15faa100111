"""A comparison in this process, with no config file and no store."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from flexlib.experiments.running.batches import by_seed, score_cells, team_of
from flexlib.experiments.running.expansion import Expansion
from flexlib.experiments.running.object_digests import object_digest
from flexlib.experiments.running.progress import TrialProgress
from flexlib.experiments.running.resolving import Resolver
from flexlib.experiments.running.scoring import Columns, Scorer
from flexlib.experiments.store.columns import noted, schema_of
from flexlib.experiments.store.errors import RunError
from flexlib.experiments.store.records import cell_constants, to_records
from flexlib.experiments.study.config import checked_config
from flexlib.experiments.study.entries import file_keys, scenario_of
from flexlib.experiments.study.own_code import IN_MEMORY, OwnCode, name_of
from flexlib.experiments.study.plan import Algorithm, Cell, Plan, Series, locate
from flexlib.io.digests import file_digest
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.simulation.keys import DefaultPorts, default_ports
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import as_list, check_count, check_flag

Entry = str | Callable[..., Any] | Mapping[str, Any]
Entries = Entry | Sequence[Entry] | Mapping[str, Entry]


def evaluate(
    methods: Entries,
    scenario: Scenario | Mapping[str, Any],
    snr_db: ArrayLike,
    *,
    num_trials: int = 100,
    seed: int | Sequence[int] = 0,
    metrics: Entries | None = None,
    name: str = "scenario",
    progress: bool = True,
) -> pd.DataFrame:
    """Run `methods` on the same simulated trials, and return the records that a study would.

    Parameters
    ----------
    methods : dict or list
        Each label with a built-in name, a function ``f(blocks, array)`` that returns the channel,
        or an entry as in a config, such as ``{"method": f, "like": "sbl"}``. There, `method` and
        `train` may be functions, `kind` is "channel" by default, and options may be any objects.
    scenario : Scenario or dict
        A dict has a scenario's keys as in a config, and may have a `sweep`.
    snr_db : float or list
    num_trials : int
        For each seed.
    seed : int or list
    metrics : list, or dict by label
        Built-in names, functions ``f(estimate, truth)``, or entries such as
        ``{"metric": "outage", "options": {"threshold_db": 5}}``.
    name : str
        For the column ``scenario``.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        One row a trial, for `summarize`, `compare` and `plot_curves`. A ``fingerprint`` here covers
        the settings, and your functions with the code and data that they reach, as these stand at
        the call. So a function that changes its own data is another version at the next call.
        Installed packages count by name, and files that a function opens unasked do not count.

    Raises
    ------
    ValueError
        For a wrong argument, before any trial runs. If a method or a metric fails, it is a
        `RunError` that names the trial, and has the exception as its cause.

    Examples
    --------
    >>> def silent(blocks, array):
    ...     return np.zeros((len(array), 2))
    >>> methods = {"mine": {"method": silent, "like": "ls-sweep"}, "theirs": "ls-sweep"}
    >>> trials = evaluate(methods, Scenario(), snr_db=[0, 10], num_trials=5, progress=False)
    >>> len(trials), trials.groupby("algorithm")["nmse"].max()["mine"].item()
    (20, 1.0)
    """
    code = OwnCode(Path.cwd())
    labelled_methods = _with_labels("method", methods)
    labelled_metrics = _with_labels("metric", metrics)
    if not labelled_methods:
        raise ValueError("methods is empty. Give some, as in {'mine': f, 'theirs': 'sbl'}.")
    content = {
        "snr_db": _plain(snr_db),
        "seeds": [check_count("seed", value, minimum=0) for value in as_list(seed)],
        "trials_per_seed": check_count("num_trials", num_trials),
        "algorithms": [_algorithm_entry(method, code, label) for label, method in labelled_methods],
        "metrics": [
            _config_entry("metric", metric, code, label) for label, metric in labelled_metrics
        ],
        "scenarios": {name: _scenario_keys(scenario)},
    }
    place = partial(_argument_name, [label for label, _ in labelled_methods], name)
    expansion = Expansion(checked_config(content, place), Resolver(code.root, code), place)
    plan = expansion.plan(name)
    expansion.print_notes()
    plan = replace(plan, series=[_with_fingerprint(series, code) for series in plan.series])
    total = sum(cell.series.num_trials for cell in plan.cells())
    with TrialProgress(total, shown=check_flag("progress", progress)) as bar:
        return _run(plan, code, bar)


def _run(plan: Plan, code: OwnCode, bar: TrialProgress) -> pd.DataFrame:
    """Score every cell of the `plan` in this process, and return the records."""
    parts: dict[str, list[Columns]] = {cell.place: [] for cell in plan.cells()}

    def scored(cell: Cell, columns: Columns) -> None:
        parts[cell.place].append(columns)
        bar.finish(len(columns["trial"]))

    def failed(_: Cell, message: str, error: BaseException) -> None:
        raise RunError(message) from error

    def scorer(series: Series) -> Scorer:
        scenario = scenario_of(series.parameters, code.root)
        return Scorer(series, scenario, _with_progress(series, code, bar), plan.seeds)

    # The user's methods come first, as they are the ones that may fail.
    jobs = sorted(plan.jobs().values(), key=lambda cells: not cells[0].series.algorithm.files)
    for job in jobs:
        scorers = {series.stem: scorer(series) for series in team_of(job)}
        for cells in by_seed(job):
            score_cells(cells, scorers, scored, failed)
    schema = schema_of(plan)
    records = [to_records(parts[cell.place], cell_constants(cell), schema) for cell in plan.cells()]
    return noted(pa.Table.from_batches(records, schema).to_pandas(), plan)


def _with_progress(series: Series, code: OwnCode, bar: TrialProgress) -> OwnCode:
    """Return the `code` with a method that moves the `bar`, if it takes one trial at a time.

    The bar would otherwise stand still for a whole batch.
    """
    file, _, name = series.algorithm.method.rpartition(":")
    if file != IN_MEMORY or series.algorithm.batched:
        return code

    function = code.in_memory[name]

    @wraps(function)
    def counted(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        bar.update()
        return result

    return replace(code, in_memory={**code.in_memory, name: counted})


def _with_labels(key: str, entries: Any) -> list[tuple[str | None, Entry]]:
    """Pair each entry with its label or None, from a dict by label, a list or a single entry.

    `key` is "method" or "metric". A dict that has this key is a single entry.
    """
    if entries is None:
        return []
    if isinstance(entries, Mapping) and key not in entries:
        return list(entries.items())
    return [(None, entry) for entry in as_list(entries)]


def _algorithm_entry(given: Entry, code: OwnCode, label: str | None) -> dict[str, Any]:
    """Return a method's entry as a config has it. A function is of the kind channel by default."""
    entry = _config_entry("method", given, code, label)
    if callable(entry.get("train")):
        entry["train"] = code.hold(entry["train"])
    if str(entry.get("method")).startswith(IN_MEMORY):
        entry.setdefault("kind", "channel")
    return entry


def _config_entry(key: str, given: Entry, code: OwnCode, label: str | None) -> dict[str, Any]:
    """Return an entry as a config has it, with a function under a name that `code` knows.

    `key` is "method" or "metric".
    """
    entry = _plain(given) if isinstance(given, Mapping) else {key: given}
    if label is not None:
        if entry.get("label", label) != label:
            raise ValueError(f"{key}s[{label!r}] is labelled by its key. Drop its own label.")
        entry["label"] = label
    function = entry.get(key)
    if callable(function):
        if not (entry.get("label") or name_of(function)):
            raise ValueError(
                f"a {key} without a name, such as a lambda, needs a label: "
                f"{{'{key}': f, 'label': 'mine'}}."
            )
        entry[key] = code.hold(function)
    return entry


def _scenario_keys(scenario: Any) -> dict[str, Any]:
    """Return a `Scenario`, or a dict of its keys, as a config has it."""
    if isinstance(scenario, Scenario):
        keys = scenario.keywords()
        # After dataclasses.replace, the old default may no longer be what the other keys give.
        if isinstance(scenario.ports, DefaultPorts) and default_ports(keys) == scenario.ports:
            del keys["ports"]
        return _plain(keys)
    if not isinstance(scenario, Mapping):
        raise ValueError(
            f"scenario must be a flexlib.Scenario or a dict of its keys, not {scenario!r:.60}."
        )
    misplaced_keys = scenario.keys() & {"algorithms", "snr_db", "trials_per_seed"}
    if misplaced_keys:
        raise ValueError(
            f"scenario: evaluate takes {min(misplaced_keys)} from its own arguments. Drop the key."
        )
    return _plain(scenario)


def _plain(value: Any) -> Any:
    """Convert to the lists and numbers that a config's text would give, except in options."""
    if isinstance(value, Mapping):
        return {key: item if key == "options" else _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _argument_name(labels: list[str | None], name: str, key: str) -> str:
    """Return the argument of `evaluate` that a config's dotted `key` came from, for a message.

    `labels` are the methods', and `name` is the scenario's.
    """
    match = re.match(r"algorithms\.(\d+)", key)
    if match:
        index = int(match[1])
        return f"methods[{labels[index] or index!r}]{key[match.end() :]}"
    return key.replace(f"scenarios.{name}", "scenario", 1)


def _with_fingerprint(series: Series, code: OwnCode) -> Series:
    """Return the `series` with a digest of all that its records depend on.

    `summarize` then refuses to pool runs of one label that had other settings, code or data.
    """
    algorithm = series.algorithm
    metrics = {
        column: _function_or_name(reference, code) for column, reference in series.metrics.items()
    }
    contents = [
        algorithm.label,
        # The name under which `code` holds a step to train depends on the call's other methods.
        replace(algorithm, train=None).given,
        _method_contents(algorithm, code),
        _option_contents(algorithm.options),
        _scenario_contents(series.parameters, code),
        sorted(metrics.items()),
        [_option_contents(series.metric_options.get(column, {})) for column in sorted(metrics)],
    ]
    return replace(series, fingerprint=object_digest(contents))


def _function_or_name(reference: str, code: OwnCode) -> Any:
    """Return the function that FILE:FUNCTION stands for, or else the built-in name itself."""
    if not names_a_file(reference):
        return reference
    return code.function(*split_reference(reference))


def _method_contents(algorithm: Algorithm, code: OwnCode) -> list[Any]:
    """Return a built-in method's name, or a user's functions and the files that they depend on."""
    if not algorithm.files:
        return [algorithm.method]
    method_file, *other_files = algorithm.files
    contents: list[Any] = [code.function(method_file, split_reference(algorithm.method)[1])]
    if algorithm.train:
        contents.append(code.function(method_file, algorithm.train))
    return contents + [file_digest(locate(code.root, file)) for file in other_files]


def _option_contents(options: dict[str, Any]) -> list[Any]:
    """Return the `options` in the order of their names, with the digest of any file they name."""
    contents = []
    for name, value in sorted(options.items()):
        # Unlike `Path.is_file`, this takes any text, however long.
        is_file = isinstance(value, str | os.PathLike) and os.path.isfile(value)  # noqa: PTH113
        contents.append((name, value, file_digest(Path(value)) if is_file else None))
    return contents


def _scenario_contents(parameters: dict[str, Any], code: OwnCode) -> list[Any]:
    """Return a scenario's `parameters`, with its data files' digests and its channel's function."""
    files = [file_digest(locate(code.root, parameters[key])) for key in file_keys(parameters)]
    channel = _function_or_name(parameters.get("channel") or "", code)
    return [sorted(parameters.items()), files, channel]
