"""Ports on a line."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, directions_of
from flexlib.support.checks import as_numbers, check_count, check_positive

# Limits the search for a lattice, which tries whole fractions of the smallest gap.
_MAX_DIVISOR = 10_000


def lattice_pitch(positions: np.ndarray, finest: float, tolerance: float = 1e-7) -> float | None:
    """Return the pitch of the coarsest lattice that holds all `positions` (N,), or None.

    The pitch is at least `finest`, and a position may be off the lattice by `tolerance` pitches.
    """
    offsets = np.sort(positions) - positions.min()
    if len(offsets) < 2:
        return None
    gaps = np.diff(offsets)
    # The margin keeps a pitch that is `finest` but for rounding or measuring errors.
    max_divisor = min(int(gaps.min() / finest + 0.01), _MAX_DIVISOR)
    for divisor in range(1, max_divisor + 1):
        lattice_indices = np.cumsum(np.rint(gaps * divisor / gaps.min()))
        pitch = offsets[-1] / lattice_indices[-1]
        if np.abs(offsets[1:] / pitch - lattice_indices).max() <= tolerance:
            return float(pitch)
    return None


class LinearArray(Array):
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

    geometry = "line"
    dimensions = 1

    @staticmethod
    def _check_shape(positions: np.ndarray) -> None:
        if positions.ndim != 1 or positions.size == 0 or positions.dtype.kind == "c":
            raise ValueError(
                "positions must be a flat list of real numbers, in wavelengths along the line; "
                f"got shape {positions.shape} and type {positions.dtype}. Pairs make a PlanarArray."
            )

    @classmethod
    def uniform(cls, num_ports: int, spacing: float = 0.5) -> "LinearArray":
        """Return `num_ports` ports, `spacing` wavelengths apart, the first at 0."""
        count = check_count("num_ports", num_ports)
        return cls(np.arange(count) * check_positive("spacing", spacing))

    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the steering vectors ``exp(+2j·π·x·sin θ)``, for angles θ from broadside.

        They are (..., N, K) for angles (..., K), and (N,) for one. With elevations, the line is the
        x axis of a plane.
        """
        if elevations_deg is not None:
            elevations_deg = as_numbers("elevations_deg", elevations_deg)
        directions = directions_of(as_numbers("angles_deg", angles_deg), elevations_deg)
        return self._steering(directions[..., :1])

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Return ``J0(2π·distance)``, the covariance of waves from all around in one plane."""
        from scipy.special import j0  # Slow to import, and few jobs need it.

        return j0(2 * np.pi * self.distances(ports))
