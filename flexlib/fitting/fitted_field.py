"""The fitted field that an estimate keeps: each user's posterior, as a mixture of hypotheses."""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.support.batching import abs2, group_rows, slices, take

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
    nuisance, turns : ndarray, shapes (S, n, k) and (S, k)
        Errors of the measurement beyond its noise, as `Posterior.at_all_ports` takes them.
    """

    model: FieldModel
    measurement: Measurement
    hypotheses: Field
    signatures: np.ndarray
    probabilities: np.ndarray
    nuisance: np.ndarray
    turns: np.ndarray

    @classmethod
    def of_one_hypothesis(
        cls, model: FieldModel, measurement: Measurement, field: Field
    ) -> "FittedField":
        """Return the posterior under one `field` for each signature, with no nuisance."""
        count = len(measurement.values)
        nuisance = np.zeros((*measurement.values.shape, 0))
        turns = np.zeros((count, 0))
        return cls(model, measurement, field, np.arange(count), np.ones(count), nuisance, turns)

    def at_all_ports(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel's mean and variance (S, N·targets), averaged over the hypotheses.

        This is equation (16) of docs/data-aided.md::

            mean = Σ πₖ·meanₖ,      variance = Σ πₖ·(varianceₖ + |meanₖ − mean|²).
        """
        means, variances = self._moments_of_hypotheses()
        if len(means) == len(self.nuisance):
            return means, variances
        firsts = np.flatnonzero(np.diff(self.signatures, prepend=-1))
        probabilities = self.probabilities[:, None]
        mean = np.add.reduceat(probabilities * means, firsts)
        disagreement = abs2(means - mean[self.signatures])
        variance = np.add.reduceat(probabilities * (variances + disagreement), firsts)
        return mean, variance

    def of_signatures(self, signatures: np.ndarray) -> "FittedField":
        """Return the posterior of some ascending `signatures`, with only their own nuisance."""
        rows = np.flatnonzero(np.isin(self.signatures, signatures))
        nuisance = self.nuisance[signatures]
        turns = self.turns[signatures]
        is_used = nuisance.any(axis=(0, 1)) | turns.any(axis=0)
        return FittedField(
            self.model,
            take(self.measurement, signatures),
            take(self.hypotheses, rows),
            np.searchsorted(signatures, self.signatures[rows]),
            self.probabilities[rows],
            nuisance[..., is_used],
            turns[:, is_used],
        )

    def user_models(self, factors: np.ndarray) -> np.ndarray:
        """Return a `UserModel` for each signature, in an array of the shape of their `factors`."""
        small = replace(self, model=self.model.without_tables())
        models = np.empty(factors.size, dtype=object)
        # The nuisance is large, so only signatures that use the same columns are kept together.
        has_column = np.count_nonzero(self.nuisance, axis=1) > 0
        for signatures in group_rows(has_column):
            field = small.of_signatures(signatures)
            entries = enumerate(factors.ravel()[signatures].tolist())
            models[signatures] = [UserModel(field, index, factor) for index, factor in entries]
        return models.reshape(factors.shape)

    def _moments_of_hypotheses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each hypothesis's mean and variance, (R, N·targets)."""
        visited = self.model.visited
        shape = (len(self.signatures), len(visited.array) * visited.num_targets)
        means = np.empty(shape, dtype=complex)
        variances = np.empty(shape)
        num_paths = self.hypotheses.num_paths
        num_columns = self.nuisance.shape[2] + self.hypotheses.paths[0].size
        # A piece is padded to its largest number of paths, so like hypotheses go together.
        by_num_paths = np.argsort(num_paths)
        for piece in slices(len(means), _VALUES_PER_PIECE // (shape[1] * num_columns)):
            rows = by_num_paths[piece]
            signatures = self.signatures[rows]
            posterior = Posterior(
                self.model, take(self.hypotheses, rows), take(self.measurement, signatures)
            )
            moments = posterior.at_all_ports(self.nuisance[signatures], self.turns[signatures])
            means[rows], variances[rows] = moments
        return means, variances


@dataclass(frozen=True, eq=False, slots=True)
class UserModel:
    """One `signature` of a fitted `field`, and the `factor` that puts it on the samples' scale."""

    field: FittedField
    signature: int
    factor: complex

    def at_all_ports(self) -> np.ndarray:
        """Return the user's channel (N, targets), at the frequencies of the field's targets."""
        mean, _ = self.field.of_signatures(np.array([self.signature])).at_all_ports()
        return self.factor * mean.reshape(len(self.field.model.visited.array), -1)
