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
    dimensions : int
        How many numbers a point is free in.
    tangent
        If that is fewer than its cosines: the projectors (..., d, d) on the steps that it can take.
    delays : ndarray, shape (D,), or None
        With them, the points are each coarse direction at each delay, which is their last column.
    """

    points: np.ndarray
    coarse_points: np.ndarray
    neighbours: np.ndarray
    num_ports: int
    num_beams: float
    volume: float
    confine: Callable[[np.ndarray], np.ndarray]
    dimensions: int
    tangent: Callable[[np.ndarray], np.ndarray] | None = None
    delays: np.ndarray | None = None

    def with_delays(self, delays: np.ndarray, num_nodes: int) -> "DirectionGrid":
        """For ports that are each seen at so many frequencies."""
        directions = self.coarse_points
        points = np.c_[directions.repeat(len(delays), axis=0), np.tile(delays, len(directions))]
        places = np.arange(len(points)).reshape(-1, len(delays))
        around = [np.roll(places, step, axis).ravel() for step in (-1, 1) for axis in (0, 1)]

        def confine(paths: np.ndarray) -> np.ndarray:
            within = paths[..., -1:].clip(delays[0], delays[-1])
            return np.concatenate([self.confine(paths[..., :-1]), within], axis=-1)

        sizes = (self.num_ports * num_nodes, self.num_beams * num_nodes)
        return DirectionGrid(
            points,
            directions,
            np.array(around),
            *sizes,
            self.volume,
            confine,
            self.dimensions + 1,
            self.tangent,
            delays,
        )

    def along_domain(self, rates: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """`rates` (..., n, P, d) by `directions` (..., P, d), for steps within the domain."""
        if self.tangent is None:
            return rates
        return np.matvec(self.tangent(directions)[..., None, :, :, :], rates)

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (..., G) are no lower than their neighbours."""
        return values >= values.take(self.neighbours, axis=-1).max(axis=-2)
