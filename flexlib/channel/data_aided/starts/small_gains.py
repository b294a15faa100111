"""The start from gains of chains or blocks that are small enough for one M step.

A spectrum that was learned without the gains has taken up much of their error, so the M step alone
may see too little evidence for them. A lenient one proposes them, and the objective judges.
"""

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.flatness import chance_lead, is_flat, may_show_order
from flexlib.channel.data_aided.impairments import BLOCK_GAINS
from flexlib.channel.data_aided.model import Fit, Problem, State, keep_better
from flexlib.channel.data_aided.radio_update import next_radio
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take


def with_small_gains(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Add small gains of chains or blocks to a `fit`, where that beats it by more than chance."""
    start = _lenient_start(problem, fit.state)
    if start is None:
        return fit
    competitor = maximise(problem, start, max_iterations)
    by_chance = np.where(is_flat(problem, competitor), chance_lead(problem), 0)
    # Block gains that the caller vouches for are on in every competitor.
    log_odds = problem.radio.log_odds_of_block_gains - by_chance
    has_order = may_show_order(problem, competitor.state.statistics, competitor.state.radio)
    return keep_better(fit, start.trials, competitor, np.where(has_order, log_odds, -np.inf))


def _lenient_start(problem: Problem, state: State) -> State | None:
    """Return a start for the trials in which a lenient M step switches further gains on."""
    model = problem.radio
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field).any(axis=1)
    is_tried = may_hide_gains | model.expects_block_gains
    is_tried &= ~model.is_on(state.radio, *BLOCK_GAINS)
    if not is_tried.any():
        return None
    state = take(state, is_tried)
    radio = next_radio(problem, state, SETTINGS.effect_trial)
    rows = np.flatnonzero(model.has_further_gains(radio, state.radio))
    if not rows.size:
        return None
    state = take(state, rows)
    return select(problem, state.trials, state.statistics, take(radio, rows)).state
