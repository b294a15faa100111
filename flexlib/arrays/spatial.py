"""Ports anywhere in space."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, angles_of, directions_of
from flexlib.support.checks import as_numbers, check_count, check_positive

# A normal's component below this is zero but for the errors of measured positions.
_ZERO_COMPONENT = 1e-3


class SpatialArray(Array):
    """Ports in three dimensions. Azimuth turns from +x towards +y, and elevation towards +z.

    Ports that lie in one plane cannot tell its two sides apart. Sources are then reported above it;
    or if it stands upright, on the side of +x, or else of +y.

    Parameters
    ----------
    positions : array_like, shape (N, 3)
        Distinct triples (x, y, z) in wavelengths, in any order.

    Examples
    --------
    >>> SpatialArray.circle(4, 0.5).positions.round(9)[:2] + 0
    array([[0.5, 0. , 0. ],
           [0. , 0.5, 0. ]])
    """

    geometry = "space"
    dimensions = 3

    @staticmethod
    def _check_shape(positions: np.ndarray) -> None:
        if positions.shape[1:] != (3,) or positions.size == 0 or positions.dtype.kind == "c":
            looks_transposed = positions.ndim == 2 and len(positions) == 3
            hint = " It looks transposed." if looks_transposed else ""
            raise ValueError(
                "positions must have one row (x, y, z) of real numbers for each port, in "
                f"wavelengths; got shape {positions.shape} and type {positions.dtype}.{hint}"
            )

    @classmethod
    def circle(cls, num_ports: int, radius: float) -> "SpatialArray":
        """Return a level circle about the origin, numbered anticlockwise from port 0 on +x."""
        count = check_count("num_ports", num_ports)
        azimuths = 2 * np.pi * np.arange(count) / count
        unit_circle = np.c_[np.cos(azimuths), np.sin(azimuths), np.zeros(count)]
        return cls(check_positive("radius", radius) * unit_circle)

    @property
    def normal(self) -> np.ndarray | None:
        """Return the unit normal of the ports' plane, or None if they do not span just a plane.

        It points to the side on which sources are reported.
        """
        if len(self.principal_axes) != 2:
            return None
        normal = np.cross(*self.principal_axes)
        x, y, z = normal
        deciding = next(part for part in (z, x, y) if abs(part) > _ZERO_COMPONENT)
        return normal * np.sign(deciding)

    def as_reported(self, pairs: np.ndarray) -> np.ndarray:
        """Mirror `pairs` (..., 2) of azimuth and elevation to the side of the `normal`."""
        normal = self.normal
        if normal is None:
            return pairs
        directions = directions_of(pairs[..., 0], pairs[..., 1], 3)
        height_if_below = np.minimum(directions @ normal, 0)
        directions -= 2 * height_if_below[..., None] * normal
        return np.moveaxis(np.array(angles_of(directions)), 0, -1)

    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """Return ``exp(+2j·π·(x·cos(el)·cos(az) + y·cos(el)·sin(az) + z·sin(el)))``.

        It is (..., N, K), or (N,) for one direction. Without elevations, those are 0.
        """
        elevations = as_numbers("elevations_deg", 0 if elevations_deg is None else elevations_deg)
        return self._steering(directions_of(as_numbers("angles_deg", angles_deg), elevations, 3))

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """Return ``sin(2π·distance)/(2π·distance)``, for waves from all around."""
        return np.sinc(2 * self.distances(ports))
