"""Geometry of linear arrays: steering vectors, co-arrays and aliasing."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.checks import as_numbers, check_count, check_name, check_positive

# Positions closer than this, in wavelengths, are one position.
SAME_POSITION = 1e-9


class AliasingWarning(UserWarning):
    """Several angles of the search range look the same to the array."""


def steer(positions: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Steering matrices (..., len(positions), K) for the sines (..., K) of the angles."""
    return np.exp(2j * np.pi * positions[:, None] * sines[..., None, :])


def path_jacobian(positions: np.ndarray, sines: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Derivatives (..., N, 3K) of a sum of paths, by the sines and the gains' two parts."""
    vectors = steer(positions, sines)
    slopes = 2j * np.pi * positions[:, None] * vectors * gains[..., None, :]
    return np.concatenate([slopes, vectors, 1j * vectors], axis=-1)


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending distinct positions among `values`, and the index of each value in them."""
    flat = values.ravel()
    order = np.argsort(flat, kind="stable")
    starts = np.diff(flat[order], prepend=-np.inf) > SAME_POSITION
    index = np.empty(flat.size, dtype=int)
    index[order] = np.cumsum(starts) - 1
    return flat[order][starts], index.reshape(values.shape)


def lattice_pitch(positions: np.ndarray, finest: float, tolerance: float = 1e-7) -> float | None:
    """The coarsest pitch of at least `finest` that all positions keep, to `tolerance` pitches."""
    offsets = np.sort(positions) - positions.min()
    if len(offsets) < 2:
        return None
    gaps = np.diff(offsets)
    for divisor in range(1, min(int(gaps.min() / finest + 0.01), 10_000) + 1):
        steps = np.cumsum(np.rint(gaps * divisor / gaps.min()))
        pitch = offsets[-1] / steps[-1]
        if np.abs(offsets[1:] / pitch - steps).max() <= tolerance:
            return float(pitch)
    return None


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


class LinearArray:
    """Ports on a line.

    Parameters
    ----------
    positions : array_like, shape (N,)
        Distinct positions in wavelengths, in any order. Row n of any data belongs to position n.

    Examples
    --------
    >>> mra = LinearArray.uniform(40).select([0, 1, 4, 6])
    >>> mra.positions
    array([0. , 0.5, 2. , 3. ])
    >>> mra.degrees_of_freedom()
    12
    """

    def __init__(self, positions: ArrayLike) -> None:
        values = as_numbers("positions", positions)
        if values.ndim != 1 or values.size == 0 or values.dtype.kind == "c":
            raise ValueError(
                "positions must be a flat list of real numbers, in wavelengths along the line; "
                f"got shape {values.shape} and type {values.dtype}."
            )
        if not np.isfinite(values).all():
            raise ValueError("positions holds NaN or infinity: give each port a finite position.")
        self._positions = values.astype(float)
        self._positions.flags.writeable = False
        unique, index = distinct(self._positions)
        if len(unique) < len(values):
            repeated = unique[np.bincount(index).argmax()]
            raise ValueError(f"position {repeated:g} is repeated: give each port its own.")

    @classmethod
    def uniform(cls, num_ports: int, spacing: float = 0.5) -> "LinearArray":
        """`num_ports` ports, `spacing` wavelengths apart, the first at 0."""
        count = check_count("num_ports", num_ports)
        return cls(np.arange(count) * check_positive("spacing", spacing))

    @property
    def positions(self) -> np.ndarray:
        """Read-only positions in wavelengths, shape (N,)."""
        return self._positions

    @property
    def coordinates(self) -> np.ndarray:
        """The positions with a column for each dimension: (N, 1)."""
        return self._positions[:, None]

    @property
    def num_ports(self) -> int:
        return len(self._positions)

    @property
    def aperture(self) -> float:
        """The distance between the outer ports, in wavelengths."""
        return float(np.ptp(self._positions))

    def __len__(self) -> int:
        return self.num_ports

    def __repr__(self) -> str:
        return f"LinearArray({self._positions.tolist()})"

    def select(self, ports: ArrayLike) -> "LinearArray":
        """The array of `ports`, numbered from 0, in the order given."""
        return LinearArray(self._positions[list(check_ports(ports, self.num_ports))])

    def steering(self, angles_deg: ArrayLike) -> np.ndarray:
        """``exp(+2j·π·x·sin θ)``: (..., N, K) for angles (..., K) from broadside, (N,) for one."""
        sines = np.sin(np.radians(as_numbers("angles_deg", angles_deg)))
        if sines.ndim == 0:
            return steer(self._positions, sines[None])[:, 0]
        return steer(self._positions, sines)

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """``J0(2π·distance)`` between all ports and `ports`: (N, len(ports)), or (N, N)."""
        from scipy.special import j0  # Slow to import, and few jobs need it.

        others = self._positions if ports is None else self._positions[np.asarray(ports)]
        return j0(2 * np.pi * (self._positions[:, None] - others))

    def coarray(self, kind: str = "difference") -> np.ndarray:
        """The distinct differences of positions, or with ``kind="sum"`` their sums, ascending."""
        check_name("co-array", kind, ["difference", "sum"])
        other = self._positions if kind == "sum" else -self._positions
        return distinct(self._positions[:, None] + other)[0]

    def degrees_of_freedom(self, kind: str = "difference") -> int:
        """The most sources that fourth-order MUSIC resolves on that co-array: its size less 1."""
        return len(self.coarray(kind)) - 1


def check_array(array: object) -> None:
    if not isinstance(array, LinearArray):
        raise ValueError(
            f"array must be a LinearArray, not {type(array).__name__}. Wrap positions in "
            "flexlib.LinearArray(positions)."
        )
