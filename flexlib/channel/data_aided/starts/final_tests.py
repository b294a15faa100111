"""Tests of the best fit for effects that only stand in for the ports' own gains.

The search cannot be this strict, since an effect that is yet to be found looks like port errors.
"""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.impairments import BLOCK_GAINS
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take, with_rows

_GAINS = ("chains", *BLOCK_GAINS)


def without_unproven_gains(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Refit the trials whose gains do not stand if the ports differ as much as (14) allows."""
    model = problem.radio
    state = fit.state
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field).any(axis=1)
    rows = np.flatnonzero(model.is_on(state.radio, *_GAINS) & may_hide_gains)
    if not rows.size:
        return fit
    strict = replace(problem, port_risk=SETTINGS.final_port_risk)
    state = take(state, rows)
    with problem.watch.stage("extraction"):
        radio = m_step(strict, state.statistics, state.radio, flatten(state.field)).radio
    is_dropped = [model.is_on(state.radio, name) & ~model.is_on(radio, name) for name in _GAINS]
    has_lost_gains = np.any(is_dropped, axis=0)
    if not has_lost_gains.any():
        return fit
    return _refitted(strict, fit, take(replace(state, radio=radio), has_lost_gains), max_iterations)


def without_contradicted_motion(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Refit the trials whose paths move between the blocks, but stand still within them.

    Each block has other ports, so Doppler shifts can explain some of the ports' own gains too.
    """
    field = problem.field
    state = fit.state
    is_moving = state.field.effect_variances[..., field.response.effects.index("doppler")] > 0
    is_suspect = is_moving & problem.may_hide_gains(state.statistics, state.field)
    rows = np.flatnonzero(is_suspect.any(axis=1))
    if field.effects["doppler"] or not rows.size:
        return fit
    log_ratio = motion_within_blocks(problem, take(state, rows))
    rows = rows[log_ratio < -SETTINGS.effect_penalty]
    if not rows.size:
        return fit
    steady = replace(problem, field=replace(field, effects=field.effects | {"doppler": False}))
    return _refitted(steady, fit, take(state, rows), max_iterations)


def motion_within_blocks(problem: Problem, state: State) -> np.ndarray:
    """Return the log likelihood ratio (B,) of the paths' motion within the blocks, against rest.

    For the channel's derivative ḣ, it is ``(2·Re(ḣᴴ·drift) − Σ τ²·|s|²·|ḣ|²) / σ²``.
    """
    layout = problem.frame.layout
    statistics = state.statistics
    response = problem.field.response
    dopplers = np.nan_to_num(response.parameter(state.field.paths, "doppler"))
    derivative = response.field(state.field.paths, 2j * np.pi * dopplers * state.field.gains)
    derivative *= problem.radio.factors(state.radio)
    # A rotation of the whole channel is the frequency offset's to explain.
    power = abs2(state.channel).sum(axis=2) + np.finfo(float).tiny
    rotation = np.vecdot(state.channel, derivative).imag / power
    derivative -= 1j * rotation[..., None] * state.channel

    of_data = statistics.phase_reliability * layout.data_time_moments
    time_moments = layout.pilot_time_moments + of_data
    energies = layout.by_block(abs2(derivative) * layout.node_weights * layout.coverage)
    agreement = 2 * np.vecdot(derivative, statistics.drift).real
    expected = np.vecdot(energies / layout.band_shares, time_moments)
    return (agreement - expected).sum(axis=1) / statistics.noise


def _refitted(problem: Problem, fit: Fit, state: State, max_iterations: int) -> Fit:
    """Replace the trials of a `state` in the `fit` by a fresh fit, whatever its objective."""
    start = select(problem, state.trials, state.statistics, state.radio)
    return with_rows(fit, state.trials, maximise(problem, start.state, max_iterations))
