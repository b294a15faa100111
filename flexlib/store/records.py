"""The record format, version 1: one Parquet file a cell, one row a trial."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flexlib.simulation.scenario import IMPAIRMENTS
from flexlib.store.errors import StoreError
from flexlib.store.fingerprints import machine, trial_code
from flexlib.study.plan import FORMAT_VERSION, Cell, Series
from flexlib.support.atomic_files import partial_path, publish
from flexlib.support.batching import STAGES

_TEXT, _WHOLE, _REAL, _ANGLES = pa.string(), pa.int64(), pa.float64(), pa.list_(pa.float64())

KEY_COLUMNS = {
    "scenario": _TEXT,
    "setting": _TEXT,
    "algorithm": _TEXT,
    "snr_db": _REAL,
    "seed": _WHOLE,
}
TIME_COLUMNS = [f"time_{stage}_s" for stage in (*STAGES, "total")]
OPERATION_COLUMNS = ["ops_statistic", "ops_decomposition", "ops_extraction", "ops_extraction_used"]
TRIAL_COLUMNS = {
    "trial": _WHOLE,
    "true_angles_deg": _ANGLES,
    "estimated_angles_deg": _ANGLES,
    "num_estimated": _WHOLE,
    "missed": _WHOLE,
    **dict.fromkeys(["doa_error_deg", "squared_error_deg2", "nmse", "nmse_active"], _REAL),
    **dict.fromkeys(TIME_COLUMNS, _REAL),
    "newton_iterations": _WHOLE,
    **dict.fromkeys(OPERATION_COLUMNS, _REAL),
}
# Every file has every parameter, swept or not: pandas takes a folder's schema from one file.
PARAMETER_COLUMNS = {
    "modulation": _TEXT,
    **dict.fromkeys(
        ["num_ports", "num_chains", "num_snapshots", "num_pilots", "num_users", "paths_per_user"],
        _WHOLE,
    ),
    **dict.fromkeys(
        ["spacing", "perturbation_deg", "separation_deg", "center_deg", "min_separation_deg"], _REAL
    ),
    **{name: _WHOLE if name == "adc_bits" else _REAL for name in IMPAIRMENTS},
}
SERIES_COLUMNS = {
    **dict.fromkeys(["method", "kind", "ports", "fingerprint"], _TEXT),
    "port_switches": _WHOLE,
    "num_paths": _WHOLE,
    **PARAMETER_COLUMNS,
}
SCHEMA = pa.schema({**KEY_COLUMNS, **TRIAL_COLUMNS, **SERIES_COLUMNS})

_METADATA_KEY = b"flexlib"
_ROWS_PER_GROUP = 16_384


def series_constants(series: Series) -> dict[str, Any]:
    """The values of `SERIES_COLUMNS`."""
    return {
        "method": series.algorithm.method,
        "kind": series.algorithm.kind,
        "ports": series.ports,
        "fingerprint": series.fingerprint,
        "port_switches": series.port_switches,
        "num_paths": series.num_paths,
        **{name: series.parameters.get(name) for name in PARAMETER_COLUMNS},
    }


class CellWriter:
    """Writes a cell in row groups, so that memory does not grow with the trials."""

    def __init__(self, cell: Cell, path: Path) -> None:
        self._path, self._partial = path, partial_path(path)
        self._constants = {**cell.keys, **series_constants(cell.series)}
        self._pending: list[dict[str, np.ndarray]] = []
        metadata = {
            "format_version": FORMAT_VERSION,
            "file_name": cell.file_name,
            "keys": cell.keys,
            "num_trials": cell.series.num_trials,
            "parameters": cell.series.parameters,
            "algorithm": asdict(cell.series.algorithm),
            "code": trial_code(),
            "machine": machine(),
        }
        self._writer = pq.ParquetWriter(
            self._partial,
            SCHEMA.with_metadata({_METADATA_KEY: json.dumps(metadata)}),
            use_dictionary=[*self._constants, *TIME_COLUMNS, *OPERATION_COLUMNS, "missed"],
            write_statistics=list(KEY_COLUMNS),
            write_page_checksum=True,
        )

    def add(self, columns: dict[str, np.ndarray]) -> None:
        """Append trials. The `TRIAL_COLUMNS` that are left out become null."""
        self._pending.append(columns)
        if sum(len(part["trial"]) for part in self._pending) >= _ROWS_PER_GROUP:
            self._flush()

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
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        values.update(self._constants)
        rows = len(values["trial"])
        arrays = [_to_arrow(values.get(field.name), field.type, rows) for field in SCHEMA]
        self._writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=SCHEMA))


def _to_arrow(value: Any, kind: pa.DataType, rows: int) -> pa.Array:
    # Built from buffers, because pa.array would import pandas.
    if value is None:
        return pa.nulls(rows, kind)
    if kind in (_WHOLE, _REAL):
        numbers = np.full(rows, value, dtype=np.int64 if kind == _WHOLE else float)
        return pa.Array.from_buffers(kind, rows, [None, pa.py_buffer(numbers)])
    width = len(value.encode()) if kind == _TEXT else value.shape[1]
    offsets = pa.py_buffer(np.arange(rows + 1, dtype=np.int32) * np.int32(width))
    if kind == _TEXT:
        return pa.Array.from_buffers(
            kind, rows, [None, offsets, pa.py_buffer(value.encode() * rows)]
        )
    child = _to_arrow(value.ravel(), _REAL, value.size)
    return pa.Array.from_buffers(kind, rows, [None, offsets], children=[child])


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


def _open(path: Path) -> tuple[pq.ParquetFile, dict[str, Any]]:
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
    """The checked metadata of a cell; only the file's footer is read."""
    return _open(path)[1]


def read_cell(path: Path, columns: list[str] | None = None) -> pa.Table:
    """The trials of a cell, with their checksums verified."""
    file, _ = _open(path)
    try:
        return file.read(columns, use_threads=False).replace_schema_metadata()
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(path, error) from None
