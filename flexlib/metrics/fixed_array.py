"""The ports of a fixed array, which antennas that move are compared with."""

import math
from typing import Any

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION, Array, check_ports
from flexlib.link.spacing import along_line, distances, is_free

HALF_WAVELENGTH = 0.5
_CENTRED = "centred"
_LINE = "line"
# Distances are rounded before they are compared, so that rounding errors do not break their ties.
_TIE_DECIMALS = 9


def fixed_ports(array: Array, num_chains: int, ports: Any, min_spacing: float | None) -> np.ndarray:
    """Return the indices that a metric's option `ports` stands for: a name, or a list."""
    if isinstance(ports, str):
        if ports not in (_CENTRED, _LINE):
            raise ValueError(
                f"a metric's `ports` are a list of indices, or {_CENTRED} for a uniform array in "
                f"the middle, or {_LINE} for one in a single row; not {ports!r}."
            )
        return _centred_ports(array, num_chains, min_spacing or HALF_WAVELENGTH, ports == _LINE)

    indices = np.array(check_ports(ports, len(array)))
    if len(indices) > num_chains:
        raise ValueError(
            f"a metric's `ports` list {len(indices)} ports, and there are {num_chains} RF chains. "
            "List fewer, or raise `num_chains`."
        )
    gap = array.distances(indices)[np.triu_indices(len(indices), 1)].min(initial=math.inf)
    if gap < (min_spacing or 0) - SAME_POSITION:
        raise ValueError(
            f"two of a metric's `ports` are {gap:.3g} wavelengths apart, and its `min_spacing` is "
            f"{min_spacing:g}. List other ports, or drop `min_spacing`."
        )
    return indices


def _centred_ports(array: Array, count: int, spacing: float, is_row: bool) -> np.ndarray:
    """Return the `count` ports nearest to a centred uniform array that are `spacing` apart."""
    coordinates = array.coordinates
    targets = _uniform_positions(coordinates, count, spacing, is_row)
    # A start on a port keeps the gaps equal where the exact centre lies between ports.
    first = distances(coordinates, targets[:1])[0].round(_TIE_DECIMALS).argmin()
    targets += coordinates[first] - targets[0]

    ports: list[int] = []
    for misses in distances(coordinates, targets).round(_TIE_DECIMALS):
        has_room = is_free(coordinates, coordinates[ports], spacing)
        if not has_room.any():
            raise ValueError(
                f"a centred array of {count} antennas {spacing:g} wavelengths apart does not fit "
                "on these ports. Lower `min_spacing`, widen the aperture, or list the `ports`."
            )
        ports.append(int(np.where(has_room, misses, np.inf).argmin()))
    if is_row and along_line(coordinates[ports]) is None:
        raise ValueError(
            f"no row of {count} antennas {spacing:g} wavelengths apart was found on these ports. "
            f"Widen the aperture, or set `ports` to {_CENTRED}."
        )
    return np.array(ports)


def _uniform_positions(
    coordinates: np.ndarray, count: int, spacing: float, is_row: bool
) -> np.ndarray:
    """Return `count` positions (count, d) in the middle of the ports' `coordinates` (N, d).

    They form a row along the longest side, which in a square is x. Unless `is_row`, they form a
    square grid if the second side has room for one.
    """
    extents = np.ptp(coordinates, axis=0)
    axes = np.argsort(-extents.round(_TIE_DECIMALS), kind="stable")
    num_rows = 1
    if len(axes) > 1 and not is_row:
        num_fitting_rows = 1 + int((extents[axes[1]] + SAME_POSITION) / spacing)
        num_rows = min(math.isqrt(count), num_fitting_rows)
    rows, columns = np.divmod(np.arange(count), math.ceil(count / num_rows))

    centre = coordinates.min(axis=0) + extents / 2
    positions = np.tile(centre, (count, 1))
    for axis, steps in zip(axes, (columns, rows), strict=False):
        positions[:, axis] += spacing * (steps - steps.max() / 2)
    return positions
