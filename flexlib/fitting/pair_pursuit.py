"""The search for the paths between two ends, and for the directions that they share.

Matching pursuit adds paths one at a time. The fit is then made simpler, by sharing a direction or
dropping a path, and grown again, for as long as the evidence rises. L arrivals and M departures
span L·M *cells*, which are the entries of the response matrix, and each path fills one of them.
The noise level is integrated out, so that no pilot need be spare. Paths are (P, D), of one trial.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains.mesh import all_combinations
from flexlib.fitting.field import FieldModel
from flexlib.fitting.levels import NoiseSamples
from flexlib.fitting.pair_fitter import PairFitter
from flexlib.fitting.paths import Signatures
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.support.batching import abs2

# A fit stops well within its noise, whatever the number of values.
_TOLERANCE = Tolerance(absolute=0.05, relative=1e-5, max_steps=20)
# The pursuit goes on for so many paths beyond its best, since equal paths only pay together.
_PATIENCE = 3
# A fit is made simpler and grown again so often at most. It seldom changes after the second time.
_MAX_ROUNDS = 6
# Two directions may be one if their phases differ by less than this across the visited ports, in
# cycles and in root mean square. That is about half a beam.
_NEAR_CYCLES = 0.15
# So many of the nearest directions, and of the weakest paths, are tried in a step.
_TRIES = 3


class PairFit(NamedTuple):
    """`paths` (P, D) with their `gains` (P,), and the log `evidence`.

    `energy` is the weighted sum of squares that they leave, with `dof` degrees of freedom. `level`
    is the variance of a value that this and the spare samples show together.
    """

    paths: np.ndarray
    gains: np.ndarray
    energy: float
    dof: float
    level: float
    evidence: float


class PairPursuit:
    """Fits the `values` (n,) of one trial, whose noise also shows in the `spare` samples."""

    def __init__(self, model: FieldModel, values: np.ndarray, spare: NoiseSamples) -> None:
        assert isinstance(model.fitter, PairFitter)
        self.model = model
        self.values = values
        self.spare = spare
        self.fitter = copy.copy(model.fitter)  # It shares the model's tables.
        self.fitter.tolerance = _TOLERANCE
        self.max_paths = model.visited.max_paths
        self.ends = (slice(self.fitter.split), slice(self.fitter.split, None))

    def best_fit(self) -> PairFit:
        """Return the fit of the highest evidence that is found, which has at least one path."""
        power = float(abs2(self.values) @ self.model.weights) / len(self.values)
        no_paths = np.zeros((0, self.model.response.size))
        empty = PairFit(no_paths, np.zeros(0), 0, 0, power + SETTINGS.noise_floor, -math.inf)
        best = self._grown(empty)
        for _ in range(_MAX_ROUNDS):
            simpler = self._simplified(best)
            if simpler is best:
                break
            best = self._grown(simpler)
        return best

    def refit(self, paths: np.ndarray, level: float) -> PairFit:
        """Refine `paths` in noise of about this `level`, and judge them by their evidence.

        For ν spare samples of the energy E, and the paths' information J in units of their priors,
        its log is ``−(n + ν)·log(cost + E) − ½·log det(I + J)`` plus the log prior of the cells.
        """
        batch, fit = self.fitter.refine(self.signatures(level), paths[None])
        paths = batch[0]
        arrivals, departures = self.directions(paths)
        num_values = len(self.values)
        dof = max(num_values - len(paths) - (arrivals.size + departures.size) / 2, 0.5)
        energy = float(abs2(fit.residual).sum()) * level
        floor = SETTINGS.noise_floor * (dof + self.spare.dof) + float(self.spare.energy)
        new_level = (energy + floor) / (dof + self.spare.dof)

        information = self.model.path_information(fit, batch, np.zeros((1, 0))) * level / new_level
        # The gains' prior is in units of the level too, so it is not part of the energy.
        prior_distance = float(fit.cost[0]) - energy / level
        evidence = -(num_values + self.spare.dof) * math.log(energy + floor) - prior_distance
        evidence -= np.log1p(information).sum() / 2
        evidence += _log_prior(len(paths), len(arrivals), len(departures))
        return PairFit(paths, fit.gains[0], energy, dof, new_level, evidence)

    def signatures(self, level: float) -> Signatures:
        """Return the values in noise of this `level`, as the path fitter takes them."""
        return Signatures(self.values[None], self.model.weights[None] / level)

    def directions(self, paths: np.ndarray) -> list[np.ndarray]:
        """Return the distinct arrivals (L, d) and departures (M, d) of `paths`, in their order."""
        return [_distinct_rows(paths[:, end]) for end in self.ends]

    def cells(self, paths: np.ndarray) -> np.ndarray:
        """Return a path (L·M, D) for each pair of an arrival and a departure of `paths`."""
        arrivals, departures = self.directions(paths)
        indices = all_combinations([np.arange(len(arrivals)), np.arange(len(departures))])
        return np.hstack([arrivals[indices[:, 0]], departures[indices[:, 1]]])

    def _grown(self, fit: PairFit) -> PairFit:
        """Add paths to a `fit` one at a time, and return the best fit on the way."""
        best = fit
        while len(fit.paths) < min(self.max_paths, len(best.paths) + _PATIENCE):
            fit = self._with_further_path(fit)
            if fit.evidence > best.evidence:
                best = fit
            elif fit.evidence < best.evidence - SETTINGS.path_patience:
                break
        return best

    def _with_further_path(self, fit: PairFit) -> PairFit:
        """Add the best path of the grid."""
        starts, _ = self.fitter.propose(self.signatures(fit.level), fit.paths[None, None])
        return self.refit(starts[0, 0, 0], fit.level)

    def _simplified(self, fit: PairFit) -> PairFit:
        """Take the first of the `_changes` that raises the evidence, until none does."""
        while True:
            changed = (self.refit(paths, fit.level) for paths in self._changes(fit))
            least = fit.evidence + _TOLERANCE.absolute
            better = next((other for other in changed if other.evidence > least), None)
            if better is None:
                return fit
            fit = better

    def _changes(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the paths of a `fit` with two directions merged, a path less, or more cells."""
        paths = fit.paths
        yield from self._mergers(fit)
        signatures = self.signatures(fit.level)
        if len(paths) > 1:
            variances = self.fitter.solve(signatures, paths[None]).gain_covariance[0].diagonal()
            for weakest in np.argsort(abs2(fit.gains) / variances.real)[:_TRIES]:
                yield np.delete(paths, weakest, axis=0)
        empty_cells = _distinct_rows(np.vstack([paths, self.cells(paths)]))[len(paths) :]
        if len(empty_cells) and len(paths) < self.max_paths:
            savings = self.fitter.savings(signatures, paths[None], empty_cells[None])[0]
            yield np.vstack([paths, empty_cells[savings.argmax()]])
        if 1 < len(empty_cells) <= self.max_paths - len(paths):
            yield np.vstack([paths, empty_cells])

    def _mergers(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the paths with two near directions replaced by their mean, the nearest first."""
        near = []
        for end, directions in zip(self.ends, self.directions(fit.paths), strict=True):
            coordinates = self.model.visited.coordinates[:, end]
            offsets = directions[:, None] - directions
            extent = coordinates.T @ coordinates / len(coordinates)
            squared_cycles = np.vecdot(offsets @ extent, offsets)
            for first, second in np.argwhere(np.triu(squared_cycles < _NEAR_CYCLES**2, 1)):
                near.append((squared_cycles[first, second], end, directions[[first, second]]))
        for _, end, pair in sorted(near, key=lambda item: item[0])[:_TRIES]:
            paths = fit.paths.copy()
            is_merged = (paths[:, None, end] == pair).all(axis=2).any(axis=1)
            powers = abs2(fit.gains[is_merged]) + np.finfo(float).tiny
            paths[is_merged, end] = np.average(paths[is_merged, end], axis=0, weights=powers)
            yield _distinct_rows(paths)


def _distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Return the first of each set of equal `rows` (K, d), in their order."""
    first_equal = (rows[:, None] == rows).all(axis=2).argmax(axis=1)
    return rows[first_equal == np.arange(len(rows))]


def _log_prior(num_paths: int, num_arrivals: int, num_departures: int) -> float:
    """Return the log prior of so many paths among the cells of so many directions.

    The fewest paths that have all the directions pay the usual penalty. Any number of the other
    cells is as likely to be filled as any other, and so is any choice of that many.
    """
    fewest = max(num_arrivals, num_departures)
    num_others = num_arrivals * num_departures - fewest
    num_filled = num_paths - fewest
    num_choices = num_others * math.comb(num_others, num_filled) if num_filled else 1
    return -SETTINGS.path_penalty * fewest - math.log(max(num_choices, 1))
