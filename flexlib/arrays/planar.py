"""Ports on a plane."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.linear import LinearArray
from flexlib.arrays.spatial import SpatialArray
from flexlib.support.checks import as_numbers, check_count, check_positive


class PlanarArray(Array):
    """Ports on a plane. Azimuth grows towards larger x, and elevation towards larger y.

    Parameters
    ----------
    positions : array_like, shape (N, 2)
        Distinct pairs (x, y) in wavelengths, in any order.

    Examples
    --------
    >>> PlanarArray.uniform(3, 2).positions[[1, 3]]
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    geometry = "plane"
    dimensions = 2

    @staticmethod
    def _check_shape(positions: np.ndarray) -> None:
        if positions.shape[1:] != (2,) or positions.size == 0 or positions.dtype.kind == "c":
            looks_transposed = positions.ndim == 2 and len(positions) == 2
            hint = " It looks transposed." if looks_transposed else ""
            raise ValueError(
                "positions must have one row (x, y) of real numbers for each port, in wavelengths; "
                f"got shape {positions.shape} and type {positions.dtype}.{hint}"
            )

    @classmethod
    def uniform(cls, columns: int, rows: int, spacing: float = 0.5) -> "PlanarArray":
        """Return a grid from (0, 0), numbered along each row: port = row · columns + column."""
        y, x = np.indices((check_count("rows", rows), check_count("columns", columns)))
        return cls(np.c_[x.ravel(), y.ravel()] * check_positive("spacing", spacing))

    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the steering vectors ``exp(+2j·π·(x·cos(el)·sin(az) + y·sin(el)))``.

        They are (..., N, K), or (N,) for one direction. Without elevations, those are 0.
        """
        elevations = as_numbers("elevations_deg", 0 if elevations_deg is None else elevations_deg)
        return self._steering(directions_of(as_numbers("angles_deg", angles_deg), elevations))

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Return ``sin(2π·distance)/(2π·distance)``, for waves from all around in space."""
        return np.sinc(2 * self.distances(ports))


def array_of(positions: ArrayLike) -> Array:
    """Return the array at `positions`: a plane for pairs, a volume for triples, or else a line."""
    shape = as_numbers("positions", positions).shape
    if len(shape) != 2:
        return LinearArray(positions)
    return SpatialArray(positions) if shape[1] == 3 else PlanarArray(positions)
