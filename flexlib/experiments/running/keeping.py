"""Taking over a cell that older code made, if today's code agrees with it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from flexlib.experiments.running.scoring import Columns
from flexlib.experiments.store.columns import TIME_COLUMNS
from flexlib.experiments.store.records import CellWriter, open_cell, read_cell
from flexlib.experiments.study.plan import Cell, Plan

# A change shows first in the hardest trials, so half of those that are rerun are the worst.
_SPREAD, _WORST = 6, 6
# A batch of another size may round differently.
_TOLERANCE = 1e-6
_NOT_COMPARED = {*TIME_COLUMNS, "newton_iterations", "ops_extraction_used"}


def keep_if_unchanged(
    plan: Plan, cell: Cell, old: Path, new: Path, rerun: Callable[[Sequence[int]], Columns]
) -> bool:
    """Copy the trials of `old` to `new`, if `rerun` gives what is stored for a few of them."""
    errors = _values(read_cell(old, ["nmse"])[0])
    spread = np.linspace(0, len(errors) - 1, _SPREAD).astype(int)
    trials = np.union1d(spread, np.argsort(errors)[-_WORST:]).tolist()
    fresh = {name: value for name, value in rerun(trials).items() if name not in _NOT_COMPARED}
    stored = read_cell(old, list(fresh))
    if not all(_agree(stored[name], trials, fresh[name]) for name in stored.column_names):
        return False
    file, metadata = open_cell(old)
    writer = CellWriter(plan, cell, new, kept_from=metadata)
    try:
        for group in range(file.num_row_groups):
            writer.add_stored(file.read_row_group(group, use_threads=False))
        writer.commit()
    finally:
        writer.discard()
    return True


def _values(column: pa.ChunkedArray) -> np.ndarray:
    return np.array(column.to_pylist(), dtype=float)


def _agree(column: pa.ChunkedArray, trials: list[int], fresh: np.ndarray) -> bool:
    stored = [column[trial].as_py() for trial in trials]
    if fresh.dtype.kind in "OU":
        # These are the warnings, one a line. A release may word them differently.
        return _line_counts(stored) == _line_counts(fresh.tolist())
    values = np.array(stored, dtype=float)
    return values.shape == fresh.shape and np.allclose(
        values, fresh, rtol=_TOLERANCE, atol=1e-15, equal_nan=True
    )


def _line_counts(texts: list[str | None]) -> list[int]:
    return [len((text or "").splitlines()) for text in texts]
