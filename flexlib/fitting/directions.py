"""Grids of directions: for the search of a path, and for diffuse scattering."""

import math

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.fitting.sector import Sector
from flexlib.fitting.tables import check_grid_size
from flexlib.support.checks import check_angle_range

_POINTS_PER_BEAM = 12
_DIRECTIONS_PER_WAVELENGTH = 16


class DirectionGrid:
    """`points` (G, 1) are even in the sine, and `num_beams` of them can be told apart."""

    def __init__(self, sector: Sector, aperture: float, num_ports: int) -> None:
        self.sector, self.num_ports = sector, num_ports
        low, high = sector.sines
        self.num_beams = max(aperture * (high - low), 2.0)
        num_points = math.ceil(_POINTS_PER_BEAM * self.num_beams)
        check_grid_size(num_points, num_ports)
        self.points = np.linspace(low, high, num_points, endpoint=not sector.wraps)[:, None]
        self.coarse_points = self.points[::3].copy()

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (..., G) are no lower than their neighbours."""
        before, after = (values[..., -1:], values[..., :1])[:: 1 if self.sector.wraps else -1]
        padded = np.concatenate([before, values, after], axis=-1)
        return (values >= padded[..., :-2]) & (values >= padded[..., 2:])

    def confine(self, parameters: np.ndarray) -> np.ndarray:
        """Bring in directions that lie just outside, in place."""
        parameters[..., 0] = self.sector.confine(parameters[..., 0])
        return parameters


def scattering_directions(
    visited: LinearArray, array: LinearArray, search_deg: tuple[float, float]
) -> np.ndarray:
    """Directions (G, 1) whose equal powers make isotropic scattering within `search_deg`.

    They are even in the angle: fine enough for a sharp path on the `visited` ports, and for the
    covariance to be exact across the whole `array`.
    """
    low, high = np.radians(check_angle_range("search_deg", search_deg))
    on_half_circle = max(_DIRECTIONS_PER_WAVELENGTH * visited.aperture, 4 * array.aperture + 32)
    count = math.ceil(on_half_circle * (high - low) / math.pi)
    return np.sin(low + (np.arange(count) + 0.5) * (high - low) / count)[:, None]
