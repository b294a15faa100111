"""The M step of the radio: which of its impairments a frame shows, and how large they are."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.impairments import GAINS, SHARED_GAINS, Radio, RadioModel
from flexlib.channel.data_aided.log_gains import LogGainLikelihood
from flexlib.channel.data_aided.model import Problem, State
from flexlib.channel.data_aided.port_gains import allow_for_port_gains
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import (
    Likelihood,
    choose_variances,
    posterior_covariance,
    residual_scale_after_fit,
    scaled_information,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take, unflatten, with_rows


def next_radio(problem: Problem, state: State, penalty: float = SETTINGS.effect_penalty) -> Radio:
    """Return the radio that `update_radio` makes of a `state`."""
    with problem.watch.stage("extraction"):
        measurement = problem.measurement(state.statistics, state.radio)
        posterior = Posterior(problem.field, flatten(state.field), measurement)
        return update_radio(problem, state.radio, state.statistics, posterior, penalty)


def update_radio(
    problem: Problem,
    radio: Radio,
    statistics: Statistics,
    posterior: Posterior,
    penalty: float = SETTINGS.effect_penalty,
) -> Radio:
    """Choose the priors of θ anew, and take the Gauss-Newton step (12) of docs/data-aided.md.

    The fields are integrated out. The `posterior` is that of each user's field under the present
    `radio`. A group of θ is on where its log evidence exceeds the `penalty`.
    """
    model = problem.radio
    gain_likelihood = LogGainLikelihood.around(radio.parameters, model.design, posterior)
    between_blocks = gain_likelihood.of_parameters(model.design)
    nonspecular_left = _nonspecular_after_fit(model, radio, between_blocks, posterior)
    within_blocks = _offset_likelihood(model, statistics)
    likelihood = between_blocks.tempered(nonspecular_left) + within_blocks
    updated = _step(model, radio, likelihood, penalty)

    # What passes for a gain of the radio may be the ports' own, unless the field rules those out.
    field = unflatten(posterior.field, statistics.variances.shape)
    may_be_ports = problem.may_hide_gains(statistics, field).any(axis=1)
    may_be_ports &= model.is_on(updated, *GAINS)
    if may_be_ports.any():
        fields = posterior.of_rows(may_be_ports.repeat(model.layout.num_users))
        of_gains = take(gain_likelihood, may_be_ports)
        of_gains = of_gains.with_scaled_nonspecular(nonspecular_left[may_be_ports])
        cautious = allow_for_port_gains(model, of_gains, fields, problem.port_risk)
        cautious += take(within_blocks, may_be_ports)
        revised = _step(model, take(radio, may_be_ports), cautious, penalty)
        updated = with_rows(updated, may_be_ports, revised)

    occam = _occam_factor(model, updated, likelihood.information)
    return replace(updated, log_occam=occam + _log_jacobian(model.factors(updated), posterior))


def _nonspecular_after_fit(
    model: RadioModel, radio: Radio, likelihood: Likelihood, posterior: Posterior
) -> np.ndarray:
    """Return the share (B,) of the nonspecular power that is left once the radio is fitted."""
    gradient = likelihood.score - np.matvec(likelihood.information, radio.parameters)
    misfit = posterior.misfit.reshape(len(gradient), -1).sum(axis=1)
    noise_share = posterior.noise_share.reshape(len(gradient), -1).mean(axis=1)
    # With one chain, all the blocks' groups together explain anything. So each is judged alone too.
    families = [list(model.groups.values())]
    families += [[group] for name, group in model.groups.items() if name in SHARED_GAINS]
    levels = [
        residual_scale_after_fit(
            likelihood.information, gradient, radio.variances, groups, misfit, noise_share
        )
        for groups in families
    ]
    return np.min(levels, axis=0)


def _offset_likelihood(model: RadioModel, statistics: Statistics) -> Likelihood:
    """Return what the rotation within the blocks says of the frequency offsets."""
    diagonal = model.on_offsets(statistics.offset_information)
    information = diagonal[..., None] * np.eye(diagonal.shape[1])
    return Likelihood(information, model.on_offsets(statistics.offset_score))


def _step(model: RadioModel, radio: Radio, likelihood: Likelihood, penalty: float) -> Radio:
    """Choose the priors, and move θ towards its posterior mean as far as a linear model holds."""
    variances = choose_variances(likelihood, radio.variances, model.groups.values(), penalty)
    mean = np.matvec(posterior_covariance(likelihood.information, variances), likelihood.score)
    step = mean - radio.parameters
    radians = np.abs(np.matvec(model.design, step[:, None])).max(axis=(1, 2))
    step /= np.maximum(radians / (2 * np.pi * SETTINGS.largest_step), 1)[:, None]
    parameters = np.where(variances > 0, radio.parameters + step, 0)
    return replace(radio, parameters=parameters, variances=variances)


def _occam_factor(model: RadioModel, radio: Radio, information: np.ndarray) -> np.ndarray:
    """Return ``½·Σ θₖ²/αₖ + ½·log det(I + J)`` plus the penalties of the groups that are on.

    These are the first terms of equation (6). α are the prior variances, and J is the
    `information` in units of them.
    """
    variances = radio.variances
    is_used = variances.any(axis=0)
    in_prior_units = scaled_information(
        information[:, is_used][..., is_used], variances[:, is_used]
    )
    log_det = np.linalg.slogdet(np.eye(is_used.sum()) + in_prior_units)[1]
    distance = (radio.parameters**2 / np.where(variances > 0, variances, 1)).sum(axis=1)
    num_on = sum(model.is_on(radio, name) for name in model.groups)
    return (distance + log_det) / 2 + SETTINGS.effect_penalty * num_on


def _log_jacobian(factors: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Return ``Σₙ γₙ·log|gainₙ|²`` (B,), the log Jacobian in (6) of dividing the gains out.

    Only the diffuse and white parts are random fields whose density the gains widen. They take γₙ
    degrees of freedom from observation n. The gains are scaled as the measurement's noise is, so
    that their inverse powers have a mean of 1.
    """
    powers = abs2(factors)
    log_powers = np.log(powers * (1 / powers).mean(axis=2, keepdims=True))
    return (log_powers * posterior.leverages.reshape(powers.shape)).sum(axis=(1, 2))
