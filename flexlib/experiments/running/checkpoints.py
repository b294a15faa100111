"""The saved progress of a long job, from which a retry resumes.

An unfinished cell has a folder in checkpoints/, named like the cell's file. That name holds the
fingerprint, so the folder is not found again once the code or the inputs have changed. It holds
parts, which are Parquet files of consecutive trials, and perhaps the job's trained model.
"""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from flexlib.experiments.running.scoring import Columns, TrainedModel
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.records import CellWriter, read_part
from flexlib.experiments.study.plan import Cell, Plan
from flexlib.io.atomic_files import writing

_MODEL_FILE = "model.pickle"


class ResumableCell:
    """Writes a cell, and can save the trials so far. It starts after those that were saved before.

    A cell that never saves is written straight to its file. `num_trials` counts all that it has.
    """

    def __init__(self, store: Store, plan: Plan, cell: Cell) -> None:
        self.cell = cell
        self._store = store
        self._plan = plan
        self._parts: list[Path] = []
        self._num_saved = 0
        self._find_parts()
        self.num_trials = self._num_saved
        self._writer = self._new_writer()

    def add(self, columns: Columns) -> None:
        """Append the measured `columns` of the next trials."""
        self._writer.add(columns)
        self.num_trials += len(columns["trial"])

    def save(self) -> None:
        """Save the trials that were added since the last time, as a part."""
        if self.num_trials == self._num_saved:
            return
        part = self._next_part()
        part.parent.mkdir(parents=True, exist_ok=True)
        self._writer.commit(part)
        self._parts.append(part)
        self._num_saved = self.num_trials
        self._writer = self._new_writer()

    def commit(self) -> None:
        """Publish the whole cell, and remove its saved progress."""
        if self._parts:
            self.save()
            # That has left an empty writer, into which all parts are copied.
            self._writer.add_stored(self.saved_records())
        self._writer.commit()
        self._store.remove_checkpoint(self.cell.file_name)

    def discard(self) -> None:
        """Drop the trials that are neither saved nor published."""
        self._writer.discard()

    def start_over(self) -> None:
        """Delete the saved trials. Call it before any are added."""
        for part in self._store.checkpoint_of(self.cell).glob("*.part"):
            part.unlink(missing_ok=True)
        self._parts = []
        self._num_saved = 0
        self.num_trials = 0

    def saved_records(self) -> Iterator[pa.Table]:
        """Yield the saved trials in order, a row group at a time."""
        first_trial = 0
        for part in self._parts:
            for table in read_part(part, self.cell, first_trial):
                first_trial += len(table)
                yield table
        if first_trial != self._num_saved:
            raise StoreError(
                f"another job has changed the saved progress of the cell [{self.cell}]. Run the "
                "study again."
            )

    def _find_parts(self) -> None:
        """Take up the saved parts, as far as they follow each other and are undamaged."""
        while self._next_part().exists():
            part = self._next_part()
            try:
                num_rows = sum(map(len, read_part(part, self.cell, self._num_saved)))
            except StoreError:  # Its trials are computed again.
                return
            self._parts.append(part)
            self._num_saved += num_rows

    def _next_part(self) -> Path:
        """Return the path of the part after the saved ones. It is named by its first trial."""
        return self._store.checkpoint_of(self.cell) / f"{self._num_saved}.part"

    def _new_writer(self) -> CellWriter:
        return CellWriter(self._plan, self.cell, self._store.path_of(self.cell))


def save_model(store: Store, cell: Cell, trained: TrainedModel) -> None:
    """Save a `trained` model with the progress of a `cell`, if it can be pickled."""
    path = store.checkpoint_of(cell) / _MODEL_FILE
    # A model may hold a lambda, a lock or a foreign handle. A retry then trains again.
    with suppress(Exception), writing(path) as partial, partial.open("wb") as file:
        pickle.dump(trained, file)


def load_model(store: Store, cells: list[Cell]) -> TrainedModel | None:
    """Return the model that was saved with one of a job's `cells`, or None."""
    for cell in cells:
        path = store.checkpoint_of(cell) / _MODEL_FILE
        with suppress(Exception), path.open("rb") as file:
            return pickle.load(file)
    return None
