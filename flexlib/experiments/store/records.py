"""A cell's file: Parquet, with one row a trial."""

import json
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
_ROWS_PER_GROUP = 16_384


class CellWriter:
    """Writes a cell in row groups, so that memory does not grow with the trials.

    `kept_from` is the metadata of an older cell whose trials this one takes over.
    """

    def __init__(
        self, plan: Plan, cell: Cell, path: Path, kept_from: dict[str, Any] | None = None
    ) -> None:
        self._path, self._partial, self._schema = path, partial_path(path), schema_of(plan)
        self._constants = cell_constants(cell, kept=bool(kept_from))
        self._pending: list[dict[str, np.ndarray]] = []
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
        repeating = [*self._constants, *TIME_COLUMNS, *OPERATION_COLUMNS, "missed", "warning"]
        self._writer = pq.ParquetWriter(
            self._partial,
            self._schema.with_metadata({_METADATA_KEY: json.dumps(metadata)}),
            use_dictionary=repeating,
            write_statistics=list(KEY_COLUMNS),
            write_page_checksum=True,
        )

    def add(self, columns: dict[str, np.ndarray]) -> None:
        self._pending.append(columns)
        if sum(len(part["trial"]) for part in self._pending) >= _ROWS_PER_GROUP:
            self._flush()

    def add_stored(self, table: pa.Table) -> None:
        """Append trials of an older cell, under this one's constants."""
        columns = [
            to_arrow(self._constants[field.name], field.type, len(table))
            if field.name in self._constants
            else conform(table, pa.schema([field]))[0]
            for field in self._schema
        ]
        self._writer.write_table(pa.Table.from_arrays(columns, schema=self._schema))

    def commit(self) -> None:
        self._flush()
        self._writer.close()
        publish(self._partial, self._path)

    def discard(self) -> None:
        """Drop what was not committed."""
        self._partial.unlink(missing_ok=True)
        try:
            self._writer.close()
        except OSError:  # The disk is full, which is why this file is being dropped.
            self._writer.is_open = False

    def _flush(self) -> None:
        if not self._pending:
            return
        parts, self._pending = self._pending, []
        self._writer.write_batch(to_records(parts, self._constants, self._schema))


def cell_constants(cell: Cell, kept: bool = False) -> dict[str, Any]:
    return {**cell.keys, **series_constants(cell.series), "kept": kept}


def to_records(
    parts: list[dict[str, np.ndarray]], constants: dict[str, Any], schema: pa.Schema
) -> pa.RecordBatch:
    """From the measured columns of some batches. Columns that they leave out become null."""
    values = {name: _joined(parts, name) for name in {key for part in parts for key in part}}
    values.update(constants)
    arrays = [to_arrow(values.get(f.name), f.type, len(values["trial"])) for f in schema]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _joined(parts: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    if not all(name in part for part in parts):
        raise ValueError(f"the method gave {name} for some batches and not for others.")
    return np.concatenate([part[name] for part in parts])


def check_version(path: Path, version: int) -> None:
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


def open_cell(path: Path) -> tuple[pq.ParquetFile, dict[str, Any]]:
    """The file and its checked metadata; only the footer is read."""
    try:
        file = pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False)
        metadata = json.loads((file.metadata.metadata or {})[_METADATA_KEY])
        check_version(path, metadata["format_version"])
        name, num_trials = metadata["file_name"], metadata["num_trials"]
    except StoreError:
        raise
    except (KeyError, TypeError):
        raise _damaged(path, "it lacks flexlib's metadata") from None
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(path, error) from None
    if name != path.name:
        raise _damaged(path, f"it was written as {name}")
    if file.metadata.num_rows != num_trials:
        raise _damaged(path, f"it has {file.metadata.num_rows} of {num_trials} trials")
    return file, metadata


def read_metadata(path: Path) -> dict[str, Any]:
    return open_cell(path)[1]


def read_cell(path: Path, columns: list[str] | None = None) -> pa.Table:
    """The trials of a cell, with their checksums verified. Columns that it lacks are left out."""
    file, _ = open_cell(path)
    try:
        return file.read(columns, use_threads=False).replace_schema_metadata()
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(path, error) from None
