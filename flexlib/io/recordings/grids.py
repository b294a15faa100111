"""The blocks of a file that holds OFDM resource grids.

The shapes count B blocks, M antennas, U users, S symbols and K subcarriers.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.io.axes import (
    AxisNames,
    arrange,
    axes_keyword,
    describe_shapes,
    misfit,
    those_that_fit,
)
from flexlib.io.recordings.columns import BLOCK_AXES, only_block_axis, split_blocks
from flexlib.support.coded_warnings import coded, warn

_ONE_GRID = ("antennas", "symbols", "subcarriers")
_ONE_SYMBOL = ("antennas", "subcarriers")
_STACKED_GRIDS = {"first": ("blocks", *_ONE_GRID), "last": (*_ONE_GRID, "blocks")}
GRID_AXES = AxisNames(("blocks", *_ONE_GRID), droppable=("blocks",))


def split_grids(
    arrays: dict[str, np.ndarray], axes: str | Sequence[str] | None, block_axis: str | None
) -> list[dict[str, np.ndarray]]:
    """Return each block's ports, received, pilots and times, with the axes of `Block.from_grid`."""
    if block_axis is not None and (axes is not None or arrays["received"].ndim < 4):
        cause = "received has no axis of blocks" if axes is None else "`axes` names all axes"
        raise ValueError(f"`block_axis` has no effect, as {cause}. Drop it.")
    order = _infer_order(arrays, block_axis) if axes is None else tuple(GRID_AXES.parse(axes))
    return split_blocks(_stack_fields(arrays, order))


def _infer_order(arrays: dict[str, np.ndarray], block_axis: str | None) -> tuple[str, ...]:
    """Return the usual order of the axes of `received`, if all the `arrays` agree with it."""
    num_axes = arrays["received"].ndim

    def fitting_orders(*orders: tuple[str, ...]) -> list[tuple[str, ...]]:
        candidates = [order for order in orders if len(order) == num_axes]
        return those_that_fit(candidates, partial(_stack_fields, arrays))

    unstacked = fitting_orders(_ONE_SYMBOL, _ONE_GRID)
    if unstacked:
        return unstacked[0]
    allowed_ends = BLOCK_AXES if block_axis is None else [block_axis]
    fitting_ends = [end for end in allowed_ends if fitting_orders(_STACKED_GRIDS.get(end, ()))]
    if fitting_ends:
        return _STACKED_GRIDS[only_block_axis(arrays, fitting_ends)]

    # MATLAB's toolboxes have the subcarriers first.
    reversed_orders = fitting_orders(_ONE_SYMBOL[::-1], _ONE_GRID[::-1], GRID_AXES.names[::-1])
    example = reversed_orders[0] if reversed_orders else _ONE_GRID[::-1]
    raise misfit(
        describe_shapes(arrays),
        "a resource grid",
        "received must be antennas × symbols × subcarriers, and pilots users × symbols × "
        "subcarriers, with any blocks on a first or a last axis. State another order as in "
        f"{axes_keyword(example)}.",
    )


def _stack_fields(arrays: dict[str, np.ndarray], order: Sequence[str]) -> dict[str, np.ndarray]:
    """Give each field a first axis of blocks, and refuse shapes that disagree.

    `order` names the axes of `received`, which becomes (B, M, S, K). The pilots become
    (B, U, S, K), the ports (B, M), and any times (B, S).
    """
    positions = GRID_AXES.locate("received", arrays["received"].shape, order)
    received = arrange(arrays["received"], positions, GRID_AXES.names)
    num_blocks, num_antennas, num_symbols, _ = received.shape
    are_blocks_last = order[-1] == "blocks"
    fields = {
        "received": received,
        "pilots": _stack_pilots(arrays["pilots"], order, received.shape),
        "ports": _stack_vectors(arrays["ports"], num_blocks, num_antennas, are_blocks_last),
    }
    if "times" in arrays:
        fields["times"] = _stack_vectors(arrays["times"], num_blocks, num_symbols, are_blocks_last)

    stacked = {}
    for name, values in fields.items():
        if values is None or not values.size:
            raise ValueError(
                f"{describe_shapes(arrays)}, so {name} does not fit {num_blocks} block(s) of "
                f"{num_antennas} antennas and {num_symbols} symbols. Check `axes`."
            )
        stacked[name] = values
    return stacked


def _stack_pilots(
    pilots: np.ndarray, order: Sequence[str], received_shape: tuple[int, ...]
) -> np.ndarray | None:
    """Return the `pilots` as (B, U, S, K), or None if they do not fit the received grids.

    They have the `order` of those, with users in place of antennas. Pilots that all blocks share
    may lack the axis of blocks, and those of a single user that of the users.
    """
    num_blocks = received_shape[0]
    for lacking in ([], ["blocks"], ["antennas"], ["blocks", "antennas"]):
        pilot_order = [name for name in order if name not in lacking]
        if len(pilot_order) != pilots.ndim:
            continue
        positions = GRID_AXES.locate("pilots", pilots.shape, pilot_order)
        stacked = arrange(pilots, positions, GRID_AXES.names)
        if stacked.shape[2:] == received_shape[2:] and len(stacked) in (1, num_blocks):
            return np.broadcast_to(stacked, (num_blocks, *stacked.shape[1:]))
    return None


def _stack_vectors(
    values: np.ndarray, num_blocks: int, length: int, are_blocks_last: bool
) -> np.ndarray | None:
    """Return ports or times as (B, `length`), or None if they do not fit."""
    is_vector = values.size == max(values.shape, default=1)
    if is_vector and values.size == length:  # All blocks share it.
        return np.broadcast_to(values.ravel(), (num_blocks, length))
    if length == 1 and values.size == num_blocks:
        return values.reshape(num_blocks, 1)
    # A square table fits both ways, and then has its blocks where the grids do.
    tables = (values.T, values) if are_blocks_last else (values, values.T)
    for table in tables:
        if table.shape == (num_blocks, length):
            return table
    return None


def blocks_of_grids(
    file: Path, grids: list[dict[str, np.ndarray]], frequencies: np.ndarray
) -> list[Block]:
    """Build a block of each grid, without NaN and without subcarriers on which nothing arrived."""
    blocks = []
    num_left_out = 0
    for grid in grids:
        received = grid["received"]
        is_silent_subcarrier = ~received.any(axis=(0, 1))
        is_missing = ~np.isfinite(received) | is_silent_subcarrier
        is_sent = (grid["pilots"] != 0).any(axis=0)
        num_left_out += int((is_missing.any(axis=0) & is_sent).sum())
        fields: dict[str, Any] = grid | {"received": np.ma.array(received, mask=is_missing)}
        blocks.append(Block.from_grid(**fields, frequencies=frequencies))
    if num_left_out:
        message = (
            f"{file}: {num_left_out} elements hold NaN or lie on a subcarrier that is all zero, "
            "and were left out."
        )
        warn(coded("missing-samples", message))
    return blocks
