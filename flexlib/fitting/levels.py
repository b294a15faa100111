"""The power and the noise level of components whose relative strengths are known."""

from typing import NamedTuple

import numpy as np

# Ratios of power to noise, from far below what a frame can show to the limit of the arithmetic.
RATIOS = 10 ** np.arange(-3, 9.01, 0.1)
# A known noise level counts as this many samples of it.
CERTAIN = 1e6


class Known(NamedTuple):
    """What other samples say of the noise: their energy (S,), and how many they are."""

    energy: np.ndarray
    dof: float


def likelihoods(
    energies: np.ndarray, strengths: np.ndarray, known: Known
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `RATIOS`, the best noise level and the log likelihood: both (S, ratios).

    `energies` (S, n) have the means ``noise · (1 + ratio · strengths)``.
    """
    spread = 1 + RATIOS[:, None] * strengths
    count = len(strengths) + known.dof
    noise = (energies @ (1 / spread).T + known.energy[:, None]) / count + np.finfo(float).tiny
    return noise, -count * (np.log(noise) + 1) - np.log(spread).sum(axis=1)


def power_and_noise(
    energies: np.ndarray, strengths: np.ndarray, known: Known
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means on a log scale, which are steadier at low SNR than the likelihood's peak."""
    noise, scores = likelihoods(energies, strengths, known)
    # Without this, all the ratios too low to be seen would outvote one that barely is.
    scores += np.log(RATIOS / (RATIOS + 1 / strengths.max()))
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    level = np.exp((weights * np.log(noise)).sum(axis=1))
    return level * np.exp(weights @ np.log(RATIOS)), level
