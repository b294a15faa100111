"""Soft detection of unknown symbols: the posterior that the E step sums over."""

import itertools

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.detection.alphabets import phase_information, stripping_power
from flexlib.channel.data_aided.detection.exact import detect_gaussian, enumerate_vectors
from flexlib.channel.data_aided.detection.sums import Snapshots, SymbolSums, symbol_precision
from flexlib.channel.data_aided.detection.tree_search import num_survivors, search_tree
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import slices

# These only cut the work into pieces that fit the cache.
_VALUES_PER_PIECE, _VALUES_PER_SAMPLE, _SHORTEST_PIECE = 2**18, 16, 200


class Detector:
    def __init__(self, points: np.ndarray | None, num_users: int) -> None:
        """`points` is the alphabet, or None for Gaussian symbols."""
        self.points, self.vectors = points, None
        self.symmetry, self.line_exponent = (
            (0, 0) if points is None else stripping_power(points.tobytes())
        )
        # The hypotheses that are weighed at a time for each snapshot.
        self.depth = num_users
        if points is not None and len(points) ** num_users <= SETTINGS.max_enumerated:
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
            depth = max(num_users if gaussian else self.depth, _VALUES_PER_SAMPLE * size)
            span = min(data.shape[2], max(_VALUES_PER_PIECE // depth, _SHORTEST_PIECE))
            for part in slices(len(group), _VALUES_PER_PIECE // (depth * span)):
                own = group[part]
                for piece, times in enumerate(slices(data.shape[2], span)):
                    rotations = (
                        None if gaussian else offset_rotations(offsets[own], lags[own, times])
                    )
                    given = Snapshots(
                        data[rows[own], :, times],
                        channel[own],
                        noise[own, None, None],
                        lags[own, times],
                        rotations,
                    )
                    if gaussian or self.points is None:
                        sums = detect_gaussian(given)
                    elif self.vectors is None:
                        sums = search_tree(given, self.points, piece)
                    else:
                        sums = enumerate_vectors(given, self.vectors)
                    for name, value in vars(sums).items():
                        if name not in total:
                            total[name] = np.zeros((len(rows), *value.shape[1:]), value.dtype)
                        total[name][own] += value
        return SymbolSums(**total)

    def phase_reliability(self, reliability: np.ndarray) -> np.ndarray:
        """A doubtful symbol says far less of the phase than of the rest, and a Gaussian none."""
        if self.points is None:
            return np.zeros(reliability.shape)
        return np.interp(reliability, *phase_information(self.points.tobytes()))

    def _is_blurred(self, channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where noise hides the alphabet, the tree's sampling adds more error than it removes."""
        if self.points is None or self.vectors is not None:
            return np.full(len(noise), self.points is None)
        errors = np.linalg.inv(symbol_precision(channel, noise[:, None, None]))
        limit = SETTINGS.blurred[len(self.points) > SETTINGS.small_alphabet]
        return np.einsum("buu->b", errors).real > limit * channel.shape[2]


def offset_rotations(offsets: np.ndarray, lags: np.ndarray) -> np.ndarray | None:
    return phasor(offsets[..., None] * lags[:, None]) if offsets.any() else None
