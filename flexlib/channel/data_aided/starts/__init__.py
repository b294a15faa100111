"""Where EM starts. The objective has local maxima, so it judges between several starts."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.impairments import BLOCK_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.channel.data_aided.starts.block_gains import with_block_gains
from flexlib.channel.data_aided.starts.coherent import coherent_fit
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import flatten, take, with_rows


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
    may_hide_gains = problem.field.may_hide_gains(state.field, state.statistics.variances)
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
