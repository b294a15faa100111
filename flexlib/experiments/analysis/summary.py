"""The statistics of a group of trials, and the summary of a whole store."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from flexlib.experiments.analysis import statistics
from flexlib.experiments.analysis.measures import match_note_to_values, measures_from_notes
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
from flexlib.experiments.study.plan import Cell
from flexlib.io.atomic_files import writing
from flexlib.metrics.measures import Measure

AVERAGED = [*TIME_COLUMNS, "newton_iterations", *OPERATION_COLUMNS]
# Larger groups are read one column at a time.
_MAX_ROWS_AT_ONCE = 1_000_000

Column = Callable[[str], np.ndarray]


def summarize_group(
    column: Column, measures: dict[str, Measure], clusters: np.ndarray | None = None
) -> dict[str, float]:
    """One row of a summary. `column` gives a column of the records as floats, NaN for null.

    Rows with the same number in `clusters` come from one draw, and so are not independent.
    """
    row: dict[str, float] = {"num_trials": len(column("nmse"))}
    for name, measure in measures.items():
        row |= _interval(measure, column(measure.column), clusters).as_columns(name)
    return row | {name: float(column(name).mean()) for name in AVERAGED}


def _interval(measure: Measure, values: np.ndarray, clusters: np.ndarray | None) -> Interval:
    if np.isnan(values).any():
        return UNKNOWN
    count = statistics.count_independent(values, clusters)
    by_name: dict[str, Callable[[], Interval]] = {
        "mean": lambda: statistics.mean(values, clusters),
        "positive_mean": lambda: statistics.positive_mean(values, clusters),
        "root_mean": lambda: Interval(*map(math.sqrt, statistics.positive_mean(values, clusters))),
        "mean_db": lambda: statistics.mean(statistics.decibels(values.clip(1e-300)), clusters),
        "median": lambda: statistics.median(values, count),
        "probability": lambda: statistics.proportion(float(values.mean()), count),
        "share": lambda: statistics.proportion(float(np.mean(values > 0)), count),
    }
    found = by_name[measure.statistic]()
    return found._replace(high=min(found.high, 1.0)) if measure.scale == "probability" else found


def summarize_store(store: Store, allow_missing: bool = False) -> pd.DataFrame:
    """One row for each series and SNR of the store's plan, over all seeds."""
    plan, rows = store.read_plan(), []
    stored = [file for file in map(store.path_of, plan.cells()) if file.exists()]
    notes = {
        name: match_note_to_values(note, _pieces(stored, name))
        for name, note in metric_notes(plan).items()
    }
    measures = measures_from_notes(notes)
    names = list(dict.fromkeys([*(measure.column for measure in measures.values()), *AVERAGED]))
    for series in plan.series:
        for snr_db in series.snr_db:
            cells = [Cell(series, snr_db, seed) for seed in plan.seeds]
            files = [f for f in map(store.path_of, cells) if not allow_missing or f.exists()]
            if files:
                keys = {name: value for name, value in cells[0].keys.items() if name != "seed"}
                column = _reader(files, series.num_trials, [*names, "kept"])
                kept = {"kept_trials": int(np.nansum(column("kept")))}
                rows.append(
                    {
                        **keys,
                        **summarize_group(column, measures),
                        **kept,
                        **series_constants(series),
                    }
                )
    summary = _one_type_a_column(pd.DataFrame(rows))
    summary.attrs = {NOTES: notes} if notes else {}
    return summary


def _pieces(files: list[Path], name: str) -> Iterator[np.ndarray]:
    for file in files:
        yield from (np.asarray(column, dtype=float) for column in read_cell(file, [name]).columns)


def write_summary(store: Store, allow_missing: bool = False) -> None:
    summary = summarize_store(store, allow_missing)
    with writing(store.summary) as partial:
        summary.to_parquet(partial, index=False)


def _one_type_a_column(summary: pd.DataFrame) -> pd.DataFrame:
    mixed = [name for name in summary if summary[name].dropna().map(type).nunique() > 1]
    return summary.assign(**{name: summary[name].map(str, na_action="ignore") for name in mixed})


def _reader(files: list[Path], rows_each: int, names: list[str]) -> Column:
    def read(columns: list[str]) -> list[pa.Table]:
        return [read_cell(file, columns) for file in files]

    def floats(table: pa.Table, name: str) -> np.ndarray:
        if name not in table.column_names:
            return np.full(rows_each, np.nan)
        is_text = table[name].type == TEXT
        return np.asarray(table[name].is_valid() if is_text else table[name], dtype=float)

    whole = read(names) if len(files) * rows_each <= _MAX_ROWS_AT_ONCE else None
    return lambda name: np.concatenate([floats(table, name) for table in whole or read([name])])
