"""The blocks of a file that holds the fields of `Block`: a column for each symbol."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.frame.blocks import Block

REQUIRED = ("ports", "pilots", "received_pilots")
FREQUENCIES = ("pilot_frequencies", "data_frequencies")
OPTIONAL = ("data", "pilot_times", "data_times", *FREQUENCIES, "known_symbols")


def blocks_of_columns(
    file: Path, arrays: dict[str, np.ndarray], block_axis: str | None
) -> list[Block]:
    readings, problems = [], []
    for axis in [block_axis] if block_axis else ["first", "last"]:
        try:
            readings.append(_split(arrays, axis))
        except ValueError as error:
            problems.append(error)
    if not readings:
        raise problems[0]
    if len(readings) > 1 and len(readings[0]) > 1 and arrays["received_pilots"].ndim == 3:
        raise ValueError(
            "the shapes fit blocks on the first axis, as NumPy has them, and on the last, as "
            "MATLAB does. Say which with --block-axis first or --block-axis last."
        )
    return [Block(**fields) for fields in _without_gaps(file, readings[0])]


def _split(arrays: dict[str, np.ndarray], axis: str) -> list[dict[str, np.ndarray]]:
    """Each block's fields, if the shapes agree with blocks on that axis."""
    ports, received = arrays["ports"], arrays["received_pilots"]
    if ports.ndim == 1 or 1 in ports.shape:
        ports = ports.reshape(1, -1)
    elif axis == "last" and ports.shape == (received.shape[0], received.shape[-1]):
        ports = ports.T
    (count, size), fields = ports.shape, {"ports": ports}
    for name, values in arrays.items():
        rank = 2 if name.endswith(("times", "frequencies")) else 3
        if name in ("pilots", "known_symbols") and values.ndim < 3:
            is_vector = values.ndim == 1 or (1 in values.shape and values.size > 1)
            values = np.broadcast_to(
                values.reshape(1, -1) if is_vector else values,
                (count, *((1, values.size) if is_vector else values.shape)),
            )
        elif name == "ports":
            continue
        elif name.endswith("frequencies") and values.squeeze().ndim == 1:
            values = np.broadcast_to(values.ravel(), (count, values.size))
        elif count == 1 and values.ndim <= 2:
            values = values.reshape(1, -1) if rank == 2 else np.atleast_2d(values)[None]
        elif rank == 3 and values.shape == ports.shape and axis == "first":
            values = values[..., None]  # MATLAB drops a last axis of length 1.
        elif axis == "last" and (rank == 3 or values.shape[-1] == count):
            values = np.moveaxis(values, -1, 0)
        rows_agree = (
            name not in ("received_pilots", "data") or values.shape[1:2] == (size,) or count == 1
        )
        if values.ndim != rank or len(values) != count or not rows_agree:
            raise ValueError(
                f"{name} has the shape {arrays[name].shape}, and ports lists {count} block(s) of "
                f"{size} ports. Its axes must be block, row and symbol; or row, symbol and block."
            )
        fields[name] = values
    return [{name: values[index] for name, values in fields.items()} for index in range(count)]


def _without_gaps(file: Path, blocks: list[dict[str, np.ndarray]]) -> list[dict[str, Any]]:
    """Mask the data that hold NaN, so that a Block leaves those snapshots out."""
    left_out = 0
    for fields in (fields for fields in blocks if "data" in fields):
        is_missing = ~np.isfinite(fields["data"])
        left_out += int(is_missing.any(axis=0).sum())
        fields["data"] = np.ma.array(fields["data"], mask=is_missing)
    if left_out:
        warnings.warn(
            f"{file}: {left_out} data snapshots hold NaN or infinity, and were left out.",
            stacklevel=2,
        )
    return blocks
