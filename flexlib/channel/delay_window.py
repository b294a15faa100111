"""Where a wideband channel's delays lie, within the range that the pilots' pattern allows."""

import math
from typing import NamedTuple

import numpy as np

from flexlib.channel.delay_profile import noise_floor, power_delay_profile
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.pilot_pattern import PilotPattern, subcarrier_spacing
from flexlib.support.significance import MODEL_MARGIN, is_significant

_POINTS_PER_TAP = 2
_FEWEST_POINTS = 32
# A band of more is refused without a search, which would take too much memory.
_MOST_SUBCARRIERS = 2**16


class DelaySurvey(NamedTuple):
    """Each user's tapered power-delay profile `powers` (U, D) at `delays`.

    It repeats at the `period`. `floor` (U,) is its level in noise, and `window` (2,) holds the
    channel. Delays that leave no gap between two repeats `may_alias`. `middle` is that of the
    delays in use. `pilot_gap` is the mean distance between a user's pilots, in Hz.
    """

    delays: np.ndarray
    powers: np.ndarray
    floor: np.ndarray
    period: float
    window: np.ndarray
    may_alias: bool
    middle: float
    pilot_gap: float


def survey_delays(sums: SubcarrierSums, frequencies: np.ndarray) -> DelaySurvey:
    """Find the window that holds the channel's delays. `frequencies` are all those in use."""
    bandwidth = np.ptp(frequencies)
    patterns = [
        PilotPattern.of(sums.frequencies, gram, sums.pilot_energy) for gram, _ in sums.patterns
    ]
    spacing = subcarrier_spacing(frequencies)
    period = 1 / spacing
    if bandwidth / spacing <= _MOST_SUBCARRIERS:
        period = min(pattern.unambiguous_range(spacing, bandwidth) for pattern in patterns)
    if (taps := period * bandwidth) > SETTINGS.max_searched_taps:
        raise ValueError(
            f"the pilots on this band of {bandwidth:g} Hz tell apart more than the limit of "
            f"{SETTINGS.max_searched_taps:,} taps of delay. Pass a part of the band at a time."
        )
    pilot_gap = max(pattern.mean_gap() for pattern in patterns)
    # Uneven pilots tell a few paths apart in the whole period, but any channel only in this span.
    span = period if pilot_gap * period < 1 + SETTINGS.tolerance else 1 / pilot_gap
    count = max(math.ceil(_POINTS_PER_TAP * taps), _FEWEST_POINTS)
    delays = (np.arange(count) / count - 1 / 2) * period
    is_usual = (delays + SETTINGS.early_share * span) % period <= span
    powers = power_delay_profile(sums, patterns, delays, is_usual)
    snapshots = len(sums.cross)
    floor = noise_floor(powers, snapshots)
    is_evident = is_significant(powers / floor[:, None] / MODEL_MARGIN, snapshots)
    is_strong = powers > SETTINGS.profile_sidelobes * powers.max(axis=1, keepdims=True)
    first, width = (period * x for x in _occupied(np.logical_or.reduce(is_evident & is_strong)))
    # A filled range lifts the floor itself. Then nothing stands above it.
    is_filled = not is_evident.any()
    may_alias = bool(is_filled or width > (1 - SETTINGS.least_gap) * period)
    spare = span if is_filled else period - width
    least = min(SETTINGS.whole_window_taps / bandwidth, span)
    if least < period and not is_filled:
        first, width = (period * x for x in _occupied(np.logical_or.reduce(is_evident)))
        spare = max(2 * SETTINGS.window_margin * width, least / 2, least - width)
        spare = min(spare, period - width)
    # Of its repeats, the one whose middle is nearest to a slightly late delay.
    first -= period * round((first + width / 2) / period - SETTINGS.least_gap)
    window = first - SETTINGS.early_share * spare + np.array([0, width + spare])
    if (kept := np.ptp(window) * bandwidth) > SETTINGS.max_taps:
        raise ValueError(
            f"the delays span {np.ptp(window):.3g} s, which is {kept:,.0f} taps of this band, and "
            f"the limit is {SETTINGS.max_taps:,}. Pass a part of the band at a time."
        )
    middle = first + width / 2
    return DelaySurvey(delays, powers, floor, period, window, may_alias, middle, 1 / span)


def _occupied(is_used: np.ndarray) -> tuple[float, float]:
    """The start and the width of the shortest arc that holds the points in use, in periods."""
    if not (places := np.flatnonzero(is_used) / len(is_used) - 1 / 2).size:
        return 0.0, 0.0
    gaps = np.diff(places, prepend=places[-1] - 1)
    return places[gaps.argmax()], 1 - gaps.max()
