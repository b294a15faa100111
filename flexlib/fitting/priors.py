"""Groups of parameters with a Gaussian prior, whose variance α the evidence chooses.

This is automatic relevance determination (MacKay, 1992). It switches the impairments of the radio
and the effects of the paths alike. As in equation (12) of docs/data-aided.md, the log likelihood of
the real parameters θ is locally ``θ·b − ½·θ·A·θ``, with the score b and the information A.

Shapes count S independent problems of K parameters each.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.settings import SETTINGS

# The variances that are tried for a group, as shares of its largest. They are even on a log scale.
_VARIANCE_SHARES = 10 ** -np.arange(*SETTINGS.variance_decades)
# A diagonal is raised by this share of itself, which keeps the rounding of huge entries harmless.
_RELATIVE_LOADING = 1e-12


class ParameterGroup(NamedTuple):
    """The parameters in `columns` of θ, which are all 0 or all N(0, α).

    α is log-uniform up to `largest`². `switch` is True if the parameters are known to be there, and
    None if the evidence decides.
    """

    columns: np.ndarray
    largest: float
    switch: bool | None


@dataclass(frozen=True)
class Likelihood:
    """The log likelihood ``θ·b − ½·θ·A·θ``, of `information` A (S, K, K) and `score` b (S, K)."""

    information: np.ndarray
    score: np.ndarray

    def __add__(self, other: "Likelihood") -> "Likelihood":
        """Return the log likelihood of two independent measurements together."""
        return Likelihood(self.information + other.information, self.score + other.score)

    def tempered(self, scale: np.ndarray) -> "Likelihood":
        """Return the log likelihood under a noise variance that is `scale` (S,) times as large."""
        return Likelihood(self.information / scale[:, None, None], self.score / scale[:, None])

    def marginal(self, columns: np.ndarray, variances: np.ndarray) -> "Likelihood":
        """Return the log likelihood of the parameters in `columns`, with the others integrated out.

        This is a Schur complement. The others have the prior `variances` (S, K).
        """
        # This is the likelihood if the others are known to be 0.
        block = self.information[:, columns[:, None], columns]
        conditional = Likelihood(block, self.score[:, columns])
        is_other = variances.sum(axis=0) > 0
        is_other[columns] = False
        others = np.flatnonzero(is_other)
        if not others.size:
            return conditional
        # The others are measured in units of their priors, so that a variance may be 0.
        deviations = np.sqrt(variances[:, others])
        cross = deviations[..., None] * self.information[:, others[:, None], columns]
        among_others = self.information[:, others[:, None], others]
        precision = _with_prior(scaled_information(among_others, variances[:, others]))
        regression = np.linalg.solve(precision, cross).mT
        return Likelihood(
            information=conditional.information - regression @ cross,
            score=conditional.score - np.matvec(regression, deviations * self.score[:, others]),
        )


def choose_variances(
    likelihood: Likelihood, variances: np.ndarray, groups: Iterable[ParameterGroup], penalty: float
) -> np.ndarray:
    """Choose each group's prior variance α in turn, for equation (12) of docs/data-aided.md.

    A group is switched on if its evidence, averaged over α, beats that of α = 0 by more than the
    `penalty` in nats, or if it is known to be there. Its α is then the posterior mean on a log
    scale, and otherwise 0.

    The present `variances` are (S, K). Returns the new ones, in which those of parameters outside
    the `groups` are unchanged.
    """
    variances = variances.copy()
    for group in groups:
        of_group = likelihood.marginal(group.columns, variances)
        candidates = group.largest**2 * _VARIANCE_SHARES
        weights, log_total = posterior_weights(_log_bayes_factors(of_group, candidates))
        chosen = np.exp(weights @ np.log(candidates))
        if group.switch is not True:
            log_mean_factor = log_total - math.log(len(candidates))
            chosen = np.where(log_mean_factor > penalty, chosen, 0)
        variances[:, group.columns] = chosen[:, None]
    return variances


def _log_bayes_factors(likelihood: Likelihood, candidates: np.ndarray) -> np.ndarray:
    """Return the log evidence (S, V) of each variance α of the `candidates` (V,), over that of 0.

    With the information's eigenvalues aₖ, and the score bₖ in its eigenbasis, it is ::

        ½·Σ α·bₖ² / (1 + α·aₖ) − ½·Σ log(1 + α·aₖ).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(likelihood.information)
    score = np.vecmat(likelihood.score, eigenvectors)
    shrinkage = 1 + eigenvalues.clip(0)[:, None] * candidates[:, None]
    terms = candidates[:, None] * score[:, None] ** 2 / shrinkage - np.log(shrinkage)
    return terms.sum(axis=2) / 2


def residual_scale_after_fit(
    information: np.ndarray,
    gradient: np.ndarray,
    variances: np.ndarray,
    groups: Iterable[ParameterGroup],
    misfit: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """Return the factor (S,) on the residual's variance under which to judge the `groups`.

    An impairment that is not yet fitted inflates the diffuse and white parts, and so hides itself.
    Let the groups explain the share x of the `misfit` (S,), beyond what so many parameters do by
    chance. The variance would then fall by 1 − x, though not below the share `floor` (S,). The log
    evidence would be ``−misfit·log(1 − x)``, which is near ``misfit·x/√(1 − x)``. So the factor is
    ``√(1 − x)``.

    `information` (S, K, K) and `gradient` (S, K) are those of the log likelihood at the present θ,
    which has the prior `variances` (S, K).
    """
    covariance = posterior_covariance(information, with_widest_priors(variances, groups))
    explained_by_chance = (covariance * information).sum(axis=(1, 2)) / 2
    explained = np.vecdot(gradient, np.matvec(covariance, gradient)) / 2
    excess = (explained - explained_by_chance).clip(0)
    explained_share = excess / np.maximum(misfit - explained_by_chance, 1)
    return np.sqrt(np.maximum(1 - explained_share, floor))


def with_widest_priors(variances: np.ndarray, groups: Iterable[ParameterGroup]) -> np.ndarray:
    """Return the `variances` (S, K) with each of the `groups` at its largest."""
    widest = variances.copy()
    for group in groups:
        widest[:, group.columns] = group.largest**2
    return widest


def scaled_information(information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the `information` (S, K, K) in units of priors with these `variances` (S, K).

    This is ``J = diag(√α)·A·diag(√α)`` in equations (5) and (6) of docs/data-aided.md.
    """
    deviations = np.sqrt(variances)
    return deviations[:, :, None] * information * deviations[:, None]


def posterior_covariance(information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return ``(A + diag(1/α))⁻¹`` (S, K, K), as in equation (12) of docs/data-aided.md.

    It is computed as ``diag(√α)·(J + I)⁻¹·diag(√α)``, so that the `variances` α (S, K) may be 0.
    """
    covariance = np.zeros(information.shape)
    active = np.flatnonzero(variances.any(axis=0))
    if active.size:
        submatrix = np.s_[:, active[:, None], active]
        active_variances = variances[:, active]
        inverse = inverse_with_prior(scaled_information(information[submatrix], active_variances))
        covariance[submatrix] = scaled_information(inverse, active_variances)
    return covariance


def inverse_with_prior(information: np.ndarray) -> np.ndarray:
    """Return ``(J + I)⁻¹``, for an `information` J (S, K, K) in units of the priors."""
    return np.linalg.inv(_with_prior(information))


def _with_prior(information: np.ndarray) -> np.ndarray:
    """Return ``J + I``."""
    loaded = information.copy()
    diagonal = np.einsum("sii->si", loaded)  # A view.
    diagonal += 1 + _RELATIVE_LOADING * np.abs(diagonal)
    return loaded
