"""Where a wideband channel's delays lie, within the range that the pilots' pattern allows.

`survey_delays` takes a first power-delay profile from the pilots, without the sidelobes of their
pattern, and places a window around the delays that stand above its noise. Shapes count n snapshots
(the chains of all blocks), K subcarriers, U users and D delays. A tap is 1 / bandwidth of delay.

References
----------
Högbom, "Aperture synthesis with a non-regular distribution of interferometer baselines", Astron.
Astrophys. Suppl. 15, 1974.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.pilot_pattern import PilotPattern, subcarrier_spacing
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant

# The profile is sampled twice a tap, and often enough for a quartile to show its noise.
_POINTS_PER_TAP = 2
_FEWEST_POINTS = 32
# A band of more is refused without a search, which would take too much memory.
_MOST_SUBCARRIERS = 2**16
# Pilots count as even if their mean gap exceeds 1 / period by less than this share. The slack lets
# a comb lack a few pilots, as around the carrier, and still hold any channel in its whole period.
_EVEN_PILOTS_SLACK = 0.1

# A table of waves holds at most so many values and delays, which bounds its memory and its cost.
_MOST_TABLE_VALUES = 2**20
_MOST_TABLE_DELAYS = 128
_NORMAL_LOWER_QUARTILE = NormalDist().inv_cdf(0.25)

# Each step of CLEAN takes this share of the highest peak, part of which may be a sidelobe.
_LOOP_GAIN = 0.5
_MAX_CLEAN_STEPS = 400
# Sidelobes of this power are far below the taper's own.
_NEGLIGIBLE_SIDELOBE = 1e-6
# A peak at an unusual delay must be twice as high to be taken first.
_UNUSUAL_DELAY_WEIGHT = 0.5


class DelaySurvey(NamedTuple):
    """What the pilots show of a channel's delays, which are in seconds.

    Attributes
    ----------
    delays, powers : ndarray, shapes (D,) and (U, D)
        Each user's tapered power-delay profile, over one period.
    floor : ndarray, shape (U,)
        The profile's level in noise.
    period : float
        The delay after which the profile repeats.
    window : ndarray, shape (2,)
        The first and the last delay of a range that holds the channel.
    may_alias : bool
        Whether the delays leave no gap between two repeats.
    middle : float
        The middle of the delays in use.
    pilot_gap : float
        The mean distance between a user's pilots, in Hz.
    """

    delays: np.ndarray
    powers: np.ndarray
    floor: np.ndarray
    period: float
    window: np.ndarray
    may_alias: bool
    middle: float
    pilot_gap: float


class _DelayArc(NamedTuple):
    """A range of delays in seconds, which may wrap around the end of the period."""

    start: float
    width: float


def survey_delays(sums: SubcarrierSums, frequencies: np.ndarray) -> DelaySurvey:
    """Find the window that holds the channel's delays. `frequencies` are all those in use."""
    bandwidth = np.ptp(frequencies)
    patterns = [
        PilotPattern.of(sums.frequencies, gram, sums.pilot_energy) for gram, _ in sums.patterns
    ]
    period = _period(patterns, frequencies)
    span = _resolvable_span(patterns, period)

    num_taps = period * bandwidth
    num_delays = max(math.ceil(_POINTS_PER_TAP * num_taps), _FEWEST_POINTS)
    delays = (np.arange(num_delays) / num_delays - 1 / 2) * period
    # Channels usually lie within one span that starts a little before 0.
    is_usual = (delays + SETTINGS.early_share * span) % period <= span
    powers = _power_delay_profile(sums, patterns, delays, is_usual)

    num_snapshots = len(sums.cross)
    floor = _noise_level(powers, num_snapshots)
    is_evident = is_significant(powers / floor[:, None] / MODEL_MARGIN, num_snapshots)
    is_above_sidelobes = powers > SETTINGS.profile_sidelobes * powers.max(axis=1, keepdims=True)
    strong_arc = _occupied_arc(is_evident & is_above_sidelobes, period)
    # A filled range lifts the floor itself. Then nothing stands above it.
    is_filled = not is_evident.any()
    may_alias = bool(is_filled or strong_arc.width > (1 - SETTINGS.least_gap) * period)

    shortest_window = min(SETTINGS.whole_window_taps / bandwidth, span)
    arc = strong_arc
    if is_filled:
        padding = span
    elif shortest_window >= period:
        padding = period - arc.width
    else:
        # A window that is shorter than the period must hold the weak delays too.
        arc = _occupied_arc(is_evident, period)
        padding = _padding(arc.width, shortest_window, period)

    start = _likeliest_start(arc, period)
    window = start - SETTINGS.early_share * padding + np.array([0, arc.width + padding])
    _check_window(window, bandwidth)
    middle = start + arc.width / 2
    return DelaySurvey(delays, powers, floor, period, window, may_alias, middle, 1 / span)


def _period(patterns: list[PilotPattern], frequencies: np.ndarray) -> float:
    """Return the range of delays that all `patterns` tell apart, or refuse too long a one."""
    bandwidth = np.ptp(frequencies)
    spacing = subcarrier_spacing(frequencies)
    period = 1 / spacing
    if bandwidth / spacing <= _MOST_SUBCARRIERS:
        period = min(pattern.unambiguous_range(spacing, bandwidth) for pattern in patterns)
    if period * bandwidth > SETTINGS.max_searched_taps:
        raise ValueError(
            f"the pilots on this band of {bandwidth:g} Hz tell apart more than the limit of "
            f"{SETTINGS.max_searched_taps:,} taps of delay. Pass a part of the band at a time."
        )
    return period


def _resolvable_span(patterns: list[PilotPattern], period: float) -> float:
    """Return the span of delays within which the pilots determine any channel.

    Uneven pilots tell a few paths apart in the whole period, but any channel only within the
    inverse of their mean gap.
    """
    mean_gap = max(pattern.mean_gap() for pattern in patterns)
    are_even = mean_gap * period < 1 + _EVEN_PILOTS_SLACK
    return period if are_even else 1 / mean_gap


def _occupied_arc(is_occupied: np.ndarray, period: float) -> _DelayArc:
    """Return the shortest arc that holds every delay which `is_occupied` (U, D) for some user."""
    num_delays = is_occupied.shape[1]
    delays_in_periods = np.flatnonzero(is_occupied.any(axis=0)) / num_delays - 1 / 2
    if not delays_in_periods.size:
        return _DelayArc(0.0, 0.0)
    # The arc is the rest of the circle, without the widest gap.
    gaps_before = np.diff(delays_in_periods, prepend=delays_in_periods[-1] - 1)
    start = delays_in_periods[gaps_before.argmax()]
    width = 1 - gaps_before.max()
    return _DelayArc(period * start, period * width)


def _padding(width: float, shortest_window: float, period: float) -> float:
    """Return how much longer the window is than the `width` of the occupied delays."""
    margins = 2 * SETTINGS.window_margin * width
    wanted = max(margins, shortest_window / 2, shortest_window - width)
    return min(wanted, period - width)


def _likeliest_start(arc: _DelayArc, period: float) -> float:
    """Return the start of that repeat of the `arc` whose middle is nearest to just after 0."""
    middle_in_periods = (arc.start + arc.width / 2) / period
    num_periods = round(middle_in_periods - SETTINGS.late_bias)
    return arc.start - period * num_periods


def _check_window(window: np.ndarray, bandwidth: float) -> None:
    num_taps = np.ptp(window) * bandwidth
    if num_taps > SETTINGS.max_taps:
        raise ValueError(
            f"the delays span {np.ptp(window):.3g} s, which is {num_taps:,.0f} taps of this band, "
            f"and the limit is {SETTINGS.max_taps:,}. Pass a part of the band at a time."
        )


def _power_delay_profile(
    sums: SubcarrierSums, patterns: list[PilotPattern], delays: np.ndarray, is_usual: np.ndarray
) -> np.ndarray:
    """Return each user's periodogram (U, D) at even `delays` that span one period.

    It has a Hann taper, and a path's peak is its power. The sidelobes of uneven pilots, and what
    users leak into each other, are taken out. Where a path and its sidelobe are about as high, the
    one at a delay that `is_usual` (D,) is taken for the path.
    """
    num_snapshots, _, num_users = sums.cross.shape
    delay_step = delays[1] - delays[0]
    period = delay_step * len(delays)
    centre = (sums.frequencies[0] + sums.frequencies[-1]) / 2
    frequencies = sums.frequencies - centre
    # The taper reaches zero one step of a comb beyond the outermost pilots.
    taper_edge = frequencies[-1] + 1 / period
    taper = np.cos(np.pi / 2 * frequencies / taper_edge) ** 2
    lags = delay_step * np.arange(1 - len(delays), len(delays))
    ideal_response = _hann_response(2 * taper_edge * lags)

    powers = np.zeros((num_users, len(delays)))
    for pattern, (_, rows) in zip(patterns, sums.patterns, strict=True):
        weights = taper[:, None] / (taper @ pattern.shares)
        channels = pattern.equalised(sums.cross[rows])
        impulse_responses = _to_delays(channels * weights, frequencies, delays)
        path_responses = _to_delays(pattern.projections.swapaxes(0, 1) * weights, frequencies, lags)
        cleaned = _cleaned(impulse_responses, path_responses, ideal_response, is_usual)
        powers += abs2(cleaned).sum(axis=0) / pattern.amplitudes[:, None] ** 2
    return powers / num_snapshots


def _noise_level(powers: np.ndarray, num_snapshots: int) -> np.ndarray:
    """Return the level (U,) in noise of profiles (U, D) that are means over so many snapshots.

    It is read from their lower quartile, which paths seldom reach. The cube root of a mean of noise
    powers is nearly Gaussian, which gives that quartile for unit noise (Wilson and Hilferty, 1931).
    """
    root_mean = 1 - 1 / (9 * num_snapshots)
    root_quartile = root_mean + _NORMAL_LOWER_QUARTILE / (3 * num_snapshots**0.5)
    return np.quantile(powers, 0.25, axis=1) / root_quartile**3 + SETTINGS.noise_floor


def _to_delays(values: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Correlate `values` (n, K, U) with the wave of each of the even `delays`, giving (n, U, D)."""
    rows = values.mT.reshape(-1, len(frequencies))
    delay_step = delays[1] - delays[0]
    # The delays are taken piece by piece. All pieces share one table of waves, once the values are
    # shifted to the piece's first delay.
    delays_that_fit = max(_MOST_TABLE_VALUES // len(frequencies), 1)
    piece_length = min(delays_that_fit, _MOST_TABLE_DELAYS, len(delays))
    table = delay_waves(frequencies, -delay_step * np.arange(piece_length))
    shifts = delay_waves(frequencies, -delays[::piece_length]).T
    pieces = [rows * shift @ table for shift in shifts]
    correlations = np.hstack(pieces)[:, : len(delays)]
    return correlations.reshape(len(values), -1, len(delays))


def _hann_response(taps: np.ndarray) -> np.ndarray:
    """Return the Fourier transform of a Hann taper at lags in `taps`, with a peak of 1."""
    return np.sinc(taps) + (np.sinc(taps - 1) + np.sinc(taps + 1)) / 2


def _cleaned(
    impulse_responses: np.ndarray,
    path_responses: np.ndarray,
    ideal_response: np.ndarray,
    is_usual: np.ndarray,
) -> np.ndarray:
    """Replace each path's sidelobes in `impulse_responses` (n, U, D) by the taper's, with CLEAN.

    `path_responses` (U, U, 2D − 1) holds what a path of each user gives in each user's impulse
    response, by lag. With even pilots it would give only the `ideal_response` (2D − 1,) in its own.
    """
    num_snapshots, num_users, num_delays = impulse_responses.shape
    if_even = np.eye(num_users)[..., None] * ideal_response
    if abs2(path_responses - if_even).max() < _NEGLIGIBLE_SIDELOBE:
        return impulse_responses

    delay_weights = np.where(is_usual, 1, _UNUSUAL_DELAY_WEIGHT)
    residual = impulse_responses.copy()
    restored = np.zeros_like(impulse_responses)
    for _ in range(_MAX_CLEAN_STEPS):
        powers = abs2(residual).mean(axis=0)
        over_noise = powers / _noise_level(powers, num_snapshots)[:, None]
        has_path = is_significant(over_noise.max(axis=1), num_snapshots)
        if not has_path.any():
            break
        scores = np.where(has_path[:, None], powers * delay_weights, 0)
        user, peak = np.unravel_index(scores.argmax(), scores.shape)
        gains = _LOOP_GAIN * residual[:, user, peak]
        # The lag 0 is at the index D − 1, and this slice moves it onto the peak.
        lags = slice(num_delays - 1 - peak, 2 * num_delays - 1 - peak)
        residual -= gains[:, None, None] * path_responses[user, :, lags]
        restored[:, user] += gains[:, None] * ideal_response[lags]
    return residual + restored
