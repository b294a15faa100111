"""Linear interpolation under a known covariance: S-BAR in arXiv:2312.06551."""

from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.misfit import misfit_errors
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.gaussian import GaussianChannel, checked_covariance
from flexlib.fitting.levels import KNOWN_NOISE_DOF, NoiseSamples, power_and_noise
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2
from flexlib.support.checks import check_positive
from flexlib.support.coded_warnings import coded
from flexlib.support.method import Method

# The log likelihood ratio by which the pilots refute a power of 1. Fading alone stays far below.
_REFUTING_EVIDENCE = 20
# A stated noise is at least this, on pilots with a peak of 1, so that it can be divided by.
_LEAST_STATED_NOISE = 1e-30
# The test of the fit allows for this much noise, so that rounding passes for noise.
_LEAST_TESTED_NOISE = 1e-9
# The pilots do not fit if their energy is this many times what the model expects. Chance adds more
# on few ports, so the allowance is divided by their number and added.
_MISFIT_RATIO = 4
_MISFIT_ALLOWANCE = 20
_COVARIANCE_MISMATCH = coded(
    "covariance-mismatch",
    "the pilots do not fit the covariance and the noise level. Check both, and that each block's "
    "ports are in the order of its rows; or use sbl, which is told neither. If the gain or the "
    "phase changes from block to block, use data-aided.",
)


class _Levels(NamedTuple):
    """The `power` and the `noise` variance (B,) of a user's values."""

    power: np.ndarray
    noise: np.ndarray


class _StatedLevels(NamedTuple):
    """The caller's `power` and `noise` (B,), in the units of the observations.

    The noise is None if the caller gave none. Unless `is_power_given`, the power is the default.
    """

    power: np.ndarray
    is_power_given: bool
    noise: np.ndarray | None


def lmmse(
    blocks: list[Block],
    array: Array,
    *,
    covariance: Any = None,
    noise_variance: Any = None,
    power: float | None = None,
) -> ChannelEstimate:
    """``h = R[:, visited]·(R[visited, visited] + v·I)⁻¹·z``, with ``R = power · covariance``.

    z is a user's least-squares estimate at the visited ports, and v its noise variance.
    The power is 1, unless the pilots plainly say otherwise. With no `noise_variance`, both the
    noise and the power are estimated. For OFDM, R is multiplied by the covariance of a power-delay
    profile that is learned from the pilots.

    If the visited ports are rougher than R and the noise allow, the forecast counts that too.

    References
    ----------
    Zhang, Zhu, Dai and Heath, arXiv:2312.06551, where it is called S-BAR.
    """
    if covariance is not None:
        covariance = checked_covariance(covariance, len(array))
    observations = Observations(blocks)
    num_visited = len(observations.ports)
    stated = _stated_levels(power, noise_variance, observations.scale)
    known_noise = _known_noise(observations, stated.noise)

    channel, variances = observations.empty_estimate(len(array))
    fitted = np.empty_like(observations.values)
    user_noises = np.empty((observations.num_trials, observations.num_users))
    is_misfit = np.zeros(observations.num_trials, dtype=bool)
    for user, model in enumerate(observations.gaussian_models(array, covariance)):
        components = model.components(observations.values[..., user])
        energies = abs2(components)
        levels = _choose_levels(model, energies, known_noise, stated)
        noise_to_power = levels.noise / levels.power
        channel[..., user] = model.estimate(components, noise_to_power)
        fitted[..., user] = model.fitted(components, noise_to_power)
        user_noises[:, user] = levels.noise

        posterior_variances = levels.power[:, None] * model.errors(noise_to_power)
        errors_if_rough = misfit_errors(
            observations, array, covariance, model, user, known_noise, channel[..., user]
        )
        variances[..., user] = np.maximum(posterior_variances, errors_if_rough)
        tested_noise = _tested_noise(known_noise, levels.noise)
        is_misfit |= _is_misfit(model, energies, levels.power, tested_noise, num_visited)

    warning_flags = {_COVARIANCE_MISMATCH: is_misfit}
    last_user_noise = _tested_noise(known_noise, user_noises[:, -1])
    noise_dof = known_noise.dof or num_visited
    warning_flags |= observations.block_gain_warnings(fitted, last_user_noise, noise_dof)
    variances += observations.gap_errors
    noise = user_noises.mean(axis=1)
    fields = observations.result_fields(channel, variances, noise, warning_flags, shrunk=True)
    return ChannelEstimate.without_paths(seconds={}, **fields)


def _stated_levels(power: float | None, noise_variance: Any, scale: np.ndarray) -> _StatedLevels:
    """Convert the caller's options to the units of pilots that were divided by `scale` (B,)."""
    # Dividing twice spares the square of the scale, which a float may not hold.
    noise = None
    if noise_variance is not None:
        noise = np.maximum(noise_variance / scale / scale, _LEAST_STATED_NOISE)
    unscaled_power = 1.0 if power is None else check_positive("power", power)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        scaled_power = unscaled_power / scale / scale
    return _StatedLevels(scaled_power, is_power_given=power is not None, noise=noise)


def _known_noise(observations: Observations, stated_noise: np.ndarray | None) -> NoiseSamples:
    """Return what is known of the noise before any user's values are fitted."""
    if stated_noise is not None:
        return NoiseSamples(KNOWN_NOISE_DOF * stated_noise, KNOWN_NOISE_DOF)
    spare = observations.spare
    if observations.subcarriers.has_delays:
        # Values that were interpolated over frequency hold too little noise to show its level,
        # so they must not move the sounding's. Those on one frequency hold all of it.
        return NoiseSamples(KNOWN_NOISE_DOF * spare.energy / spare.dof, KNOWN_NOISE_DOF)
    return spare


def _choose_levels(
    model: GaussianChannel, energies: np.ndarray, known_noise: NoiseSamples, stated: _StatedLevels
) -> _Levels:
    """Choose between the `stated` levels and those that the components' `energies` (B, n) show."""
    mean_strength = model.strengths.mean()
    power, noise = power_and_noise(energies, model.strengths / mean_strength, known_noise)
    power /= mean_strength
    if stated.noise is not None:
        noise = stated.noise
    if stated.is_power_given:
        power = stated.power
    elif stated.noise is not None:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            default_cost = _negative_log_likelihood(model, energies, _Levels(stated.power, noise))
            fitted_cost = _negative_log_likelihood(model, energies, _Levels(power, noise))
            power = np.where(default_cost < fitted_cost + _REFUTING_EVIDENCE, stated.power, power)
    return _Levels(power, noise)


def _negative_log_likelihood(
    model: GaussianChannel, energies: np.ndarray, levels: _Levels
) -> np.ndarray:
    """Return ``Σ |c|²/v + log v`` (B,), for components c of the variances v at these `levels`."""
    variances = levels.power[:, None] * model.strengths + levels.noise[:, None]
    return (energies / variances + np.log(variances)).sum(axis=1)


def _tested_noise(known_noise: NoiseSamples, fitted_noise: np.ndarray) -> np.ndarray:
    """Return the noise (B,) for the warnings' tests.

    A fitted noise takes up some of any misfit, so it serves only where nothing else is known.
    """
    if known_noise.dof:
        return known_noise.energy / known_noise.dof + _LEAST_TESTED_NOISE
    return fitted_noise


def _is_misfit(
    model: GaussianChannel,
    energies: np.ndarray,
    power: np.ndarray,
    noise: np.ndarray,
    num_visited: int,
) -> np.ndarray:
    """Flag the trials (B,) whose components have far higher `energies` than the model expects."""
    expected = power[:, None] * model.strengths + np.maximum(noise, _LEAST_TESTED_NOISE)[:, None]
    return (energies / expected).mean(axis=1) > _MISFIT_RATIO + _MISFIT_ALLOWANCE / num_visited


METHOD = Method(
    name="lmmse",
    summary="linear interpolation under a covariance, by default that of isotropic scattering",
    kind="channel",
    function=lmmse,
    requires="pilots",
    needs=("noise_variance",),
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="greedy",
    cost=lambda work: 2e-8 * work.num_ports * work.num_visited * work.num_users,
)
