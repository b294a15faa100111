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
    return SymbolSums(y @ hermitian(soft), gram, abs2(y).sum(axis=(1, 2)), np.full(count, length))


def _enumerate(
    y: np.ndarray, channel: np.ndarray, noise: np.ndarray, vectors: np.ndarray
) -> SymbolSums:
    """The exact posterior over all symbol `vectors` (Q, U)."""
    count, size, length = y.shape
    parts = np.concatenate([y.real, y.imag, np.ones((count, 1, length))], axis=1)
    means = vectors @ channel.swapaxes(1, 2)
    slopes = np.concatenate([2 * means.real, 2 * means.imag, -abs2(means).sum(2, keepdims=True)], 2)
    weights = likelihoods((slopes / noise) @ parts, axis=1)
    flat = parts[:, :-1].reshape(count, -1)
    energy = np.vecdot(flat, flat)
    parts *= 1 / (np.ones((1, len(vectors))) @ weights)
    sums = parts @ weights.swapaxes(1, 2)
    cross = (sums[:, :size] + 1j * sums[:, size:-1]) @ vectors.conj()
    gram = (vectors.T * sums[:, -1:]) @ vectors.conj()
    return SymbolSums(cross, gram, energy, np.full(count, length))
