"""A first power-delay profile from wideband pilots, without the sidelobes of their pattern.

References
----------
Högbom, "Aperture synthesis with a non-regular distribution of interferometer baselines", Astron.
Astrophys. Suppl. 15, 1974.
"""

from statistics import NormalDist

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.least_squares import SubcarrierSums
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.pilot_pattern import PilotPattern
from flexlib.support.batching import abs2
from flexlib.support.significance import is_significant

_VALUES_PER_PIECE = 2**20
_QUARTILE = NormalDist().inv_cdf(0.25)
# Each step of CLEAN takes this share of the highest peak, part of which may be a sidelobe.
_LOOP_GAIN = 0.5
_MAX_STEPS = 400
# Sidelobes of this power are far below the taper's own.
_NEGLIGIBLE = 1e-6
# A peak at an unusual delay must be twice as high to be taken first.
_UNUSUAL_WEIGHT = 0.5


def power_delay_profile(
    sums: SubcarrierSums, patterns: list[PilotPattern], delays: np.ndarray, is_usual: np.ndarray
) -> np.ndarray:
    """Return each user's periodogram (U, D) at even `delays` that span one period.

    It has a Hann taper, and a path's peak is its power. The sidelobes of uneven pilots, and what
    users leak into each other, are taken out. Where a path and its sidelobe are about as high, the
    one at a delay that `is_usual` (D,) is taken for the path.
    """
    step = delays[1] - delays[0]
    places = sums.frequencies - (sums.frequencies[0] + sums.frequencies[-1]) / 2
    edge = places[-1] + 1 / (step * len(delays))
    taper = np.cos(np.pi / 2 * places / edge) ** 2
    lags = step * np.arange(1 - len(delays), len(delays))
    powers = np.zeros((sums.cross.shape[2], len(delays)))
    for pattern, (_, rows) in zip(patterns, sums.patterns, strict=True):
        weights = taper[:, None] / (taper @ pattern.shares)
        beams = _transform(pattern.equalised(sums.cross[rows]) * weights, places, delays)
        responses = _transform(pattern.projections.swapaxes(0, 1) * weights, places, lags)
        beams = _cleaned(beams, responses, _hann_response(2 * edge * lags), is_usual)
        powers += abs2(beams).sum(axis=0) / pattern.amplitudes[:, None] ** 2
    return powers / len(sums.cross)


def noise_floor(powers: np.ndarray, snapshots: int) -> np.ndarray:
    """Return the level (U,) in noise of profiles (U, D) that are means over so many `snapshots`."""
    # The lower quartile of a mean of so many noise powers (Wilson and Hilferty, 1931).
    quartile = (1 - 1 / (9 * snapshots) + _QUARTILE / (3 * snapshots**0.5)) ** 3
    return np.quantile(powers, 0.25, axis=1) / quartile + SETTINGS.noise_floor


def _transform(values: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Correlate `values` (n, K, U) with the wave of each delay, which gives (n, U, D)."""
    rows = values.mT.reshape(-1, len(frequencies))
    step = delays[1] - delays[0]
    size = min(max(_VALUES_PER_PIECE // len(frequencies), 1), 128, len(delays))
    # Even delays share one table of waves, piece by piece.
    waves = delay_waves(frequencies, -step * np.arange(size))
    starts = delay_waves(frequencies, -delays[::size]).T
    pieces = [rows * start @ waves for start in starts]
    return np.hstack(pieces)[:, : len(delays)].reshape(len(values), -1, len(delays))


def _hann_response(taps: np.ndarray) -> np.ndarray:
    return np.sinc(taps) + (np.sinc(taps - 1) + np.sinc(taps + 1)) / 2


def _cleaned(
    beams: np.ndarray, responses: np.ndarray, ideal: np.ndarray, is_usual: np.ndarray
) -> np.ndarray:
    """Replace each path's response in `beams` (n, U, D) by the `ideal` one, as CLEAN does.

    `responses` (U, U, 2D − 1) holds what a path of each user gives in each user's beams, by lag.
    """
    snapshots, _, count = beams.shape
    own = np.eye(len(responses))[..., None] * ideal
    if abs2(responses - own).max() < _NEGLIGIBLE:
        return beams
    rest = beams.copy()
    restored = np.zeros_like(beams)
    for _ in range(_MAX_STEPS):
        powers = abs2(rest).mean(axis=0)
        ratios = powers / noise_floor(powers, snapshots)[:, None]
        is_evident = is_significant(ratios.max(axis=1), snapshots)
        if not is_evident.any():
            break
        scores = powers * is_evident[:, None] * np.where(is_usual, 1, _UNUSUAL_WEIGHT)
        user, peak = np.unravel_index(scores.argmax(), scores.shape)
        gains = _LOOP_GAIN * rest[:, user, peak]
        lags = slice(count - 1 - peak, 2 * count - 1 - peak)
        rest -= gains[:, None, None] * responses[user, :, lags]
        restored[:, user] += gains[:, None] * ideal[lags]
    return rest + restored
