"""A file of blocks, and a file for the channel that comes of them."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block
from flexlib.channel.result import ChannelEstimate
from flexlib.recordings.positions import as_positions
from flexlib.support.checks import check_name
from flexlib.support.containers import Variable, existing_file, list_variables

SUFFIXES = (".npz", ".mat")
_REQUIRED = ("ports", "pilots", "received_pilots")
_OPTIONAL = ("data", "pilot_times", "data_times")


def read_blocks(
    path: str | os.PathLike[str], *, first_port: int | None = None, block_axis: str | None = None
) -> list[Block]:
    """The blocks of a .npz or .mat file, for `estimate_channel`.

    The file holds ``ports`` (M), ``pilots`` (U, Tp), ``received_pilots`` (M, Tp) and, optionally,
    ``data`` (M, T). For B blocks each has a first or a last axis of length B, which ``pilots`` may
    lack.
    ``pilot_times`` (Tp) and ``data_times`` (T) are optional too.

    Parameters
    ----------
    first_port : {0, 1}, optional
        How the file numbers ports. The default is 0, but a .mat file with no port 0 must say.
    block_axis : {"first", "last"}, optional
        Needed only if the shapes fit both.

    Raises
    ------
    ValueError
        If a variable is missing, or the blocks are not valid.
    """
    file = existing_file(path)
    check_name("ending for a file of blocks", file.suffix.lower(), SUFFIXES)
    variables = _by_field_name(file)
    if missing := [name for name in _REQUIRED if name not in variables]:
        raise ValueError(
            f"{file} lacks {', '.join(missing)}; its numeric variables are "
            f"{', '.join(variables) or 'none'}. A file of blocks holds ports, pilots, "
            "received_pilots and data."
        )
    arrays = {
        name: variables[name].whole() for name in (*_REQUIRED, *_OPTIONAL) if name in variables
    }
    arrays["ports"] = _port_numbers(file, arrays["ports"], first_port)
    check_name("block_axis", block_axis or "first", ["first", "last"])
    readings, problems = [], []
    for axis in [block_axis] if block_axis else ["first", "last"]:
        try:
            readings.append(_split(arrays, axis))
        except ValueError as error:
            problems.append(error)
    if not readings:
        raise ValueError(f"{file}: {problems[0]}")
    if len(readings) > 1 and len(readings[0]) > 1 and arrays["received_pilots"].ndim == 3:
        raise ValueError(
            f"{file}: the shapes fit blocks on the first axis, as NumPy has them, and on the last, "
            "as MATLAB does. Say which with --block-axis first or --block-axis last."
        )
    try:
        return [Block(**fields) for fields in _without_gaps(file, readings[0])]
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def _by_field_name(file: Path) -> dict[str, Variable]:
    """The fields of a struct count as variables, unless a name stands twice."""
    variables = list_variables(file)
    fields = [name.rpartition(".")[2] for name in variables]
    unique = {
        field: one
        for field, one in zip(fields, variables.values(), strict=True)
        if fields.count(field) == 1
    }
    return unique | variables


def _split(arrays: dict[str, np.ndarray], axis: str) -> list[dict[str, np.ndarray]]:
    """Each block's fields, if the shapes agree with blocks on that axis."""
    ports, received = arrays["ports"], arrays["received_pilots"]
    if ports.ndim == 1 or 1 in ports.shape:
        ports = ports.reshape(1, -1)
    elif axis == "last" and ports.shape == (received.shape[0], received.shape[-1]):
        ports = ports.T
    (count, size), fields = ports.shape, {"ports": ports}
    for name, values in arrays.items():
        rank = 2 if name.endswith("times") else 3
        if name == "pilots" and values.ndim < 3:
            is_vector = values.ndim == 1 or (1 in values.shape and values.size > 1)
            values = np.broadcast_to(
                values.reshape(1, -1) if is_vector else values,
                (count, *((1, values.size) if is_vector else values.shape)),
            )
        elif name == "ports":
            continue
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
    """Data snapshots with NaN are left out."""
    left_out = 0
    for fields in (fields for fields in blocks if "data" in fields):
        is_valid = np.isfinite(fields["data"]).all(axis=0)
        left_out += int((~is_valid).sum())
        for name in {"data", "data_times"} & fields.keys():
            if not is_valid.any():
                del fields[name]
            elif fields[name].shape[-1] == len(is_valid):
                fields[name] = fields[name][..., is_valid]
    if left_out:
        warnings.warn(
            f"{file}: {left_out} data snapshots hold NaN or infinity, and were left out.",
            stacklevel=3,
        )
    return blocks


def read_positions(path: Path) -> np.ndarray | None:
    """The file's optional ``positions`` of all ports."""
    variable = _by_field_name(path).get("positions")
    return None if variable is None else as_positions(path, variable.whole())


def _port_numbers(file: Path, ports: np.ndarray, first_port: int | None) -> np.ndarray:
    if ports.ndim not in (1, 2) or not ports.size or not np.array_equal(ports, np.real(ports) // 1):
        raise ValueError(f"{file}: ports must be whole numbers, one row for each block.")
    if first_port is None and file.suffix.lower() == ".mat" and ports.min() > 0:
        raise ValueError(
            f"{file} uses no port 0, so it may count ports from 1, as MATLAB does. Say which with "
            "--first-port 0 or --first-port 1."
        )
    return ports.real.astype(int) - (first_port or 0)


def write_channel(path: Path, suffix: str, estimate: ChannelEstimate, array: Array) -> None:
    arrays: dict[str, Any] = {
        k: v for k, v in vars(estimate).items() if isinstance(v, np.ndarray) and k != "warnings"
    }
    arrays["positions"] = array.positions
    with path.open("wb") as file:
        if suffix == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)
