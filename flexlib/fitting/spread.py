"""The Doppler spread that a measurement shows, by how it decorrelates over time.

A fit has found the covariance R of its waves over the ports. If they move with Clarke's spectrum,
the observations have the covariance ``R·J0(2π·spread·Δt)``, entry by entry.
"""

import math

import numpy as np

from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.levels import NoiseSamples, likelihoods
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian

# Rays seldom have Clarke's spectrum exactly, and then the next candidate may lead the true spread.
_FAR_FASTER = 2


class SpreadLikelihood:
    """The log likelihood of some `spreads`, for one signature's `values` (n,) and fitted `field`.

    The waves' power and the white level are the likeliest for each spread. In a model that moves,
    each path has a shift of its own, so only what the paths leave counts. Of the band, only the
    nodes that `is_measured` (r,) marks count.
    """

    def __init__(
        self,
        model: FieldModel,
        field: Field,
        values: np.ndarray,
        spreads: np.ndarray,
        is_measured: np.ndarray,
    ) -> None:
        self._spreads = spreads
        self._known: dict[float, float] = {}
        num_paths = field.num_paths
        paths = model.response(field.paths[:num_paths]) * field.gains[:num_paths]
        powers = field.spectrum.reshape(-1, len(model.dopplers)).sum(axis=1)
        waves = model.waves * np.sqrt(powers)
        if model.spread:
            values = values - paths.sum(axis=1)
        else:
            waves = np.hstack([waves, paths[:: model.visited.num_nodes]])
        roots = np.sqrt(model.port_weights)[:, None]
        covariance = (roots * waves) @ hermitian(roots * waves)
        self._covariance = covariance / (covariance.diagonal().real.mean() + np.finfo(float).tiny)
        modes = model.visited.modes
        basis = modes.basis[is_measured]
        self._mode_strengths, basis = np.linalg.eigh(basis * modes.strengths @ hermitian(basis))
        whitened = roots * values.reshape(len(roots), -1) * modes.roots
        self._components = whitened[:, is_measured] @ basis.conj()
        self._lags = model.response.times - model.response.times.T

    def of_spread(self, spread: float) -> float:
        """Return the log likelihood of one `spread`, up to a constant."""
        from scipy.special import j0  # Slow to import, and most frames do not need it.

        if spread not in self._known:
            covariance = self._covariance * j0(2 * np.pi * spread * self._lags)
            strengths, basis = np.linalg.eigh(covariance)
            energies = abs2(hermitian(basis) @ self._components).reshape(1, -1)
            strengths = np.outer(strengths.clip(0), self._mode_strengths.clip(0)).ravel()
            _, by_power = likelihoods(energies, strengths, NoiseSamples(np.zeros(1), 0))
            self._known[spread] = by_power.max()
        return self._known[spread]

    def climb(self, indices: range, log_priors: np.ndarray) -> tuple[int, float]:
        """Try the spreads at `indices` while their evidence rises, and return the best with it."""
        best_index = indices.start
        best_evidence = -math.inf
        for index in indices:
            evidence = self.of_spread(self._spreads[index]) + log_priors[index]
            if evidence < best_evidence - SETTINGS.spread_patience:
                break
            if evidence > best_evidence:
                best_index = index
                best_evidence = evidence
        return best_index, best_evidence

    def peak_near(self, spread: float) -> float:
        """Return the likeliest spread near this one, which stays unless another is far likelier."""
        present = int(np.abs(self._spreads - spread).argmin())
        log_priors = np.full(len(self._spreads), -SETTINGS.spread_patience)
        log_priors[present] = 0
        faster, of_faster = self.climb(range(present, len(self._spreads)), log_priors)
        slower, of_slower = self.climb(range(present, -1, -1), log_priors)
        return self._spreads[faster if of_faster > of_slower else slower]

    def lead_of_faster(self, spread: float) -> float:
        """Return the log likelihood ratio of the best far faster spread to this one, or −∞."""
        indices = range(np.searchsorted(self._spreads, _FAR_FASTER * spread), len(self._spreads))
        return self.climb(indices, np.zeros(len(self._spreads)))[1] - self.of_spread(spread)
