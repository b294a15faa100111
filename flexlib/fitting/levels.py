"""The signal power and the noise level of components whose relative strengths are known.

Each of S rows has n independent complex Gaussian components, such as a channel's in the eigenbasis
of its covariance. Component k has the variance ``noise·(1 + ratio·strengthₖ)``, where the ratio is
that of the signal power to the noise level.
"""

from typing import NamedTuple

import numpy as np

# The ratios that are tried: from far below what a frame can show to the limit of the arithmetic.
RATIOS = 10 ** np.arange(-3, 9.01, 0.1)
# A known noise level counts as this many samples of it.
KNOWN_NOISE_DOF = 1e6


class NoiseSamples(NamedTuple):
    """Further samples of the noise alone: their total `energy` (S,), and their number `dof`."""

    energy: np.ndarray
    dof: float


def likelihoods(
    energies: np.ndarray, strengths: np.ndarray, known: NoiseSamples
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most likely noise level at each of `RATIOS`, and the log likelihood there.

    `energies` (S, n) are the components' squared magnitudes, and `strengths` is (n,). Both results
    are (S, ratios). With ``dₖ = 1 + ratio·strengthₖ`` and N samples in all, they are ::

        noise = (Σ energyₖ/dₖ + known energy) / N,      −N·(log noise + 1) − Σ log dₖ.
    """
    relative_variances = 1 + RATIOS[:, None] * strengths
    num_samples = len(strengths) + known.dof
    whitened_energy = energies @ (1 / relative_variances).T + known.energy[:, None]
    noise = whitened_energy / num_samples + np.finfo(float).tiny
    log_det = np.log(relative_variances).sum(axis=1)
    return noise, -num_samples * (np.log(noise) + 1) - log_det


def power_and_noise(
    energies: np.ndarray, strengths: np.ndarray, known: NoiseSamples
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the signal power (S,) and the noise level (S,), from the arguments of `likelihoods`.

    They are posterior means on a log scale, which are steadier at low SNR than the likelihood's
    peak.
    """
    noise_by_ratio, log_likelihoods = likelihoods(energies, strengths, known)
    # With a flat prior, all the ratios too low to show would outvote one that barely does.
    log_prior = np.log(RATIOS / (RATIOS + 1 / strengths.max()))
    log_posterior = log_likelihoods + log_prior
    weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    noise = np.exp((weights * np.log(noise_by_ratio)).sum(axis=1))
    ratio = np.exp(weights @ np.log(RATIOS))
    return noise * ratio, noise
