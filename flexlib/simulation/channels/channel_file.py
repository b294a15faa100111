"""Channels from a user's file: by default a row for each channel, and a column for each port."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.fields import settled_count
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2, slices
from flexlib.support.checks import as_list, check_count, check_name, check_number
from flexlib.support.containers import Variable, existing_file, list_variables

_VALUES_PER_PIECE = 2**20
_AXES = ("draws", "ports", "users")
# How far along each axis the smoothness is measured.
_PROBED = (256, 256, 16)


@dataclass(frozen=True)
class _Channels:
    """`scale` makes the mean power at a port 1. Equal rows have equal `marks`.

    `doubt` is the warning for a file whose axes look mistaken.
    """

    variable: Variable
    scale: float
    marks: np.ndarray
    doubt: str | None

    def read(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), N), or (len(rows), N, U)."""
        distinct, places = np.unique(rows, return_inverse=True)
        at = (distinct, *[slice(None)] * (len(self.variable.shape) - 1))
        return self.scale * self.variable.read(at).astype(complex)[places]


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
        or {k: v for k, v in variables.items() if len(_long_axes(v.shape)) > 1}
        or variables
    )
    if len(matrices) != 1:
        found = ", ".join(f"{key} {one.shape}" for key, one in matrices.items()) or "none"
        raise ValueError(
            f"{file} must hold one matrix, with a row for each channel; it has {found}."
            + (" Name one with channel_variable." if matrices else "")
        )
    return next(iter(matrices.values()))


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


def _axis_names(axes: object) -> list[str]:
    names = re.findall(r"[^\s,()]+", axes) if isinstance(axes, str) else []
    if sorted(names) not in (list(_AXES[:2]), list(_AXES)):
        raise ValueError(
            "channel_axes must be one text that names draws, ports and perhaps users, in the "
            f'order of the file\'s axes, such as "ports, draws"; not {axes!r}.'
        )
    return names


def _find_axes(file: Path, shape: tuple[int, ...], axes: str | None) -> list[int]:
    """Which of the file's axes hold the draws, the ports and perhaps the users."""
    every, long = list(range(len(shape))), _long_axes(shape)
    if not all(shape):
        raise ValueError(f"{file} has the shape {shape}, and so holds no channels.")
    if axes is not None:
        names = _axis_names(axes)
        found = every if len(names) == len(shape) else long
        if len(names) != len(found):
            raise ValueError(
                f"channel_axes names {len(names)} axes, and {file} has the shape {shape}. Name "
                "all its axes, or all that are longer than 1."
            )
        return [found[names.index(name)] for name in _AXES[: len(names)]]
    # One draw or one user makes sense, but one port does not.
    if len(shape) == 2 or (len(shape) == 3 and shape[1] > 1):
        return every
    if len(long) == 3 or (len(long) == 2 and shape[0] > 1):
        return long
    raise ValueError(
        f"{file} has the shape {shape}. It must be (channels, ports), or (draws, ports, users)."
        + (' Name its long axes, as in channel_axes: "draws, ports".' if len(long) == 2 else "")
    )


def _arranged(variable: Variable, order: list[int]) -> Variable:
    """With its axes in that order. Those left out have the length 1."""
    dropped = [axis for axis in range(len(variable.shape)) if axis not in order]

    def read(at: tuple[Any, ...]) -> np.ndarray:
        by_axis = dict(zip(order, at, strict=True))
        values = variable.read(
            tuple(by_axis.get(axis, slice(None)) for axis in range(len(variable.shape)))
        ).transpose(*order, *dropped)
        return values.reshape(values.shape[: len(order)])

    return Variable(tuple(variable.shape[axis] for axis in order), read)


def _reading(shape: tuple[int, ...], order: list[int]) -> str:
    draws, ports, *users = (shape[axis] for axis in order)
    if users:
        return f"{shape} is read as {draws:,} draw(s) of {ports:,} ports and {users[0]:,} user(s)"
    return f"{shape} is read as {draws:,} channel(s) of {ports:,} ports"


def _smoothness(values: np.ndarray, axis: int) -> float:
    """About the squared correlation of neighbours along `axis`; 0 if chance could explain it.

    Each line is taken by itself, as the phase step of a path depends on its angle.
    """
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    if lines.shape[1] < 4:
        return 0.0
    steps = lines[:, 1:] * lines[:, :-1].conj()
    # With independent phases, each ratio has the mean 1 and a deviation below 1.
    ratios = abs2(steps.sum(axis=1)) / abs2(steps).sum(axis=1).clip(1e-300)
    excess = float(ratios.mean()) - 1
    return excess / (steps.shape[1] - 1) if excess > 6 / math.sqrt(len(lines)) else 0.0


def _doubt(variable: Variable, scale: float, order: list[int]) -> str | None:
    """Neighbouring ports are alike, while draws and users seldom are."""
    values = scale * variable.read(tuple(map(slice, _PROBED[: len(order)]))).astype(complex)
    smoothness = [_smoothness(values, axis) for axis in range(len(order))]
    best = int(np.argmax(smoothness))
    if smoothness[best] < max(0.03, 4 * smoothness[1]):
        return None
    as_read = [_AXES[order.index(axis)] for axis in sorted(order)]
    swap = {"ports": _AXES[best], _AXES[best]: "ports"}
    likely = [swap.get(name, name) for name in as_read]
    if len(order) == 3 and not best and variable.shape[2] > variable.shape[1]:
        likely = ["ports", "users", "draws"]  # There are more draws than users.
    return (
        f"but it is smoother along the axis of length {variable.shape[best]:,}, as ports are. If "
        f'those are the ports, set channel_axes: "{", ".join(likely)}". If it is read rightly, '
        f'set channel_axes: "{", ".join(as_read)}".'
    )


def _pieces(variable: Variable) -> Iterator[tuple[slice, np.ndarray]]:
    rest = [slice(None)] * (len(variable.shape) - 1)
    for rows in slices(variable.shape[0], _VALUES_PER_PIECE // int(np.prod(variable.shape[1:]))):
        yield rows, variable.read((rows, *rest))


@lru_cache(maxsize=2)
def _scan(file: Path, name: str | None, axes: str | None, _version: object) -> _Channels:
    saved = _variable(file, name)
    order = _find_axes(file, saved.shape, axes)
    variable = _arranged(saved, order)
    norms, marks = np.empty(variable.shape[0]), np.empty(variable.shape[0], dtype=np.int64)
    for rows, piece in _pieces(variable):
        if piece.dtype.kind != "c":
            raise ValueError(f"{file} holds real numbers. Save the channels as complex ones.")
        piece = np.ascontiguousarray(piece, dtype=complex)
        energy = abs2(piece).sum(axis=1).reshape(len(piece), -1)
        if (bad := np.flatnonzero(~(np.isfinite(energy) & (energy > 0)).all(axis=1))).size:
            raise ValueError(
                f"{file}: row {rows.start + bad[0]}, counting from 0, holds NaN or infinity or a "
                "channel of zeros. Drop it."
            )
        norms[rows], marks[rows] = energy.mean(axis=1), [hash(row.tobytes()) for row in piece]
    scale = float(np.sqrt(variable.shape[1] / norms.mean()))
    if doubt := _doubt(variable, scale, order) if axes is None else None:
        doubt = f"{file}: its shape {_reading(saved.shape, order)}, {doubt}"
    return _Channels(variable, scale, marks, doubt)


def _open(scenario: Scenario) -> _Channels:
    file = existing_file(scenario.channel_file)
    status = file.stat()
    version = (status.st_ctime_ns, status.st_size)
    return _scan(file, scenario.channel_variable, scenario.channel_axes, version)


def _layout(scenario: Scenario) -> tuple[_Channels, int, int]:
    """The channels, how many rows are for trials, and how many rows a draw takes."""
    channels = _open(scenario)
    num_rows, _, *users = channels.variable.shape
    held = round(num_rows * scenario.training_share)
    return channels, num_rows - held, 1 if users else scenario.num_users or 2


def _check(scenario: Scenario) -> dict[str, Any]:
    if not isinstance(scenario.channel_file, str | Path):
        raise ValueError(f"channel_file must be the path of a file, not {scenario.channel_file!r}.")
    share = check_number("training_share", scenario.training_share, 0, 1)
    axes = None if scenario.channel_axes is None else ", ".join(_axis_names(scenario.channel_axes))
    file, (num_rows, num_ports, *users) = scenario.channel_file, _open(scenario).variable.shape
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
    }


def _paths(scenario: Scenario, generators: Generators, rows: np.ndarray) -> Paths:
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    values = _open(scenario).read(rows.ravel())
    return Paths.of_matrix(
        values if values.ndim == 3 else values.reshape(*rows.shape, -1).mT, powers
    )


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
    order = _find_axes(source, saved.shape, parameters.get("channel_axes"))
    fortran = order[0] == max(order)
    with target.open("wb") as file:
        for rows, piece in _pieces(_arranged(saved, sorted(order, reverse=fortran))):
            if not rows.start:
                header = {"descr": piece.dtype.str, "fortran_order": fortran, "shape": saved.shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(np.ascontiguousarray(piece).tobytes())


def _explain(source: Path, parameters: dict[str, Any]) -> str:
    shape = _variable(source, parameters["channel_variable"]).shape
    order = _find_axes(source, shape, parameters.get("channel_axes"))
    name = ", ".join(filter(None, [source.name, parameters["channel_variable"]]))
    return f"{name}: its shape {_reading(shape, order)}."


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
