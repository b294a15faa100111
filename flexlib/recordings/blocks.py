"""A file of blocks, and a file for the channel that comes of them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block
from flexlib.channel.result import ChannelEstimate
from flexlib.support.checks import check_name
from flexlib.support.containers import existing_file, list_variables

SUFFIXES = (".npz", ".mat")
_REQUIRED = ("ports", "pilots", "received_pilots")


def read_blocks(path: str | os.PathLike[str], *, first_port: int | None = None) -> list[Block]:
    """The blocks of a .npz or .mat file, for `estimate_channel`.

    The file holds ``ports`` (M), ``pilots`` (U, Tp), ``received_pilots`` (M, Tp) and, optionally,
    ``data`` (M, T). For B blocks each has a first axis of length B, which ``pilots`` may lack.
    ``pilot_times`` (Tp) and ``data_times`` (T) are optional too.

    Parameters
    ----------
    first_port : {0, 1}, optional
        How the file numbers ports. The default is 0, but a .mat file with no port 0 must say.

    Raises
    ------
    ValueError
        If a variable is missing, or the blocks are not valid.
    """
    file = existing_file(path)
    check_name("ending for a file of blocks", file.suffix.lower(), SUFFIXES)
    variables = list_variables(file)
    if missing := [name for name in _REQUIRED if name not in variables]:
        raise ValueError(
            f"{file} lacks {', '.join(missing)}; its numeric variables are "
            f"{', '.join(variables) or 'none'}. A file of blocks holds ports, pilots, "
            "received_pilots and data."
        )
    arrays = {name: variables[name].whole() for name in (*_REQUIRED, "data") if name in variables}
    ports = _port_sets(file, arrays.pop("ports"), first_port)
    for name, values in arrays.items():
        if len(ports) > 1 and name != "pilots" and values.shape == ports.shape:
            arrays[name] = values[..., None]  # MATLAB drops a last axis of length 1.
        elif values.ndim == 2 and (len(ports) == 1 or name == "pilots"):
            arrays[name] = np.broadcast_to(values, (len(ports), *values.shape))
        elif values.ndim != 3 or len(values) != len(ports):
            raise ValueError(
                f"{file}: {name} has the shape {values.shape}, and ports lists {len(ports)} "
                "block(s). Its axes must be block, row and symbol, in that order."
            )
    for name in ("pilot_times", "data_times"):
        if name in variables:
            times = variables[name].whole()
            if len(ports) > 1 and (times.ndim != 2 or len(times) != len(ports)):
                raise ValueError(
                    f"{file}: {name} has the shape {times.shape}, and needs a row for each of "
                    f"the {len(ports)} blocks."
                )
            arrays[name] = times.reshape(len(ports), -1)
    try:
        return [
            Block(ports=own, **{name: values[index] for name, values in arrays.items()})
            for index, own in enumerate(ports)
        ]
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def read_positions(path: Path) -> np.ndarray | None:
    """The file's optional ``positions`` of all ports."""
    variable = list_variables(path).get("positions")
    return None if variable is None else np.squeeze(variable.whole())


def _port_sets(file: Path, ports: np.ndarray, first_port: int | None) -> np.ndarray:
    if ports.ndim not in (1, 2) or not ports.size or not np.array_equal(ports, np.real(ports) // 1):
        raise ValueError(f"{file}: ports must be whole numbers, one row for each block.")
    if first_port is None and file.suffix.lower() == ".mat" and ports.min() > 0:
        raise ValueError(
            f"{file} uses no port 0, so it may count ports from 1, as MATLAB does. Say which with "
            "--first-port 0 or --first-port 1."
        )
    sets = ports.reshape(1, -1) if 1 in ports.shape or ports.ndim == 1 else ports
    return sets.real.astype(int) - (first_port or 0)


def write_channel(path: Path, suffix: str, estimate: ChannelEstimate, array: LinearArray) -> None:
    arrays: dict[str, Any] = {
        k: v for k, v in vars(estimate).items() if isinstance(v, np.ndarray) and k != "warnings"
    }
    arrays["positions"] = array.positions
    with path.open("wb") as file:
        if suffix == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)
