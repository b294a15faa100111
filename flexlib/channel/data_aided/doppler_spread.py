"""The Doppler spread that a fit suggests. The users of a trial share that of the fastest."""

import numpy as np

from flexlib.channel.data_aided.drift import drift_likelihoods
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.doppler import candidate_spreads
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spread import SpreadLikelihood
from flexlib.support.batching import abs2, flatten, take

# The first search takes every third candidate, as the fit in motion refines it.
_COARSE_STEP = 3


def first_spreads(problem: Problem, state: State, must_move: bool) -> np.ndarray:
    """Return the spread (B,) that a still fit suggests, or 0 unless it shows or `must_move`.

    Fast motion shows as a drift within the blocks. Slow motion shows only between them, where the
    fit must have taken it up as it would the ports' own gains.
    """
    model = problem.field
    spreads = spreads_of(problem.frame.layout)
    within_blocks = drift_likelihoods(problem, state, spreads)
    best = within_blocks.argmax(axis=1)
    evidence = within_blocks.max(axis=1)

    fields = flatten(state.field)
    measurement = problem.measurement(state.statistics, state.radio)
    snrs = abs2(measurement.values).mean(axis=1) / measurement.noise
    changes = np.outer(snrs, 2 * np.pi**2 * spreads**2 * np.var(model.times))
    may_hide_motion = problem.may_hide_gains(state.statistics, state.field).ravel()
    is_unclear = may_hide_motion & (evidence < SETTINGS.negligible_evidence) & (changes[:, -1] > 1)
    for row in np.flatnonzero(is_unclear).tolist():
        between_blocks = SpreadLikelihood(
            model, take(fields, row), measurement.values[row], spreads
        )
        # The search begins where the motion would change the channel by as much as the noise.
        indices = range(np.searchsorted(changes[row], 1), len(spreads), _COARSE_STEP)
        best[row], evidence[row] = between_blocks.climb(indices, within_blocks[row])
        evidence[row] -= between_blocks.of_spread(0)
    is_moving = (evidence > SETTINGS.motion_trial) | must_move

    # An offset may be the mean shift of scattered waves, whose motion sparse ports hide.
    offsets = np.abs(problem.radio.offsets(state.radio) - state.radio.known_offsets).ravel()
    like_offset = np.searchsorted(spreads, offsets).clip(max=len(spreads) - 1)
    is_allowed = within_blocks[np.arange(len(best)), like_offset] > -SETTINGS.negligible_evidence
    is_hinted = fields.is_learned & (offsets > 0) & is_allowed & (not model.subspace.is_oversampled)
    by_user = np.select([is_moving, is_hinted], [spreads[best], spreads[like_offset]], 0)
    return by_user.reshape(len(state.trials), -1).max(axis=1)


def refined_spreads(problem: Problem, state: State) -> np.ndarray:
    """Return the likeliest spread (B,) of the diffuse field, from a fit in motion."""
    model = problem.field
    spreads = spreads_of(problem.frame.layout)
    fields = flatten(state.field)
    measurement = problem.measurement(state.statistics, state.radio)
    by_user = np.full(len(measurement.values), model.spread)
    has_diffuse_part = fields.nonspecular_power * len(model.weights) > measurement.noise
    for row in np.flatnonzero(has_diffuse_part).tolist():
        likelihood = SpreadLikelihood(model, take(fields, row), measurement.values[row], spreads)
        by_user[row] = likelihood.peak_near(model.spread)
    return by_user.reshape(len(state.trials), -1).max(axis=1)


def spreads_of(layout: Layout) -> np.ndarray:
    """Return the ascending spreads that are tried for the frame of this `layout`."""
    return candidate_spreads(layout.span, layout.longest_block)
