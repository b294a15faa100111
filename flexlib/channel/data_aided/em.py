"""Expectation maximisation, with a model selection whenever it has converged."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.acceleration import EmProgress
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, objective
from flexlib.channel.data_aided.radio_update import update_radio
from flexlib.fitting.field import Field
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import flatten, iterate, take, unflatten, with_rows


class Update(NamedTuple):
    """What an M step gives: the `radio`, each user's `field`, and the `channel` H (B, U, n)."""

    radio: Radio
    field: Field
    channel: np.ndarray


def maximise(problem: Problem, state: State, max_iterations: int) -> Fit:
    """Climb from a `state` to a local maximum of the objective (4).

    EM converges, the hypotheses are chosen, and EM goes on with them. While that moves the
    measurement z far, they are chosen again: only a selection learns the spectrum that suits new
    gains. Each trial stops by itself, after at most `max_iterations` steps of EM in all.
    """

    def select_again(fit: Fit) -> Fit:
        return _select_and_converge(problem, fit.state, max_iterations)

    state = _converge(problem, state, max_iterations)
    fit = _select_and_converge(problem, state, max_iterations)
    is_outdated = partial(_is_selection_outdated, problem)
    return iterate(fit, select_again, is_outdated, SETTINGS.max_selections - 1)


def _converge(problem: Problem, state: State, max_iterations: int) -> State:
    """Take steps of EM until each trial has converged or has used up its iterations."""

    def is_unfinished(state: State) -> np.ndarray:
        return ~state.progress.has_converged & (state.progress.num_steps < max_iterations)

    return iterate(state, partial(em_step, problem), is_unfinished, max_iterations)


def _select_and_converge(problem: Problem, state: State, max_iterations: int) -> Fit:
    """Choose the hypotheses afresh, and go on with EM where that has moved the channel."""
    fit = select(problem, state.trials, state.statistics, state.radio)
    moved = problem.distance(state.statistics, fit.state.channel - state.channel)
    # A `change` above the limit of convergence makes EM go on.
    progress = replace(
        fit.state.progress,
        change=np.maximum(moved, state.progress.change),
        num_steps=state.progress.num_steps,
    )
    resumed = replace(fit.state, progress=progress)
    return replace(fit, state=_converge(problem, resumed, max_iterations))


def _is_selection_outdated(problem: Problem, fit: Fit) -> np.ndarray:
    """Flag the trials (B,) whose measurement has moved far since their hypotheses were chosen."""
    statistics = fit.state.statistics
    values = statistics.channel / problem.radio.factors(fit.state.radio)
    return problem.distance(statistics, values - fit.values) > SETTINGS.select_again


def em_step(problem: Problem, state: State) -> State:
    """Detect the symbols, and fit the same hypotheses to the measurement that they give.

    A radio without impairments stays so until the next model selection.
    """
    look_ahead = state.channel + state.progress.momentum
    offsets = problem.radio.offsets(state.radio)
    noise = state.statistics.noise
    with problem.watch.stage("statistic"):
        statistics = e_step(
            problem.frame, state.trials, offsets, noise, problem.detector, look_ahead
        )
    with problem.watch.stage("extraction"):
        measurement = problem.measurement(statistics, state.radio)
        field = problem.field.refine(flatten(state.field), measurement)
        is_impaired = state.radio.variances.sum(axis=1) > 0
        update = m_step(problem, statistics, state.radio, field, is_impaired)
    weights = problem.field.weights * problem.frame.layout.coverage
    progress = state.progress.after(update.channel - look_ahead, statistics, weights)
    channel = state.channel + progress.velocity
    return State(state.trials, statistics, update.radio, update.field, channel, progress)


def select(problem: Problem, trials: np.ndarray, statistics: Statistics, radio: Radio) -> Fit:
    """Choose each user's hypothesis afresh by its evidence (5), and take an M step with it."""
    with problem.watch.stage("extraction"):
        measurement = problem.measurement(statistics, radio)
        remembered = problem.remembered and flatten(take(problem.remembered, trials))
        hypotheses = select_fields(problem.field, measurement, problem.is_start, remembered)
        best = take(hypotheses, np.s_[:, 0])
        radio, field, channel = m_step(problem, statistics, radio, best)
    return Fit(
        state=State(trials, statistics, radio, field, channel, EmProgress.at_rest(channel)),
        hypotheses=unflatten(hypotheses, statistics.variances.shape),
        values=measurement.values.reshape(channel.shape),
        objective=objective(statistics, field, radio),
    )


def m_step(
    problem: Problem,
    statistics: Statistics,
    radio: Radio,
    field: Field,
    updates_radio: np.ndarray | bool = True,
) -> Update:
    """Update the radio by equation (12), and then the channel by equation (13).

    The `field` has a row for each trial and user, and is already fitted under the present `radio`.
    Only the trials that `updates_radio` (B,) marks get a new one.
    """
    num_trials, num_users = statistics.variances.shape
    posterior = Posterior(problem.field, field, problem.measurement(statistics, radio))
    fitted = posterior.fitted
    old_parameters = radio.parameters
    is_updated = np.full(num_trials, updates_radio)
    if problem.radio.groups and is_updated.any():
        of_updated = posterior.of_rows(is_updated.repeat(num_users))
        updated = update_radio(
            problem, take(radio, is_updated), take(statistics, is_updated), of_updated
        )
        radio = with_rows(radio, is_updated, updated)

    # Another radio leaves other values, to which the field is fitted again.
    has_changed = (radio.parameters != old_parameters).any(axis=1)
    rows = np.flatnonzero(has_changed.repeat(num_users))
    if rows.size:
        measurement = take(problem.measurement(statistics, radio), rows)
        refitted = problem.field.refine(take(field, rows), measurement)
        field = with_rows(field, rows, refitted)
        fitted[rows] = Posterior(problem.field, refitted, measurement).fitted
    channel = fitted.reshape(num_trials, num_users, -1) * problem.radio.factors(radio)
    return Update(radio, unflatten(field, (num_trials, num_users)), channel)
