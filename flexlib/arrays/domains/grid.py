"""A grid of directions, on which the search for a path starts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class DirectionGrid:
    """Directions that are even in their cosines, and fine enough for an array of `num_ports`.

    Attributes
    ----------
    points, coarse_points : ndarray, shape (G, d)
        The coarse ones are enough to see whether there is a path at all.
    neighbours : ndarray, shape (k, G)
        Each point's neighbours. At an edge, a point is its own.
    num_beams : float
        How many directions the array tells apart.
    volume : float
        Of the domain, in direction cosines.
    confine
        The domain's projection of directions (..., d) that lie just outside it.
    """

    points: np.ndarray
    coarse_points: np.ndarray
    neighbours: np.ndarray
    num_ports: int
    num_beams: float
    volume: float
    confine: Callable[[np.ndarray], np.ndarray]

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (..., G) are no lower than their neighbours."""
        return values >= values.take(self.neighbours, axis=-1).max(axis=-2)
