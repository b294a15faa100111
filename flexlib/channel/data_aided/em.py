"""Expectation maximisation, with a model selection whenever it has converged."""

from dataclasses import replace
from functools import partial

import numpy as np

from flexlib.channel.data_aided.acceleration import Progress
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, objective
from flexlib.channel.data_aided.radio_update import update_radio
from flexlib.fitting.field import Field
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.selection import select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import flatten, iterate, take, unflatten, with_rows


def maximise(problem: Problem, state: State, max_iterations: int) -> Fit:
    """The local maximum of the objective that `state` leads to. Each trial stops by itself."""

    def may_go_on(state: State) -> np.ndarray:
        return ~state.progress.has_converged & (state.progress.num_steps < max_iterations)

    def converge(state: State) -> State:
        return iterate(state, partial(em_step, problem), may_go_on, max_iterations)

    def select_and_converge(state: State) -> Fit:
        fit = select(problem, state.trials, state.statistics, state.radio)
        moved = problem.distance(state.statistics, fit.state.channel - state.channel)
        progress = replace(
            fit.state.progress,
            change=np.maximum(moved, state.progress.change),
            num_steps=state.progress.num_steps,
        )
        return replace(fit, state=converge(replace(fit.state, progress=progress)))

    def has_new_values(fit: Fit) -> np.ndarray:
        statistics = fit.state.statistics
        change = statistics.channel / problem.radio.factors(fit.state.radio) - fit.values
        return problem.distance(statistics, change) > SETTINGS.select_again

    fit, again = select_and_converge(converge(state)), SETTINGS.max_selections - 1
    return iterate(fit, lambda fit: select_and_converge(fit.state), has_new_values, again)


def em_step(problem: Problem, state: State) -> State:
    """Detect the symbols, and fit the same hypotheses to what they say."""
    ahead, offsets = state.channel + state.progress.momentum, problem.radio.offsets(state.radio)
    with problem.watch.stage("statistic"):
        noise = state.statistics.noise
        statistics = e_step(problem.frame, state.trials, offsets, noise, problem.detector, ahead)
    with problem.watch.stage("extraction"):
        seen = problem.measurement(statistics, state.radio)
        field = problem.field.refine(flatten(state.field), seen)
        radio, field, fitted = m_step(problem, statistics, state.radio, field)
    precision = (
        problem.field.weights * problem.frame.layout.coverage / statistics.variances[..., None]
    )
    progress = state.progress.after(fitted - ahead, statistics.safe_share, precision)
    channel = state.channel + progress.velocity
    return State(state.trials, statistics, radio, field, channel, progress)


def select(problem: Problem, trials: np.ndarray, statistics: Statistics, radio: Radio) -> Fit:
    """An M step that chooses each user's hypothesis afresh."""
    with problem.watch.stage("extraction"):
        seen, shape = problem.measurement(statistics, radio), statistics.variances.shape
        hypotheses = select_fields(problem.field, seen, problem.is_start)
        radio, field, fitted = m_step(problem, statistics, radio, take(hypotheses, np.s_[:, 0]))
    state = State(trials, statistics, radio, field, fitted, Progress.at_rest(fitted))
    values = seen.values.reshape(fitted.shape)
    return Fit(state, unflatten(hypotheses, shape), values, objective(statistics, field, radio))


def m_step(
    problem: Problem,
    statistics: Statistics,
    radio: Radio,
    field: Field,
    penalty: float = SETTINGS.effect_penalty,
) -> tuple[Radio, Field, np.ndarray]:
    """Given a fitted `field` (B·U, ...): a better radio, and the field and the channel with it."""
    shape = statistics.variances.shape
    posterior = Posterior(problem.field, field, problem.measurement(statistics, radio))
    fitted = posterior.fitted
    before = radio.parameters
    if problem.radio.groups:
        radio = update_radio(problem, radio, statistics, posterior, penalty)
    if (rows := np.flatnonzero((radio.parameters != before).any(axis=1).repeat(shape[1]))).size:
        seen = take(problem.measurement(statistics, radio), rows)
        moved = problem.field.refine(take(field, rows), seen)
        field = with_rows(field, rows, moved)
        fitted[rows] = Posterior(problem.field, moved, seen).fitted
    return radio, unflatten(field, shape), fitted.reshape(*shape, -1) * problem.radio.factors(radio)
