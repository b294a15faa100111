"""A cell's file: Parquet, with one row a trial."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flexlib.experiments.store.columns import (
    KEY_COLUMNS,
    OPERATION_COLUMNS,
    TIME_COLUMNS,
    conform,
    schema_of,
    series_constants,
    to_arrow,
)
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.machine import machine
from flexlib.experiments.study.plan import FORMAT_VERSION, Cell, Plan
from flexlib.io.atomic_files import partial_path, publish

_METADATA_KEY = b"flexlib"
# A writer holds about this many rows in memory.
_ROWS_PER_GROUP = 16_384
_READ_ERRORS = (OSError, ValueError, pa.ArrowException)


class CellWriter:
    """Writes a cell in row groups, so that memory does not grow with the trials.

    The file is hidden until `commit`. `kept_from` is the metadata of an older cell whose trials
    this one takes over.
    """

    def __init__(
        self, plan: Plan, cell: Cell, path: Path, kept_from: dict[str, Any] | None = None
    ) -> None:
        self._path = path
        self._partial = partial_path(path)
        self._schema = schema_of(plan)
        self._constants = cell_constants(cell, kept=bool(kept_from))
        self._pending: list[dict[str, np.ndarray]] = []
        metadata = _cell_metadata(plan, cell, kept_from)
        repeating = [*self._constants, *TIME_COLUMNS, *OPERATION_COLUMNS, "missed", "warning"]
        self._writer = pq.ParquetWriter(
            self._partial,
            self._schema.with_metadata({_METADATA_KEY: json.dumps(metadata)}),
            use_dictionary=repeating,
            write_statistics=list(KEY_COLUMNS),
            write_page_checksum=True,
        )

    def add(self, columns: dict[str, np.ndarray]) -> None:
        """Append the measured `columns` of the next trials."""
        self._pending.append(columns)
        if sum(len(part["trial"]) for part in self._pending) >= _ROWS_PER_GROUP:
            self._flush()

    def add_stored(self, tables: Iterable[pa.Table]) -> None:
        """Append stored trials, under this cell's constants. Small `tables` share a row group."""
        group: list[pa.Table] = []
        for table in tables:
            group.append(self._with_constants(table))
            if sum(map(len, group)) >= _ROWS_PER_GROUP:
                self._writer.write_table(pa.concat_tables(group))
                group = []
        if group:
            self._writer.write_table(pa.concat_tables(group))

    def commit(self, path: Path | None = None) -> None:
        """Finish the file, and move it to the cell's path in one step, or to this `path`."""
        self._flush()
        self._writer.close()
        publish(self._partial, path or self._path)

    def discard(self) -> None:
        """Drop what was not committed."""
        self._partial.unlink(missing_ok=True)
        try:
            self._writer.close()
        except OSError:  # The disk is full, which is why this file is being dropped.
            self._writer.is_open = False

    def _with_constants(self, table: pa.Table) -> pa.Table:
        """Return the measured columns of a `table` in this cell's schema, with its constants."""
        columns = []
        for field in self._schema:
            if field.name in self._constants:
                columns.append(to_arrow(self._constants[field.name], field.type, len(table)))
            else:
                columns.append(conform(table, pa.schema([field]))[0])
        return pa.Table.from_arrays(columns, schema=self._schema)

    def _flush(self) -> None:
        """Write the pending trials as a row group."""
        if self._pending:
            self._writer.write_batch(to_records(self._pending, self._constants, self._schema))
            self._pending = []


def _cell_metadata(plan: Plan, cell: Cell, kept_from: dict[str, Any] | None) -> dict[str, Any]:
    """Return what a cell's file says of its origin. A kept cell names the older one's machine."""
    metadata = {
        "format_version": FORMAT_VERSION,
        "file_name": cell.file_name,
        "keys": cell.keys,
        "num_trials": cell.series.num_trials,
        "parameters": cell.series.parameters,
        "algorithm": asdict(cell.series.algorithm),
        "inputs": cell.series.inputs,
        "code": cell.series.code,
        "machine": {"flexlib": plan.flexlib_version, **machine()},
    }
    if kept_from:
        metadata |= {"kept_from": kept_from["file_name"], "machine": kept_from["machine"]}
    return metadata


def cell_constants(cell: Cell, kept: bool = False) -> dict[str, Any]:
    """Return the columns that have one value in all rows of a cell."""
    return {**cell.keys, **series_constants(cell.series), "kept": kept}


def to_records(
    parts: list[dict[str, np.ndarray]], constants: dict[str, Any], schema: pa.Schema
) -> pa.RecordBatch:
    """Join the measured columns of some batches and the `constants`. Other columns become null."""
    measured_names = {name for part in parts for name in part}
    values = {name: _joined_column(parts, name) for name in measured_names} | constants
    num_rows = len(values["trial"])
    arrays = [to_arrow(values.get(field.name), field.type, num_rows) for field in schema]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _joined_column(parts: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    if not all(name in part for part in parts):
        raise ValueError(f"the method gave {name} for some batches and not for others.")
    return np.concatenate([part[name] for part in parts])


def check_version(path: Path, version: int) -> None:
    """Refuse the file at `path` if its format `version` is newer than this flexlib's."""
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format version {version}, and this flexlib reads up to version "
            f"{FORMAT_VERSION}. Upgrade flexlib."
        )


def _damaged(path: Path, cause: object) -> StoreError:
    return StoreError(
        f"{path} is damaged, or is no record of flexlib ({str(cause).strip()}). Move it out of "
        "the store and run the study again: a missing cell is made anew."
    )


def _open_records(path: Path, cell_name: str) -> tuple[pq.ParquetFile, dict[str, Any]]:
    """Open a file of trials of the cell with this file name, and return it with its metadata."""
    try:
        file = pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False)
        metadata = json.loads((file.metadata.metadata or {})[_METADATA_KEY])
        check_version(path, metadata["format_version"])
    except StoreError:
        raise
    except (KeyError, TypeError):
        raise _damaged(path, "it lacks flexlib's metadata") from None
    except _READ_ERRORS as error:
        raise _damaged(path, error) from None
    if not {"file_name", "num_trials"} <= metadata.keys():
        raise _damaged(path, "it lacks flexlib's metadata")
    if metadata["file_name"] != cell_name:
        raise _damaged(path, f"it was written as {metadata['file_name']}")
    return file, metadata


def open_cell(path: Path) -> tuple[pq.ParquetFile, dict[str, Any]]:
    """Return a whole cell's file and its checked metadata. Only the footer is read."""
    file, metadata = _open_records(path, path.name)
    if file.metadata.num_rows != metadata["num_trials"]:
        raise _damaged(path, f"it has {file.metadata.num_rows} of {metadata['num_trials']} trials")
    return file, metadata


def read_metadata(path: Path) -> dict[str, Any]:
    return open_cell(path)[1]


def read_cell(path: Path, columns: list[str] | None = None) -> pa.Table:
    """Return a cell's trials, with their checksums verified. Columns that it lacks are left out."""
    file, _ = open_cell(path)
    try:
        return file.read(columns, use_threads=False).replace_schema_metadata()
    except _READ_ERRORS as error:
        raise _damaged(path, error) from None


def row_groups(file: pq.ParquetFile) -> Iterator[pa.Table]:
    for group in range(file.num_row_groups):
        yield file.read_row_group(group, use_threads=False)


def read_part(path: Path, cell: Cell, first_trial: int) -> Iterator[pa.Table]:
    """Yield the row groups of a saved part of a `cell`, which must start at `first_trial`."""
    file, _ = _open_records(path, cell.file_name)
    try:
        for table in row_groups(file):
            if table["trial"][0].as_py() != first_trial:
                raise ValueError(f"it lacks trial {first_trial}")
            first_trial += len(table)
            yield table
    except _READ_ERRORS as error:
        raise _damaged(path, error) from None
