"""Where EM starts. The objective has local maxima, so it judges between several starts."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.channel.data_aided.starts.block_gains import with_block_gains
from flexlib.channel.data_aided.starts.coherent import coherent_fit
from flexlib.fitting.settings import SETTINGS


def best_fit(
    problem: Problem, pilots: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> tuple[Fit, np.ndarray]:
    """From a first guess of the `noise` (B,). `pilots` is the problem without the data.

    It also returns the chance (B, U) that an offset is far off.
    """
    model = problem.radio
    steady, steady_pilots = (replace(one, radio=model.coherent) for one in (problem, pilots))
    fit, doubt, bar = coherent_fit(steady, steady_pilots, ideal, noise, max_iterations)
    if model.groups.keys() == model.coherent.groups.keys():
        return fit, doubt
    fit = replace(fit, state=replace(fit.state, radio=model.widened(fit.state.radio)))
    fit, is_synchronised = with_block_gains(
        problem, pilots, fit, model.widened(ideal), noise, bar, max_iterations
    )
    # Free phases take up what an offset does between the blocks, and sure symbols show the rest.
    is_sure = fit.state.statistics.reliability.mean(axis=2) > SETTINGS.reliable
    return fit, doubt * ~(is_synchronised[:, None] & is_sure)
