"""The statistics of earlier frames, pooled with those of a new one while the sources stay put.

The gains may change between frames, which leaves the signal subspace as it is. Covariances and
cumulants are averaged. Fourth moments are not, as changing gains would look like further sources.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION, Array, distinct
from flexlib.arrays.steering import steer
from flexlib.doa.moments import Moments, port_pairs, sample_moments
from flexlib.doa.snapshots import ArraySource
from flexlib.support.batching import abs2, hermitian

# A trial's statistic is kept up to this size: on 181 ports, or on 18 for the fourth order.
_MOST_ENTRIES = 2**15
# The scatter of a statistic is measured on so many parts of the frame, each of at most this length.
_NUM_PARTS = 16
_PART_LENGTH = 16
# The sources have moved if a test's energy is this many times what chance gives. A false alarm
# only starts the average anew, so the limit is low: a miss leaves the angles behind.
_MOVED_RATIO = 3
# An eigenvector of the covariance is a source's if it has this many times the noise's power. It is
# a new source's if this share of it lies outside the earlier steering vectors.
_SOURCE_OVER_NOISE = 3
_NEW_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class PooledStatistics:
    """The `Moments` of all frames so far, for each of B trials.

    Attributes
    ----------
    offsets : ndarray, shape (B, M, d)
        The ports' coordinates from the first, padded with NaN. Shifted ports have the same.
    num_snapshots : ndarray, shape (B,)
        How many they rest on.
    covariance, pair_gram, pair_mean
        As in `Moments`, padded with 0.
    """

    offsets: np.ndarray
    num_snapshots: np.ndarray
    covariance: np.ndarray
    pair_gram: np.ndarray | None
    pair_mean: np.ndarray | None

    @classmethod
    def of(
        cls, moments: Moments, array: Array, num_earlier: np.ndarray | int
    ) -> "PooledStatistics":
        """Keep `moments` of the `array`, which also hold `num_earlier` (B,) earlier snapshots."""
        num_trials = len(moments.covariance)
        offsets = (array.coordinates - array.coordinates[0])[None].repeat(num_trials, axis=0)
        num_snapshots = np.full(num_trials, moments.num_snapshots + num_earlier)
        return cls(offsets, num_snapshots, moments.covariance, moments.pair_gram, moments.pair_mean)

    def are_of(self, array: Array) -> np.ndarray:
        """Flag the trials (B,) whose ports were those of `array`, or a shift of them."""
        offsets = self.offsets[:, : len(array)]
        if offsets.shape[1] < len(array):
            return np.zeros(len(offsets), dtype=bool)
        errors = np.abs(offsets - (array.coordinates - array.coordinates[0]))
        has_no_more = np.isnan(self.offsets[:, len(array) :]).all(axis=(1, 2))
        return has_no_more & (errors <= SAME_POSITION).all(axis=(1, 2))

    def moments(self, num_ports: int) -> Moments:
        """Return the moments on `num_ports` ports, without the padding."""
        pairs = slice(len(port_pairs(num_ports).first))
        pair_gram = None if self.pair_gram is None else self.pair_gram[:, pairs, pairs]
        pair_mean = None if self.pair_mean is None else self.pair_mean[:, pairs]
        return Moments(0, self.covariance[:, :num_ports, :num_ports], pair_gram, pair_mean)


@dataclass(frozen=True, eq=False)
class EarlierFrames:
    """The `statistics` of earlier frames, and the `directions` (B, K, d) found in them, or NaN."""

    statistics: PooledStatistics
    directions: np.ndarray


class Pooled(NamedTuple):
    """`moments` that hold `num_earlier` (B,) snapshots beyond their own frame's."""

    moments: Moments
    num_earlier: np.ndarray | int


def is_worth_keeping(order: int, num_ports: int) -> bool:
    """Tell whether a statistic of this `order` is small enough to keep in an estimate."""
    size = num_ports if order == 2 else num_ports * (num_ports + 1) // 2
    return size**2 <= _MOST_ENTRIES


def pool(moments: Moments, y: np.ndarray, array: Array, earlier: EarlierFrames) -> Pooled:
    """Average the `moments` of snapshots `y` (B, M, T) with the `earlier` ones, by their snapshots.

    A trial keeps its own moments if its ports have another shape, or if its sources have moved.
    """
    statistics = earlier.statistics
    is_poolable = statistics.are_of(array)
    lacks_order = moments.pair_gram is not None and statistics.pair_gram is None
    if lacks_order or not is_poolable.any():
        return Pooled(moments, 0)
    is_poolable &= _have_stayed(moments, y, array, earlier)
    is_poolable &= ~_has_new_source(moments, array, earlier.directions)
    num_earlier = np.where(is_poolable, statistics.num_snapshots, 0)
    share = (num_earlier / (num_earlier + moments.num_snapshots))[:, None, None]

    old = statistics.moments(len(array))
    covariance = moments.covariance + share * (old.covariance - moments.covariance)
    pooled = replace(moments, covariance=covariance)
    if moments.pair_gram is None:
        return Pooled(pooled, num_earlier)
    cumulants = moments.pair_cumulants()
    cumulants += share * (old.pair_cumulants() - cumulants)
    # These are the fourth moments that have those cumulants, beside the pooled covariance.
    pair_gram = moments.pair_gram + (cumulants - pooled.pair_cumulants())
    return Pooled(replace(pooled, pair_gram=pair_gram), num_earlier)


def _has_new_source(moments: Moments, array: Array, directions: np.ndarray) -> np.ndarray:
    """Flag the trials (B,) whose covariance plainly shows a source beside `directions` (B, K, d).

    The scatter of strong sources' cumulants can hide a weak one from `_have_stayed`.
    """
    powers, vectors = moments.eigen
    steering = _steering(array.coordinates, directions)
    outside = vectors - steering @ (np.linalg.pinv(steering) @ vectors)
    noise = powers[:, : max(len(array) - directions.shape[1], 1)].mean(axis=1, keepdims=True)
    is_source = powers > _SOURCE_OVER_NOISE * noise
    is_source[:, : -directions.shape[1]] = False
    return (is_source & (abs2(outside).sum(axis=1) > _NEW_SHARE)).any(axis=1)


def _steering(elements: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the steering matrices (B, n, K), with a column of 0 for a direction that is NaN."""
    return steer(elements, np.nan_to_num(directions)) * ~np.isnan(directions[:, None, :, 0])


def _have_stayed(
    moments: Moments, y: np.ndarray, array: Array, earlier: EarlierFrames
) -> np.ndarray:
    """Flag the trials (B,) whose new snapshots are seen to fit the earlier directions.

    Each of the `_departures` is 0 on average if they do. Parts of the frame show its scatter.
    """
    num_trials, num_ports, num_snapshots = y.shape
    order = 2 if moments.pair_gram is None else 4
    elements = array.coordinates
    if order == 4:
        elements = (elements[:, None] - elements).reshape(num_ports**2, -1)
    num_found = np.count_nonzero(~np.isnan(earlier.directions[..., 0]), axis=1)
    is_testable = (num_found > 0) & (num_found < len(distinct(elements)[0]))
    num_parts = min(_NUM_PARTS, num_snapshots)
    length = min(num_snapshots // num_parts, _PART_LENGTH)
    parts = y[..., : num_parts * length].reshape(num_trials, num_ports, num_parts, length)
    parts = parts.swapaxes(1, 2)
    is_testable &= np.all(parts.any(axis=(2, 3)), axis=1) & (num_parts > 1)
    if not is_testable.any():
        return is_testable

    source = ArraySource(parts[is_testable].reshape(-1, num_ports, length))
    of_parts = _statistic(sample_moments(source, order, noncircular=moments.pair_mean is not None))
    of_parts = of_parts.reshape(-1, num_parts, *of_parts.shape[1:])
    matrices = np.concatenate([_statistic(moments)[is_testable, None], of_parts], axis=1)
    # The earlier directions have an error too, which falls with their snapshots.
    num_earlier = earlier.statistics.num_snapshots[is_testable]
    chance_share = length / num_snapshots + length / num_earlier

    have_stayed = is_testable.copy()
    for departure in _departures(matrices, elements, earlier.directions[is_testable]):
        energy = abs2(departure[:, 0]).sum(axis=2)
        scatter = departure[:, 1:].var(axis=1, ddof=1).sum(axis=2)
        ratios = energy / (chance_share[:, None] * scatter + np.finfo(float).eps ** 2)
        have_stayed[is_testable] &= ratios.mean(axis=1) < _MOVED_RATIO
    return have_stayed


def _statistic(moments: Moments) -> np.ndarray:
    """Return the matrix whose signal subspace the sources' steering vectors span."""
    return moments.covariance if moments.pair_gram is None else moments.cumulant_matrix()


def _departures(
    matrices: np.ndarray, elements: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how `matrices` X (B, G, n, n) depart from sources at `directions` (B, K, d).

    Let A hold their steering vectors at the `elements` (n, d), and P project away from those.
    A source that moves a little shows in ``Re(ȧᴴ·P·X·A⁺ᴴ)``, the slope of MUSIC's cost. One that
    appears elsewhere shows in what P·X has beyond white noise. Both are (B, G, tests, values).
    """
    steering = _steering(elements, directions)
    unmixing = np.linalg.pinv(steering)
    projector = (np.eye(len(elements)) - steering @ unmixing)[:, None]
    outside = matrices - steering[:, None] @ (unmixing[:, None] @ matrices)

    by_source = outside @ hermitian(unmixing)[:, None]
    slopes = (steering.conj()[:, None] * by_source).imag.mT @ elements
    noise = np.trace(outside, axis1=2, axis2=3) / np.trace(projector, axis1=2, axis2=3)
    beyond_noise = outside - noise[..., None, None] * projector
    return slopes, beyond_noise.reshape(*matrices.shape[:2], 1, -1)
