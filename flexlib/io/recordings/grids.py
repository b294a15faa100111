"""The blocks of a file that holds OFDM resource grids."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.io.recordings.axes import arranged, as_flag, fitted, parse_axes

_WANTED = ("blocks", "antennas", "symbols", "subcarriers")
_GRID = list(_WANTED[1:])
_STACKED = {"first": ["blocks", *_GRID], "last": [*_GRID, "blocks"]}


def split_grids(
    arrays: dict[str, np.ndarray], axes: str | Sequence[str] | None, block_axis: str | None
) -> list[dict[str, np.ndarray]]:
    """Each block's ports, received, pilots and times, with the axes of `Block.from_grid`."""
    shape = arrays["received"].shape
    if block_axis is not None and (axes is not None or len(shape) < 4):
        cause = "received has no axis of blocks" if axes is None else "--axes names all axes"
        raise ValueError(f"--block-axis has no effect, as {cause}. Drop it.")
    if axes is not None:
        return _split(arrays, parse_axes(axes, _WANTED))
    orders = {
        2: [["antennas", "subcarriers"]],
        3: [_GRID],
        4: [order for axis, order in _STACKED.items() if block_axis in (None, axis)],
    }.get(len(shape), [])
    readings = [reading for order in orders if (reading := _attempt(arrays, order))]
    if len(readings) > 1:
        raise ValueError(
            "the shapes fit blocks on the first axis, as NumPy has them, and on the last, as "
            "MATLAB does. Say which with --block-axis first or --block-axis last."
        )
    if readings:
        return readings[0]
    # MATLAB's toolboxes have the subcarriers first.
    others = [["subcarriers", "antennas"], _GRID[::-1], _WANTED[::-1]]
    fitting = [order for order in others if len(order) == len(shape) and _attempt(arrays, order)]
    raise ValueError(
        f"{_shapes(arrays)}. received must be antennas × symbols × subcarriers, and pilots users × "
        "symbols × subcarriers, with any blocks on a first or a last axis. State another order "
        f"as in {as_flag(fitting[0] if fitting else _GRID[::-1])}."
    )


def _shapes(arrays: dict[str, np.ndarray]) -> str:
    return "the shapes are " + ", ".join(f"{name} {one.shape}" for name, one in arrays.items())


def _attempt(arrays: dict[str, np.ndarray], names: Sequence[str]) -> list[dict[str, np.ndarray]]:
    try:
        return _split(arrays, names)
    except ValueError:
        return []


def _split(arrays: dict[str, np.ndarray], names: Sequence[str]) -> list[dict[str, np.ndarray]]:
    received = arranged(fitted(arrays["received"], names, "received"), names, _WANTED)
    count, size, length, _ = received.shape
    fields = {"received": received, "pilots": _pilots(arrays["pilots"], names, received.shape)}
    for name, width in {"ports": size, "times": length}.items():
        if name in arrays:
            fields[name] = _rows(arrays[name], count, width, names[-1] == "blocks")
    if misfits := [name for name, values in fields.items() if not values.size]:
        raise ValueError(
            f"{_shapes(arrays)}, so {misfits[0]} does not fit {count} block(s) of {size} antennas "
            f"and {length} symbols. Check --axes."
        )
    return [{name: values[index] for name, values in fields.items()} for index in range(count)]


def _pilots(pilots: np.ndarray, names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    """(B, U, S, K), or empty. Users stand where the antennas do; they and the blocks may lack."""
    for lacking in ([], ["blocks"], ["antennas"], ["blocks", "antennas"]):
        own = [name for name in names if name not in lacking]
        if pilots.ndim == len(own):
            found = arranged(pilots, own, _WANTED)
            if found.shape[2:] == shape[2:] and len(found) in (1, shape[0]):
                return np.broadcast_to(found, (shape[0], *found.shape[1:]))
    return np.zeros(0)


def _rows(values: np.ndarray, count: int, width: int, is_last: bool) -> np.ndarray:
    """(count, width), or empty. One vector serves all blocks."""
    if values.size == width == max(values.shape, default=1):
        return np.broadcast_to(values.ravel(), (count, width))
    if width == 1 and values.size == count:
        return values.reshape(count, 1)
    for table in (values.T, values) if is_last else (values, values.T):
        if table.shape == (count, width):
            return table
    return np.zeros(0)


def blocks_of_grids(
    file: Path, grids: list[dict[str, np.ndarray]], frequencies: np.ndarray
) -> list[Block]:
    """Elements that hold NaN, and subcarriers on which nothing arrived, are left out."""
    blocks, left_out = [], 0
    for grid in grids:
        received, pilots = grid["received"], grid["pilots"]
        is_missing = ~np.isfinite(received) | ~received.any(axis=(0, 1))
        left_out += int((is_missing.any(axis=0) & (pilots != 0).any(axis=0)).sum())
        fields: dict[str, Any] = grid | {"received": np.ma.array(received, mask=is_missing)}
        blocks.append(Block.from_grid(**fields, frequencies=frequencies))
    if left_out:
        warnings.warn(
            f"{file}: {left_out} elements hold NaN or lie on a subcarrier that is all zero, and "
            "were left out.",
            stacklevel=2,
        )
    return blocks
