"""The largest Doppler shift of a channel of known covariance, as told or by the evidence."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.observations import Observations
from flexlib.fitting.gaussian import GaussianChannel
from flexlib.fitting.levels import NoiseSamples, likelihoods
from flexlib.support.batching import abs2

# Symbols cannot tell a shift of more cycles a symbol from a smaller one.
_LARGEST_DOPPLER = 0.5
# Over the frame, the slowest shift that is tried changes the channel by about −40 dB.
_FEWEST_CYCLES = 0.005
# A prediction is sensitive to a shift that is too low, so the grid has this many to an octave.
_SHIFTS_PER_OCTAVE = 3
# The log likelihood ratio by which motion must win. Chance gives that in 1% of still trials.
_MOTION_EVIDENCE = 3
# Shifts within this log likelihood of the best are about as likely: one standard deviation.
_EQUALLY_LIKELY = 0.5


class DopplerGroup(NamedTuple):
    """The `trials` in which a user has the largest shift `doppler`, and their `model`."""

    trials: np.ndarray
    doppler: float
    model: GaussianChannel


def checked_doppler(doppler: Any) -> float | str:
    """Return a caller's `doppler` as a number or "auto", or say what it must be."""
    if isinstance(doppler, str) and doppler == "auto":
        return doppler
    is_number = isinstance(doppler, int | float | np.integer | np.floating)
    if not is_number or not 0 <= doppler <= _LARGEST_DOPPLER:
        raise ValueError(
            f'`doppler` must be "auto", or the largest Doppler shift in cycles a symbol, from 0 to '
            f"{_LARGEST_DOPPLER}; got {doppler!r}. Multiply a shift in Hz by a symbol's seconds."
        )
    return float(doppler)


def choose_dopplers(
    observations: Observations,
    array: Array,
    covariance: np.ndarray | None,
    doppler: float | str,
    noise: NoiseSamples,
) -> Iterator[list[DopplerGroup]]:
    """Yield each user's trials, in groups that have the same largest shift."""
    shifts = _shifts_to_try(observations.times) if isinstance(doppler, str) else [doppler]
    by_shift = [observations.gaussian_models(array, covariance, shift) for shift in shifts]
    for user, models in enumerate(zip(*by_shift, strict=True)):
        chosen = _most_evident(models, observations.values[..., user], noise)
        yield [
            DopplerGroup(np.flatnonzero(chosen == index), shifts[index], models[index])
            for index in sorted(set(chosen.tolist()))
        ]


def _shifts_to_try(times: np.ndarray) -> list[float]:
    """Return 0, and shifts from the slowest that visits at `times` (n, U) show to the fastest."""
    distinct_times = np.unique(times[:, 0])
    if len(distinct_times) < 2:
        return [0.0]
    fastest = _LARGEST_DOPPLER / max(np.diff(distinct_times).min(), 1)
    slowest = min(_FEWEST_CYCLES / np.ptp(distinct_times), fastest)
    count = round(_SHIFTS_PER_OCTAVE * np.log2(fastest / slowest)) + 1
    return [0.0, *np.geomspace(slowest, fastest, count).tolist()]


def _most_evident(
    models: tuple[GaussianChannel, ...], values: np.ndarray, noise: NoiseSamples
) -> np.ndarray:
    """Return the index (B,) of the model that explains each trial's `values` (B, n) best.

    The `models` ascend in their shifts, from 0. Of those that are about as likely, the fastest is
    taken, since too slow a one promises far too much.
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
