"""Soft detection of unknown symbols: the posterior that the E step sums over."""

import itertools
import math
from functools import partial

import numpy as np

from flexlib.arrays.steering import quick_phasor
from flexlib.channel.data_aided.detection.alphabets import phase_information, stripping_power
from flexlib.channel.data_aided.detection.exact import detect_gaussian, enumerate_vectors
from flexlib.channel.data_aided.detection.known_symbols import sums_with_known
from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    symbol_precision,
)
from flexlib.channel.data_aided.detection.tree_search import PaddedAlphabets, search_tree
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, join_trials, slices, take

# These only cut the work into pieces that fit the cache.
_VALUES_PER_PIECE, _VALUES_PER_SAMPLE, _SHORTEST_PIECE = 2**18, 16, 200


class Detector:
    """Sums the users' data symbols out.

    Attributes
    ----------
    points : list of ndarray, or None
        Each user's alphabet, or None if the symbols are Gaussian.
    symmetries, line_exponents : tuple of int
        Each user's `stripping_power`.
    symmetry : int
        The order of the rotations that leave every user's alphabet as it is; 0 if it has none.
    """

    def __init__(self, points: list[np.ndarray] | None, num_users: int) -> None:
        self.points = points
        self.num_users = num_users
        powers = [stripping_power(own.tobytes()) for own in points or []] or [(0, 0)] * num_users
        self.symmetries, self.line_exponents = zip(*powers, strict=True)
        self.symmetry = math.gcd(*self.symmetries)
        self._searches: dict[tuple[int, ...], Search] = {}

    def search(self, senders: np.ndarray) -> "Search":
        """Return the search over the symbols of the `senders` (S,), which is set up only once."""
        key = tuple(senders.tolist())
        if key not in self._searches:
            points = None if self.points is None else [self.points[user] for user in key]
            self._searches[key] = Search(points, len(key))
        return self._searches[key]

    def sums(
        self,
        data: np.ndarray,
        rows: np.ndarray,
        channel: np.ndarray,
        noise: np.ndarray,
        lags: np.ndarray,
        offsets: np.ndarray,
        known: np.ndarray | None = None,
    ) -> SymbolSums:
        """Sum over `rows` of `data` (all, M, T), given their `channel` (B, M, U) and `noise` (B,).

        `lags` (B, T) are as in `Snapshots`, and `offsets` (B, U) are in cycles a symbol. If only
        some users send data, `known` (B, U, T) is NaN for those throughout, and holds the others'
        symbols.
        """
        size = channel.shape[1]
        length = data.shape[2]
        senders = np.arange(self.num_users)
        if known is not None:
            senders = np.flatnonzero(np.isnan(known[0, :, 0]))
            known = np.nan_to_num(known)
        search = self.search(senders)
        energies = length * abs2(channel).sum(axis=(1, 2)) / noise
        faint = (energies < SETTINGS.faint) & (search.vectors is not None)
        blurred = search.is_blurred(channel[..., senders], noise)
        # Each block is detected with its own kind, so that no other changes how it is rounded.
        flags = np.stack([blurred, faint, offsets.any(axis=1)])
        kinds, places, parts = [1, 2, 4] @ flags, [], []
        for group in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
            is_blurred, is_faint, has_offsets = flags[:, group[0]]
            needs_rotations = has_offsets and (known is not None or not is_blurred)
            depth = max(len(senders) if is_blurred else search.depth, _VALUES_PER_SAMPLE * size)
            span = min(length, max(_VALUES_PER_PIECE // depth, _SHORTEST_PIECE))
            for part in slices(len(group), (1 + is_faint) * _VALUES_PER_PIECE // (depth * span)):
                own, pieces = group[part], []
                for piece, times in enumerate(slices(length, span)):
                    y, own_lags, rotations = data[rows[own], :, times], lags[own, times], None
                    if needs_rotations:
                        rotations = offset_rotations(offsets[own], own_lags)
                    given = Snapshots(y, channel[own], noise[own, None, None], own_lags, rotations)
                    detect = partial(search.detect, is_blurred, is_faint, piece)
                    if known is None:
                        sums = detect(given).sums
                    else:
                        sums = sums_with_known(given, known[own, :, times], senders, detect)
                    if is_blurred:  # The offsets' information counts no such snapshot.
                        sums.drift[:] = 0
                    pieces.append(sums)
                places.append(own)
                parts.append(sum(pieces[1:], pieces[0]))
        return take(join_trials(parts), np.argsort(np.concatenate(places)))

    def phase_reliability(self, reliability: np.ndarray) -> np.ndarray:
        """Return what data of a `reliability` (B, U, blocks) say of the phase, beside pilots.

        A doubtful symbol says far less of the phase than of the rest, and a Gaussian one nothing.
        """
        shares = np.zeros(reliability.shape)
        for user, points in enumerate(self.points or []):
            shares[:, user] = np.interp(reliability[:, user], *phase_information(points.tobytes()))
        return shares


class Search:
    """The way through the symbol vectors of users who send data together.

    It lists all `vectors` (Q, U) if they are few, and else searches a `tree`. Gaussian symbols need
    neither. `depth` counts the hypotheses that are weighed at a time for each snapshot.
    """

    def __init__(self, points: list[np.ndarray] | None, num_users: int) -> None:
        self.vectors: np.ndarray | None = None
        self.tree: PaddedAlphabets | None = None
        self.depth = num_users
        if points is not None and math.prod(map(len, points)) <= SETTINGS.max_enumerated:
            self.vectors = np.array(list(itertools.product(*points)))
            self.depth = len(self.vectors)
        elif points is not None:
            self.tree = PaddedAlphabets(points)
            self.depth = self.tree.num_survivors * max(map(len, points))

    def detect(self, is_blurred: bool, is_faint: bool, piece: int, given: Snapshots) -> Detection:
        """Detect one `piece` of some blocks. Faint ones need only single precision."""
        if self.vectors is not None:
            return enumerate_vectors(
                given.in_single_precision() if is_faint else given, self.vectors
            )
        if self.tree is None or is_blurred:
            return detect_gaussian(given)
        return search_tree(given, self.tree, piece)

    def is_blurred(self, channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Flag the blocks (B,) whose symbols are taken as Gaussian.

        Where noise hides the alphabet, the tree's sampling adds more error than it removes.
        """
        if self.tree is None:
            return np.full(len(noise), self.vectors is None)
        errors = np.linalg.inv(symbol_precision(channel, noise[:, None, None]))
        limits = np.take(SETTINGS.blurred, self.tree.sizes > SETTINGS.small_alphabet)
        return np.einsum("buu->b", errors).real > limits.sum()


def offset_rotations(offsets: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return quick_phasor(offsets[..., None] * lags[:, None])
