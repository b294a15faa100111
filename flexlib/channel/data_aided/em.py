"""Expectation maximisation, with a model selection whenever it has converged."""

from dataclasses import replace
from functools import partial

import numpy as np

from flexlib.channel.data_aided.acceleration import Progress
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import SHARED_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, objective
from flexlib.fitting.field import Field
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import level_after_fit
from flexlib.fitting.selection import select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, iterate, take, unflatten, with_rows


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
    precision = problem.field.weights / statistics.variances[..., None]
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
    model, shape = problem.radio, statistics.variances.shape
    posterior = Posterior(problem.field, field, problem.measurement(statistics, radio))
    fitted, before = posterior.fitted, radio.parameters
    if model.groups:
        likelihood = _radio_likelihood(problem, statistics, radio, posterior)
        radio = model.updated(radio, *likelihood, penalty)
    factors = model.factors(radio)
    if model.groups:
        radio = replace(radio, occam=radio.occam + _log_jacobian(factors, posterior))
    if (rows := np.flatnonzero((radio.parameters != before).any(axis=1).repeat(shape[1]))).size:
        seen = take(problem.measurement(statistics, radio), rows)
        moved = problem.field.refine(take(field, rows), seen)
        field = with_rows(field, rows, moved)
        fitted[rows] = Posterior(problem.field, moved, seen).fitted
    return radio, unflatten(field, shape), fitted.reshape(*shape, -1) * factors


def _radio_likelihood(
    problem: Problem, statistics: Statistics, radio: Radio, posterior: Posterior
) -> tuple[np.ndarray, np.ndarray]:
    """The information and the score of θ, with the fields integrated out."""
    model, shape = problem.radio, statistics.variances.shape
    # The remainder's power is free, so a gain that only shrinks the remainder explains nothing.
    leverages = posterior.leverages.reshape(*shape, 1, -1) + SETTINGS.noise_floor
    common = leverages @ model.design.real / leverages.sum(axis=3, keepdims=True)
    slopes = posterior.fitted.reshape(*shape, -1, 1) * (model.design - common)
    of_users = posterior.normal_equations(slopes.reshape(-1, *slopes.shape[2:]))
    information, score, misfit, noise_share = (
        x.reshape(*shape, *x.shape[1:]).sum(axis=1)
        for x in (*of_users, posterior.misfit, posterior.noise_share / shape[1])
    )
    # With one chain, all the blocks' groups together explain anything. So each is judged alone too.
    families = [list(model.groups.values())]
    families += [[group] for name, group in model.groups.items() if name in SHARED_GAINS]
    level = np.min(
        [
            level_after_fit(information, score, radio.variances, groups, misfit, noise_share)
            for groups in families
        ],
        axis=0,
    )
    information, score = information / level[:, None, None], score / level[:, None]
    score += np.matvec(information, radio.parameters) + model.on_offsets(statistics.offset_score)
    np.einsum("bii->bi", information)[:] += model.on_offsets(statistics.offset_information)
    return information, score


def _log_jacobian(factors: np.ndarray, posterior: Posterior) -> np.ndarray:
    """(B,): a gain also widens the remainder's density, which dividing it out would hide."""
    powers = abs2(factors)
    spread = np.log(powers * (1 / powers).mean(axis=2, keepdims=True))
    return (spread * posterior.leverages.reshape(spread.shape)).sum(axis=(1, 2))
