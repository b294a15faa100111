"""The error of an estimate whose pilots contradict the covariance that it relies on.

A method that takes the channel for smooth forecasts only the noise that it lets through. If the
visited ports are rougher than its covariance R allows, the channel is better described by
``R + ω·I``. Under that model it has a posterior mean m and variance v, and any estimate h has the
expected squared error ``|h − m|² + v``.
"""

from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.observations import Observations
from flexlib.fitting.gaussian import MAX_COVARIANCE_PORTS, GaussianChannel
from flexlib.fitting.levels import RATIOS, NoiseSamples, likelihoods
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.significance import DEVIATIONS, is_significant

# The white parts ω that are tried, as shares of R's power. The first is R alone.
_WHITE_SHARES = np.append(0, np.logspace(-7, 1.5, 18))
# The log likelihood ratio that chance exceeds at the false-alarm rate (Wilks' theorem).
_LEAST_EVIDENCE = DEVIATIONS**2 / 2
# One wave can put several times the power of isotropic scattering into its weakest component.
_MOST_FROM_WAVES = 20
# Where a learned spectrum is right, isotropic scattering still forecasts up to this many times
# its error, as on measured fields.
_LEARNED_LEAD = 4
# On more visited ports the test would cost more than a method that has no covariance of its own.
_MOST_VISITED = 512


class _RoughFit(NamedTuple):
    """The likeliest model ``power·(R + ω·I)`` in `noise`, for each trial.

    All are (B,). The `white_share` is ω over R's power, or 0 unless it is evident.
    """

    white_share: np.ndarray
    power: np.ndarray
    noise: np.ndarray


def variances_if_rough(
    observations: Observations,
    array: Array,
    channel: np.ndarray,
    variances: np.ndarray,
    doppler: float = 0.0,
) -> np.ndarray:
    """Return the `variances` of an estimate from plane waves, raised if no waves fit the pilots.

    `channel` and `variances` are (B, N·targets, U). The waves have shifts up to `doppler`.
    """
    if len(observations.ports) > _MOST_VISITED or len(array) > MAX_COVARIANCE_PORTS:
        return variances
    raised = variances.copy()
    for user, model in enumerate(observations.gaussian_models(array, None, doppler)):
        errors = misfit_errors(
            model,
            covariance=None,
            values=observations.values[..., user],
            noise=observations.spare,
            estimate=channel[..., user],
            slack=_MOST_FROM_WAVES,
        )
        forecast = variances[..., user]
        is_refuted = errors.mean(axis=1) > _LEARNED_LEAD * forecast.mean(axis=1)
        raised[is_refuted, :, user] = np.maximum(forecast, errors)[is_refuted]
    return raised


def misfit_errors(
    model: GaussianChannel,
    covariance: np.ndarray | None,
    values: np.ndarray,
    noise: NoiseSamples,
    estimate: np.ndarray,
    slack: float = 0,
) -> np.ndarray:
    """Return the squared errors of a user's `estimate` where its `values` refute the `model`.

    Both are (B, N·targets). The errors are 0 for the other trials, and where nothing shows the
    `noise`. The `covariance` is the model's R, or None for isotropic scattering. A white part
    counts only if it is `slack` times the model's weakest component.
    """
    errors = np.zeros(estimate.shape)
    array = model.array
    if not noise.dof or len(array) > MAX_COVARIANCE_PORTS:
        return errors
    modes = model.modes
    port_strengths = model.strengths.reshape(-1, len(modes)).mean(axis=1) / modes.strengths.mean()
    least_share = slack * port_strengths.min() / port_strengths.mean()
    if least_share > 1:
        return errors

    # Interpolation leaves less than the stated noise in the weak modes, which would hide a misfit.
    energies = abs2(model.components(values)).reshape(len(values), -1, len(modes))
    strong_energies = energies[..., modes.is_strong].reshape(len(values), -1)
    fit = _fit_white_part(strong_energies, port_strengths, modes.strengths[modes.is_strong], noise)
    is_refuted = fit.white_share > least_share
    if not is_refuted.any():
        return errors

    if covariance is None:
        covariance = array.isotropic_covariance(np.arange(len(array)))
    white = covariance.diagonal().real[model.ports].mean() * np.eye(len(array))
    for share in np.unique(fit.white_share[is_refuted]):
        trials = fit.white_share == share
        rough_model = model.with_covariance(covariance + share * white)
        noise_to_power = fit.noise[trials] / fit.power[trials]
        mean = rough_model.estimate(rough_model.components(values[trials]), noise_to_power)
        variances = fit.power[trials, None] * rough_model.errors(noise_to_power)
        errors[trials] = abs2(estimate[trials] - mean) + variances
    return errors


def _fit_white_part(
    energies: np.ndarray,
    port_strengths: np.ndarray,
    mode_strengths: np.ndarray,
    noise: NoiseSamples,
) -> _RoughFit:
    """Search the white shares and the ratios of power to noise for the highest likelihood.

    The `energies` (B, n) are those of components with the strengths
    ``port_strengths ⊗ mode_strengths``. Trials that R explains are spared the search, and get 0.
    """
    fit = _RoughFit(*np.zeros((3, len(energies))))
    noise_variance = noise.energy / noise.dof + SETTINGS.noise_floor
    strengths = np.kron(port_strengths, mode_strengths)
    trials = np.flatnonzero(_has_excess_energy(energies, strengths, noise_variance, noise.dof))
    if not trials.size:
        return fit

    # Both tables have the axes (shares, trials, ratios).
    noise_table = np.empty((len(_WHITE_SHARES), len(trials), len(RATIOS)))
    log_likelihoods = np.empty_like(noise_table)
    known_noise = NoiseSamples(noise_variance[trials] * noise.dof, noise.dof)
    for index, share in enumerate(_WHITE_SHARES):
        rough_strengths = np.kron(port_strengths / port_strengths.mean() + share, mode_strengths)
        noise_table[index], log_likelihoods[index] = likelihoods(
            energies[trials], rough_strengths, known_noise
        )

    share_scores = log_likelihoods.max(axis=2)
    best_share = share_scores.argmax(axis=0)
    rows = np.arange(len(trials))
    best_ratio = log_likelihoods[best_share, rows].argmax(axis=1)
    is_evident = share_scores.max(axis=0) > share_scores[0] + _LEAST_EVIDENCE
    fit.white_share[trials] = np.where(is_evident, _WHITE_SHARES[best_share], 0)
    fit.noise[trials] = noise_table[best_share, rows, best_ratio]
    fit.power[trials] = fit.noise[trials] * RATIOS[best_ratio] / port_strengths.mean()
    return fit


def _has_excess_energy(
    energies: np.ndarray, strengths: np.ndarray, noise: np.ndarray, noise_dof: float
) -> np.ndarray:
    """Flag the trials (B,) whose total power and `noise` do not explain every component."""
    power = energies.sum(axis=1, keepdims=True) / strengths.sum()
    expected = power * strengths + noise[:, None]
    return is_significant((energies / expected).mean(axis=1), len(strengths), noise_dof)
