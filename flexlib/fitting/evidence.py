"""How well each reading of a signature explains it, after the price of what it had to fit.

Values are in units of the noise, and evidence is a log likelihood.
"""

from typing import NamedTuple

import numpy as np

from flexlib.fitting import levels
from flexlib.fitting.levels import Known
from flexlib.fitting.paths import Order
from flexlib.fitting.spectrum import Band
from flexlib.support.batching import abs2, hermitian

# Of a path's unknown strength, of any remainder, and of a learned spectrum.
PATH_PRICE, _REMAINDER_PRICE, _SPECTRUM_PRICE = 2, 6, 6
_RATIOS = np.append(0, levels.RATIOS[::2])


class Reading(NamedTuple):
    """`diffuse` is the remainder's power (S,), or its spectrum (S, G)."""

    evidence: np.ndarray
    diffuse: np.ndarray
    white: np.ndarray


def remainder_scores(
    band: Band, rest: np.ndarray, used: float, freedom: float, with_white: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each ratio of diffuse power to white level: the log likelihood, and the level.

    The level is 1, that of the noise, unless `rest` asks for more. Paths have `used` some of its
    degrees of freedom, and the estimate of the noise has `freedom`.
    """
    components, outside = band.split(rest)
    spread, size = 1 + _RATIOS[:, None] * band.strengths, rest.shape[1]
    misfit = abs2(components) @ (1 / spread).T + outside[:, None]
    spare = max(size - used, 0.5)
    raised = np.maximum(misfit / spare, 1)
    gain = misfit - spare * np.log(raised) - misfit / raised
    # What an error in the noise level could explain is no evidence for a white part.
    level = np.where(with_white & (gain > _REMAINDER_PRICE * (1 + spare / freedom)), raised, 1)
    scores = -misfit / level - size * np.log(level) - _REMAINDER_PRICE * (level > 1)
    scores[:, 1:] -= _REMAINDER_PRICE
    return scores - np.log(spread).sum(axis=1), level


def read_as_paths(
    band: Band, order: Order, values: np.ndarray, num_beams: float, freedom: float, with_white: bool
) -> Reading:
    """With the even remainder that suits them best."""
    length, each = order.paths.shape[1], 1 + band.directions.shape[1] / 2
    rest = values - order.waves.sum(axis=2) / band.roots
    scores, level = remainder_scores(band, rest, each * length, freedom, with_white)
    # A path costs less where a strong remainder blurs its gain and direction anyway.
    in_beam = (band.strengths**2).sum() / max(band.strengths.sum(), 1e-300)
    floor = level * (1 + _RATIOS * in_beam)
    energies = np.linalg.eigvalsh(hermitian(order.waves) @ order.waves).clip(0)
    scores -= each * np.log1p(energies[:, None] / floor[..., None]).sum(axis=2)
    scores -= length * (np.log(num_beams) + PATH_PRICE)
    rows, chosen = np.arange(len(scores)), scores.argmax(axis=1)
    level = level[rows, chosen]
    return Reading(scores[rows, chosen], level * _RATIOS[chosen], level - 1)


def read_as_spectrum(band: Band, values: np.ndarray, freedom: float) -> Reading:
    # Unless the ports are dense, a white part would hide the waves from the learning.
    scores, level = remainder_scores(band, values, 0, freedom, band.is_oversampled)
    level = level[np.arange(len(level)), scores.argmax(axis=1)]
    components, outside = band.split(values)
    known = Known(levels.CERTAIN * level, levels.CERTAIN)
    power = levels.power_and_noise(abs2(components), band.strengths, known)[0]
    spectrum, _, evidence = band.learn(components, Known(outside, band.num_outside), power, level)
    return Reading(evidence - _SPECTRUM_PRICE - _REMAINDER_PRICE * (level > 1), spectrum, level - 1)
