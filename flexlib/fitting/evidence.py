"""The log evidence of a hypothesis, which is equation (5) of docs/data-aided.md.

The evidence is the likelihood, averaged over the priors of the parameters. By Laplace's method
(MacKay, 1992), its log is a Gaussian log likelihood less a log Occam factor. Values are in units of
their noise, and constants that all hypotheses share are left out.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flexlib.fitting.covariance import KroneckerCovariance
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import DiffuseSubspace
from flexlib.support.batching import abs2

# The R ratios of the diffuse power to the white level that are summed over. The first is 0.
_DIFFUSE_RATIOS = np.append(0, 10 ** (np.arange(*SETTINGS.ratios_db) / 10))
_RATIO_PRIOR = np.where(
    _DIFFUSE_RATIOS > 0,
    SETTINGS.diffuse_probability / (len(_DIFFUSE_RATIOS) - 1),
    1 - SETTINGS.diffuse_probability,
)
# Each ratio comes without and with a white part, which are equally likely.
_LOG_PRIOR = np.log(_RATIO_PRIOR / 2)
_LOG_PRIOR_IF_PRESENT = np.where(
    _DIFFUSE_RATIOS > 0, _LOG_PRIOR - math.log(SETTINGS.diffuse_probability), -np.inf
)
# The width of the white level's log-uniform prior, which is that of the ratios.
_LOG_LEVEL_RANGE = math.log(_DIFFUSE_RATIOS[-1] / _DIFFUSE_RATIOS[1])


class FieldEvidence(NamedTuple):
    """The log `evidence`, and the posterior powers of the `diffuse` and `white` parts, all (S,)."""

    evidence: np.ndarray
    diffuse: np.ndarray
    white: np.ndarray


def posterior_weights(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax of `log_weights` (..., K), and the log of its normaliser (...)."""
    peak = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - peak)
    total = weights.sum(axis=-1, keepdims=True)
    log_total = peak + np.log(total)
    return weights / total, log_total[..., 0]


def field_evidence(
    subspace: DiffuseSubspace,
    residual: np.ndarray,
    power: np.ndarray,
    information: np.ndarray,
    noise_dof: float,
) -> FieldEvidence:
    """Return the evidence of paths that leave isotropic scattering, a white part and noise.

    This is equation (5) of docs/data-aided.md, without the paths' prior. Let ℓ be the white level,
    the power of the white part and the noise together, and q·ℓ the diffuse power. In the basis of
    the `subspace`, whose eigenvalues are sₖ, C is diagonal, and the equation becomes ::

        −Σₖ |rₖ|² / (ℓ·(1 + q·sₖ)) − Σₖ log(ℓ·(1 + q·sₖ)) − ½·Σⱼ log(1 + Jⱼ / floor).

    The floor is the power that C puts into a path's beam. q and ℓ are integrated out.

    Parameters
    ----------
    residual : ndarray, shape (S, n)
        What the paths leave, r.
    power : ndarray, shape (S,)
        The mean power of the values, of which a white part is unlikely to be a large share.
    information : ndarray, shape (S, parameters)
        The eigenvalues Jⱼ of the Fisher information of the paths' real parameters, in units of
        their priors and for the noise alone.
    noise_dof : float
        The degrees of freedom of the estimate of the noise level.
    """
    components, energy_outside = subspace.split(residual)
    precisions, log_dets = _isotropic_covariances(subspace.strengths.tobytes())
    misfit = abs2(components) @ precisions.T + energy_outside[:, None]
    return _over_levels(subspace, misfit, _LOG_PRIOR - log_dets, power, information, noise_dof)


@lru_cache(maxsize=4)
def _isotropic_covariances(strengths: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return ``1 / (1 + q·sₖ)`` (R, r) and ``Σₖ log(1 + q·sₖ)`` (R,), for each ratio q.

    It takes the `strengths` s as bytes, since arrays cannot be the keys of a cache.
    """
    relative_variances = 1 + _DIFFUSE_RATIOS[:, None] * np.frombuffer(strengths)
    return 1 / relative_variances, np.log(relative_variances).sum(axis=1)


def spectrum_evidence(
    subspace: DiffuseSubspace,
    values: np.ndarray,
    spectrum: np.ndarray,
    profile: np.ndarray,
    noise_dof: float,
) -> FieldEvidence:
    """Return the evidence of `values` (S, n) under a diffuse field whose shape is known.

    Its `spectrum` (S, G) and `profile` (S, D) each sum to 1. Its power and a white part are
    integrated out as in `field_evidence`, but the field is sure to be there.
    """
    components, energy_outside = subspace.split(values)
    covariance = KroneckerCovariance(subspace, spectrum, profile, np.ones(len(values)))
    energies = abs2(covariance.in_eigenbasis(components[..., None]))
    relative_variances = 1 + _DIFFUSE_RATIOS[:, None] * covariance.strengths[:, None]
    misfit = (1 / relative_variances @ energies)[..., 0] + energy_outside[:, None]
    log_prior = _LOG_PRIOR_IF_PRESENT - np.log(relative_variances).sum(axis=2)
    power = np.maximum(abs2(values).mean(axis=1), 1)
    no_paths = np.zeros((len(values), 0))
    return _over_levels(subspace, misfit, log_prior[:, None], power, no_paths, noise_dof)


def _over_levels(
    subspace: DiffuseSubspace,
    misfit: np.ndarray,
    log_prior: np.ndarray,
    power: np.ndarray,
    information: np.ndarray,
    noise_dof: float,
) -> FieldEvidence:
    """Integrate q and ℓ out. Each q has a `misfit` (S, R), and a `log_prior` less its log det."""
    num_signatures = len(misfit)
    num_values = len(subspace.roots)
    # Each real parameter that the values determine takes half a complex degree of freedom.
    num_determined = (information > 1).sum(axis=1, keepdims=True)
    residual_dof = np.maximum(num_values - num_determined / 2, 1)
    white_level = np.maximum(misfit / residual_dof, 1)
    without_white = _log_likelihood_without_white(misfit, num_values, noise_dof)
    with_white = _log_likelihood_with_white(misfit, num_values, white_level, residual_dof, power)

    # These have the axes (S, 2, R): without and with a white part, at each ratio q.
    levels = np.stack([np.ones_like(white_level), white_level], axis=1)
    floors = levels * (1 + _DIFFUSE_RATIOS * subspace.beam_gain)
    log_occam = np.log1p(information[..., None, None] * (1 / floors[:, None])).sum(axis=1) / 2
    log_joint = np.stack([without_white, with_white], axis=1) - log_occam
    log_joint += log_prior

    weights, evidence = posterior_weights(log_joint.reshape(num_signatures, -1))
    white = np.vecdot(weights, levels.reshape(weights.shape) - 1)
    # This mean is on a log scale, since a rare strong diffuse field would rule the plain one.
    log_beam_powers = np.log1p(floors - levels).reshape(weights.shape)
    beam_power = np.expm1(np.vecdot(weights, log_beam_powers))
    diffuse = beam_power / subspace.beam_gain if subspace.beam_gain else np.zeros_like(beam_power)
    return FieldEvidence(evidence, diffuse, white)


def _log_likelihood_without_white(
    misfit: np.ndarray, num_values: int, noise_dof: float
) -> np.ndarray:
    """Return the log of ``ℓ⁻ⁿ·exp(−misfit/ℓ)`` (S, R), averaged over the noise level ℓ.

    That level was estimated as 1 from `noise_dof` samples, so the result is Student's t.
    """
    total_dof = num_values + noise_dof
    log_scale = math.lgamma(total_dof) - math.lgamma(noise_dof) - num_values * math.log(noise_dof)
    return log_scale - total_dof * np.log1p(misfit / noise_dof)


def _log_likelihood_with_white(
    misfit: np.ndarray,
    num_values: int,
    white_level: np.ndarray,
    residual_dof: np.ndarray,
    power: np.ndarray,
) -> np.ndarray:
    """Return the log of ``ℓ⁻ⁿ·exp(−misfit/ℓ)`` (S, R), averaged over the white level ℓ.

    By Laplace's method, log ℓ has its peak at `white_level` (S, R) and the variance
    1/`residual_dof` (S, 1). Its prior is uniform, but falls off where the white part is more than
    the usual share of the `power` (S,).
    """
    log_occam = np.log(np.sqrt(2 * np.pi / residual_dof) / _LOG_LEVEL_RANGE)
    white_over_usual = (white_level - 1) / (SETTINGS.usual_white * power[:, None])
    penalty = np.log1p(white_over_usual) ** 2
    log_det = num_values * np.log(white_level)
    return log_occam - misfit / white_level - (log_det + penalty)


def spectrum_penalties(dofs: np.ndarray, num_steps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a learned spectrum's penalties (S,), for its powers and for their directions.

    They stand for ``½·log det(I + J)`` in equation (5) of docs/data-aided.md. `dofs` (S, G) are the
    degrees of freedom γⱼ that each direction takes from the values. The penalties are ::

        ½·Σ γⱼ·log(1 + (κ·t)²),      Σ γⱼ·log(γⱼ / mean γ).

    Each log power has had t = `num_steps` steps to move, each by κ = `SETTINGS.spectrum_freedom`.
    For one sharp peak, the second penalty is what a path pays for its direction.
    """
    log_range = math.log1p((SETTINGS.spectrum_freedom * num_steps) ** 2)
    power_penalty = dofs.sum(axis=1) * log_range / 2
    dofs = dofs + np.finfo(float).tiny
    direction_penalty = np.vecdot(dofs, np.log(dofs / dofs.mean(axis=1, keepdims=True)))
    return power_penalty, direction_penalty
