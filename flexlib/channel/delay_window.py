"""Where a wideband channel's delays lie, within the range that the pilots' spacing allows."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.significance import is_significant
from flexlib.support.batching import abs2, slices

_VALUES_PER_PIECE = 2**20
_POINTS_PER_TAP, _FEWEST_POINTS = 2, 32
_QUARTILE = NormalDist().inv_cdf(0.25)


class DelaySurvey(NamedTuple):
    """Each user's tapered power-delay profile `powers` (U, D) at `delays`.

    It repeats at the `period`. `floor` (U,) is its level in noise, and `window` (2,) holds the
    channel. Delays that leave no gap between two repeats `may_alias`. `middle` is that of the
    delays in use.
    """

    delays: np.ndarray
    powers: np.ndarray
    floor: np.ndarray
    period: float
    window: np.ndarray
    may_alias: bool
    middle: float


def survey_delays(sums: SubcarrierSums, bandwidth: float) -> DelaySurvey:
    period = _unambiguous_range(sums, bandwidth)
    if (taps := period * bandwidth) > SETTINGS.max_searched_taps:
        raise ValueError(
            f"the pilots' spacing of {1 / period:g} Hz on a band of {bandwidth:g} Hz spans "
            f"{taps:,.0f} taps of delay, and the limit is {SETTINGS.max_searched_taps:,}. Pass a "
            "part of the band at a time."
        )
    count = max(math.ceil(_POINTS_PER_TAP * taps), _FEWEST_POINTS)
    delays = (np.arange(count) / count - 1 / 2) * period
    powers, snapshots = _periodogram(sums, delays), len(sums.cross)
    # The lower quartile of a mean of so many noise powers (Wilson and Hilferty, 1931).
    quartile = (1 - 1 / (9 * snapshots) + _QUARTILE / (3 * snapshots**0.5)) ** 3
    floor = np.quantile(powers, 0.25, axis=1) / quartile + SETTINGS.noise_floor
    is_evident = is_significant(powers / floor[:, None] / SETTINGS.margin, snapshots)
    is_strong = powers > SETTINGS.profile_sidelobes * powers.max(axis=1, keepdims=True)
    first, width = (period * x for x in _occupied(np.logical_or.reduce(is_evident & is_strong)))
    # A filled range lifts the floor itself. Then nothing stands above it.
    is_filled = not is_evident.any()
    may_alias = bool(is_filled or width > (1 - SETTINGS.least_gap) * period)
    spare = period - width
    if taps > SETTINGS.whole_window_taps and is_evident.any():
        first, width = (period * x for x in _occupied(np.logical_or.reduce(is_evident)))
        least = SETTINGS.whole_window_taps / bandwidth
        spare = min(
            max(2 * SETTINGS.window_margin * width, least / 2, least - width), period - width
        )
    # Of its repeats, the one whose middle is nearest to a slightly late delay.
    first -= period * round((first + width / 2) / period - SETTINGS.least_gap)
    window = first - SETTINGS.early_share * spare + np.array([0, width + spare])
    if (kept := np.ptp(window) * bandwidth) > SETTINGS.max_taps:
        raise ValueError(
            f"the delays span {np.ptp(window):.3g} s, which is {kept:,.0f} taps of this band, and "
            f"the limit is {SETTINGS.max_taps:,}. Pass a part of the band at a time."
        )
    return DelaySurvey(delays, powers, floor, period, window, may_alias, first + width / 2)


def _unambiguous_range(sums: SubcarrierSums, bandwidth: float) -> float:
    """One over the pilots' usual spacing. Users with codes across subcarriers share it."""
    widest = 0.0
    for gram, _ in sums.patterns:
        is_sent = np.einsum("kuu->ku", gram).real > 0
        ranks = np.linalg.matrix_rank(gram, rtol=1e-7, hermitian=True)
        sharing = is_sent.sum(axis=1) / ranks.clip(1)
        for own in is_sent.T:
            gaps = np.diff(sums.frequencies[own])
            widest = max(
                widest, (np.median(gaps) if gaps.size else bandwidth) * sharing[own].mean()
            )
    return 1 / widest


def _periodogram(sums: SubcarrierSums, delays: np.ndarray) -> np.ndarray:
    """With a Hann taper, and scaled so that a path's peak is its power."""
    places = sums.frequencies - sums.frequencies[0]
    step = places[-1] / max(len(places) - 1, 1) or 1
    taper = np.sin(np.pi * (places + step) / (places[-1] + 2 * step)) ** 2
    tapered = sums.cross.mT * taper
    for gram, rows in sums.patterns:
        tapered[rows] /= (taper @ np.einsum("kuu->ku", gram).real)[:, None]
    flat, powers = tapered.reshape(-1, len(taper)), np.empty((tapered.shape[1], len(delays)))
    for part in slices(len(delays), _VALUES_PER_PIECE // len(taper)):
        beams = abs2(flat @ delay_waves(places, -delays[part]))
        powers[:, part] = beams.reshape(*tapered.shape[:2], -1).mean(axis=0)
    return powers


def _occupied(is_used: np.ndarray) -> tuple[float, float]:
    """The start and the width of the shortest arc that holds the points in use, in periods."""
    if not (places := np.flatnonzero(is_used) / len(is_used) - 1 / 2).size:
        return 0.0, 0.0
    gaps = np.diff(places, prepend=places[-1] - 1)
    return places[gaps.argmax()], 1 - gaps.max()
