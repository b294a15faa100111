"""The search for the paths between two ends, and for the directions that they share.

Matching pursuit adds paths one at a time. The fit is then made simpler, by sharing a direction or
dropping a path, and grown again, for as long as the evidence rises. L arrivals and M departures
span L·M *cells*, which are the entries of the response matrix, and each path fills one of them.
The noise level is integrated out, so that no pilot need be spare. Paths are (P, D), of one trial.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains.mesh import all_combinations
from flexlib.fitting.field import FieldModel
from flexlib.fitting.levels import NoiseSamples
from flexlib.fitting.pair_fitter import PairFitter
from flexlib.fitting.paths import Signatures, max_identifiable_paths
from flexlib.fitting.priors import posterior_covariance
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.support.batching import abs2

# A fit stops well within its noise, whatever the number of values.
_TOLERANCE = Tolerance(absolute=0.1, relative=1e-5, max_steps=12)
# If the level falls by this factor, that tolerance was too loose, and the fit is repeated.
_LEVEL_DROP = 3
# The pursuit goes on for so many paths beyond its best, since equal paths only pay together.
_PATIENCE = 3
# A fit is made simpler and grown again so often at most. It seldom changes after the second time.
_MAX_ROUNDS = 6
# A change must raise the log evidence by more than a fit's tolerance.
_LEAST_GAIN = 0.3
# An empty cell, or a peak of the last search, is taken without a new search if it explains this
# share of what is left. A peak brings new directions, so it must be the surer.
_CELL_SHARE = 0.1
_PEAK_SHARE = 0.25
# In noise alone, the grid's best path seldom saves this much more than the log of the beams.
_CHANCE_MARGIN = 5
# On its way the search may hold so many further paths, as later ones show which were wrong.
_SPARE_PATHS = 8
# A path or a direction is worth about 20 nats at most. A change that would lose far more than
# that, by the linearised model, is not tried. Of the others, so many of each kind are.
_LARGEST_LOSS = 60
_TRIES = 3
# All pairings of so many directions at each end are tried.
_MOST_PERMUTED = 5


class PairFit(NamedTuple):
    """`paths` (P, D) with their `gains` (P,), and the log `evidence`.

    `covariance` (P·D, P·D) is that of the directions, each at the first path that has it.
    `gain_covariance` (P, P) is that of the gains, if the directions are known.
    `residual_level` is the variance of a value that the residual shows, with `dof` degrees of
    freedom. `level` is the one that it and the spare samples show together.
    """

    paths: np.ndarray
    gains: np.ndarray
    covariance: np.ndarray
    gain_covariance: np.ndarray
    residual_level: float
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
        size = model.response.size
        identifiable = max_identifiable_paths(len(model.visited.ports), size)
        self._most_paths = min(self.max_paths + _SPARE_PATHS, identifiable)
        self._peaks = np.zeros((0, size))
        self.ends = (slice(self.fitter.split), slice(self.fitter.split, None))

    def best_fit(self, shares_early: bool = True) -> PairFit:
        """Return the fit of the highest evidence that is found, which is not yet `limited`.

        Unless it `shares_early`, the first pursuit gives each path directions of its own.
        """
        power = float(abs2(self.values) @ self.model.weights) / len(self.values)
        no_paths = np.zeros((0, self.model.response.size))
        none = np.zeros(0)
        level = power + SETTINGS.noise_floor
        empty = PairFit(no_paths, none, none, none, 0, 0, level, evidence=-math.inf)
        best = self._grown(empty, shares_early)
        for _ in range(_MAX_ROUNDS):
            changed = self._improved(best, self._changes)
            if changed is best:
                break
            best = self._grown(changed)
        return best

    def limited(self, fit: PairFit) -> PairFit:
        """Remove the weakest paths of a `fit`, until it has no more than `max_paths`."""
        while len(fit.paths) > self.max_paths:
            fit = self.refit(next(self._removals(fit, math.inf)), fit.level)
        return fit

    def hidden_power(self, fit: PairFit) -> float:
        """Return the expected power of the paths that are too weak for a `fit` to have found.

        Let paths have exponential powers of the mean μ, and be found from the power T on. For each
        that is found, ``exp(T/μ) − 1`` are not, and they have about T/2 each.
        """
        # The evidence asks a path to save about twice what the best one does in noise alone.
        least_saving = 2 * math.log(self.fitter.grid.num_beams) + SETTINGS.path_penalty
        threshold = least_saving * fit.level / max(fit.dof, least_saving)
        num_found = max(map(len, self.directions(fit.paths)))
        mean_power = max(abs2(fit.gains).sum() / num_found - threshold, threshold)
        return min(num_found * math.expm1(threshold / mean_power) * threshold, fit.level) / 2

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
        if new_level < level / _LEVEL_DROP:
            return self.refit(paths, new_level)

        information = self.model.path_information(fit, batch, np.zeros((1, 0))) * level / new_level
        prior_distance = float(fit.cost[0]) - energy / level
        evidence = -(num_values + self.spare.dof) * math.log(energy + floor) - prior_distance
        evidence -= np.log1p(information).sum() / 2
        evidence += _log_prior(len(paths), len(arrivals), len(departures))

        rates = self.model.response.log_derivatives(batch)
        of_directions = 2 * self.fitter.free_equations(fit, batch, rates)[0] * level / new_level
        prior_variances = np.tile(self.model.prior_variances(np.zeros((1, 0))), len(paths))
        covariance = posterior_covariance(of_directions, prior_variances)[0]
        gain_covariance = fit.gain_covariance[0] * new_level / level
        return PairFit(
            paths, fit.gains[0], covariance, gain_covariance, energy / dof, dof, new_level, evidence
        )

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

    def _grown(self, fit: PairFit, shares: bool = True) -> PairFit:
        """Add paths to a `fit` one at a time, and return the best fit on the way.

        If it `shares`, a new path may take directions that others have.
        """
        best = fit
        misses = 0
        while len(fit.paths) < self._most_paths and misses < _PATIENCE:
            cells = self._empty_cells(fit) if shares else fit.paths[:0]
            paths = self._with_further_path(fit, cells)
            if paths is None:
                break
            fit = self.refit(paths, fit.level)
            if shares:
                fit = self._improved(fit, self._mergers)
            misses += 1
            if fit.evidence > best.evidence + _LEAST_GAIN:
                best, misses = fit, 0
            elif fit.evidence < best.evidence - SETTINGS.path_patience:
                break
        return best

    def _with_further_path(self, fit: PairFit, cells: np.ndarray) -> np.ndarray | None:
        """Return the paths of a `fit` and one more, or None if no more can pay.

        A search of the grid is slow, so the empty `cells` and the last search's peaks come first.
        """
        signatures = self.signatures(fit.level)
        chance_saving = math.log(self.fitter.grid.num_beams) + _CHANCE_MARGIN
        # With many spare samples the level is the noise's, and what is left may be far above it.
        residual_cost = fit.dof * fit.residual_level / fit.level
        for candidates, share in (cells, _CELL_SHARE), (self._peaks, _PEAK_SHARE):
            paths, saving = self._with_best_of(fit, candidates)
            if saving > max(chance_saving, share * residual_cost):
                return paths
        self._peaks = self.fitter.shortlist(signatures, fit.paths[None])[0]
        paths, saving = self._with_best_of(fit, self._peaks)
        # Among few values, paths of one strength hide each other: they are the level of the noise.
        may_be_hidden = saving * (self.max_paths - len(fit.paths)) >= fit.dof
        return paths if saving > chance_saving or may_be_hidden else None

    def _with_best_of(self, fit: PairFit, candidates: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the paths of a `fit` and the best of the `candidates` (K, D), and its saving."""
        if not len(candidates):
            return fit.paths, 0
        signatures = self.signatures(fit.level)
        savings = self.fitter.savings(signatures, fit.paths[None], candidates[None])[0]
        return np.vstack([fit.paths, candidates[savings.argmax()]]), savings.max()

    def _empty_cells(self, fit: PairFit) -> np.ndarray:
        """Return a path (K, D) for each cell that the paths of a `fit` leave empty."""
        if len(fit.paths) < 2:
            return fit.paths[:0]
        cells = self.cells(fit.paths)
        return cells[~(cells[:, None] == fit.paths).all(axis=2).any(axis=1)]

    def _improved(
        self, fit: PairFit, changes: Callable[[PairFit], Iterator[np.ndarray]]
    ) -> PairFit:
        """Take the first of the `changes` to a `fit` that raises the evidence, until none does."""
        while True:
            changed = (self.refit(paths, fit.level) for paths in changes(fit))
            least = fit.evidence + _LEAST_GAIN
            better = next((other for other in changed if other.evidence > least), None)
            if better is None:
                return fit
            fit = better

    def _changes(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the paths of a `fit` with two directions merged, fewer paths, or other cells."""
        yield from self._mergers(fit)
        yield from self._removals(fit)
        yield from self._pairings(fit)
        cells = self._empty_cells(fit)
        paths, saving = self._with_best_of(fit, cells)
        room = self._most_paths - len(fit.paths)
        if room and saving > SETTINGS.path_penalty:
            yield paths
        if 1 < len(cells) <= min(room, len(fit.paths)):
            yield np.vstack([fit.paths, cells])

    def _removals(self, fit: PairFit, largest_loss: float = _LARGEST_LOSS) -> Iterator[np.ndarray]:
        """Yield the paths without one of them, or without all of one direction, weakest first."""
        groups = [np.eye(len(fit.paths), dtype=bool)]
        groups += [_are_equal(fit.paths[:, end]) for end in self.ends]
        removals = [group for group in _distinct_rows(np.vstack(groups)) if not group.all()]
        losses = [
            _wald(fit.gains[is_gone], fit.gain_covariance[is_gone][:, is_gone])
            for is_gone in removals
        ]
        for index in np.argsort(losses)[:_TRIES]:
            if losses[index] < largest_loss:
                yield fit.paths[~removals[index]]

    def _pairings(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the best paths that give each arrival one departure, if they may do as well."""
        arrivals, departures = self.directions(fit.paths)
        count = len(arrivals)
        if count != len(departures) or count == len(fit.paths) or count > _MOST_PERMUTED:
            return
        pairings = [np.hstack([arrivals, order]) for order in itertools.permutations(departures)]
        signatures = self.signatures(fit.level)
        costs = [self.fitter.solve(signatures, paths[None]).cost[0] for paths in pairings]
        if min(costs) < fit.dof * fit.residual_level / fit.level + _LARGEST_LOSS:
            yield pairings[np.argmin(costs)]

    def _mergers(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the paths with two directions replaced by their mean, the most alike first."""
        selectors = np.eye(fit.paths.size).reshape(*fit.paths.shape, -1)
        mergers = []
        for end in self.ends:
            is_same = _are_equal(fit.paths[:, end])
            firsts = np.unique(is_same.argmax(axis=1))
            pairs = firsts[np.transpose(np.triu_indices(len(firsts), 1))]
            # These matrices (pairs, d, P·D) take the difference of each pair of directions.
            differences = selectors[pairs[:, 0], end] - selectors[pairs[:, 1], end]
            covariance = differences @ fit.covariance @ differences.mT
            losses = _wald(differences @ fit.paths.ravel(), covariance) / 2
            for index in np.flatnonzero(losses < _LARGEST_LOSS):
                mergers.append((losses[index], end, is_same[pairs[index]].any(axis=0)))
        for _, end, is_merged in sorted(mergers, key=lambda merger: merger[0])[:_TRIES]:
            paths = fit.paths.copy()
            powers = abs2(fit.gains[is_merged]) + np.finfo(float).tiny
            paths[is_merged, end] = np.average(paths[is_merged, end], axis=0, weights=powers)
            yield _distinct_rows(paths)


def _wald(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return Wald's statistic (...) for `offsets` (..., k) that have this `covariance`."""
    return np.vecdot(offsets, np.linalg.solve(covariance, offsets[..., None])[..., 0]).real


def _are_equal(rows: np.ndarray) -> np.ndarray:
    """Flag (K, K) which of the `rows` (K, d) are equal."""
    return (rows[:, None] == rows).all(axis=2)


def _distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Return the first of each set of equal `rows` (K, d), in their order."""
    first_equal = _are_equal(rows).argmax(axis=1)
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
