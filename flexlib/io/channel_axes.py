"""The axes of a scenario's file of channels, and a check that they were not mistaken."""

import math
import re
from pathlib import Path

import numpy as np

from flexlib.io.axes import AxisNames, AxisPositions, describe_shape, long_axes, misfit
from flexlib.io.containers import Variable
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded

CHANNEL_AXES = AxisNames(
    ("draws", "ports", "users", "frequencies"), required=("draws", "ports"), keyword="channel_axes"
)
# How many draws, ports and users are read to measure the smoothness.
_PROBED_LENGTHS = (256, 256, 16)
# A shorter axis has too few neighbours to show any smoothness.
_SHORTEST_SMOOTH_AXIS = 4
# Smoothness within this many standard deviations of independent phases counts as chance.
_CHANCE_DEVIATIONS = 6
# Another axis is taken for the ports if it is this smooth, and this many times smoother than they.
_LEAST_SMOOTHNESS = 0.03
_LEAST_SMOOTHNESS_RATIO = 4


def parse_channel_axes(stated: object) -> list[str]:
    """Return the names in a scenario's `channel_axes`, which takes no synonyms."""
    if not isinstance(stated, str):
        raise ValueError(
            "channel_axes must be one text that names draws, ports and perhaps users and "
            "frequencies, in the order of the file's axes, such as "
            f'"ports, draws"; not {stated!r}.'
        )
    names = re.findall(r"[^\s,()]+", stated)
    CHANNEL_AXES.check(names)
    return names


def locate_channel_axes(file: Path, shape: tuple[int, ...], stated: str | None) -> AxisPositions:
    """Find the axes of the draws, the ports, and any users and frequencies, in that order."""
    if not all(shape):
        raise ValueError(f"{describe_shape(file, shape)}, and so holds no channels.")
    order = _default_order(file, shape) if stated is None else parse_channel_axes(stated)
    positions = CHANNEL_AXES.locate(file, shape, order)
    return {name: positions[name] for name in CHANNEL_AXES.names if name in positions}


def _default_order(file: Path, shape: tuple[int, ...]) -> list[str]:
    """Return the order of a file whose axes are not stated: draws, ports and perhaps users."""
    num_long_axes = len(long_axes(shape))
    # One draw or one user makes sense, but one port does not.
    if num_long_axes == 3 or (len(shape) == 3 and shape[1] > 1):
        return ["draws", "ports", "users"]
    if len(shape) == 2 or (num_long_axes == 2 and shape[0] > 1):
        return ["draws", "ports"]

    advice = "It must be (channels, ports), or (draws, ports, users)."
    if num_long_axes == 2:
        advice += ' Name its long axes, as in channel_axes: "draws, ports".'
    if num_long_axes == 4:
        advice += " If it has an axis of frequencies, name all in channel_axes."
    raise misfit(describe_shape(file, shape), "a file of channels", advice)


def describe_reading(shape: tuple[int, ...], positions: AxisPositions) -> str:
    """Say in words how a file of this `shape` is read."""
    lengths = {name: f"{shape[axis]:,}" for name, axis in positions.items()}
    if "users" in lengths:
        contents = "{draws} draw(s) of {ports} ports and {users} user(s)"
    else:
        contents = "{draws} channel(s) of {ports} ports"
    if "frequencies" in lengths:
        contents += ", on {frequencies} subcarrier(s)"
    return f"its shape {shape} is read as {contents.format(**lengths)}"


def transposition_warning(
    file: Path, shape: tuple[int, ...], positions: AxisPositions, channels: Variable, scale: float
) -> str | None:
    """Return a warning if another axis looks more like the ports than the one that was taken.

    Neighbouring ports are alike, while draws and users seldom are. `shape` and `positions` are
    those of the file. `channels` is arranged as (draws, ports) or (draws, ports, users), and
    `scale` brings it to unit power.
    """
    names = list(positions)
    corner = tuple(slice(length) for length in _PROBED_LENGTHS[: len(names)])
    values = scale * channels.read(corner).astype(complex)
    smoothness = {name: _smoothness(values, axis) for axis, name in enumerate(names)}
    smoothest = max(names, key=smoothness.__getitem__)
    threshold = max(_LEAST_SMOOTHNESS, _LEAST_SMOOTHNESS_RATIO * smoothness["ports"])
    if smoothness[smoothest] < threshold:
        return None

    lengths = dict(zip(names, channels.shape, strict=True))
    order_as_read = sorted(names, key=positions.__getitem__)
    if smoothest == "draws" and lengths.get("users", 0) > lengths["ports"]:
        likely_order = ["ports", "users", "draws"]  # There are more draws than users.
    else:
        swapped = {"ports": smoothest, smoothest: "ports"}
        likely_order = [swapped.get(name, name) for name in order_as_read]
    return coded(
        "ambiguous-axes",
        f"{file}: {describe_reading(shape, positions)}, but it is smoother along the axis of "
        f"length {lengths[smoothest]:,}, as ports are. If those are the ports, set channel_axes: "
        f'"{", ".join(likely_order)}". If it is read rightly, set channel_axes: '
        f'"{", ".join(order_as_read)}".',
    )


def _smoothness(values: np.ndarray, axis: int) -> float:
    """Estimate the squared correlation of neighbours along `axis`; 0 if chance could explain it.

    Each line is taken by itself, as the phase step of a path depends on its angle.
    """
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    if lines.shape[1] < _SHORTEST_SMOOTH_AXIS:
        return 0.0
    steps = lines[:, 1:] * lines[:, :-1].conj()
    # With independent phases, each ratio has the mean 1 and a deviation below 1.
    ratios = abs2(steps.sum(axis=1)) / abs2(steps).sum(axis=1).clip(1e-300)
    excess = float(ratios.mean()) - 1
    if excess > _CHANCE_DEVIATIONS / math.sqrt(len(lines)):
        return excess / (steps.shape[1] - 1)
    return 0.0
