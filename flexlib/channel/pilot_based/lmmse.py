"""Linear interpolation under a known covariance: S-BAR in arXiv:2312.06551."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pilot_based.misfit import misfit_errors
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.gaussian import checked_covariance
from flexlib.fitting.levels import CERTAIN, Known, power_and_noise
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2
from flexlib.support.checks import check_positive
from flexlib.support.method import Method

# The log likelihood ratio by which the pilots refute a power of 1. Fading alone stays far below.
_REFUTED = 20
_SURPRISE = 4
_UNFIT = (
    "the pilots do not fit the covariance and the noise level. Check both, and that each block's "
    "ports are in the order of its rows; or use sbl, which is told neither. If the gain or the "
    "phase changes from block to block, use data-aided."
)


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
    matrix = None if covariance is None else checked_covariance(covariance, len(array))
    heard = Observations(blocks)
    values, spare, scale = heard.values, heard.spare, heard.scale
    if heard.sounding is not None:  # Interpolated values hold too little noise to show its level.
        spare = Known(CERTAIN * spare.energy / spare.dof, CERTAIN)
    if noise_variance is not None:
        noise = np.maximum(noise_variance / scale / scale, 1e-30)
        spare = Known(CERTAIN * noise, CERTAIN)
    channel, variances = heard.for_results(len(array))
    noises, fitted_values = np.empty((len(scale), values.shape[2])), np.empty_like(values)
    is_odd = np.zeros(len(scale), dtype=bool)
    for user, model in enumerate(heard.gaussian_models(array, matrix)):
        components = model.components(values[..., user])
        energies = abs2(components)
        own, level = power_and_noise(energies, model.strengths / model.strengths.mean(), spare)
        own /= model.strengths.mean()
        level = level if noise_variance is None else noise
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            stated = (1.0 if power is None else check_positive("power", power)) / scale / scale
            if power is not None:
                own = stated
            elif noise_variance is not None:
                spreads = (p[:, None] * model.strengths + level[:, None] for p in (stated, own))
                told, fitted = ((energies / v + np.log(v)).sum(axis=1) for v in spreads)
                own = np.where(told < fitted + _REFUTED, stated, own)
        channel[..., user] = model.estimate(components, level / own)
        fitted_values[..., user] = model.fitted(components, level / own)
        errors = misfit_errors(heard, array, matrix, model, user, spare, channel[..., user])
        variances[..., user] = np.maximum(own[:, None] * model.errors(level / own), errors)
        noises[:, user] = level
        measured = spare.energy / spare.dof + 1e-9 if spare.dof else level
        surprise = energies / (own[:, None] * model.strengths + np.maximum(measured, 1e-9)[:, None])
        is_odd |= surprise.mean(axis=1) > _SURPRISE + 20 / len(heard.ports)
    doubts = heard.block_gain_doubts(fitted_values, measured, spare.dof or len(heard.ports))
    fields = heard.fields(channel, variances, noises.mean(axis=1), {_UNFIT: is_odd} | doubts)
    return ChannelEstimate.without_paths(seconds={}, **fields)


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
