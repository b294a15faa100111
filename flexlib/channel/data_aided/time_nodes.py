"""Time within a block, for a channel that moves.

The symbols are detected in short *segments*, in each of which the channel is held still. Over the
block it is a polynomial, so its values at a few *nodes* say all that there is to say. They are
those of the Gaussian quadrature for the segments' times, which makes their errors independent.

References
----------
Golub and Welsch, "Calculation of Gauss quadrature rules", Math. Comp. 23(106), 1969.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander


@dataclass(frozen=True, eq=False)
class TimeNodes:
    """The K nodes and S segments of one block. Lags are times from the block's middle.

    Attributes
    ----------
    lags, weights : ndarray, shape (K,)
        Each node's lag, and its share of the symbols with a mean of 1.
    edges, segment_lags : ndarray, shapes (S − 1,) and (S,)
        The lags at which the later segments begin, and each segment's mean lag.
    expansion : ndarray, shape (S, K)
        The interpolator from the nodes to the segments.
    """

    lags: np.ndarray
    weights: np.ndarray
    edges: np.ndarray
    segment_lags: np.ndarray
    expansion: np.ndarray

    @classmethod
    def of(cls, symbol_lags: np.ndarray, num_nodes: int, num_segments: int) -> "TimeNodes":
        """Cut a block whose symbols have these lags into segments, and place its nodes.

        A block with too few times leaves its last segments empty, and repeats its nodes.
        """
        if num_segments == 1:
            return _HELD_STILL
        times = np.unique(symbol_lags)
        num_used = min(num_segments, len(times))
        edges = np.full(num_segments - 1, np.inf)
        edges[: num_used - 1] = [part[0] for part in np.array_split(times, num_used)[1:]]
        segments = np.searchsorted(edges, symbol_lags, side="right")
        counts = np.bincount(segments, minlength=num_segments)
        segment_lags = np.bincount(segments, symbol_lags, num_segments) / counts.clip(1)
        shares = counts / counts.sum()

        num_distinct = min(num_nodes, num_used)
        lags, lagrange = _gaussian_rule(segment_lags[:num_used], shares[:num_used], num_distinct)
        originals = np.arange(num_nodes) % num_distinct
        expansion = np.zeros((num_segments, num_nodes))
        expansion[:num_used] = (lagrange / np.bincount(originals))[:, originals]
        return cls(lags[originals], num_nodes * shares @ expansion, edges, segment_lags, expansion)

    def segments_of(self, lags: np.ndarray) -> np.ndarray:
        """Return the segment of the symbol at each of the `lags`."""
        return np.searchsorted(self.edges, lags, side="right")

    def within_segments(self, lags: np.ndarray) -> np.ndarray:
        """Count `lags` from the middles of their segments instead."""
        return lags - self.segment_lags[self.segments_of(lags)]

    def interpolator(self, lags: np.ndarray) -> np.ndarray:
        """Return the matrix (T, K) that takes values at the nodes to those at T `lags`."""
        degree = len(np.unique(self.lags)) - 1
        scale = np.abs(self.lags).max() + 1
        at_nodes = legvander(self.lags / scale, degree)
        return legvander(lags / scale, degree) @ np.linalg.pinv(at_nodes)


_HELD_STILL = TimeNodes(np.zeros(1), np.ones(1), np.zeros(0), np.zeros(1), np.ones((1, 1)))


def _gaussian_rule(
    points: np.ndarray, shares: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` nodes for `points` (S,) of these `shares`, and Lagrange's basis (S, count).

    The nodes are the eigenvalues of multiplying by t, on the polynomials of degrees below `count`.
    Each eigenvector is a polynomial that vanishes at the other nodes.
    """
    roots = np.sqrt(shares)[:, None]
    scaled = points / (np.abs(points).max() + 1)
    polynomials = np.linalg.qr(roots * legvander(scaled, count - 1)).Q
    nodes, vectors = np.linalg.eigh(polynomials.T @ (points[:, None] * polynomials))
    orthonormal = polynomials @ vectors / roots
    return nodes, orthonormal * (shares @ orthonormal)
