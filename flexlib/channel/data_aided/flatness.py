"""Whether a fit has found order over the ports, or has left the channel as flat as white noise.

Waves give a channel a peaked angular spectrum, which is what *order* means here. Gains that differ
from block to block scramble its phases. So a flat spectrum is a sign of gains that were not found.
"""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.selection import diffuse_field, select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2

# A larger exponent would overflow, and says no more.
_MAX_LOG_POWER = 100


def is_flat(problem: Problem, fit: Fit, least_snr: float = 0) -> np.ndarray:
    """Flag the trials (B,) in which some user's fit finds little order, or a large white part.

    Users whose entropy power over the noise is below `least_snr` do not count.
    """
    state = fit.state
    measurement = problem.measurement(state.statistics, state.radio)
    evidence = state.field.evidence.ravel()
    power = abs2(measurement.values).mean(axis=1)
    is_white = state.field.white.ravel() > SETTINGS.large_white * power
    if problem.field.visited.has_delays:
        measurement, evidence = strongest_mode(problem.field, measurement)
    is_strong = _entropy_power(measurement, evidence) > least_snr
    by_user = (has_no_order(measurement, evidence) | is_white) & is_strong
    return by_user.reshape(len(state.trials), -1).any(axis=1)


def chance_lead(problem: Problem) -> float:
    """Return how far free gains may raise the objective by chance, as they thin out a spectrum."""
    return SETTINGS.start_penalty * problem.frame.layout.num_blocks


def may_show_order(problem: Problem, statistics: Statistics, radio: Radio) -> np.ndarray:
    """Flag the trials (B,) in which the gains of a `radio` may be more than chance.

    A port's own gain is the same in every mode of the delays, so the objective of a wideband frame
    would count one chance agreement of the ports many times over. Without an anchor, some user's
    strongest mode must therefore show order by itself.
    """
    num_trials = len(statistics.noise)
    needs_no_proof = problem.is_anchored or problem.radio.expects_block_gains
    if needs_no_proof or not problem.field.visited.has_delays:
        return np.ones(num_trials, dtype=bool)
    mode, evidence = strongest_mode(problem.field, problem.measurement(statistics, radio))
    has_order = ~has_no_order(mode, evidence).reshape(num_trials, -1)
    return has_order.sum(axis=1) > 0


def strongest_mode(model: FieldModel, measurement: Measurement) -> tuple[Measurement, np.ndarray]:
    """Reduce a wideband measurement to one value a port, and return that with its log evidence.

    Order over frequency says nothing of the ports' order, so only this mode is judged.
    """
    values = model.strongest_modes(measurement.values[:, None])[:, 0]
    mode = replace(measurement, values=values)
    if len(model.subspace.directions):
        return mode, diffuse_field(model.narrowband, mode).evidence
    # An array that is too large for a spectrum is judged by a few paths.
    return mode, select_fields(model.narrowband, mode, is_start=True).evidence[:, 0]


def has_no_order(measurement: Measurement, evidence: np.ndarray) -> np.ndarray:
    """Flag the signatures (S,) whose spectral flatness is high.

    That is the entropy power which their `evidence` implies, over their power, both less the noise.
    """
    power = abs2(measurement.values).mean(axis=1) / measurement.noise
    return _entropy_power(measurement, evidence) - 1 > SETTINGS.flat * (power - 1)


def _entropy_power(measurement: Measurement, evidence: np.ndarray) -> np.ndarray:
    """Return the power (S,), over the noise, of white values that have the same `evidence`."""
    log_power = -evidence / measurement.values.shape[1] - 1
    return np.exp(log_power.clip(max=_MAX_LOG_POWER))
