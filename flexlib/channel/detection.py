"""Soft detection of unknown symbols: the E step of data-aided estimation."""

import itertools

import numpy as np

from flexlib.channel.posterior import SymbolSums, likelihoods, symbol_precision
from flexlib.channel.tree_search import num_survivors, search_tree
from flexlib.support.batching import abs2, hermitian, slices

# With more symbol vectors than this, a tree search is cheaper than summing over them all.
MAX_ENUMERATED = 256
_VALUES_PER_PIECE = 2**18
# The mean squared error of linear detection above which symbols are best taken as Gaussian, for
# alphabets of up to four points and for larger ones. These are the measured crossovers.
_BLURRED_SPARSE, _BLURRED_DENSE = 0.65, 0.4


class Detector:
    def __init__(self, points: np.ndarray | None, num_users: int) -> None:
        """`points` is the alphabet, or None for Gaussian symbols."""
        self.points, self.vectors = points, None
        # The hypotheses that are weighed at a time for each snapshot.
        self.depth = num_users
        if points is not None and len(points) ** num_users <= MAX_ENUMERATED:
            self.vectors = np.array(list(itertools.product(points, repeat=num_users)))
            self.depth = len(self.vectors)
        elif points is not None:
            self.depth = num_survivors(points) * len(points)

    def sums(
        self, data: np.ndarray, trials: np.ndarray, channel: np.ndarray, noise: np.ndarray
    ) -> SymbolSums:
        """For `trials` of `data` (all, M, T), given their `channel` (B, M, U) and `noise` (B,)."""
        count, size, num_users = channel.shape
        total = SymbolSums(
            np.zeros(channel.shape, dtype=complex),
            np.zeros((count, num_users, num_users), dtype=complex),
            np.zeros((count, num_users)),
            np.zeros(count),
            np.zeros(count),
        )
        blurred = self._is_blurred(channel, noise)
        for group, gaussian in [(np.flatnonzero(blurred), True), (np.flatnonzero(~blurred), False)]:
            depth = max(num_users if gaussian else self.depth, 16 * size)
            span = min(data.shape[2], max(_VALUES_PER_PIECE // depth, 200))
            for part in slices(len(group), _VALUES_PER_PIECE // (depth * span)):
                rows = group[part]
                for piece, times in enumerate(slices(data.shape[2], span)):
                    given = (data[trials[rows], :, times], channel[rows], noise[rows, None, None])
                    if gaussian or self.points is None:
                        sums = _gaussian(*given)
                    elif self.vectors is None:
                        sums = search_tree(*given, self.points, piece)
                    else:
                        sums = _enumerate(*given, self.vectors)
                    for name, value in vars(sums).items():
                        getattr(total, name)[rows] += value
        return total

    def _is_blurred(self, channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where noise hides the alphabet, the tree's sampling adds more error than it removes."""
        if self.points is None or self.vectors is not None:
            return np.full(len(noise), self.points is None)
        errors = np.linalg.inv(symbol_precision(channel, noise[:, None, None]))
        limit = _BLURRED_SPARSE if len(self.points) <= 4 else _BLURRED_DENSE
        return np.einsum("buu->b", errors).real > limit * channel.shape[2]


def _gaussian(y: np.ndarray, channel: np.ndarray, noise: np.ndarray) -> SymbolSums:
    count, _, length = y.shape
    errors = np.linalg.inv(symbol_precision(channel, noise))
    soft = errors @ hermitian(channel) / noise @ y
    gram = soft @ hermitian(soft) + length * errors
    return SymbolSums(
        y @ hermitian(soft),
        gram,
        abs2(soft).sum(axis=2),
        abs2(y).sum(axis=(1, 2)),
        np.full(count, length),
    )


def _enumerate(
    y: np.ndarray, channel: np.ndarray, noise: np.ndarray, vectors: np.ndarray
) -> SymbolSums:
    """The exact posterior over all symbol `vectors` (Q, U)."""
    count, _, length = y.shape
    num_users, adjoint = vectors.shape[1], hermitian(channel) / noise
    matched = adjoint @ y
    parts = np.concatenate([matched.real, matched.imag, np.ones((count, 1, length))], axis=1)
    table = np.hstack([vectors.real, vectors.imag, np.ones((len(vectors), 1))])
    slopes = np.repeat(2 * table[None], count, axis=0)
    slopes[..., -1] = -abs2(channel @ vectors.T).sum(axis=1) / noise[:, 0]
    weights = likelihoods(slopes @ parts, axis=1)
    moments = table.T @ weights
    share = 1 / moments[:, -1:]
    soft = np.empty(matched.shape, dtype=complex)
    soft.real, soft.imag = moments[:, :num_users] * share, moments[:, num_users:-1] * share
    gram = (vectors.T * (weights @ share.mT).mT) @ vectors.conj()
    flat = y.reshape(count, -1)
    cross, energy = y @ hermitian(soft), np.vecdot(flat, flat).real
    return SymbolSums(cross, gram, np.vecdot(soft, soft).real, energy, np.full(count, length))
