"""The Doppler spread that a measurement shows, by how it decorrelates over time.

A fit has found the covariance R of its waves over the ports. If they move with Clarke's spectrum,
the observations have the covariance ``R·J0(2π·spread·Δt)``, entry by entry. A spread is the
largest Doppler shift, in cycles a symbol.
"""

import math
from operator import itemgetter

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

    A port's own gain is the same in every mode of the delays, and each mode would repeat its chance
    likeness to motion. So a still model, which is to show that there is any, keeps only one mode.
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
            paths_at_one_frequency = paths[:: model.visited.num_nodes]
            waves = np.hstack([waves, paths_at_one_frequency])
        roots = np.sqrt(model.port_weights)[:, None]
        covariance = (roots * waves) @ hermitian(roots * waves)
        self._covariance = covariance / (covariance.diagonal().real.mean() + np.finfo(float).tiny)
        modes = model.visited.modes
        basis = modes.basis[is_measured]
        self._mode_strengths, basis = np.linalg.eigh(basis * modes.strengths @ hermitian(basis))
        whitened = roots * values.reshape(len(roots), -1) * modes.roots
        self._components = whitened[:, is_measured] @ basis.conj()
        if not model.spread and len(modes) > 1:
            over_ports, sizes, _ = np.linalg.svd(self._components, full_matrices=False)
            self._components = over_ports[:, :1] * sizes[0]
            self._mode_strengths = np.ones(1)
        self._lags = np.subtract.outer(model.times, model.times)

    def log_likelihood(self, spread: float) -> float:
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
        """Return the best of the spreads at `indices`, and its log likelihood plus log prior.

        They are tried in turn, until one falls well below the best so far.
        """
        best_index = indices.start
        best_evidence = -math.inf
        for index in indices:
            evidence = self.log_likelihood(self._spreads[index]) + log_priors[index]
            if evidence < best_evidence - SETTINGS.spread_patience:
                break
            if evidence > best_evidence:
                best_index = index
                best_evidence = evidence
        return best_index, best_evidence

    def peak_near(self, spread: float) -> float:
        """Return the likeliest spread near this one, which stays unless another is far likelier."""
        present = int(np.abs(self._spreads - spread).argmin())
        no_priors = np.zeros(len(self._spreads))
        faster = self.climb(range(present, len(self._spreads)), no_priors)
        slower = self.climb(range(present, -1, -1), no_priors)
        best, likelihood = max(faster, slower, key=itemgetter(1))
        lead = likelihood - self.log_likelihood(self._spreads[present])
        return self._spreads[best if lead > SETTINGS.motion_trial else present]

    def lead_of_faster(self, spread: float) -> float:
        """Return the log likelihood ratio of the best far faster spread to this one, or −∞."""
        indices = range(np.searchsorted(self._spreads, _FAR_FASTER * spread), len(self._spreads))
        return self.climb(indices, np.zeros(len(self._spreads)))[1] - self.log_likelihood(spread)
