"""What lines, planes and volumes of ports share.

A direction is its cosines with the array's axes, so both have a last axis of d = 1, 2 or 3. In
space it is ``(cos el·cos az, cos el·sin az, sin el)``. A line is the second of those axes, and a
plane the last two.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.steering import steer
from flexlib.support.checks import as_numbers, check_name
from flexlib.support.coded_warnings import FlexlibWarning

# Positions closer than this, in wavelengths, are one position.
SAME_POSITION = 1e-9
# Ports span an axis if their variance along it is at least this: (0.001 wavelengths)².
_SPANNING_VARIANCE = 1e-6


class AliasingWarning(FlexlibWarning):
    """Several angles of the search range look the same to the array."""


class SortedAngles(NamedTuple):
    """Angles (B, K) in degrees by ascending azimuth, and the indices (B, K) that sorted them."""

    azimuths_deg: np.ndarray
    elevations_deg: np.ndarray | None
    order: np.ndarray


def directions_of(
    angles_deg: np.ndarray, elevations_deg: np.ndarray | None, dimensions: int = 2
) -> np.ndarray:
    """Return the direction cosines (..., d) of azimuths and elevations (...).

    Without elevations they are a line's, with d = 1. Otherwise d is `dimensions`: 2 for a plane, or
    3 for space.
    """
    azimuth = np.radians(angles_deg)
    if elevations_deg is None:
        return np.sin(azimuth)[..., None]
    elevation = np.radians(elevations_deg)
    cosines = [np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    if dimensions == 3:
        cosines.insert(0, np.cos(elevation) * np.cos(azimuth))
    return np.stack(np.broadcast_arrays(*cosines), axis=-1)


def wrapped(azimuths_deg: np.ndarray) -> np.ndarray:
    """Wrap azimuths into (−180°, 180°]."""
    return azimuths_deg - 360 * np.ceil((azimuths_deg - 180) / 360)


def angles_of(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the azimuths and elevations (...) of `directions` (..., d), in degrees.

    A line has no elevations. The directions of a line or a plane are taken to lie in front of it.
    """
    dimensions = directions.shape[-1]
    if dimensions == 1:
        return np.degrees(np.arcsin(directions[..., 0])), None
    if dimensions == 2:
        y, z = np.moveaxis(directions, -1, 0)
        x = np.sqrt(np.maximum(1 - (directions**2).sum(axis=-1), 0))
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z.clip(-1, 1)))
    x, y, z = np.moveaxis(directions, -1, 0)
    azimuths = wrapped(np.degrees(np.arctan2(y, x)))
    elevations = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return azimuths, elevations


def sorted_angles(directions: np.ndarray) -> SortedAngles:
    """Return the angles of `directions` (B, K, d), sorted by azimuth with NaN last."""
    azimuths, elevations = angles_of(directions)
    order = azimuths.argsort(axis=1)
    trials = np.arange(len(order))[:, None]
    if elevations is not None:
        elevations = elevations[trials, order]
    return SortedAngles(azimuths[trials, order], elevations, order)


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct ones among `points` (..., d), to within `SAME_POSITION`.

    Returns them in ascending order (V, d), and the index (...) of each point among them.
    """
    rows = points.reshape(-1, points.shape[-1])
    # A point's key has one digit for each axis: the rank of its coordinate there.
    keys = np.zeros(len(rows), dtype=int)
    for column in rows.T:
        order = np.argsort(column, kind="stable")
        is_new_value = np.diff(column[order], prepend=-np.inf) > SAME_POSITION
        keys *= len(rows) + 1
        keys[order] += np.cumsum(is_new_value)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], index.reshape(points.shape[:-1])


def check_ports(ports: ArrayLike, num_ports: int | None = None) -> tuple[int, ...]:
    """Return `ports` as a tuple of distinct indices, below `num_ports` if that is given."""
    indices = as_numbers("ports", ports)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(f"ports must be a list of whole numbers, like [0, 1, 4], not {ports!r}.")
    listed = indices.tolist()
    values, counts = np.unique(indices, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"port {values[counts.argmax()]} is repeated in {listed}: list each port once."
        )
    outside = [p for p in listed if p < 0 or (num_ports is not None and p >= num_ports)]
    if outside:
        last = "" if num_ports is None else f" to {num_ports - 1}"
        raise ValueError(f"port {outside[0]} is out of range: ports are numbered from 0{last}.")
    return tuple(listed)


def check_port_sets(ports: Any, num_ports: int) -> list[tuple[int, ...]]:
    """Return `ports`, which is one set of ports or a list of sets, as a list of checked sets."""
    is_list_of_sets = np.ndim(ports[0]) > 0
    port_sets = ports if is_list_of_sets else [ports]
    return [check_ports(port_set, num_ports) for port_set in port_sets]


class Array(ABC):
    """Ports at distinct positions, in wavelengths. Row n of any data belongs to position n."""

    geometry: ClassVar[str]
    dimensions: ClassVar[int]

    def __init__(self, positions: ArrayLike) -> None:
        values = as_numbers("positions", positions)
        self._check_shape(values)
        if not np.isfinite(values).all():
            raise ValueError("positions holds NaN or infinity: give each port a finite position.")
        self._positions = values.astype(float, order="C")
        self._positions.flags.writeable = False
        unique, index = distinct(self.coordinates)
        if len(unique) < len(values):
            most_frequent = unique[np.bincount(index).argmax()]
            repeated = ", ".join(f"{x:g}" for x in most_frequent)
            raise ValueError(f"position {repeated} is repeated: give each port its own.")

    @staticmethod
    @abstractmethod
    def _check_shape(positions: np.ndarray) -> None:
        """Refuse `positions` whose shape or type does not fit this kind of array."""

    @abstractmethod
    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Return the covariance of isotropic scattering between all ports and `ports`.

        It is (N, len(ports)), or by default (N, N).
        """

    @abstractmethod
    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the steering vectors: (..., N, K) for angles (..., K), and (N,) for one."""

    @property
    def positions(self) -> np.ndarray:
        """Return the positions in wavelengths, read-only.

        They are (N,) on a line, (N, 2) on a plane and (N, 3) in space.
        """
        return self._positions

    @property
    def coordinates(self) -> np.ndarray:
        """Return the positions as (N, d), also on a line."""
        return self._positions.reshape(-1, self.dimensions)

    @property
    def num_ports(self) -> int:
        return len(self._positions)

    @property
    def extents(self) -> np.ndarray:
        """Return the array's length (d,) along each axis, in wavelengths."""
        return np.ptp(self.coordinates, axis=0)

    @property
    def aperture(self) -> float:
        """Return the largest of the `extents`."""
        return float(self.extents.max())

    @property
    def diagonal(self) -> float:
        """Return the diagonal of the box around the ports. No two ports are further apart."""
        return float(np.linalg.norm(self.extents))

    @cached_property
    def principal_axes(self) -> np.ndarray:
        """Return orthonormal rows that span the ports, to a thousandth of a wavelength."""
        centred = self.coordinates - self.coordinates.mean(axis=0)
        sums_of_squares, axes = np.linalg.eigh(centred.T @ centred)
        return axes.T[sums_of_squares >= _SPANNING_VARIANCE * len(self)]

    @property
    def is_flat(self) -> bool:
        """Tell whether the ports of a plane or of space lie on one line."""
        return self.dimensions > 1 and len(self.principal_axes) < 2

    def __len__(self) -> int:
        return len(self._positions)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._positions.tobytes() == other._positions.tobytes()

    def __hash__(self) -> int:
        return hash(self._positions.tobytes())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._positions.tolist()})"

    def select(self, ports: ArrayLike) -> Self:
        """Return the array of `ports`, numbered from 0, in the order given."""
        indices = list(check_ports(ports, self.num_ports))
        return type(self)(self._positions[indices])

    def distances(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Return the distances (N, len(ports)) from all ports to `ports`, in wavelengths."""
        others = self.coordinates if ports is None else self.coordinates[np.asarray(ports)]
        squares_by_axis = (
            (self.coordinates[:, axis, None] - others[:, axis]) ** 2
            for axis in range(self.dimensions)
        )
        return np.sqrt(sum(squares_by_axis))

    def coarray(self, kind: str = "difference") -> np.ndarray:
        """Return the distinct differences of positions, ascending; or for "sum", their sums."""
        check_name("co-array", kind, ["difference", "sum"])
        other = self.coordinates if kind == "sum" else -self.coordinates
        lags, _ = distinct(self.coordinates[:, None] + other)
        return lags.reshape(-1, *self._positions.shape[1:])

    def degrees_of_freedom(self, kind: str = "difference") -> int:
        """Return the most sources that fourth-order MUSIC resolves: the co-array's size less 1."""
        return len(self.coarray(kind)) - 1

    def _steering(self, directions: np.ndarray) -> np.ndarray:
        """Return the steering vectors (..., N, K) of `directions` (..., K, d), or (N,) of one."""
        if directions.ndim == 1:
            return steer(self.coordinates, directions[None])[:, 0]
        return steer(self.coordinates, directions)


def check_array(array: object) -> None:
    """Refuse anything that is not one of flexlib's arrays."""
    if not isinstance(array, Array):
        raise ValueError(
            f"array must be a LinearArray, a PlanarArray or a SpatialArray, not "
            f"{type(array).__name__}. Wrap positions in flexlib.LinearArray(positions)."
        )
