"""Ports anywhere in space."""

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, angles_of, directions_of
from flexlib.support.checks import as_numbers, check_count, check_positive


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

    geometry, dimensions = "space", 3

    @staticmethod
    def _check_shape(positions: np.ndarray) -> None:
        if positions.shape[1:] != (3,) or positions.size == 0 or positions.dtype.kind == "c":
            hint = " It looks transposed." if positions.ndim == 2 and len(positions) == 3 else ""
            raise ValueError(
                "positions must have one row (x, y, z) of real numbers for each port, in "
                f"wavelengths; got shape {positions.shape} and type {positions.dtype}.{hint}"
            )

    @classmethod
    def circle(cls, num_ports: int, radius: float) -> "SpatialArray":
        """A level circle about the origin, with port 0 on +x and the others anticlockwise."""
        count = check_count("num_ports", num_ports)
        turns = 2 * np.pi * np.arange(count) / count
        return cls(
            check_positive("radius", radius) * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
        )

    @property
    def normal(self) -> np.ndarray | None:
        """If the ports lie in one plane: the unit vector to the side that is reported."""
        if len(self.principal_axes) != 2:
            return None
        normal = np.cross(*self.principal_axes)
        return normal * next(np.sign(normal[k]) for k in (2, 0, 1) if abs(normal[k]) > 1e-3)

    def as_reported(self, pairs: np.ndarray) -> np.ndarray:
        """Pairs (..., 2) of azimuth and elevation, mirrored to that side."""
        if (normal := self.normal) is None:
            return pairs
        directions = directions_of(pairs[..., 0], pairs[..., 1], 3)
        directions -= 2 * np.minimum(directions @ normal, 0)[..., None] * normal
        return np.moveaxis(np.array(angles_of(directions)), 0, -1)

    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None
    ) -> np.ndarray:
        """``exp(+2j·π·(x·cos(el)·cos(az) + y·cos(el)·sin(az) + z·sin(el)))``.

        It is (..., N, K), or (N,) for one direction. Without elevations they are 0.
        """
        elevations = as_numbers("elevations_deg", 0 if elevations_deg is None else elevations_deg)
        return self._steering(directions_of(as_numbers("angles_deg", angles_deg), elevations, 3))

    def isotropic_covariance(self, ports: ArrayLike | None = None) -> np.ndarray:
        """``sin(2π·distance)/(2π·distance)``, of waves from all around."""
        return np.sinc(2 * self.distances(ports))
