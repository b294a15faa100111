"""The points in space and time at which a channel is read."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, distinct
from flexlib.support.checks import as_numbers

_FORMS = {
    "line": "a flat list of real numbers",
    "plane": "one row (x, y) of real numbers for each point",
    "space": "one row (x, y, z) of real numbers for each point",
}


def check_positions(array: Array, positions: ArrayLike | None) -> np.ndarray:
    """Return the coordinates (P, d) of `positions`, which have the form of `array.positions`.

    None stands for the ports, and a single position counts as a list of one.
    """
    if positions is None:
        return array.coordinates
    values = as_numbers("positions", positions)
    point_shape = array.positions.shape[1:]
    has_right_shape = point_shape in (values.shape, values.shape[1:])
    if not has_right_shape or values.size == 0 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"`positions` must be {_FORMS[array.geometry]}, in wavelengths, as the array's are; "
            f"got shape {values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError("`positions` holds NaN or infinity: give each point a finite position.")
    return values.astype(float).reshape(-1, array.dimensions)


def check_times(times: ArrayLike | None) -> np.ndarray:
    """Return `times` (T,) in symbols. None stands for time 0, and a number for a list of one."""
    values = as_numbers("times", 0 if times is None else times)
    if values.ndim > 1 or values.size == 0 or values.dtype.kind not in "iuf":
        raise ValueError(
            "`times` must be a flat list of real numbers, in symbols on the blocks' clock; got "
            f"shape {values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError("`times` holds NaN or infinity: give finite times, in symbols.")
    return values.astype(float).reshape(-1)


def ports_at(array: Array, coordinates: np.ndarray) -> np.ndarray:
    """Return the index (P,) of the port at each of the `coordinates` (P, d), or -1 if none is."""
    points, point_of = distinct(np.concatenate([array.coordinates, coordinates]))
    port_at_point = np.full(len(points), -1)
    port_at_point[point_of[: len(array)]] = np.arange(len(array))
    return port_at_point[point_of[len(array) :]]


def nearest_ports(array: Array, coordinates: np.ndarray) -> np.ndarray:
    """Return the index (P,) of the port that is nearest to each of the `coordinates` (P, d)."""
    from scipy.spatial import KDTree  # Slow to import, and few jobs need it.

    return np.asarray(KDTree(array.coordinates).query(coordinates)[1])


def isotropic_covariance_at(array: Array, coordinates: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """Return the covariance (P, n) of isotropic scattering, at `coordinates` with n `ports`."""
    points, point_of = distinct(np.concatenate([coordinates, array.coordinates[ports]]))
    all_points = type(array)(points.reshape(-1, *array.positions.shape[1:]))
    wanted, observed = np.split(point_of, [len(coordinates)])
    return all_points.isotropic_covariance(observed)[wanted]
