"""The fitted field that an estimate keeps: each user's posterior, as a mixture of hypotheses."""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.support.batching import abs2, slices, take

_VALUES_PER_PIECE = 2**19


@dataclass(frozen=True, eq=False)
class FittedField:
    """The posterior of S signatures, each of which is one user's channel in one trial.

    Attributes
    ----------
    model, measurement
        Where and when the channel was observed, and the values z (S, n) with their noise.
    hypotheses
        R in all, of which each signature has at least one.
    signatures, probabilities : ndarray, shape (R,)
        The signature that each hypothesis is about, in ascending order, and its probability π.
    nuisance, turn_rates : ndarray, shapes (S, n, k) and (S, k)
        Errors of the measurement beyond its noise, as `Posterior.at` takes them.
    """

    model: FieldModel
    measurement: Measurement
    hypotheses: Field
    signatures: np.ndarray
    probabilities: np.ndarray
    nuisance: np.ndarray
    turn_rates: np.ndarray

    @classmethod
    def of_one_hypothesis(
        cls, model: FieldModel, measurement: Measurement, field: Field
    ) -> "FittedField":
        """Return the posterior under one `field` for each signature, with no nuisance."""
        count = len(measurement.values)
        nuisance = np.zeros((*measurement.values.shape, 0))
        rates = np.zeros((count, 0))
        return cls(model, measurement, field, np.arange(count), np.ones(count), nuisance, rates)

    def at_all_ports(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel's mean and variance (S, N·targets) now, as `at` does."""
        mean, variance = self.at(self.model.visited.coordinates, np.array([self.model.now]))
        return mean[:, 0], variance[:, 0]

    def at(self, coordinates: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel's mean and variance (S, T, P·targets), averaged over the hypotheses.

        `coordinates` (P, d) and `times` (T,) are the model's. This is equation (16) of
        docs/data-aided.md::

            mean = Σ πₖ·meanₖ,      variance = Σ πₖ·(varianceₖ + |meanₖ − mean|²).
        """
        means, variances = self._moments_of_hypotheses(coordinates, times)
        if len(means) == len(self.nuisance):
            return means, variances
        firsts = np.flatnonzero(np.diff(self.signatures, prepend=-1))
        probabilities = self.probabilities[:, None, None]
        mean = np.add.reduceat(probabilities * means, firsts)
        disagreement = abs2(means - mean[self.signatures])
        variance = np.add.reduceat(probabilities * (variances + disagreement), firsts)
        return mean, variance

    def of_signatures(self, signatures: np.ndarray) -> "FittedField":
        """Return the posterior of some ascending `signatures`, with only their own nuisance."""
        rows = np.flatnonzero(np.isin(self.signatures, signatures))
        nuisance = self.nuisance[signatures]
        turn_rates = self.turn_rates[signatures]
        is_used = nuisance.any(axis=(0, 1)) | turn_rates.any(axis=0)
        return FittedField(
            self.model,
            take(self.measurement, signatures),
            take(self.hypotheses, rows),
            np.searchsorted(signatures, self.signatures[rows]),
            self.probabilities[rows],
            nuisance[..., is_used],
            turn_rates[:, is_used],
        )

    def _moments_of_hypotheses(
        self, coordinates: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each hypothesis's mean and variance, (R, T, P·targets)."""
        num_values = len(coordinates) * self.model.visited.num_targets
        shape = (len(self.signatures), len(times), num_values)
        means = np.empty(shape, dtype=complex)
        variances = np.empty(shape)
        num_paths = self.hypotheses.num_paths
        num_columns = self.nuisance.shape[2] + self.hypotheses.paths[0].size
        largest_axis = max(num_values, len(self.model.weights))
        # A piece is padded to its largest number of paths, so like hypotheses go together.
        by_num_paths = np.argsort(num_paths)
        for piece in slices(len(means), _VALUES_PER_PIECE // (largest_axis * num_columns)):
            rows = by_num_paths[piece]
            signatures = self.signatures[rows]
            posterior = Posterior(
                self.model, take(self.hypotheses, rows), take(self.measurement, signatures)
            )
            means[rows], variances[rows] = posterior.at(
                coordinates, times, self.nuisance[signatures], self.turn_rates[signatures]
            )
        return means, variances
