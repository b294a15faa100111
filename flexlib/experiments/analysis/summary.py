"""The statistics of a group of trials, and the summary of a whole store."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flexlib.experiments.analysis import statistics
from flexlib.experiments.analysis.measures import Notes, match_note_to_values, measures_from_notes
from flexlib.experiments.analysis.statistics import UNKNOWN, Interval
from flexlib.experiments.store.columns import (
    NOTES,
    OPERATION_COLUMNS,
    TEXT,
    TIME_COLUMNS,
    metric_notes,
    series_constants,
)
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.plan import Cell, Plan
from flexlib.io.atomic_files import writing
from flexlib.metrics.measures import Measure

# A summary gives the plain mean of these, without an interval.
_COST_COLUMNS = [*TIME_COLUMNS, "newton_iterations", *OPERATION_COLUMNS]
# Larger groups are read one column at a time, to save memory.
_MAX_ROWS_AT_ONCE = 1_000_000
# This stands in for 0 in a mean of decibels, which would otherwise be −inf.
_SMALLEST_POWER = 1e-300

# Given a column's name, it returns that column of a group of trials as floats, with NaN for null.
ColumnReader = Callable[[str], np.ndarray]


def summarize_group(
    read_column: ColumnReader, measures: dict[str, Measure], clusters: np.ndarray | None = None
) -> dict[str, float]:
    """Return one row of a summary: the number of trials, each measure's interval, and mean costs.

    Trials with the same number in `clusters` come from one draw, and so are not independent.
    """
    row: dict[str, float] = {"num_trials": len(read_column("nmse"))}
    for name, measure in measures.items():
        interval = _measure_interval(measure, read_column(measure.column), clusters)
        row |= interval.as_columns(name)
    for name in _COST_COLUMNS:
        row[name] = float(read_column(name).mean())
    return row


def _measure_interval(
    measure: Measure, values: np.ndarray, clusters: np.ndarray | None
) -> Interval:
    """Return a `measure` of the trials' `values`, which is unknown if any trial lacks a value."""
    if np.isnan(values).any():
        return UNKNOWN
    interval = _apply_statistic(measure.statistic, values, clusters)
    if measure.scale == "probability":
        return interval._replace(high=min(interval.high, 1.0))
    return interval


def _apply_statistic(statistic: str, values: np.ndarray, clusters: np.ndarray | None) -> Interval:
    """Return the `statistic` of the trials' `values` that a `Measure` names, with its interval."""
    num_independent = statistics.count_independent(values, clusters)
    match statistic:
        case "mean":
            return statistics.mean(values, clusters)
        case "positive_mean":
            return statistics.positive_mean(values, clusters)
        case "root_mean":
            mean_square = statistics.positive_mean(values, clusters)
            return Interval(*map(math.sqrt, mean_square))
        case "mean_db":
            values_db = statistics.decibels(values.clip(_SMALLEST_POWER))
            return statistics.mean(values_db, clusters)
        case "median":
            return statistics.median(values, num_independent)
        case "probability":
            return statistics.proportion(float(values.mean()), num_independent)
        case "share":
            return statistics.proportion(float(np.mean(values > 0)), num_independent)
    raise ValueError(f"unknown statistic {statistic!r}.")


def write_summary(store: Store, allow_missing: bool = False) -> None:
    """Write the result of `summarize_store` to the store's summary.parquet."""
    summary = summarize_store(store, allow_missing)
    with writing(store.summary) as partial_file:
        summary.to_parquet(partial_file, index=False)


def summarize_store(store: Store, allow_missing: bool = False) -> pd.DataFrame:
    """Return one row for each series and SNR of the store's plan, over all seeds.

    With `allow_missing`, a row covers the seeds that have finished, and is left out if none has.
    """
    plan = store.read_plan()
    notes = _notes_on_store(store, plan)
    measures = measures_from_notes(notes)
    rows = []
    for series in plan.series:
        for snr_db in series.snr_db:
            cells = [Cell(series, snr_db, seed) for seed in plan.seeds]
            if allow_missing:
                cells = [cell for cell in cells if store.path_of(cell).exists()]
            if cells:
                rows.append(_summarize_cells(store, cells, measures))
    summary = _mixed_columns_as_text(pd.DataFrame(rows))
    summary.attrs = {NOTES: notes} if notes else {}
    return summary


def _notes_on_store(store: Store, plan: Plan) -> Notes:
    """Return the note on each metric's column, corrected by the values of all finished cells."""
    planned_files = [store.path_of(cell) for cell in plan.cells()]
    files = [file for file in planned_files if file.exists()]
    return {
        column: match_note_to_values(note, _values_by_file(files, column))
        for column, note in metric_notes(plan).items()
    }


def _values_by_file(files: list[Path], column: str) -> Iterator[np.ndarray]:
    """Yield the values of a `column` from each of the `files` that has it."""
    for file in files:
        table = read_cell(file, [column])
        if column in table.column_names:
            yield np.asarray(table[column], dtype=float)


def _summarize_cells(
    store: Store, cells: list[Cell], measures: dict[str, Measure]
) -> dict[str, Any]:
    """Return the summary's row for `cells` that differ only in their seeds."""
    series = cells[0].series
    files = [store.path_of(cell) for cell in cells]
    measured_columns = [measure.column for measure in measures.values()]
    columns = list(dict.fromkeys([*measured_columns, *_COST_COLUMNS, "kept"]))
    read_column = _column_reader(files, series.num_trials, columns)
    keys = {name: value for name, value in cells[0].keys.items() if name != "seed"}
    return {
        **keys,
        **summarize_group(read_column, measures),
        "kept_trials": int(np.nansum(read_column("kept"))),
        **series_constants(series),
    }


def _column_reader(files: list[Path], rows_per_file: int, columns: list[str]) -> ColumnReader:
    """Return a function that reads any one of the `columns` from all `files`."""
    preloaded = None
    if len(files) * rows_per_file <= _MAX_ROWS_AT_ONCE:
        preloaded = [read_cell(file, columns) for file in files]

    def read_column(name: str) -> np.ndarray:
        tables = preloaded or [read_cell(file, [name]) for file in files]
        return np.concatenate([_as_floats(table, name, rows_per_file) for table in tables])

    return read_column


def _as_floats(table: pa.Table, column: str, num_rows: int) -> np.ndarray:
    """Return a `column` as floats: NaN if it is absent, and for text 1 wherever there is some."""
    if column not in table.column_names:
        return np.full(num_rows, np.nan)
    if table[column].type == TEXT:
        return np.asarray(table[column].is_valid(), dtype=float)
    return np.asarray(table[column], dtype=float)


def _mixed_columns_as_text(summary: pd.DataFrame) -> pd.DataFrame:
    """Turn each column with values of several types into text, since Parquet allows one type."""
    as_text = {}
    for name in summary:
        num_types = summary[name].dropna().map(type).nunique()
        if num_types > 1:
            as_text[name] = summary[name].map(str, na_action="ignore")
    return summary.assign(**as_text)
