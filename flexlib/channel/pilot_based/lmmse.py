"""Linear interpolation under a known covariance: S-BAR in arXiv:2312.06551."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.doppler_choice import (
    DopplerGroup,
    choose_dopplers,
    shifts_to_try,
)
from flexlib.channel.pilot_based.gaussian_model import GaussianModel
from flexlib.channel.pilot_based.misfit import misfit_errors
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.pilot_based.revisits import RELIABLE_DOF
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.doppler import check_spread
from flexlib.fitting.gaussian import GaussianChannel, checked_covariance
from flexlib.fitting.levels import KNOWN_NOISE_DOF, NoiseSamples, power_and_noise
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, join_trials, take
from flexlib.support.checks import as_numbers, check_positive
from flexlib.support.coded_warnings import coded
from flexlib.support.method import Method

# The log likelihood ratio by which the pilots refute a mean power. Fading alone stays far below.
_REFUTING_EVIDENCE = 20
# A stated noise is at least this, on pilots with a peak of 1, so that it can be divided by.
_LEAST_STATED_NOISE = 1e-30
# The test of the fit allows for this much noise, so that rounding passes for noise.
_LEAST_TESTED_NOISE = 1e-9
# The pilots do not fit if their energy is this many times what the model expects. Chance adds more
# on few ports, so the allowance is divided by their number and added.
_MISFIT_RATIO = 4
_MISFIT_ALLOWANCE = 20
# The rates at which the deepest fading takes the power above and below the power test's limits.
_FALSE_HIGH_POWER_RATE = 5e-3
_FALSE_LOW_POWER_RATE = 2e-3
# The power test allows for this many standard deviations of the noise's energy.
_NOISE_DEVIATIONS = 3
# Users differ around a stated mean power, so the power test allows them this further factor.
_SPREAD_AROUND_MEAN = 5
_POWER_MISMATCH = coded(
    "power-mismatch",
    "the pilots' power is far from the power that lmmse assumes, which is 1 unless you state it, "
    "so it smooths too much or too little. Pass the channel's `mean_power` at a port; or pass no "
    "power and no `noise_variance`, and both are estimated.",
)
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
    """What the caller's options say of the levels, in the units of the observations.

    Attributes
    ----------
    powers : ndarray of shape (B, U), or None
        The factor on each user's covariance. It is None if it is to be estimated.
    is_power_fixed : bool
        Whether those `powers` hold even where the pilots refute them.
    power_spread : float
        The factor by which a trial's power is expected to differ from them, besides fading.
    noise : ndarray of shape (B,), or None
        The noise variance, if the caller gave it.
    """

    powers: np.ndarray | None
    is_power_fixed: bool
    power_spread: float
    noise: np.ndarray | None

    def of_trials(self, trials: np.ndarray) -> "_StatedLevels":
        """Return the levels of some `trials`."""
        powers = None if self.powers is None else self.powers[trials]
        noise = None if self.noise is None else self.noise[trials]
        return self._replace(powers=powers, noise=noise)


@dataclass(frozen=True)
class _UserFit:
    """The estimate of one user in B trials; or of all, with a last axis of users.

    Attributes
    ----------
    model, doppler, power, noise : ndarray, shape (B,)
        Each trial's `GaussianChannel`, its largest Doppler shift, and its levels.
    channel, variances, added_variances : ndarray, shape (B, N·targets)
        The estimate, its forecast, and what that has beyond the posterior's variance.
    fitted : ndarray, shape (B, n)
        The estimate at the observations.
    is_misfit, lowest_ratio, highest_ratio : ndarray, shape (B,)
        The results of `_is_misfit` and `_power_ratio`.
    """

    model: np.ndarray
    doppler: np.ndarray
    power: np.ndarray
    noise: np.ndarray
    channel: np.ndarray
    variances: np.ndarray
    added_variances: np.ndarray
    fitted: np.ndarray
    is_misfit: np.ndarray
    lowest_ratio: np.ndarray
    highest_ratio: np.ndarray


def lmmse(
    blocks: list[Block],
    array: Array,
    *,
    covariance: Any = None,
    noise_variance: Any = None,
    mean_power: Any = None,
    power: float | None = None,
    doppler: bool | float | str = 0.0,
) -> ChannelEstimate:
    """Interpolate the pilots with the linear filter of the least mean square error.

    For a user's least-squares estimate z at the visited ports, with the noise variance v, ::

        h = R[:, visited] · (R[visited, visited] + v·I)⁻¹ · z,    R = p · covariance.

    For OFDM, R is multiplied by the covariance of a power-delay profile that is learned from the
    pilots. If the visited ports are rougher than R and the noise allow, the forecast counts that.

    Parameters
    ----------
    covariance : ndarray, shape (N, N)
        By default that of isotropic scattering, with a diagonal of 1.
    noise_variance : float, or one for each trial
        That of a sample. By default it is estimated.
    mean_power : float, or one for each user
        The expected ``|h|²`` at a port. p gives R that mean diagonal, whatever the scale of the
        `covariance`. Where a user's pilots plainly refute it, p is estimated from them.
    power : float
        p itself, which then holds in every trial and overrides `mean_power`. With neither, p is
        estimated; but with a `noise_variance`, it is 1 unless the pilots plainly refute that.
    doppler : float, bool or "auto"
        The largest Doppler shift, in cycles a symbol. R is multiplied by ``J0(2π·doppler·Δt)``, and
        z has a value for each visit of a port. "auto" chooses it for each user by the evidence.
        True means "auto", and False means 0.

    Warns
    -----
    ModelWarning
        If it keeps a p that is far from the pilots' power, by more than fading explains.

    References
    ----------
    Zhang, Zhu, Dai and Heath, arXiv:2312.06551, where it is called S-BAR.
    """
    if covariance is not None:
        covariance = checked_covariance(covariance, len(array))
    spread = check_spread(doppler)
    observations = Observations(blocks, by_visit=bool(doppler))
    shifts = [spread] if spread else shifts_to_try(observations.times)
    stated = _stated_levels(observations, covariance, noise_variance, mean_power, power)
    known_noise = _known_noise(observations, stated.noise)

    fits = []
    choices = choose_dopplers(observations, array, covariance, shifts, known_noise)
    for user, groups in enumerate(choices):
        parts = [
            _fit_user(group, covariance, observations.values, known_noise, stated, user)
            for group in groups
        ]
        order = np.concatenate([group.trials for group in groups]).argsort()
        fits.append(take(join_trials(parts), order) if len(parts) > 1 else parts[0])
    by_field = {name: [getattr(one, name) for one in fits] for name in vars(fits[0])}
    fit = _UserFit(**{name: np.stack(values, axis=-1) for name, values in by_field.items()})

    noise = fit.noise.mean(axis=1)
    warning_flags = {_COVARIANCE_MISMATCH: fit.is_misfit.any(axis=1)}
    if stated.powers is not None:
        is_tested = fit.power == stated.powers
        warning_flags[_POWER_MISMATCH] = _is_power_far_off(fit, is_tested, stated.power_spread)
    noise_dof = known_noise.dof or len(observations.ports)
    tested_noise = _tested_noise(known_noise, noise)
    warning_flags |= observations.block_gain_warnings(fit.fitted, tested_noise, noise_dof)
    variances = fit.variances + observations.gap_errors
    fields = observations.result_fields(fit.channel, variances, noise, warning_flags, shrunk=True)
    return ChannelEstimate.without_paths(
        seconds={},
        model=_kept_model(observations, fit),
        doppler_spreads=fit.doppler if doppler else None,
        **fields,
    )


def _fit_user(
    group: DopplerGroup,
    covariance: np.ndarray | None,
    all_values: np.ndarray,
    all_noise: NoiseSamples,
    all_stated: _StatedLevels,
    user: int,
) -> _UserFit:
    """Estimate a `user`'s channel in a `group` of trials. The other arguments are the batch's."""
    model, trials = group.model, group.trials
    values = all_values[trials, :, user]
    known_noise = NoiseSamples(all_noise.energy[trials], all_noise.dof)
    components = model.components(values)
    energies = abs2(components)
    levels = _choose_levels(model, energies, known_noise, all_stated.of_trials(trials), user)
    noise_to_power = levels.noise / levels.power
    channel = model.estimate(components, noise_to_power)

    posterior_variances = levels.power[:, None] * model.errors(noise_to_power)
    errors_if_rough = misfit_errors(model, covariance, values, known_noise, channel)
    variances = np.maximum(posterior_variances, errors_if_rough)
    tested_noise = _tested_noise(known_noise, levels.noise)
    lowest_ratio, highest_ratio = _power_ratio(model, energies, levels)
    return _UserFit(
        # A copy leaves the large tables behind.
        model=np.full(len(trials), copy.copy(model)),
        doppler=np.full(len(trials), group.doppler),
        channel=channel,
        variances=variances,
        added_variances=variances - posterior_variances,
        fitted=model.fitted(components, noise_to_power),
        power=levels.power,
        noise=levels.noise,
        is_misfit=_is_misfit(model, energies, levels.power, tested_noise, len(model.ports)),
        lowest_ratio=lowest_ratio,
        highest_ratio=highest_ratio,
    )


def _kept_model(observations: Observations, fit: _UserFit) -> GaussianModel:
    """Return the model from which the `fit` of all users can be read anywhere."""
    weights = observations.subcarriers.target_weights
    by_target = fit.added_variances.mT.reshape(*fit.power.shape, -1, len(weights))
    added_variances = by_target @ (weights / len(weights)) + observations.gap_errors[:, None]
    scale = np.broadcast_to(observations.scale[:, None], fit.power.shape)
    values = observations.values.mT
    return GaussianModel(fit.model, values, fit.power, fit.noise, scale, added_variances)


def _stated_levels(
    observations: Observations,
    covariance: np.ndarray | None,
    noise_variance: Any,
    mean_power: Any,
    power: float | None,
) -> _StatedLevels:
    """Check the caller's options, and convert them to the units of the `observations`."""
    # Dividing twice spares the square of the scale, which a float may not hold.
    scale = observations.scale
    noise = None
    if noise_variance is not None:
        noise = np.maximum(noise_variance / scale / scale, _LEAST_STATED_NOISE)

    user_powers = np.ones(observations.num_users)
    power_spread = 1.0
    if power is not None:
        user_powers *= check_positive("power", power)
    elif mean_power is not None:
        user_powers *= _checked_mean_power(mean_power, observations.num_users)
        if covariance is not None:
            user_powers /= covariance.diagonal().real.mean()
        power_spread = _SPREAD_AROUND_MEAN
    elif noise is None:
        return _StatedLevels(None, is_power_fixed=False, power_spread=power_spread, noise=None)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        powers = user_powers / scale[:, None] / scale[:, None]
    return _StatedLevels(powers, power is not None, power_spread, noise)


def _checked_mean_power(mean_power: Any, num_users: int) -> np.ndarray:
    """Return the caller's `mean_power` as one number or one for each user, or say what is wrong."""
    powers = as_numbers("mean_power", mean_power)
    if powers.shape not in ((), (num_users,)):
        raise ValueError(
            f"mean_power has the shape {powers.shape}. Give one number, or one for each of the "
            f"{num_users} users."
        )
    is_valid = powers.dtype.kind != "c" and np.isfinite(powers).all() and (powers >= 0).all()
    if not is_valid or not powers.any():
        raise ValueError(f"mean_power must be real, finite and greater than 0, not {mean_power!r}.")
    # One user may be silent, and its power must still be fit to divide by.
    return np.maximum(powers, np.finfo(float).eps * powers.max())


def _known_noise(observations: Observations, stated_noise: np.ndarray | None) -> NoiseSamples:
    """Return what is known of the noise before any user's values are fitted."""
    if stated_noise is not None:
        return NoiseSamples(KNOWN_NOISE_DOF * stated_noise, KNOWN_NOISE_DOF)
    return observations.known_noise


def _choose_levels(
    model: GaussianChannel,
    energies: np.ndarray,
    known_noise: NoiseSamples,
    stated: _StatedLevels,
    user: int,
) -> _Levels:
    """Choose between the `stated` levels and those that a `user`'s `energies` (B, n) show."""
    mean_strength = model.strengths.mean()
    fitted_power, noise = power_and_noise(energies, model.strengths / mean_strength, known_noise)
    fitted_power /= mean_strength
    if stated.noise is not None:
        noise = stated.noise
    if stated.powers is None:
        return _Levels(fitted_power, noise)
    stated_power = stated.powers[:, user]
    if stated.is_power_fixed:
        return _Levels(stated_power, noise)
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        stated_cost = _negative_log_likelihood(model, energies, _Levels(stated_power, noise))
        fitted_cost = _negative_log_likelihood(model, energies, _Levels(fitted_power, noise))
        is_plausible = stated_cost < fitted_cost + _REFUTING_EVIDENCE
    return _Levels(np.where(is_plausible, stated_power, fitted_power), noise)


def _negative_log_likelihood(
    model: GaussianChannel, energies: np.ndarray, levels: _Levels
) -> np.ndarray:
    """Return ``Σ |c|²/v + log v`` (B,), for components c of the variances v at these `levels`."""
    variances = levels.power[:, None] * model.strengths + levels.noise[:, None]
    return (energies / variances + np.log(variances)).sum(axis=1)


def _tested_noise(known_noise: NoiseSamples, fitted_noise: np.ndarray) -> np.ndarray:
    """Return the noise (B,) for the warnings' tests.

    A fitted noise takes up some of any misfit, so it serves only where little else is known.
    """
    if known_noise.dof >= RELIABLE_DOF:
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


def _power_ratio(
    model: GaussianChannel, energies: np.ndarray, levels: _Levels
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits (B,) that noise leaves for a user's received power over the assumed one."""
    num_components = energies.shape[1]
    signal_energy = energies.sum(axis=1) - num_components * levels.noise
    noise_allowance = _NOISE_DEVIATIONS * np.sqrt(num_components) * levels.noise
    expected_energy = levels.power * model.strengths.sum()
    lowest = (signal_energy - noise_allowance) / expected_energy
    highest = (signal_energy.clip(0) + noise_allowance) / expected_energy
    return lowest, highest


def _is_power_far_off(fit: _UserFit, is_tested: np.ndarray, spread: float) -> np.ndarray:
    """Flag the trials (B,) whose power differs from the assumed one by more than fading does.

    Whatever the assumed covariance says, all ports may fade together, as in one narrow cluster. A
    user's ratio is then exponential, and the users' sum has a gamma distribution. Its limits are
    widened by the factor `spread`. A user counts if it `is_tested` (B, U): its power is the stated.
    """
    from scipy.special import gammaincinv

    num_tested = is_tested.sum(axis=1)
    lowest_sum = fit.lowest_ratio.sum(axis=1, where=is_tested)
    highest_sum = fit.highest_ratio.sum(axis=1, where=is_tested)
    upper_limit = gammaincinv(num_tested.clip(1), 1 - _FALSE_HIGH_POWER_RATE) * spread
    lower_limit = gammaincinv(num_tested.clip(1), _FALSE_LOW_POWER_RATE) / spread
    return (num_tested > 0) & ((lowest_sum > upper_limit) | (highest_sum < lower_limit))


METHOD = Method(
    name="lmmse",
    summary="linear interpolation under a covariance, by default that of isotropic scattering",
    kind="channel",
    function=lmmse,
    requires="pilots",
    needs=("noise_variance", "mean_power"),
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="greedy",
    cost=lambda work: 2e-8 * work.num_ports * work.num_visited * work.num_users,
)
