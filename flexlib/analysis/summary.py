"""The statistics of a group of trials, and the summary of a whole store."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from flexlib.analysis import statistics
from flexlib.analysis.statistics import UNKNOWN, Interval
from flexlib.store.folder import Store
from flexlib.store.records import OPERATION_COLUMNS, TIME_COLUMNS, read_cell, series_constants
from flexlib.study.plan import Cell
from flexlib.support.atomic_files import writing

AVERAGED = [*TIME_COLUMNS, "newton_iterations", *OPERATION_COLUMNS]
MEASURED = ["doa_error_deg", "squared_error_deg2", "missed", "nmse", "nmse_active", *AVERAGED]
# Larger groups are read one column at a time.
_MAX_ROWS_AT_ONCE = 1_000_000

Column = Callable[[str], np.ndarray]


def summarize_group(column: Column, clusters: np.ndarray | None = None) -> dict[str, float]:
    """One row of a summary. `column` gives a measured column as floats, NaN where it is null.

    Rows with the same number in `clusters` come from one draw, and so are not independent.
    """
    errors = column("doa_error_deg")
    count = len(errors) if clusters is None else int(clusters.max()) + 1
    missed = column("missed")
    share_missed = float(np.mean(missed > 0))
    intervals = {
        "doa_error_deg": statistics.positive_mean(errors, clusters),
        "doa_median_deg": statistics.median(errors, count),
        "doa_rmse_deg": Interval(
            *map(math.sqrt, statistics.positive_mean(column("squared_error_deg2"), clusters))
        ),
        "miss_rate": (
            UNKNOWN if np.isnan(missed).any() else statistics.proportion(share_missed, count)
        ),
        "nmse": statistics.positive_mean(column("nmse"), clusters),
        "nmse_active": statistics.positive_mean(column("nmse_active"), clusters),
    }
    row: dict[str, float] = {"num_trials": len(errors)}
    for name, interval in intervals.items():
        row |= interval.as_columns(name)
    return row | {name: float(column(name).mean()) for name in AVERAGED}


def summarize_store(store: Store) -> pd.DataFrame:
    """One row for each series and SNR of the store's plan, over all seeds."""
    plan, rows = store.read_plan(), []
    for series in plan.series:
        for snr_db in series.snr_db:
            cells = [Cell(series, snr_db, seed) for seed in plan.seeds]
            keys = {name: value for name, value in cells[0].keys.items() if name != "seed"}
            column = _reader([store.path_of(cell) for cell in cells], series.num_trials)
            rows.append({**keys, **summarize_group(column), **series_constants(series)})
    return pd.DataFrame(rows)


def write_summary(store: Store) -> None:
    summary = summarize_store(store)
    with writing(store.summary) as partial:
        summary.to_parquet(partial, index=False)


def _reader(files: list[Path], rows_each: int) -> Column:
    def read(columns: list[str]) -> pa.Table:
        return pa.concat_tables(read_cell(file, columns) for file in files)

    whole = read(MEASURED) if len(files) * rows_each <= _MAX_ROWS_AT_ONCE else None
    return lambda name: np.asarray((read([name]) if whole is None else whole)[name], dtype=float)
