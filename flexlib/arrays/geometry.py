"""What lines, planes and volumes of ports share.

A direction is its cosines with the array's axes, so both have a last axis of d = 1, 2 or 3. In
space it is ``(cos el·cos az, cos el·sin az, sin el)``. A line is the second of those axes, and a
plane the last two.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.steering import steer
from flexlib.support.checks import as_numbers, check_name
from flexlib.support.coded_warnings import FlexlibWarning

# Positions closer than this, in wavelengths, are one position.
SAME_POSITION = 1e-9


class AliasingWarning(FlexlibWarning):
    """Several angles of the search range look the same to the array."""


def directions_of(
    angles_deg: np.ndarray, elevations_deg: np.ndarray | None, dimensions: int = 2
) -> np.ndarray:
    """Without elevations, those of a line; else those of a plane, or of space."""
    turn = np.radians(angles_deg)
    if elevations_deg is None:
        return np.sin(turn)[..., None]
    tilt = np.radians(elevations_deg)
    cosines = [np.cos(tilt) * np.sin(turn), np.sin(tilt)]
    if dimensions == 3:
        cosines.insert(0, np.cos(tilt) * np.cos(turn))
    return np.stack(np.broadcast_arrays(*cosines), axis=-1)


def wrapped(azimuths_deg: np.ndarray) -> np.ndarray:
    """In (−180°, 180°]."""
    return azimuths_deg - 360 * np.ceil((azimuths_deg - 180) / 360)


def angles_of(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Degrees of azimuth and elevation; for a line or a plane, in front of it."""
    if directions.shape[-1] == 3:
        x, y, z = np.moveaxis(directions, -1, 0)
        return wrapped(np.degrees(np.arctan2(y, x))), np.degrees(np.arctan2(z, np.hypot(x, y)))
    if directions.shape[-1] == 1:
        return np.degrees(np.arcsin(directions[..., 0])), None
    depth = np.sqrt(np.maximum(1 - (directions**2).sum(axis=-1), 0))
    across, up = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(across, depth)), np.degrees(np.arcsin(up.clip(-1, 1)))


def in_order(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The `angles_of` directions (B, K, d) by ascending azimuth, NaN last; and that order."""
    angles, elevations = angles_of(directions)
    order = angles.argsort(axis=1)
    at = (np.arange(len(order))[:, None], order)
    return angles[at], None if elevations is None else elevations[at], order


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones (V, d) among `points` (..., d), ascending, and each point's index there."""
    rows = points.reshape(-1, points.shape[-1])
    keys = np.zeros(len(rows), dtype=int)
    for column in rows.T:
        order = np.argsort(column, kind="stable")
        keys *= len(rows) + 1
        keys[order] += np.cumsum(np.diff(column[order], prepend=-np.inf) > SAME_POSITION)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], index.reshape(points.shape[:-1])


def check_ports(ports: ArrayLike, num_ports: int | None = None) -> tuple[int, ...]:
    """`ports` as a tuple of distinct indices, below `num_ports` if that is given."""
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
            repeated = ", ".join(f"{x:g}" for x in unique[np.bincount(index).argmax()])
            raise ValueError(f"position {repeated} is repeated: give each port its own.")

    @staticmethod
    @abstractmethod
    def _check_shape(positions: np.ndarray) -> None: ...

    @abstractmethod
    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Between all ports and `ports`: (N, len(ports)), or (N, N)."""

    @abstractmethod
    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """(..., N, K) for angles (..., K), and (N,) for one."""

    @property
    def positions(self) -> np.ndarray:
        """Read-only, in wavelengths: (N,) on a line, (N, 2) on a plane and (N, 3) in space."""
        return self._positions

    @property
    def coordinates(self) -> np.ndarray:
        """The positions with a column for each dimension."""
        return self._positions.reshape(-1, self.dimensions)

    @property
    def num_ports(self) -> int:
        return len(self._positions)

    @property
    def extents(self) -> np.ndarray:
        """Along each axis, in wavelengths."""
        return np.ptp(self.coordinates, axis=0)

    @property
    def aperture(self) -> float:
        """The largest of the `extents`."""
        return float(self.extents.max())

    @property
    def diagonal(self) -> float:
        """Of the box around the ports: no two are further apart."""
        return float(np.linalg.norm(self.extents))

    @cached_property
    def principal_axes(self) -> np.ndarray:
        """Rows that span the ports, to a thousandth of a wavelength."""
        centred = self.coordinates - self.coordinates.mean(axis=0)
        spreads, axes = np.linalg.eigh(centred.T @ centred)
        return axes.T[spreads >= 1e-6 * len(self)]

    @property
    def is_flat(self) -> bool:
        """Whether the ports of a plane or of space lie on one line."""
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
        """The array of `ports`, numbered from 0, in the order given."""
        return type(self)(self._positions[list(check_ports(ports, self.num_ports))])

    def distances(self, ports: ArrayLike | None = None) -> np.ndarray:
        """From all ports to `ports`, in wavelengths."""
        others = self.coordinates if ports is None else self.coordinates[np.asarray(ports)]
        pairs = zip(self.coordinates.T, others.T, strict=True)
        return np.sqrt(sum((own[:, None] - other) ** 2 for own, other in pairs))

    def coarray(self, kind: str = "difference") -> np.ndarray:
        """The distinct differences of positions, or with ``kind="sum"`` their sums, ascending."""
        check_name("co-array", kind, ["difference", "sum"])
        other = self.coordinates if kind == "sum" else -self.coordinates
        return distinct(self.coordinates[:, None] + other)[0].reshape(
            -1, *self._positions.shape[1:]
        )

    def degrees_of_freedom(self, kind: str = "difference") -> int:
        """The most sources that fourth-order MUSIC resolves on that co-array: its size less 1."""
        return len(self.coarray(kind)) - 1

    def _steering(self, directions: np.ndarray) -> np.ndarray:
        if directions.ndim == 1:
            return steer(self.coordinates, directions[None])[:, 0]
        return steer(self.coordinates, directions)


def check_array(array: object) -> None:
    if not isinstance(array, Array):
        raise ValueError(
            f"array must be a LinearArray, a PlanarArray or a SpatialArray, not "
            f"{type(array).__name__}. Wrap positions in flexlib.LinearArray(positions)."
        )
