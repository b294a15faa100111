"""Channels from a user's file: by default a row for each channel, and a column for each port."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.channel_axes import (
    arranged,
    axis_names,
    doubt_of,
    find_axes,
    has_frequencies,
    long_axes,
    reading,
)
from flexlib.io.containers import Variable, existing_file, list_variables
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.fields import settled_count
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2, slices
from flexlib.support.checks import as_list, check_count, check_name, check_number

_VALUES_PER_PIECE = 2**20


@dataclass(frozen=True)
class _Channels:
    """`scale` makes the mean power at a port 1. Equal rows have equal `marks`.

    `doubt` is the warning for a file whose axes look mistaken.
    """

    variable: Variable
    scale: float
    marks: np.ndarray
    doubt: str | None
    # The length of the variable's last axis, if that holds frequencies.
    num_frequencies: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows, ports and perhaps users."""
        return self.variable.shape[: -1 if self.num_frequencies else None]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), N), or (len(rows), N, U); with frequencies, those come second."""
        distinct, places = np.unique(rows, return_inverse=True)
        at = (distinct, *[slice(None)] * (len(self.variable.shape) - 1))
        values = self.scale * self.variable.read(at).astype(complex)[places]
        if self.num_frequencies is None:
            return values
        return np.moveaxis(values, -1, 1) if self.num_frequencies > 1 else values[..., 0]


def _variable(file: Path, name: str | None) -> Variable:
    check_name("ending of channel_file", file.suffix.lower(), [".npy", ".npz", ".mat"])
    variables = {
        k: v for k, v in list_variables(file).items() if len(v.shape) > 1 and max(v.shape) > 1
    }
    if name is not None and file.suffix.lower() != ".npy":
        check_name(f"matrix of {file.name}", name, variables)
        return variables[name]
    matrices = (
        {k: v for k, v in variables.items() if min(v.shape[:2]) > 1}
        or {k: v for k, v in variables.items() if len(long_axes(v.shape)) > 1}
        or variables
    )
    if len(matrices) != 1:
        found = ", ".join(f"{key} {one.shape}" for key, one in matrices.items()) or "none"
        raise ValueError(
            f"{file} must hold one matrix, with a row for each channel; it has {found}."
            + (" Name one with channel_variable." if matrices else "")
        )
    return next(iter(matrices.values()))


def _pieces(variable: Variable) -> Iterator[tuple[slice, np.ndarray]]:
    rest = [slice(None)] * (len(variable.shape) - 1)
    for rows in slices(variable.shape[0], _VALUES_PER_PIECE // int(np.prod(variable.shape[1:]))):
        yield rows, variable.read((rows, *rest))


@lru_cache(maxsize=2)
def _scan(file: Path, name: str | None, axes: str | None, _version: object) -> _Channels:
    saved = _variable(file, name)
    order = find_axes(file, saved.shape, axes)
    variable = arranged(saved, order)
    count = variable.shape[-1] if has_frequencies(axes) else None
    norms, marks = np.empty(variable.shape[0]), np.empty(variable.shape[0], dtype=np.int64)
    for rows, piece in _pieces(variable):
        if piece.dtype.kind != "c":
            raise ValueError(f"{file} holds real numbers. Save the channels as complex ones.")
        piece = np.ascontiguousarray(piece, dtype=complex)
        powers = abs2(piece) if count is None else abs2(piece).mean(axis=-1)
        energy = powers.sum(axis=1).reshape(len(piece), -1)
        if (bad := np.flatnonzero(~(np.isfinite(energy) & (energy > 0)).all(axis=1))).size:
            raise ValueError(
                f"{file}: row {rows.start + bad[0]}, counting from 0, holds NaN or infinity or a "
                "channel of zeros. Drop it."
            )
        norms[rows], marks[rows] = energy.mean(axis=1), [hash(row.tobytes()) for row in piece]
    scale = float(np.sqrt(variable.shape[1] / norms.mean()))
    if doubt := doubt_of(variable, scale, order) if axes is None else None:
        doubt = f"{file}: its shape {reading(saved.shape, order)}, {doubt}"
    return _Channels(variable, scale, marks, doubt, count)


def _open(scenario: Scenario) -> _Channels:
    file = existing_file(scenario.channel_file)
    status = file.stat()
    version = (status.st_ctime_ns, status.st_size)
    return _scan(file, scenario.channel_variable, scenario.channel_axes, version)


def _layout(scenario: Scenario) -> tuple[_Channels, int, int]:
    """The channels, how many rows are for trials, and how many rows a draw takes."""
    channels = _open(scenario)
    num_rows, _, *users = channels.shape
    held = round(num_rows * scenario.training_share)
    return channels, num_rows - held, 1 if users else scenario.num_users or 2


def _check(scenario: Scenario) -> dict[str, Any]:
    if not isinstance(scenario.channel_file, str | Path):
        raise ValueError(f"channel_file must be the path of a file, not {scenario.channel_file!r}.")
    share = check_number("training_share", scenario.training_share, 0, 1)
    axes = None if scenario.channel_axes is None else ", ".join(axis_names(scenario.channel_axes))
    file, (num_rows, num_ports, *users) = scenario.channel_file, _open(scenario).shape
    given = scenario.num_ports if scenario.positions is None else len(scenario.positions)
    given = (
        math.prod(check_count("grid", side) for side in as_list(scenario.grid))
        if scenario.grid is not None
        else given
    )
    if given not in (None, num_ports):
        hint = ' It looks transposed: name its axes in order, as in channel_axes: "ports, draws".'
        raise ValueError(
            f"{file} has {num_ports} columns, one for each port, and the scenario has {given} "
            f"ports.{hint if given == num_rows else ''}"
        )
    num_users = settled_count(scenario, "num_users", users[0] if users else None, "channel_file", 2)
    channels, tested, each = _layout(scenario)
    if tested < each or (share and num_rows - tested < each):
        raise ValueError(
            f"{file} has {tested} row(s) for trials and {num_rows - tested} for training, and a "
            f"draw takes {each}. Use more channels, or change training_share."
        )
    if channels.doubt:
        warnings.warn(channels.doubt, stacklevel=2)
    if np.isin(channels.marks[tested:], channels.marks[:tested]).any():
        warnings.warn(
            f"{file}: some rows for training also stand among those for trials.", stacklevel=2
        )
    return {
        "channel_file": str(file),
        "channel_axes": axes,
        "training_share": share,
        "num_ports": num_ports,
        "num_users": num_users,
        "num_subcarriers": _num_subcarriers(scenario, channels.num_frequencies),
    }


def _num_subcarriers(scenario: Scenario, stored: int | None) -> int:
    if not scenario.is_wideband:
        return stored or 1
    if stored is None:
        raise ValueError(
            f"num_subcarriers is {scenario.num_subcarriers}, and {scenario.channel_file} has no "
            'axis of frequencies. Name one, as in channel_axes: "draws, frequencies, ports".'
        )
    return settled_count(scenario, "num_subcarriers", stored, "channel_file", 1)


def _paths(scenario: Scenario, generators: Generators, rows: np.ndarray) -> Paths:
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    channels = _open(scenario)
    values = channels.read(rows.ravel())
    if len(channels.shape) == 2:  # A row for each user.
        values = np.moveaxis(values.reshape(*rows.shape, *values.shape[1:]), 1, -1)
    return Paths.of_matrix(values, powers)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    _, tested, each = _layout(scenario)
    return _paths(
        scenario, generators, np.array([g.choice(tested, each, replace=False) for g in generators])
    )


def _held_out(scenario: Scenario, generators: Generators, draws: Sequence[int]) -> Paths:
    channels, tested, each = _layout(scenario)
    if not (count := (len(channels.marks) - tested) // each):
        raise ValueError("channel_file has no rows for training. Set training_share, such as 0.5.")
    return _paths(
        scenario, generators, tested + np.array(draws)[:, None] % count * each + np.arange(each)
    )


def _num_draws(scenario: Scenario) -> tuple[int, int]:
    channels, tested, each = _layout(scenario)
    return len(np.unique(channels.marks[:tested])) // each, (len(channels.marks) - tested) // each


def _convert(source: Path, parameters: dict[str, Any], target: Path) -> None:
    """Jobs then read single rows, which the other formats do not allow.

    The copy keeps the shape, so that the same keys read it. Draws on the last axis are kept whole
    by Fortran's order.
    """
    saved = _variable(source, parameters["channel_variable"])
    order = find_axes(source, saved.shape, parameters.get("channel_axes"))
    fortran = order[0] == max(order)
    with target.open("wb") as file:
        for rows, piece in _pieces(arranged(saved, sorted(order, reverse=fortran))):
            if not rows.start:
                header = {"descr": piece.dtype.str, "fortran_order": fortran, "shape": saved.shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(np.ascontiguousarray(piece).tobytes())


def _explain(source: Path, parameters: dict[str, Any]) -> str:
    shape = _variable(source, parameters["channel_variable"]).shape
    order = find_axes(source, shape, axes := parameters.get("channel_axes"))
    name = ", ".join(filter(None, [source.name, parameters["channel_variable"]]))
    return f"{name}: its shape {reading(shape, order, has_frequencies(axes))}."


MODEL = ChannelModel(
    draw=_draw,
    keys={
        "channel_file": None,
        "channel_variable": None,
        "channel_axes": None,
        "training_share": 0.0,
    },
    optional=("channel_axes",),
    files=("channel_file",),
    check=_check,
    has_paths=False,
    num_draws=_num_draws,
    held_out=_held_out,
    convert=_convert,
    explain=_explain,
)
