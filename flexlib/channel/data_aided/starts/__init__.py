"""Where EM starts. The objective (4) has local maxima, so it judges between several starts.

`best_fit` runs four stages: the starts of a `coherent` receiver, those with large `block_gains`,
one with `small_gains`, and the `final_tests` of what they found. The other modules hold the
searches that the starts call.
"""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.impairments import BLOCK_GAINS, GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.channel.data_aided.starts.block_gains import with_block_gains
from flexlib.channel.data_aided.starts.coherent import coherent_fit
from flexlib.channel.data_aided.starts.final_tests import without_unproven_gains
from flexlib.channel.data_aided.starts.small_gains import with_small_gains
from flexlib.fitting.settings import SETTINGS


def best_fit(
    problem: Problem, pilot_problem: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> tuple[Fit, np.ndarray]:
    """Run EM from each start that the frame calls for, and return the best fit.

    `pilot_problem` lacks the data, `ideal` is the radio with only its known impairments, and
    `noise` (B,) is a first guess of the noise. The second result is the chance (B, U) that a user's
    frequency offset is far off.
    """
    model = problem.radio
    fit, offset_risk, first_objective = coherent_fit(
        replace(problem, radio=model.coherent),
        replace(pilot_problem, radio=model.coherent),
        ideal,
        noise,
        max_iterations,
    )
    is_synchronised = np.zeros(len(noise), dtype=bool)
    if model.groups.keys() & BLOCK_GAINS:
        fit = replace(fit, state=replace(fit.state, radio=model.widened(fit.state.radio)))
        fit, is_synchronised = with_block_gains(
            problem,
            pilot_problem,
            fit,
            model.widened(ideal),
            noise,
            first_objective,
            max_iterations,
        )
    if model.groups.keys() & GAINS:
        fit = with_small_gains(problem, fit, max_iterations)
    fit = without_unproven_gains(problem, fit, max_iterations)

    # Free phases take up an offset's turn between the blocks, and reliable symbols show the rest.
    has_free_phases = is_synchronised & model.is_on(fit.state.radio, *BLOCK_GAINS)
    is_reliable = fit.state.statistics.reliability.mean(axis=2) > SETTINGS.reliable
    return fit, np.where(has_free_phases[:, None] & is_reliable, 0, offset_risk)
