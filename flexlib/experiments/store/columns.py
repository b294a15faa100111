"""The columns of the records: a fixed core, then open ones for parameters and metrics."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from flexlib.experiments.study.plan import Plan, Series
from flexlib.metrics.measures import PERFECT
from flexlib.support.batching import STAGES

TEXT = pa.string()
WHOLE = pa.int64()
REAL = pa.float64()
FLAG = pa.bool_()
ANGLES = pa.list_(REAL)
NOTES = "flexlib_metrics"  # A key of DataFrame.attrs.

KEY_COLUMNS = {"scenario": TEXT, "setting": TEXT, "algorithm": TEXT, "snr_db": REAL, "seed": WHOLE}
TIME_COLUMNS = [f"time_{stage}_s" for stage in (*STAGES, "total", "training", "trial")]
OPERATION_COLUMNS = ["ops_statistic", "ops_decomposition", "ops_extraction", "ops_extraction_used"]
TRIAL_COLUMNS = {
    "trial": WHOLE,
    "true_angles_deg": ANGLES,
    "estimated_angles_deg": ANGLES,
    "true_elevations_deg": ANGLES,
    "estimated_elevations_deg": ANGLES,
    "channel_power": REAL,
    "num_estimated": WHOLE,
    "missed": WHOLE,
    **dict.fromkeys(["doa_error_deg", "squared_error_deg2", "nmse", "nmse_active"], REAL),
    "expected_nmse": REAL,
    "warning": TEXT,
    **dict.fromkeys(TIME_COLUMNS, REAL),
    "newton_iterations": WHOLE,
    **dict.fromkeys(OPERATION_COLUMNS, REAL),
}
SERIES_COLUMNS = {
    **dict.fromkeys(["method", "kind", "ports", "fingerprint"], TEXT),
    "port_switches": WHOLE,
    "num_paths": WHOLE,
    "kept": FLAG,
}
CORE_COLUMNS = {**KEY_COLUMNS, **TRIAL_COLUMNS, **SERIES_COLUMNS}
# A scenario with `transmit` has a column transmit_KEY for each of these keys.
TRANSMIT_COLUMNS = {
    f"transmit_{key}": key for key in ("num_ports", "num_chains", "spacing", "aperture")
}
# Format 1 gave these a type, which users' code may count on. Other open numbers are floats.
_WHOLE_PARAMETERS = (
    *("num_ports", "num_chains", "num_snapshots", "num_pilots", "num_users"),
    *("paths_per_user", "adc_bits", "transmit_num_ports", "transmit_num_chains"),
)


class Nullable(np.ndarray):
    """Numbers whose NaN stands for no value, and is stored as null."""

    __array_priority__ = 1.0  # So that joined batches keep the type.


def series_constants(series: Series) -> dict[str, Any]:
    """Return the columns that are the same in all cells of a series."""
    return {
        "method": series.algorithm.method,
        "kind": series.algorithm.kind,
        "ports": series.ports,
        "fingerprint": series.fingerprint,
        "port_switches": series.port_switches,
        "num_paths": series.num_paths,
        **series.constants,
    }


def schema_of(plan: Plan) -> pa.Schema:
    """Return the columns of a study. Every cell gets them all, as readers expect one schema."""
    types = {**CORE_COLUMNS, **dict.fromkeys(plan.measures, REAL)}
    for series in plan.series:
        for name, value in series.constants.items():
            number = WHOLE if name in _WHOLE_PARAMETERS else REAL
            types[name] = TEXT if isinstance(value, str) else types.get(name, number)
    return pa.schema(types)


def metric_notes(plan: Plan) -> dict[str, dict[str, Any]]:
    """Return the metric and the fields of its Measure, for each column of the study's metrics."""
    metrics = plan.series[0].metrics
    return {
        column: {"metric": metrics[column.removesuffix(PERFECT)], "measure": fields}
        for column, fields in plan.measures.items()
    }


def noted(frame: Any, plan: Plan) -> Any:
    """Attach to a DataFrame the `metric_notes` that an analysis needs for labelled columns."""
    if plan.measures:
        frame.attrs[NOTES] = metric_notes(plan)
    return frame


def merged_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Join the columns of `schemas`. One that is text in any of them is text."""
    types = dict(CORE_COLUMNS)
    for schema in schemas:
        for name, kind in zip(schema.names, schema.types, strict=True):
            types[name] = TEXT if kind == TEXT else types.get(name, kind)
    return pa.schema(types)


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a `table` just the columns of the `schema`. One that it lacks is null, or false."""

    def column(field: pa.Field) -> Any:
        if field.name in table.column_names:
            return table[field.name].cast(field.type)
        return to_arrow(False if field.type == FLAG else None, field.type, len(table))

    return pa.Table.from_arrays([column(field) for field in schema], schema=schema)


def to_arrow(value: Any, kind: pa.DataType, rows: int) -> pa.Array:
    """Build a column from one value, or from one for each row.

    It is made from buffers, since `pa.array` would make every job import pandas.
    """
    if value is None:
        return pa.nulls(rows, kind)
    if kind == FLAG:
        return pa.Array.from_buffers(kind, rows, [None, _bits(np.full(rows, value))])
    if kind in (WHOLE, REAL):
        numbers = np.full(rows, value, dtype=np.int64 if kind == WHOLE else float)
        valid = _bits(~np.isnan(numbers)) if isinstance(value, Nullable) else None
        return pa.Array.from_buffers(kind, rows, [valid, pa.py_buffer(numbers)])
    if kind == ANGLES:
        child = to_arrow(value.ravel(), REAL, value.size)
        offsets = _offsets(np.full(rows, value.shape[1]))
        return pa.Array.from_buffers(kind, rows, [None, offsets], children=[child])
    if not isinstance(value, np.ndarray):
        text = str(value).encode()
        buffers = [None, _offsets(np.full(rows, len(text))), pa.py_buffer(text * rows)]
        return pa.Array.from_buffers(kind, rows, buffers)
    texts = [text.encode() for text in value]
    sizes = np.array([len(text) for text in texts])
    return pa.Array.from_buffers(
        kind, rows, [_bits(sizes > 0), _offsets(sizes), pa.py_buffer(b"".join(texts))]
    )


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _offsets(sizes: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.cumsum(np.append(0, sizes), dtype=np.int32))
