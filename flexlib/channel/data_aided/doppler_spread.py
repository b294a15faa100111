"""The Doppler spread that a fit suggests. The users of a trial share that of the fastest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.drift import drift_likelihoods
from flexlib.channel.data_aided.flatness import has_no_order
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.doppler import change_rate
from flexlib.fitting.field import Field, Measurement
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spread import SpreadLikelihood
from flexlib.support.batching import abs2, flatten, take
from flexlib.support.significance import FALSE_ALARM_RATE, MODEL_MARGIN

# The first search takes every third candidate, as the fit in motion refines it.
_COARSE_STEP = 3


class SpreadRange(NamedTuple):
    """The spread (B,) that a still fit suggests `first`, and the `largest` that it allows.

    The first is 0 if no fit in motion is called for. Motion faster than the largest can explain the
    ports' own gains well between the blocks, but the drift within them rules it out for every user.
    """

    first: np.ndarray
    largest: np.ndarray


def spread_range(problem: Problem, state: State, always_try: bool) -> SpreadRange:
    """Return the spreads that are worth a fit in motion, after a still one.

    Fast motion shows as a drift within the blocks. Slow motion shows only between them: the ports
    are visited at different times, so a still fit takes it for their own gains. With `always_try`,
    the likeliest spread counts however weak its evidence is.
    """
    model = problem.field
    spreads = problem.frame.layout.spreads
    within_blocks = drift_likelihoods(problem, state, spreads)
    best = within_blocks.argmax(axis=1)
    evidence = within_blocks.max(axis=1)

    fields = flatten(state.field)
    measurement = problem.measurement(state.statistics, state.radio)
    snrs = abs2(measurement.values).mean(axis=1) / measurement.noise
    change_to_noise = np.outer(snrs, change_rate(spreads) * np.var(model.times))
    may_hide_motion = problem.may_hide_motion(state.statistics, state.field).ravel()
    is_unclear = may_hide_motion & (evidence < SETTINGS.negligible_evidence)
    is_unclear &= change_to_noise[:, -1] > 1
    for row in np.flatnonzero(is_unclear).tolist():
        between_blocks = _likelihood(problem, fields, measurement, row)
        # The search begins where the motion would change the channel by as much as the noise.
        indices = range(np.searchsorted(change_to_noise[row], 1), len(spreads), _COARSE_STEP)
        best[row], evidence[row] = between_blocks.climb(indices, within_blocks[row])
        evidence[row] -= between_blocks.log_likelihood(spread=0)
    # Over frequency, a moving field fits the ports' own gains better than a white part does. The
    # objective would then favour it wrongly, so the evidence must be plain beforehand.
    has_port_errors = model.visited.has_delays & (fields.white > measurement.noise)
    needed = np.where(has_port_errors, SETTINGS.negligible_evidence, SETTINGS.motion_trial)
    is_moving = (evidence > needed) | always_try

    # On sparse ports, the shifts of a few clusters can pass for an offset. So a spread of its size
    # is tried, unless the drift rules that out. A field without order would gain nothing from it.
    offsets = np.abs(problem.radio.offsets(state.radio) - state.radio.known_offsets).ravel()
    like_offset = np.searchsorted(spreads, offsets).clip(max=len(spreads) - 1)
    is_allowed = within_blocks > -SETTINGS.negligible_evidence
    is_hinted = fields.is_learned & (offsets > 0) & (not model.subspace.is_oversampled)
    is_hinted &= is_allowed[np.arange(len(best)), like_offset]
    is_hinted &= ~has_no_order(measurement, fields.evidence)

    suggested = np.select([is_moving, is_hinted], [spreads[best], spreads[like_offset]], 0)
    first = suggested.reshape(len(state.trials), -1).max(axis=1)
    largest = np.where(is_allowed, spreads, spreads[0]).reshape(len(state.trials), -1).max(axis=1)
    return SpreadRange(np.minimum(first, largest), largest)


def refined_spreads(problem: Problem, state: State) -> np.ndarray:
    """Return the likeliest spread (B,) of the diffuse field, from a fit in motion.

    A user who has only paths keeps the fit's spread, within which its shifts were found.
    """
    spread = problem.field.spread
    by_user = np.full(state.statistics.variances.shape, spread)
    for row, likelihood in _of_diffuse_parts(problem, state):
        by_user.flat[row] = likelihood.peak_near(spread)
    return by_user.max(axis=1)


def moves_faster(problem: Problem, state: State) -> np.ndarray:
    """Flag the trials (B,) that plainly move faster than the spread of their fit allows.

    A still fit is judged by its drift alone, as gains could mimic motion between the blocks. If the
    spread is right, a likelihood ratio of 1/α has at most the chance α.
    """
    layout = problem.frame.layout
    spread = problem.field.spread
    evidence = np.zeros(state.statistics.variances.shape)
    if spread:
        for row, likelihood in _of_diffuse_parts(problem, state):
            evidence.flat[row] = likelihood.lead_of_faster(spread)
    elif layout.is_timed:
        evidence.flat[:] = drift_likelihoods(problem, state, layout.spreads).max(axis=1)
    return evidence.max(axis=1) > -MODEL_MARGIN * np.log(FALSE_ALARM_RATE)


def _of_diffuse_parts(problem: Problem, state: State) -> Iterator[tuple[int, SpreadLikelihood]]:
    """Yield the row of each signature whose paths leave more than noise, and its likelihood."""
    fields = flatten(state.field)
    measurement = problem.measurement(state.statistics, state.radio)
    has_diffuse_part = fields.is_learned | (fields.nonspecular_power > measurement.noise)
    for row in np.flatnonzero(has_diffuse_part).tolist():
        yield row, _likelihood(problem, fields, measurement, row)


def _likelihood(
    problem: Problem, fields: Field, measurement: Measurement, row: int
) -> SpreadLikelihood:
    """Return the spreads' likelihood for the signature in one `row`.

    Where its user is silent, the values only repeat the fit's guess, which would pass for motion.
    """
    layout = problem.frame.layout
    values = measurement.values[row]
    is_measured = layout.allocations[row % layout.num_users]
    return SpreadLikelihood(problem.field, take(fields, row), values, layout.spreads, is_measured)
