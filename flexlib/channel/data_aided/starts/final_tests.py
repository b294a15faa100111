"""The test of the best fit for gains of the radio that only stand in for the ports' own.

The search cannot be this strict, since an effect that is yet to be found looks like port errors.
"""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.impairments import GAINS
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.channel.data_aided.radio_update import next_radio
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take, with_rows


def without_unproven_gains(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Refit the trials whose gains do not stand if the ports differ as much as (14) allows."""
    model = problem.radio
    state = fit.state
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field).any(axis=1)
    rows = np.flatnonzero(model.is_on(state.radio, *GAINS) & may_hide_gains)
    if not rows.size:
        return fit
    strict = replace(problem, port_risk=SETTINGS.final_port_risk)
    state = take(state, rows)
    radio = next_radio(strict, state)
    has_lost_gains = model.has_further_gains(state.radio, radio)
    if not has_lost_gains.any():
        return fit
    return _refitted(strict, fit, take(replace(state, radio=radio), has_lost_gains), max_iterations)


def _refitted(problem: Problem, fit: Fit, state: State, max_iterations: int) -> Fit:
    """Replace the trials of a `state` in the `fit` by a fresh fit, whatever its objective."""
    start = select(problem, state.trials, state.statistics, state.radio)
    return with_rows(fit, state.trials, maximise(problem, start.state, max_iterations))
