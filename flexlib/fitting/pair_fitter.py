"""The path fitter for pairs of ports, where a path has an arrival and a departure.

Such a path is a plane wave over the joined coordinates, receive and then transmit, so `PathFitter`
fits it as it is. Two things differ: how the grid is searched, and that paths may share a direction
at one end. They do so if their cosines there are equal. Shapes are as in `paths`.
"""

from typing import Any

import numpy as np

from flexlib.arrays.domains import DirectionGrid
from flexlib.arrays.geometry import distinct
from flexlib.arrays.response import Response
from flexlib.arrays.steering import project, quick_phasor
from flexlib.fitting.paths import PathFitter, Signatures, Solution
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.support.batching import slices

# The number of grid peaks that are ranked by what they add to the span of the fitted paths.
_SHORTLIST_SIZE = 48
# The grid is searched in pieces of about this many points.
_POINTS_PER_PIECE = 2**18


def leaders(paths: np.ndarray, split: int) -> np.ndarray:
    """Map each direction cosine of `paths` (S, P, D) to the first path with the same direction.

    The result (S, P·D) holds indices into the flattened cosines. A path's first `split` cosines
    are its arrival, and the rest are its departure.
    """
    num_signatures, num_paths, size = paths.shape
    first_paths = np.empty(paths.shape, dtype=int)
    for end in (slice(split), slice(split, None)):
        is_same = (paths[:, :, None, end] == paths[:, None, :, end]).all(axis=3)
        first_paths[..., end] = is_same.argmax(axis=2)[..., None] if num_paths else 0
    return (first_paths * size + np.arange(size)).reshape(num_signatures, num_paths * size)


class PairFitter(PathFitter):
    """Fits paths on a `grid` that has two ends. Paths that share a direction go on sharing it."""

    def __init__(
        self, response: Response, grid: DirectionGrid, tolerance: Tolerance = SETTINGS.exact_fit
    ) -> None:
        super().__init__(response, grid, tolerance)
        assert grid.ends is not None
        self.beam_width = 1
        self.arrivals, self.departures = (end.coarse_points for end in grid.ends)
        self.split = self.arrivals.shape[1]
        receive, self._rows = distinct(response.coordinates[:, : self.split])
        transmit, self._columns = distinct(response.coordinates[:, self.split :])
        # Single precision is enough to find a peak, and twice as fast.
        self._receive_table = quick_phasor(project(self.arrivals, receive)).astype(np.complex64)
        self._transmit_table = quick_phasor(project(transmit, self.departures)).astype(np.complex64)

    def peaks(self, vector: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` paths (count, D) whose responses a have the largest ``|Σ vector·a|``.

        No two share an arrival. With the `vector` (n,) as a matrix Z over the two ends'
        visited ports, and their steering tables R and T, the sums on all the grid are ``Rᵀ·Z·T``.
        """
        shape = (self._receive_table.shape[1], len(self._transmit_table))
        by_pair = np.zeros(shape, dtype=np.complex64)
        np.add.at(by_pair, (self._rows, self._columns), vector.astype(np.complex64))
        by_departure = by_pair @ self._transmit_table
        best_departures = np.empty(len(self.arrivals), dtype=int)
        peak_magnitudes = np.empty(len(self.arrivals))
        for part in slices(len(self.arrivals), _POINTS_PER_PIECE // len(self.departures)):
            sums = np.abs(self._receive_table[part] @ by_departure)
            best_departures[part] = sums.argmax(axis=1)
            peak_magnitudes[part] = sums[np.arange(len(sums)), best_departures[part]]
        best = np.argsort(-peak_magnitudes)[:count]
        return np.hstack([self.arrivals[best], self.departures[best_departures[best]]])

    def shortlist(self, signatures: Signatures, paths: np.ndarray) -> np.ndarray:
        """Return the grid's paths (S, G, D) that correlate best with the residual of `paths`."""
        vectors = self.solve(signatures, paths).residual.conj() * np.sqrt(signatures.precision)
        return np.stack([self.peaks(vector, _SHORTLIST_SIZE) for vector in vectors])

    def savings(
        self, signatures: Signatures, paths: np.ndarray, candidates: np.ndarray
    ) -> np.ndarray:
        """Return how much each of the `candidates` (S, G, D) lowers the cost (S, G) of `paths`."""
        responses = self.plane_waves(candidates)
        return self._savings(signatures, paths, None, lambda vectors: vectors @ responses)

    def _search(
        self, signatures: Signatures, paths: np.ndarray, wavefronts: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best further path (S, 1, D) of a shortlist, and its saving (S, 1)."""
        shortlist = self.shortlist(signatures, paths)
        savings = self.savings(signatures, paths, shortlist)
        rows = np.arange(len(paths))[:, None]
        best = (rows, savings.argmax(axis=1)[:, None])
        return shortlist[best], savings[best]

    def free_equations(
        self, fit: Solution, paths: np.ndarray, rates: np.ndarray, rows: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `normal_equations`, summing a shared direction's terms on its first path."""
        information, score = self.normal_equations(fit, rates, rows)
        ties = np.eye(score.shape[1])[leaders(paths, self.split)]
        return ties.mT @ information @ ties, np.vecmat(score, ties)

    def _moved(self, response: Response, paths: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move the `paths`, each shared direction by the `step` of its first path."""
        flat_step = step.reshape(len(step), -1)
        shared_step = np.take_along_axis(flat_step, leaders(paths, self.split), axis=1)
        return super()._moved(response, paths, shared_step.reshape(step.shape))
