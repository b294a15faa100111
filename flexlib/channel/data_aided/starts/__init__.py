"""Where EM starts. The objective has local maxima, so it judges between several starts."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.impairments import BLOCK_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.channel.data_aided.starts.block_gains import with_block_gains
from flexlib.channel.data_aided.starts.coherent import coherent_fit
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take, with_rows


def best_fit(
    problem: Problem, pilots: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> tuple[Fit, np.ndarray]:
    """Run EM from each start that the frame calls for, and return the best fit.

    `pilots` is the problem without the data, and `noise` (B,) is a first guess of the noise. It
    also returns the chance (B, U) that a frequency offset is far off.
    """
    model = problem.radio
    fit, offset_risk, first_objective = coherent_fit(
        replace(problem, radio=model.coherent),
        replace(pilots, radio=model.coherent),
        ideal,
        noise,
        max_iterations,
    )
    is_synchronised = np.zeros(len(noise), dtype=bool)
    if model.groups.keys() != model.coherent.groups.keys():
        fit = replace(fit, state=replace(fit.state, radio=model.widened(fit.state.radio)))
        fit, is_synchronised = with_block_gains(
            problem, pilots, fit, model.widened(ideal), noise, first_objective, max_iterations
        )
    fit = _without_contradicted_motion(problem, fit, max_iterations)
    fit = _without_unproven_gains(problem, fit, max_iterations)
    # Free phases take up an offset's turn between the blocks, and sure symbols show the rest.
    has_free_phases = is_synchronised & model.is_on(fit.state.radio, *BLOCK_GAINS)
    is_sure = fit.state.statistics.reliability.mean(axis=2) > SETTINGS.reliable
    return fit, offset_risk * ~(has_free_phases[:, None] & is_sure)


def _without_unproven_gains(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Refit the trials whose gains do not stand if the ports differ as much as they may.

    The search cannot be this strict, since gains that are yet to be found look like port errors.
    """
    model = problem.radio
    gains = ("chains", *BLOCK_GAINS)
    state = fit.state
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field)
    rows = np.flatnonzero(model.is_on(state.radio, *gains) & may_hide_gains.any(axis=1))
    if not rows.size:
        return fit
    strict = replace(problem, port_risk=SETTINGS.final_port_risk)
    state = take(state, rows)
    with problem.watch.stage("extraction"):
        radio = m_step(strict, state.statistics, state.radio, flatten(state.field))[0]
    has_fallen = np.any(
        [model.is_on(state.radio, name) & ~model.is_on(radio, name) for name in gains], axis=0
    )
    if not has_fallen.any():
        return fit
    state = take(replace(state, radio=radio), has_fallen)
    start = select(strict, state.trials, state.statistics, state.radio)
    return with_rows(fit, state.trials, maximise(strict, start.state, max_iterations))


def _without_contradicted_motion(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Refit the trials whose paths move between the blocks, but stand still within them.

    Each block has other ports, so Doppler shifts can explain some of the ports' own gains too.
    """
    field = problem.field
    state = fit.state
    variances = state.field.effect_variances[..., field.response.effects.index("doppler")]
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field)
    rows = np.flatnonzero(((variances > 0) & may_hide_gains).any(axis=1))
    if field.effects["doppler"] or not rows.size:
        return fit
    log_ratio = _motion_within_blocks(problem, take(state, rows))
    rows = rows[log_ratio < -SETTINGS.effect_penalty]
    if not rows.size:
        return fit
    steady = replace(problem, field=replace(field, effects=field.effects | {"doppler": False}))
    state = take(state, rows)
    start = select(steady, state.trials, state.statistics, state.radio)
    return with_rows(fit, rows, maximise(steady, start.state, max_iterations))


def _motion_within_blocks(problem: Problem, state: State) -> np.ndarray:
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
    time_moments = layout.pilot_lever.T + statistics.phase_reliability * layout.data_lever
    energies = layout.by_block(abs2(derivative) * layout.node_weights * layout.coverage)
    agreement = 2 * np.vecdot(derivative, statistics.drift).real
    expected = np.vecdot(energies / layout.band_shares, time_moments)
    return (agreement - expected).sum(axis=1) / statistics.noise
