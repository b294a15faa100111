"""What the fitted fields say of any gains that multiply the observations.

A field's diffuse and white parts, its nonspecular power, disturb a gain's estimate as noise does.
"""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import Likelihood


@dataclass(frozen=True)
class LogGainLikelihood:
    """The log likelihood ``Re(ψᴴ·slope) − ½·Re(ψᴴ·F·ψ)`` of the observations' log gains ψ.

    The information F is too large to form, so only its product with a design X is kept.

    Attributes
    ----------
    slope : ndarray, shape (B, U, n)
        The gradient at ψ = 0, and not at the fitted gains.
    curvature : ndarray, shape (B, U, n, K)
        F·X, for log gains ψ = X·θ.
    nonspecular_scale : ndarray, shape (B,)
        Both hold for a nonspecular power that is this many times the fitted one.
    """

    slope: np.ndarray
    curvature: np.ndarray
    nonspecular_scale: np.ndarray

    @classmethod
    def around(
        cls, parameters: np.ndarray, design: np.ndarray, posterior: Posterior
    ) -> "LogGainLikelihood":
        """Expand the likelihood around the θ (B, K) under which the `posterior` was fitted."""
        curvature = _curvature(design, posterior)
        slope_at_fit = posterior.gain_slope().reshape(curvature.shape[:3])
        slope = slope_at_fit + np.matvec(curvature, parameters[:, None])
        return cls(slope, curvature, np.ones(len(parameters)))

    def with_scaled_nonspecular(self, scale: np.ndarray) -> "LogGainLikelihood":
        """Rescale the likelihood for a nonspecular power that is `scale` (B,) times as large."""
        factor = 1 / scale[:, None, None]
        return LogGainLikelihood(
            self.slope * factor, self.curvature * factor[..., None], self.nonspecular_scale * scale
        )

    def curvature_along(self, columns: np.ndarray, posterior: Posterior) -> np.ndarray:
        """Return F times other `columns` (U, n, k) than the design's, as (B, U, n, k)."""
        return _curvature(columns, posterior) / self.nonspecular_scale[:, None, None, None]

    def extended(self, columns: np.ndarray, posterior: Posterior) -> "LogGainLikelihood":
        """Append further `columns` (U, n, k) to the design."""
        further = self.curvature_along(columns, posterior)
        curvature = np.concatenate([self.curvature, further], axis=3)
        return LogGainLikelihood(self.slope, curvature, self.nonspecular_scale)

    def of_parameters(self, design: np.ndarray) -> Likelihood:
        """Return the likelihood of θ, for the `design` (U, n, K) of the curvature."""
        information = by_parameter(design, self.curvature)
        score = np.vecmat(self.slope, design).real.sum(axis=1)
        return Likelihood(information, score)


def by_parameter(design: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return ``Re(Xᴴ·terms)`` (B, K, k), summed over the users.

    The `design` X is (U, n, K), and the `terms` are (B, U, n, k). Stacking the real and imaginary
    parts halves the arithmetic.
    """
    real_design = np.concatenate([design.real, design.imag]).reshape(-1, design.shape[2])
    real_terms = np.concatenate([terms.real, terms.imag], axis=1)
    return real_design.T @ real_terms.reshape(len(terms), len(real_design), -1)


def _curvature(design: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Return the information F times the `design` X, as (B, U, n, K).

    The `posterior` has a row for each trial and user.
    """
    num_trials = len(posterior.noise) // len(design)
    # Most columns may be other users' own, so each user's are gathered first.
    is_used = design.any(axis=1)
    used_first = np.argsort(~is_used, axis=1, kind="stable")
    columns = used_first[:, : is_used.sum(axis=1).max()]
    gathered = np.take_along_axis(design, columns[:, None], axis=2)
    products = posterior.gain_curvature(np.tile(gathered, (num_trials, 1, 1)))
    curvature = np.zeros((num_trials, *design.shape), dtype=complex)
    for user, of_user in enumerate(columns):
        curvature[:, user][..., of_user] = products[user :: len(design)]
    return curvature
