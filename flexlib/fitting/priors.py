"""Groups of parameters with a Gaussian prior, whose variance the evidence chooses.

This is automatic relevance determination (MacKay, 1992) for a log likelihood that is locally
``θ·score − ½ θ·information·θ``. It switches the effects of the radio and of the paths alike.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.settings import SETTINGS

# Of a group's variance to the largest.
_STEPS = 10 ** -np.arange(*SETTINGS.variance_decades)
_ROUNDING = 1e-12


class Group(NamedTuple):
    """Parameters that are all 0, or N(0, v) with v log-uniform up to `largest`².

    `switch` is True if they are known to be there, and None if the evidence decides.
    """

    columns: np.ndarray
    largest: float
    switch: bool | None


@dataclass(frozen=True)
class Likelihood:
    """The log likelihood ``θ·score − ½ θ·information·θ`` of S vectors θ, each of K parameters."""

    information: np.ndarray
    score: np.ndarray

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(self.information + other.information, self.score + other.score)


def choose_variances(
    information: np.ndarray,
    score: np.ndarray,
    variances: np.ndarray,
    groups: Iterable[Group],
    penalty: float,
) -> np.ndarray:
    """The prior `variances` (S, K) anew, group by group with the others integrated out.

    In the eigenbasis of what is left of the information h and the score b, the log evidence of v
    over that of 0 is ``½ Σ b_k² / (h_k + 1/v) − ½ Σ log(1 + v·h_k)``. Averaged over v, it
    must exceed the `penalty`.
    """
    variances = variances.copy()
    for columns, largest, switch in groups:
        variances[:, columns] = 0
        cross = information[:, columns]
        absorbed = cross @ posterior_covariance(information, variances)
        strengths, basis = np.linalg.eigh(cross[..., columns] - absorbed @ cross.mT)
        own_score = np.vecmat(score[:, columns] - np.matvec(absorbed, score), basis)
        candidates = largest**2 * _STEPS
        spread = 1 + strengths.clip(0)[:, None] * candidates[:, None]
        gains = candidates[:, None] * own_score[:, None] ** 2 / spread - np.log(spread)
        weights, total = posterior_weights(gains.sum(axis=2) / 2)
        is_on = switch or total - math.log(len(_STEPS)) > penalty
        variances[:, columns] = (np.exp(weights @ np.log(candidates)) * is_on)[:, None]
    return variances


def level_after_fit(
    information: np.ndarray,
    gradient: np.ndarray,
    variances: np.ndarray,
    groups: Iterable[Group],
    misfit: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """(S,): what to scale a remainder by, if it may only stand in for the `groups`.

    Were they to explain the share x of the `misfit`, beyond what so many parameters do by chance,
    the remainder would fall with it, down to the `floor`. The evidence would then be
    ``−misfit·log(1 − x)``, which is near ``misfit·x/√(1 − x)``.
    """
    covariance = posterior_covariance(information, with_widest_priors(variances, groups))
    chance = (covariance * information).sum(axis=(1, 2)) / 2
    explained = np.vecdot(gradient, np.matvec(covariance, gradient)) / 2 - chance
    share = explained.clip(0) / np.maximum(misfit - chance, 1)
    return np.sqrt(np.maximum(1 - share, floor))


def with_widest_priors(variances: np.ndarray, groups: Iterable[Group]) -> np.ndarray:
    """Return the `variances` (S, K) with each of the `groups` at its largest."""
    widest = variances.copy()
    for group in groups:
        widest[:, group.columns] = group.largest**2
    return widest


def scaled_information(information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """In units of the priors."""
    deviations = np.sqrt(variances)
    return deviations[:, :, None] * information * deviations[:, None]


def posterior_covariance(information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """``(information + diag(1 / variances))⁻¹``, also where a variance is 0."""
    covariance, used = np.zeros(information.shape), np.flatnonzero(variances.any(axis=0))
    if used.size:
        square, own = (slice(None), used[:, None], used), variances[:, used]
        inverse = inverse_with_prior(scaled_information(information[square], own))
        covariance[square] = scaled_information(inverse, own)
    return covariance


def inverse_with_prior(information: np.ndarray) -> np.ndarray:
    """``(information + I)⁻¹``. A relative loading keeps the rounding of huge entries harmless."""
    loaded = information.copy()
    diagonal = np.einsum("sii->si", loaded)
    diagonal += 1 + _ROUNDING * np.abs(diagonal)
    return np.linalg.inv(loaded)
