"""Ports on a line."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, directions_of
from flexlib.support.checks import as_numbers, check_count, check_positive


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

    geometry, dimensions = "line", 1

    @staticmethod
    def _check_shape(positions: np.ndarray) -> None:
        if positions.ndim != 1 or positions.size == 0 or positions.dtype.kind == "c":
            raise ValueError(
                "positions must be a flat list of real numbers, in wavelengths along the line; "
                f"got shape {positions.shape} and type {positions.dtype}. Pairs make a PlanarArray."
            )

    @classmethod
    def uniform(cls, num_ports: int, spacing: float = 0.5) -> "LinearArray":
        """`num_ports` ports, `spacing` wavelengths apart, the first at 0."""
        count = check_count("num_ports", num_ports)
        return cls(np.arange(count) * check_positive("spacing", spacing))

    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """``exp(+2j·π·x·sin θ)``: (..., N, K) for angles (..., K) from broadside, (N,) for one.

        With elevations, the line is the x axis of a plane.
        """
        elevations = (
            None if elevations_deg is None else as_numbers("elevations_deg", elevations_deg)
        )
        return self._steering(
            directions_of(as_numbers("angles_deg", angles_deg), elevations)[..., :1]
        )

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """``J0(2π·distance)``, of waves from all around in one plane."""
        from scipy.special import j0  # Slow to import, and few jobs need it.

        return j0(2 * np.pi * self.distances(ports))
