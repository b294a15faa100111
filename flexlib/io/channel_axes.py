"""Which axis of a file of channels is which."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.containers import Variable
from flexlib.support.batching import abs2

_AXES = ("draws", "ports", "users", "frequencies")
# How far along each axis the smoothness is measured.
_PROBED = (256, 256, 16)


def long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


def axis_names(axes: object) -> list[str]:
    names = re.findall(r"[^\s,()]+", axes) if isinstance(axes, str) else []
    if len(set(names)) < len(names) or not {*_AXES[:2]} <= {*names} <= {*_AXES}:
        raise ValueError(
            "channel_axes must be one text that names draws, ports and perhaps users and "
            f'frequencies, in the order of the file\'s axes, such as "ports, draws"; not {axes!r}.'
        )
    return names


def has_frequencies(axes: str | None) -> bool:
    return axes is not None and "frequencies" in axis_names(axes)


def find_axes(file: Path, shape: tuple[int, ...], axes: str | None) -> list[int]:
    """Which of the file's axes hold the draws, the ports, and perhaps the users and frequencies."""
    every, long = list(range(len(shape))), long_axes(shape)
    if not all(shape):
        raise ValueError(f"{file} has the shape {shape}, and so holds no channels.")
    if axes is not None:
        names = axis_names(axes)
        found = every if len(names) == len(shape) else long
        if len(names) != len(found):
            raise ValueError(
                f"channel_axes names {len(names)} axes, and {file} has the shape {shape}. Name "
                "all its axes, or all that are longer than 1."
            )
        return [found[names.index(name)] for name in _AXES if name in names]
    # One draw or one user makes sense, but one port does not.
    if len(shape) == 2 or (len(shape) == 3 and shape[1] > 1):
        return every
    if len(long) == 3 or (len(long) == 2 and shape[0] > 1):
        return long
    raise ValueError(
        f"{file} has the shape {shape}. It must be (channels, ports), or (draws, ports, users)."
        + (' Name its long axes, as in channel_axes: "draws, ports".' if len(long) == 2 else "")
        + (" If it has an axis of frequencies, name all in channel_axes." if len(long) == 4 else "")
    )


def arranged(variable: Variable, order: list[int]) -> Variable:
    """With its axes in that order. Those left out have the length 1."""
    dropped = [axis for axis in range(len(variable.shape)) if axis not in order]

    def read(at: tuple[Any, ...]) -> np.ndarray:
        by_axis = dict(zip(order, at, strict=True))
        values = variable.read(
            tuple(by_axis.get(axis, slice(None)) for axis in range(len(variable.shape)))
        ).transpose(*order, *dropped)
        return values.reshape(values.shape[: len(order)])

    return Variable(tuple(variable.shape[axis] for axis in order), read)


def reading(shape: tuple[int, ...], order: list[int], is_wideband: bool = False) -> str:
    if is_wideband:
        return f"{reading(shape, order[:-1])}, on {shape[order[-1]]:,} subcarrier(s)"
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


def doubt_of(variable: Variable, scale: float, order: list[int]) -> str | None:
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
