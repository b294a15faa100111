"""The blocks of a file that holds the fields of `Block`: a column for each symbol."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.io.axes import describe_shape, describe_shapes, misfit, only_choice, those_that_fit
from flexlib.support.coded_warnings import coded, warn

REQUIRED = ("ports", "pilots", "received_pilots")
FREQUENCIES = ("pilot_frequencies", "data_frequencies")
OPTIONAL = ("data", "pilot_times", "data_times", *FREQUENCIES, "known_symbols", "transmit_ports")
# Where the axis of blocks may stand, and who puts it there.
BLOCK_AXES = {"first": "NumPy", "last": "MATLAB"}

_PORTS = ("ports", "transmit_ports")
# Fields with one number for each symbol. The others, but for the ports, are matrices.
_VECTORS = ("pilot_times", "data_times", *FREQUENCIES)
# Matrices with a row for each user, and those with a row for each port.
_SENT = ("pilots", "known_symbols")
_RECEIVED = ("received_pilots", "data")


def blocks_of_columns(
    file: Path, arrays: dict[str, np.ndarray], block_axis: str | None
) -> list[Block]:
    """Build the blocks from a file's `arrays`. Data snapshots that hold NaN are left out."""
    if _is_list_of_pairs(arrays):
        arrays = _with_a_block_for_each_pair(arrays)
        block_axis = "first"
    stacked = _stack_fields(arrays, block_axis or _infer_block_axis(arrays))
    blocks = split_blocks(stacked)
    if "data" in stacked:
        _mask_missing_data(file, blocks)
    return [Block(**fields) for fields in blocks]


def split_blocks(stacked: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """Return each block's fields, from fields whose first axis is that of the blocks."""
    num_blocks = len(stacked["ports"])
    return [
        {name: values[block] for name, values in stacked.items()} for block in range(num_blocks)
    ]


def only_block_axis(arrays: dict[str, np.ndarray], fitting: Sequence[str]) -> str:
    """Return the one of `BLOCK_AXES` that fits the `arrays`. If both do, the user must say."""
    choices = {f'`block_axis="{end}"` (usual in {BLOCK_AXES[end]})': end for end in fitting}
    return only_choice(describe_shapes(arrays), choices)


def _is_list_of_pairs(arrays: dict[str, np.ndarray]) -> bool:
    """Tell whether the file lists pairs of single ports, with a row of received pilots for each.

    One block of as many chains at each end differs from that by its matrix of pilots.
    """
    if "transmit_ports" not in arrays or arrays["received_pilots"].ndim > 2:
        return False
    ports = arrays["ports"]
    are_flat = all(
        arrays[name].squeeze().ndim <= 1 for name in ("ports", "transmit_ports", "pilots")
    )
    return are_flat and arrays["transmit_ports"].size == ports.size > 1


def _with_a_block_for_each_pair(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give the ports and the samples of a list of pairs a first axis of blocks, of one chain."""
    num_pairs = arrays["ports"].size
    result = arrays | {name: arrays[name].reshape(-1, 1) for name in _PORTS}
    for name in arrays.keys() & _RECEIVED:
        samples = arrays[name]
        if samples.size != num_pairs and samples.shape[:1] != (num_pairs,):
            raise misfit(
                describe_shape(name, samples.shape),
                f"the {num_pairs} pairs that ports and transmit_ports list",
                "It needs a row for each pair.",
            )
        result[name] = samples.reshape(num_pairs, 1, -1)
    has_one_pilot_a_pair = arrays["received_pilots"].size == num_pairs
    pilots = arrays["pilots"]
    is_shared = not (has_one_pilot_a_pair and pilots.size == num_pairs)
    result["pilots"] = pilots.reshape(1, -1) if is_shared else pilots.reshape(-1, 1, 1)
    return result


def _infer_block_axis(arrays: dict[str, np.ndarray]) -> str:
    """Tell from the shapes whether the blocks are on the first axis or on the last."""
    fitting = those_that_fit(BLOCK_AXES, partial(_stack_fields, arrays))
    if not fitting:
        return "first"  # Reading it so raises the error that names the field at fault.
    num_blocks = len(_stack_ports(arrays, fitting[0]))
    if num_blocks == 1 or arrays["received_pilots"].ndim != 3:
        return fitting[0]
    return only_block_axis(arrays, fitting)


def _stack_fields(arrays: dict[str, np.ndarray], block_axis: str) -> dict[str, np.ndarray]:
    """Give each field a first axis of B blocks, and refuse shapes that disagree.

    The ports become (B, M), times and frequencies (B, symbols), and the rest (B, rows, symbols).
    """
    ports = _stack_ports(arrays, block_axis)
    num_blocks, num_chains = ports.shape
    stacked = {"ports": ports}
    for name, stored in arrays.items():
        if name in _PORTS:
            continue
        if name in _VECTORS:
            values = _stack_vectors(name, stored, num_blocks, block_axis)
            fits = values.ndim == 2
        else:
            values = _stack_matrices(name, stored, ports.shape, block_axis)
            fits = values.ndim == 3
        # For a single block, `Block` has the better message about its rows.
        if name in _RECEIVED and num_blocks > 1:
            fits = fits and values.shape[1] == num_chains
        if not fits or len(values) != num_blocks:
            raise misfit(
                describe_shape(name, stored.shape),
                f"the {num_blocks} block(s) of {num_chains} ports that ports lists",
                "Its axes must be block, row and symbol; or row, symbol and block.",
            )
        stacked[name] = values
    if "transmit_ports" in arrays:
        shape = stacked["pilots"].shape[:2]
        stacked["transmit_ports"] = _stack_transmit_ports(
            arrays["transmit_ports"], shape, block_axis
        )
    return stacked


def _stack_ports(arrays: dict[str, np.ndarray], block_axis: str) -> np.ndarray:
    """Return the ports as (B, M). A row for each block is read whatever the `block_axis`."""
    ports = arrays["ports"]
    received_shape = arrays["received_pilots"].shape
    if ports.ndim == 1 or 1 in ports.shape:
        # Where both ends move, blocks often have a single chain.
        may_be_single = "transmit_ports" in arrays and len(received_shape) == 3
        chain_axis = 1 if block_axis == "first" else 0
        has_one_chain = may_be_single and received_shape[chain_axis] == 1
        return ports.reshape(-1, 1) if has_one_chain else ports.reshape(1, -1)
    chains_and_blocks = received_shape[:1] + received_shape[-1:]
    if block_axis == "last" and ports.shape == chains_and_blocks:
        return ports.T
    return ports


def _stack_transmit_ports(ports: np.ndarray, shape: tuple[int, ...], block_axis: str) -> np.ndarray:
    """Return the transmit ports in the `shape` (B, rows of pilots). Blocks may share a list."""
    num_blocks, num_senders = shape
    if ports.squeeze().ndim <= 1:
        if ports.size in (num_senders, num_blocks * num_senders):
            return np.broadcast_to(ports.reshape(-1, num_senders), shape)
    elif block_axis == "last" and ports.T.shape == shape:
        return ports.T
    elif ports.shape == shape:
        return ports
    raise misfit(
        describe_shape("transmit_ports", ports.shape),
        f"the {num_blocks} block(s) with {num_senders} row(s) of pilots",
        "It needs a port for each row of pilots in each block.",
    )


def _stack_vectors(name: str, values: np.ndarray, num_blocks: int, block_axis: str) -> np.ndarray:
    """Return times or frequencies as (B, symbols), if their shape allows it."""
    if name in FREQUENCIES and values.squeeze().ndim == 1:  # All blocks share them.
        return np.broadcast_to(values.ravel(), (num_blocks, values.size))
    if num_blocks == 1 and values.ndim <= 2:
        return values.reshape(1, -1)
    if block_axis == "last" and values.shape[-1:] == (num_blocks,):
        return np.moveaxis(values, -1, 0)
    return values


def _stack_matrices(
    name: str, values: np.ndarray, ports_shape: tuple[int, ...], block_axis: str
) -> np.ndarray:
    """Return sent or received symbols as (B, rows, symbols), if their shape allows it."""
    num_blocks = ports_shape[0]
    if name in _SENT and values.ndim < 3:  # All blocks share them.
        is_one_user = values.ndim == 1 or (1 in values.shape and values.size > 1)
        matrix = values.reshape(1, -1) if is_one_user else values
        return np.broadcast_to(matrix, (num_blocks, *matrix.shape))
    if num_blocks == 1 and values.ndim <= 2:
        return np.atleast_2d(values)[None]
    if block_axis == "last":
        return np.moveaxis(values, -1, 0)
    if values.shape == ports_shape:
        return values[..., None]  # MATLAB drops a last axis of length 1.
    return values


def _mask_missing_data(file: Path, blocks: list[dict[str, Any]]) -> None:
    """Mask the data that hold NaN or infinity, so that a `Block` leaves those snapshots out."""
    num_left_out = 0
    for fields in blocks:
        is_missing = ~np.isfinite(fields["data"])
        num_left_out += int(is_missing.any(axis=0).sum())
        fields["data"] = np.ma.array(fields["data"], mask=is_missing)
    if num_left_out:
        message = f"{file}: {num_left_out} data snapshots hold NaN or infinity, and were left out."
        warn(coded("missing-samples", message))
