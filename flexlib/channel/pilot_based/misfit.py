"""The error of an estimate whose pilots contradict the covariance that it relies on.

A method that takes the channel for smooth forecasts only the noise that it lets through. If the
visited ports are rougher than its covariance R allows, the channel is better described by
``R + ω·I``. Under that model it has a posterior mean m and variance v, and any estimate h has the
expected squared error ``|h − m|² + v``.
"""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.observations import Observations
from flexlib.fitting.gaussian import MAX_COVARIANCE_PORTS, GaussianChannel
from flexlib.fitting.levels import RATIOS, Known, likelihoods
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.significance import DEVIATIONS, is_significant

# The white parts ω that are tried, as shares of R's power. The first is R alone.
_WHITE_SHARES = np.append(0, np.logspace(-7, 1.5, 18))
# The log likelihood ratio that chance exceeds at the false-alarm rate (Wilks' theorem).
_EVIDENT = DEVIATIONS**2 / 2
# One wave can put several times the power of isotropic scattering into its weakest component.
_MOST_FROM_WAVES = 20
# Where a learned spectrum is right, isotropic scattering still forecasts up to this many times
# its error, as on measured fields.
_LEARNED_LEAD = 4
# On more visited ports the test would cost more than a method that has no covariance of its own.
_MOST_VISITED = 512


def raise_if_rough(
    heard: Observations, array: Array, channel: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the `variances` of an estimate from plane waves, raised if no waves fit the pilots.

    `channel` and `variances` are as `Observations.fields` takes them.
    """
    if len(heard.ports) > _MOST_VISITED or len(array) > MAX_COVARIANCE_PORTS:
        return variances
    raised = variances.copy()
    for user, model in enumerate(heard.gaussian_models(array, None)):
        errors = misfit_errors(
            heard, array, None, model, user, heard.spare, channel[..., user], _MOST_FROM_WAVES
        )
        claimed = variances[..., user]
        is_refuted = errors.mean(axis=1) > _LEARNED_LEAD * claimed.mean(axis=1)
        raised[is_refuted, :, user] = np.maximum(claimed, errors)[is_refuted]
    return raised


def misfit_errors(
    heard: Observations,
    array: Array,
    covariance: np.ndarray | None,
    model: GaussianChannel,
    user: int,
    noise: Known,
    estimate: np.ndarray,
    slack: float = 0,
) -> np.ndarray:
    """Return the squared errors of a user's `estimate` (B, N) where its pilots refute the `model`.

    They are 0 for the other trials, and where nothing shows the `noise`. A white part counts only
    if it is `slack` times the model's weakest component.
    """
    errors = np.zeros(estimate.shape)
    if not noise.dof or len(array) > MAX_COVARIANCE_PORTS:
        return errors
    of_modes = heard.modes.strengths
    of_ports = model.strengths.reshape(-1, len(of_modes)).mean(axis=1) / of_modes.mean()
    least_share = slack * of_ports.min() / of_ports.mean()
    if least_share > 1:
        return errors
    # Interpolation leaves less than the stated noise in the weak modes, which would hide a misfit.
    is_strong = heard.modes.is_strong
    values = heard.values[..., user]
    energies = abs2(model.components(values)).reshape(len(values), -1, len(of_modes))
    shares, powers, levels = _white_parts(
        energies[..., is_strong].reshape(len(values), -1), of_ports, of_modes[is_strong], noise
    )
    is_refuted = shares > least_share
    if not is_refuted.any():
        return errors
    if covariance is None:
        covariance = array.isotropic_covariance(np.arange(len(array)))
    white = covariance.diagonal().real[heard.ports].mean() * np.eye(len(array))
    weights = heard.port_weights(user)
    for share in np.unique(shares[is_refuted]):
        trials = shares == share
        rough = GaussianChannel(
            array, covariance + share * white, heard.ports, weights, heard.modes
        )
        ratios = levels[trials] / powers[trials]
        mean = rough.estimate(rough.components(values[trials]), ratios)
        errors[trials] = abs2(estimate[trials] - mean) + powers[trials, None] * rough.errors(ratios)
    return errors


def _white_parts(
    energies: np.ndarray, of_ports: np.ndarray, of_modes: np.ndarray, noise: Known
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each trial's likeliest white share, or 0 unless it is evident; its power; its noise.

    The `energies` (B, n) are those of components with the strengths ``of_ports ⊗ of_modes``.
    """
    shares, powers, levels = np.zeros((3, len(energies)))
    # Most trials are spared the search, as the power that they show explains every component.
    strengths = np.kron(of_ports, of_modes)
    level = noise.energy[:, None] / noise.dof + SETTINGS.noise_floor
    power = energies.sum(axis=1, keepdims=True) / strengths.sum()
    surprise = (energies / (power * strengths + level)).mean(axis=1)
    trials = np.flatnonzero(is_significant(surprise, len(strengths), noise.dof))
    if not trials.size:
        return shares, powers, levels
    known = Known(level[trials, 0] * noise.dof, noise.dof)
    fits = np.array(
        [
            likelihoods(energies[trials], np.kron(of_ports / of_ports.mean() + x, of_modes), known)
            for x in _WHITE_SHARES
        ]
    )
    scores = fits[:, 1].max(axis=2)
    best = scores.argmax(axis=0)
    rows = np.arange(len(trials))
    ratios = fits[best, 1, rows].argmax(axis=1)
    shares[trials] = np.where(scores.max(axis=0) > scores[0] + _EVIDENT, _WHITE_SHARES[best], 0)
    levels[trials] = fits[best, 0, rows, ratios]
    powers[trials] = levels[trials] * RATIOS[ratios] / of_ports.mean()
    return shares, powers, levels
