"""Taking over a cell that older code made, if today's code agrees with it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from flexlib.experiments.running.scoring import Columns
from flexlib.experiments.store.columns import TIME_COLUMNS
from flexlib.experiments.store.records import CellWriter, open_cell, read_cell, row_groups
from flexlib.experiments.study.plan import Cell, Plan

# A change shows first in the hardest trials, so half of those that are rerun are the worst.
_NUM_EVENLY_SPREAD = 6
_NUM_WORST = 6
# A batch of another size may round differently.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-15
_NOT_COMPARED = {*TIME_COLUMNS, "newton_iterations", "ops_extraction_used"}


def keep_if_unchanged(
    plan: Plan, cell: Cell, old: Path, new: Path, rerun: Callable[[Sequence[int]], Columns]
) -> bool:
    """Copy the trials of the file `old` to `new`, if `rerun` gives what is stored for a few.

    `rerun` takes the indices of trials, and returns their columns. Returns whether it copied.
    """
    trials = _trials_to_check(old)
    fresh = rerun(trials)
    if not records_agree(read_cell(old, list(fresh)), trials, fresh):
        return False
    file, metadata = open_cell(old)
    writer = CellWriter(plan, cell, new, kept_from=metadata)
    try:
        writer.add_stored(row_groups(file))
        writer.commit()
    finally:
        writer.discard()
    return True


def records_agree(stored: pa.Table, rows: list[int], fresh: Columns) -> bool:
    """Tell whether these `rows` of the `stored` records are the `fresh` ones, apart from costs."""
    names = (fresh.keys() & set(stored.column_names)) - _NOT_COMPARED
    return all(_agree(stored[name], rows, fresh[name]) for name in names)


def _trials_to_check(path: Path) -> list[int]:
    """Return some evenly spread trials of a cell, and those with the largest NMSE."""
    errors = np.array(read_cell(path, ["nmse"])[0].to_pylist(), dtype=float)
    evenly_spread = np.linspace(0, len(errors) - 1, _NUM_EVENLY_SPREAD).astype(int)
    worst = np.argsort(errors)[-_NUM_WORST:]
    return np.union1d(evenly_spread, worst).tolist()


def _agree(column: pa.ChunkedArray, rows: list[int], fresh: np.ndarray) -> bool:
    """Tell whether these `rows` of a stored `column` hold the `fresh` values."""
    stored = [column[row].as_py() for row in rows]
    if fresh.dtype.kind in "OU":
        # These are the warnings, one a line. A release may word them differently.
        return _line_counts(stored) == _line_counts(fresh.tolist())
    values = np.array(stored, dtype=float)
    if values.shape != fresh.shape:
        return False
    return np.allclose(
        values, fresh, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE, equal_nan=True
    )


def _line_counts(texts: list[str | None]) -> list[int]:
    return [len((text or "").splitlines()) for text in texts]
