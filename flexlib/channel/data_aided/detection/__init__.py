"""Soft detection of the data symbols: equation (8) of docs/data-aided.md, and the sums of (9).

`Detector`, here, chooses a method for each block and cuts the work into pieces. `sums` has what all
methods take and return, and deals with known symbols. `exact` detects Gaussian symbols and those
whose vectors can be listed, and `tree_search` all others. `alphabets` has what follows from a
constellation alone.

Shapes count B blocks, M chains, U users, T snapshots and Q symbol vectors.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import quick_phasor
from flexlib.channel.data_aided.detection.alphabets import phase_information, stripping_power
from flexlib.channel.data_aided.detection.exact import detect_by_enumeration, detect_gaussian
from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    sums_with_known_symbols,
    symbol_precision,
)
from flexlib.channel.data_aided.detection.tree_search import PaddedAlphabets, detect_by_tree_search
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, join_trials, slices, take

# A piece of work holds about so many values in double precision, so that it fits the cache.
_VALUES_PER_PIECE = 2**18
# The working values that each received sample needs, however few the hypotheses are.
_VALUES_PER_SAMPLE = 16
# In snapshots. Shorter pieces would spend their time on the overhead of calls.
_SHORTEST_PIECE = 200


class _DataBlocks(NamedTuple):
    """The arguments of `Detector.sums`, with the `senders` (S,) and with 0 for NaN in `known`."""

    data: np.ndarray
    rows: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    lags: np.ndarray
    offsets: np.ndarray
    known: np.ndarray | None
    senders: np.ndarray


class _Treatment(NamedTuple):
    """How a block is detected: as Gaussian symbols, in single precision, and with offsets."""

    as_gaussian: bool
    in_single_precision: bool
    has_offsets: bool


class Detector:
    """Sums the users' data symbols out of the likelihood.

    Attributes
    ----------
    points : list of ndarray, or None
        Each user's alphabet, or None if the symbols are Gaussian.
    symmetries, line_exponents : tuple of int
        The two powers of each user's `stripping_power`.
    symmetry : int
        The order of the rotations that leave every user's alphabet as it is; 0 if it has none.
    """

    def __init__(self, points: list[np.ndarray] | None, num_users: int) -> None:
        self.points = points
        self.num_users = num_users
        if points:
            powers = [stripping_power(alphabet.tobytes()) for alphabet in points]
        else:
            powers = [(0, 0)] * num_users
        self.symmetries, self.line_exponents = zip(*powers, strict=True)
        self.symmetry = math.gcd(*self.symmetries)
        self._searches: dict[tuple[int, ...], SymbolSearch] = {}

    def search(self, senders: np.ndarray) -> "SymbolSearch":
        """Return the search over the symbols of the `senders` (S,), which is set up only once."""
        key = tuple(senders.tolist())
        if key not in self._searches:
            points = None if self.points is None else [self.points[user] for user in key]
            self._searches[key] = SymbolSearch(points, len(key))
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
        """Return the sums in equation (9) of docs/data-aided.md, for B blocks of data.

        Parameters
        ----------
        data, rows : ndarray, shapes (all blocks, M, T) and (B,)
            The samples y, and which of their blocks to detect.
        channel, noise : ndarray, shapes (B, M, U) and (B,)
            The channel H and the noise variance σ².
        lags, offsets : ndarray, shapes (B, T) and (B, U)
            The times τ from the block's middle, and the frequency offsets f in cycles a symbol.
        known : ndarray, shape (B, U, T), optional
            If only some users send data: NaN for those throughout, and the others' symbols.
        """
        senders = np.arange(self.num_users)
        if known is not None:
            senders = np.flatnonzero(np.isnan(known[0, :, 0]))
            known = np.nan_to_num(known)
        blocks = _DataBlocks(data, rows, channel, noise, lags, offsets, known, senders)
        search = self.search(senders)

        batches, batch_sums = [], []
        for treatment, group in _group_by_treatment(blocks, search):
            batch_size, piece_length = _piece_shape(blocks, search, treatment)
            for part in slices(len(group), batch_size):
                batch = group[part]
                batches.append(batch)
                batch_sums.append(_sum_in_pieces(blocks, batch, piece_length, search, treatment))
        given_order = np.argsort(np.concatenate(batches))
        return take(join_trials(batch_sums), given_order)

    def phase_reliability(self, reliability: np.ndarray) -> np.ndarray:
        """Return a data symbol's information on the channel's phase, as a share of a pilot's.

        `reliability` is η in equation (9) of docs/data-aided.md. It and the result have the shape
        (trials, U, blocks). An uncertain symbol says far less of the phase than η suggests, and a
        Gaussian one nothing.
        """
        shares = np.zeros(reliability.shape)
        for user, points in enumerate(self.points or []):
            table_reliabilities, table_shares = phase_information(points.tobytes())
            shares[:, user] = np.interp(reliability[:, user], table_reliabilities, table_shares)
        return shares


class SymbolSearch:
    """The method of detection for users who send data together.

    Attributes
    ----------
    vectors : ndarray, shape (Q, U), or None
        All symbol vectors, if they are few enough to list.
    tree : PaddedAlphabets or None
        The alphabets for a tree search otherwise. Gaussian symbols need neither.
    depth : int
        The number of hypotheses that are weighed at a time for each snapshot.
    """

    def __init__(self, points: list[np.ndarray] | None, num_users: int) -> None:
        self.vectors: np.ndarray | None = None
        self.tree: PaddedAlphabets | None = None
        self.depth = num_users
        if points is None:
            return
        sizes = [len(alphabet) for alphabet in points]
        if math.prod(sizes) <= SETTINGS.max_enumerated:
            self.vectors = np.array(list(itertools.product(*points)))
            self.depth = len(self.vectors)
        else:
            self.tree = PaddedAlphabets(points)
            self.depth = self.tree.num_survivors * max(sizes)

    def detect(self, treatment: _Treatment, piece: int, snapshots: Snapshots) -> Detection:
        """Detect the `snapshots`, which are the piece number `piece` of their blocks."""
        if self.vectors is not None:
            if treatment.in_single_precision:
                snapshots = snapshots.in_single_precision()
            return detect_by_enumeration(snapshots, self.vectors)
        if self.tree is None or treatment.as_gaussian:
            return detect_gaussian(snapshots)
        return detect_by_tree_search(snapshots, self.tree, piece)

    def takes_as_gaussian(self, channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Flag the blocks (B,) whose symbols are taken as Gaussian.

        Where noise hides the alphabet, the tree's sampling adds more error than it removes. The
        measure is the error of linear MMSE detection, for `channel` (B, M, U) and `noise` (B,).
        """
        if self.tree is None:
            return np.full(len(noise), self.vectors is None)
        error_covariance = np.linalg.inv(symbol_precision(channel, noise[:, None, None]))
        total_error = np.einsum("buu->b", error_covariance).real
        small_limit, large_limit = SETTINGS.gaussian_symbol_error
        limits = np.where(self.tree.sizes > SETTINGS.small_alphabet, large_limit, small_limit)
        return total_error > limits.sum()


def offset_rotations(offsets: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the factors ``exp(2jπ·f·τ)`` (B, U, T) in equation (1) of docs/data-aided.md.

    `offsets` (B, U) are the frequency offsets f, and `lags` (B, T) the times τ.
    """
    return quick_phasor(offsets[..., None] * lags[:, None])


def _group_by_treatment(
    blocks: _DataBlocks, search: SymbolSearch
) -> list[tuple[_Treatment, np.ndarray]]:
    """Return each treatment that occurs, with the indices of its blocks.

    A block is detected only with its like, so that no other block changes how it is rounded.
    """
    num_snapshots = blocks.data.shape[2]
    energy_over_noise = num_snapshots * abs2(blocks.channel).sum(axis=(1, 2)) / blocks.noise
    as_gaussian = search.takes_as_gaussian(blocks.channel[..., blocks.senders], blocks.noise)
    in_single_precision = (energy_over_noise < SETTINGS.single_precision_energy) & (
        search.vectors is not None
    )
    has_offsets = blocks.offsets.any(axis=1)

    flags = np.stack([as_gaussian, in_single_precision, has_offsets])
    codes = [1, 2, 4] @ flags  # One bit for each flag.
    groups = [np.flatnonzero(codes == code) for code in np.unique(codes)]
    return [(_Treatment(*flags[:, group[0]].tolist()), group) for group in groups]


def _piece_shape(
    blocks: _DataBlocks, search: SymbolSearch, treatment: _Treatment
) -> tuple[int, int]:
    """Return how many blocks, and how many snapshots of each, fit the cache together."""
    _, num_chains, num_snapshots = blocks.data.shape
    num_hypotheses = len(blocks.senders) if treatment.as_gaussian else search.depth
    values_per_snapshot = max(num_hypotheses, _VALUES_PER_SAMPLE * num_chains)
    longest_piece = max(_VALUES_PER_PIECE // values_per_snapshot, _SHORTEST_PIECE)
    piece_length = min(num_snapshots, longest_piece)
    capacity = 2 * _VALUES_PER_PIECE if treatment.in_single_precision else _VALUES_PER_PIECE
    return capacity // (values_per_snapshot * piece_length), piece_length


def _sum_in_pieces(
    blocks: _DataBlocks,
    batch: np.ndarray,
    piece_length: int,
    search: SymbolSearch,
    treatment: _Treatment,
) -> SymbolSums:
    """Return the sums of the blocks in `batch`, detecting `piece_length` snapshots at a time."""
    # Gaussian symbols look the same when rotated, but known symbols beside them do not.
    are_all_gaussian = treatment.as_gaussian and blocks.known is None
    needs_rotations = treatment.has_offsets and not are_all_gaussian
    channel = blocks.channel[batch]
    noise = blocks.noise[batch, None, None]
    piece_sums = []
    for piece, times in enumerate(slices(blocks.data.shape[2], piece_length)):
        y = blocks.data[blocks.rows[batch], :, times]
        lags = blocks.lags[batch, times]
        rotations = offset_rotations(blocks.offsets[batch], lags) if needs_rotations else None
        snapshots = Snapshots(y, channel, noise, lags, rotations)
        detect = partial(search.detect, treatment, piece)
        if blocks.known is None:
            sums = detect(snapshots).sums
        else:
            known = blocks.known[batch, :, times]
            sums = sums_with_known_symbols(snapshots, known, blocks.senders, detect)
        if treatment.as_gaussian:
            sums.drift[:] = 0  # The offsets' information counts no such snapshot.
        piece_sums.append(sums)
    return sum(piece_sums[1:], start=piece_sums[0])
