"""The largest Doppler shift of a channel of known covariance, as told or by the evidence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.observations import Observations
from flexlib.fitting.doppler import LARGEST_SPREAD, candidate_spreads
from flexlib.fitting.gaussian import GaussianChannel
from flexlib.fitting.levels import NoiseSamples, likelihoods
from flexlib.support.batching import abs2

# The log likelihood ratio by which motion must win. Chance gives that in 1% of still trials.
_MOTION_EVIDENCE = 3
# Shifts within this log likelihood of the best are about as likely: one standard deviation.
_EQUALLY_LIKELY = 0.5


class DopplerGroup(NamedTuple):
    """The `trials` in which a user has the largest shift `doppler`, and their `model`."""

    trials: np.ndarray
    doppler: float
    model: GaussianChannel


def shifts_to_try(times: np.ndarray, most_cycles: float = np.inf) -> list[float]:
    """Return 0, and the ascending shifts that visits at `times` (n, U) can show."""
    distinct_times = np.unique(times[:, 0])
    if len(distinct_times) < 2:
        return [0.0]
    shortest_gap = np.diff(distinct_times).min()
    spreads = candidate_spreads(np.ptp(distinct_times), shortest_gap, most_cycles)
    return [0.0, *spreads[spreads <= LARGEST_SPREAD].tolist()]


def choose_dopplers(
    observations: Observations,
    array: Array,
    covariance: np.ndarray | None,
    shifts: list[float],
    noise: NoiseSamples,
) -> Iterator[list[DopplerGroup]]:
    """Yield each user's trials, in groups that have the same one of the ascending `shifts`."""
    by_shift = [observations.gaussian_models(array, covariance, shift) for shift in shifts]
    for user, models in enumerate(zip(*by_shift, strict=True)):
        chosen = _most_evident(models, observations.values[..., user], noise)
        yield [
            DopplerGroup(np.flatnonzero(chosen == index), shifts[index], models[index])
            for index in sorted(set(chosen.tolist()))
        ]


def _most_evident(
    models: tuple[GaussianChannel, ...], values: np.ndarray, noise: NoiseSamples
) -> np.ndarray:
    """Return the index (B,) of the model that explains each trial's `values` (B, n) best.

    The `models` ascend in their shifts, and the first stays unless it is refuted. Of those that are
    about as likely, the fastest is taken, since too slow a one promises far too much.
    """
    if len(models) == 1:
        return np.zeros(len(values), dtype=int)
    evidence = np.empty((len(models), len(values)))
    for row, model in enumerate(models):
        strengths = model.strengths / model.strengths.mean()
        _, log_likelihoods = likelihoods(abs2(model.components(values)), strengths, noise)
        evidence[row] = log_likelihoods.max(axis=1)
    best = evidence.max(axis=0)
    is_likely = evidence >= best - _EQUALLY_LIKELY
    fastest_likely = len(models) - 1 - is_likely[::-1].argmax(axis=0)
    return np.where(best > evidence[0] + _MOTION_EVIDENCE, fastest_likely, 0)
