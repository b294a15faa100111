"""Soft detection of unknown symbols: the E step of data-aided estimation."""

import itertools

import numpy as np

from flexlib.channel.posterior import Snapshots, SymbolSums, likelihoods, symbol_precision
from flexlib.channel.tree_search import num_survivors, search_tree
from flexlib.support.batching import hermitian, slices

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
        self,
        data: np.ndarray,
        rows: np.ndarray,
        channel: np.ndarray,
        noise: np.ndarray,
        lags: np.ndarray,
        offsets: np.ndarray,
    ) -> SymbolSums:
        """For `rows` of `data` (all, M, T), given their `channel` (B, M, U) and `noise` (B,).

        `lags` (B, T) are as in `Snapshots`, and `offsets` (B, U) are in cycles a symbol.
        """
        size, num_users = channel.shape[1:]
        total: dict[str, np.ndarray] = {}
        blurred = self._is_blurred(channel, noise)
        for group, gaussian in [(np.flatnonzero(blurred), True), (np.flatnonzero(~blurred), False)]:
            depth = max(num_users if gaussian else self.depth, 16 * size)
            span = min(data.shape[2], max(_VALUES_PER_PIECE // depth, 200))
            for part in slices(len(group), _VALUES_PER_PIECE // (depth * span)):
                own = group[part]
                for piece, times in enumerate(slices(data.shape[2], span)):
                    turns = None if gaussian else phase_turns(offsets[own], lags[own, times])
                    given = Snapshots(
                        data[rows[own], :, times],
                        channel[own],
                        noise[own, None, None],
                        lags[own, times],
                        turns,
                    )
                    if gaussian or self.points is None:
                        sums = _gaussian(given)
                    elif self.vectors is None:
                        sums = search_tree(given, self.points, piece)
                    else:
                        sums = _enumerate(given, self.vectors)
                    for name, value in vars(sums).items():
                        if name not in total:
                            total[name] = np.zeros((len(rows), *value.shape[1:]), value.dtype)
                        total[name][own] += value
        return SymbolSums(**total)

    def _is_blurred(self, channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where noise hides the alphabet, the tree's sampling adds more error than it removes."""
        if self.points is None or self.vectors is not None:
            return np.full(len(noise), self.points is None)
        errors = np.linalg.inv(symbol_precision(channel, noise[:, None, None]))
        limit = _BLURRED_SPARSE if len(self.points) <= 4 else _BLURRED_DENSE
        return np.einsum("buu->b", errors).real > limit * channel.shape[2]


def phase_turns(offsets: np.ndarray, lags: np.ndarray) -> np.ndarray | None:
    return np.exp(2j * np.pi * offsets[..., None] * lags[:, None]) if offsets.any() else None


def _gaussian(given: Snapshots) -> SymbolSums:
    """Gaussian symbols look the same however they are turned."""
    errors = np.linalg.inv(symbol_precision(given.channel, given.noise))
    soft = errors @ hermitian(given.channel) / given.noise @ given.y
    sums = SymbolSums.of(given, soft, soft @ hermitian(soft) + soft.shape[2] * errors, errors)
    sums.drift[:] = 0
    return sums


def _enumerate(given: Snapshots, vectors: np.ndarray) -> SymbolSums:
    """The exact posterior over all symbol `vectors` (Q, U).

    A vector's log likelihood is linear in its symbols and in their products, so it is one matrix
    product of a table of those with the snapshots' parts.
    """
    y, channel, noise, lags, turns = given
    num_users, adjoint = vectors.shape[1], hermitian(channel) / noise
    parts, overlaps, table = adjoint @ y, adjoint @ channel, vectors
    first, second = np.nonzero(np.arange(num_users)[:, None] < np.arange(num_users))
    if turns is not None:  # The users' overlaps then change with time too.
        relative = turns[:, first] * turns[:, second].conj()
        pairs = -overlaps[:, first, second, None] * relative.conj()
        parts = np.concatenate([parts * turns.conj(), pairs], axis=1)
        table = np.hstack([vectors, vectors[:, first] * vectors[:, second].conj()])
        overlaps = overlaps * np.eye(num_users)
    columns = np.hstack([table.real, table.imag, np.ones((len(table), 1))])
    slopes = np.repeat(2 * columns[None], len(y), axis=0)
    slopes[..., -1] = -np.vecdot(vectors, vectors @ overlaps.mT).real
    ones = np.ones((len(y), 1, y.shape[2]))
    weights = likelihoods(slopes @ np.concatenate([parts.real, parts.imag, ones], axis=1), axis=1)
    moments = columns.T @ weights
    share, means = 1 / moments[:, -1:], np.empty(parts.shape, dtype=complex)
    means.real, means.imag = np.split(moments[:, :-1] * share, 2, axis=1)
    totals = weights @ np.concatenate([share, share * lags[:, None]], axis=1).mT
    grams = [(vectors.T * totals[:, None, :, k]) @ vectors.conj() for k in (0, 1)]
    if turns is None:
        return SymbolSums.of(given, means, *grams)
    products = means[:, num_users:] * relative
    for gram, pair in zip(
        grams, (products.sum(axis=2), np.vecdot(lags[:, None], products)), strict=True
    ):
        gram[:, first, second], gram[:, second, first] = pair, pair.conj()
    return SymbolSums.of(given, means[:, :num_users] * turns, *grams)
