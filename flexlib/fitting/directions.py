"""The directions among which a new path is sought."""

import math

import numpy as np

from flexlib.fitting.sector import Sector
from flexlib.fitting.tables import check_grid_size

_POINTS_PER_BEAM = 12


class DirectionGrid:
    """`points` (G, 1) are even in the sine, and `num_beams` of them can be told apart."""

    def __init__(self, sector: Sector, aperture: float, num_ports: int) -> None:
        self.sector = sector
        low, high = sector.sines
        self.num_beams = max(aperture * (high - low), 2.0)
        num_points = math.ceil(_POINTS_PER_BEAM * self.num_beams)
        check_grid_size(num_points, num_ports)
        self.points = np.linspace(low, high, num_points, endpoint=not sector.wraps)[:, None]

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (..., G) are no lower than their neighbours."""
        before, after = (values[..., -1:], values[..., :1])[:: 1 if self.sector.wraps else -1]
        padded = np.concatenate([before, values, after], axis=-1)
        return (values >= padded[..., :-2]) & (values >= padded[..., 2:])

    def confine(self, parameters: np.ndarray) -> np.ndarray:
        """Bring in directions that lie just outside, in place."""
        parameters[..., 0] = self.sector.confine(parameters[..., 0])
        return parameters
