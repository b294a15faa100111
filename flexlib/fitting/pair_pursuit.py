"""The search for the paths between two ends, and for the directions that they share.

Matching pursuit adds paths one at a time. The fit is then made simpler, by sharing a direction or
dropping a path, and grown again, for as long as the evidence rises. L arrivals and M departures
span L·M *cells*, which are the entries of the response matrix, and each path fills one of them.
The noise variance, or *level*, is integrated out, so no spare pilot is needed. The *cost* is the
residual energy over the level, and a path's *saving* is how much it lowers the cost.
Paths are (P, D), of one trial: each row has the direction cosines of an arrival, then a departure.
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
# The pursuit adds this many paths beyond its best fit, since paths of equal power may raise the
# evidence only once all of them are in.
_PATIENCE = 3
# The most rounds of simplifying and regrowing a fit. It seldom changes after the second.
_MAX_ROUNDS = 6
# A change must raise the log evidence by more than a fit's tolerance.
_MIN_EVIDENCE_GAIN = 0.3
# An empty cell, or a peak of the last search, is taken without a new search if it explains this
# share of the residual. A peak adds new directions, so its threshold is higher.
_CELL_SHARE = 0.1
_PEAK_SHARE = 0.25
# In noise alone, the saving of the grid's best path seldom exceeds log(beams) plus this margin.
_FALSE_ALARM_MARGIN = 5
# The search may exceed `max_paths` by this many, as later paths show which earlier ones were wrong.
_EXTRA_PATHS = 8
# A path or a direction is worth about 20 nats at most. A change that would lose far more than
# that, by the linearised model, is not tried.
_LARGEST_LOSS = 60
# The most removals, and the most mergers, that are tried on one fit.
_MAX_TRIES = 3
# Up to this many directions at each end, every one-to-one pairing is tried.
_MAX_PERMUTED_DIRECTIONS = 5


class PairFit(NamedTuple):
    """A fit of one trial: `paths` (P, D), their `gains` (P,), and the log `evidence`.

    `covariance` (P·D, P·D) is that of the directions, each at the first path that has it.
    `gain_covariance` (P, P) is that of the gains, if the directions are known.
    `residual_level` is the noise variance estimated from the residual alone, with `dof` degrees
    of freedom. `level` is the estimate pooled from the residual and the spare samples.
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
        self._most_paths = min(self.max_paths + _EXTRA_PATHS, identifiable)
        self._peaks = np.zeros((0, size))
        self.ends = (slice(self.fitter.split), slice(self.fitter.split, None))

    def best_fit(self, shares_early: bool = True) -> PairFit:
        """Search for the fit of the highest evidence. It may exceed `max_paths`: see `limited`.

        If `shares_early` is false, the first pursuit gives each path directions of its own.
        """
        power = float(abs2(self.values) @ self.model.weights) / len(self.values)
        no_paths = np.zeros((0, self.model.response.size))
        none = np.zeros(0)
        level = power + SETTINGS.noise_floor
        empty = PairFit(no_paths, none, none, none, 0, 0, level, evidence=-math.inf)
        best = self._grown(empty, shares_early)
        for _ in range(_MAX_ROUNDS):
            changed = self._hill_climb(best, self._changes)
            if changed is best:
                break
            best = self._grown(changed)
        return best

    def limited(self, fit: PairFit) -> PairFit:
        """Remove the weakest paths of a `fit`, until it has no more than `max_paths`."""
        while len(fit.paths) > self.max_paths:
            without_weakest = next(self._removals(fit, math.inf))
            fit = self.refit(without_weakest, fit.level)
        return fit

    def hidden_power(self, fit: PairFit) -> float:
        """Return the expected power of the paths that are too weak for a `fit` to have found.

        Path powers are taken as exponential with mean μ, and the detection threshold is T. For each
        detected path, ``exp(T/μ) − 1`` are missed, with a power of about T/2 each.
        The result is capped at half the noise level.
        """
        # The evidence asks a path to save about twice what the best one does in noise alone.
        least_saving = 2 * math.log(self.fitter.grid.num_beams) + SETTINGS.path_penalty
        threshold = least_saving * fit.level / max(fit.dof, least_saving)
        num_found = max(map(len, self.directions(fit.paths)))
        mean_power = max(abs2(fit.gains).sum() / num_found - threshold, threshold)
        num_missed = num_found * math.expm1(threshold / mean_power)
        return min(num_missed * threshold, fit.level) / 2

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
        pooled_dof = dof + self.spare.dof
        floored_spare_energy = SETTINGS.noise_floor * pooled_dof + float(self.spare.energy)
        pooled_energy = energy + floored_spare_energy
        new_level = pooled_energy / pooled_dof
        if new_level < level / _LEVEL_DROP:
            return self.refit(paths, new_level)

        information = self.model.path_information(fit, batch, np.zeros((1, 0))) * level / new_level
        prior_distance = float(fit.cost[0]) - energy / level
        evidence = -(num_values + self.spare.dof) * math.log(pooled_energy) - prior_distance
        evidence -= np.log1p(information).sum() / 2
        evidence += _log_prior(len(paths), len(arrivals), len(departures))

        rates = self.model.response.log_derivatives(batch)
        normal_matrix, _ = self.fitter.free_equations(fit, batch, rates)
        fisher_information = 2 * normal_matrix * level / new_level
        prior_variances = np.tile(self.model.prior_variances(np.zeros((1, 0))), len(paths))
        covariance = posterior_covariance(fisher_information, prior_variances)[0]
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

        If `shares` is true, a new path may take directions that others have.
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
                fit = self._hill_climb(fit, self._mergers)
            misses += 1
            if fit.evidence > best.evidence + _MIN_EVIDENCE_GAIN:
                best, misses = fit, 0
            elif fit.evidence < best.evidence - SETTINGS.negligible_evidence:
                break
        return best

    def _with_further_path(self, fit: PairFit, cells: np.ndarray) -> np.ndarray | None:
        """Return the paths of a `fit` and one more, or None if no candidate stands out from noise.

        A search of the grid is slow, so the empty `cells` and the last search's peaks come first.
        """
        signatures = self.signatures(fit.level)
        detection_threshold = math.log(self.fitter.grid.num_beams) + _FALSE_ALARM_MARGIN
        # With many spare samples the level is the noise's, and what is left may be far above it.
        residual_cost = fit.dof * fit.residual_level / fit.level
        for candidates, share in (cells, _CELL_SHARE), (self._peaks, _PEAK_SHARE):
            paths, saving = self._with_best_of(fit, candidates)
            if saving > max(detection_threshold, share * residual_cost):
                return paths
        self._peaks = self.fitter.shortlist(signatures, fit.paths[None])[0]
        paths, saving = self._with_best_of(fit, self._peaks)
        # With few values, unfitted paths of equal power inflate the noise estimate and mask each
        # other. Go on if the paths still allowed, at this saving each, could explain the residual.
        may_be_masked = saving * (self.max_paths - len(fit.paths)) >= fit.dof
        return paths if saving > detection_threshold or may_be_masked else None

    def _with_best_of(self, fit: PairFit, candidates: np.ndarray) -> tuple[np.ndarray, float]:
        """Append the best of the `candidates` (K, D) to the paths. Return those and its saving."""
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
        is_filled = (cells[:, None] == fit.paths).all(axis=2).any(axis=1)
        return cells[~is_filled]

    def _hill_climb(
        self, fit: PairFit, changes: Callable[[PairFit], Iterator[np.ndarray]]
    ) -> PairFit:
        """Take the first of the `changes` to a `fit` that raises the evidence, until none does."""
        while True:
            changed = (self.refit(paths, fit.level) for paths in changes(fit))
            least = fit.evidence + _MIN_EVIDENCE_GAIN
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
            _wald(fit.gains[is_removed], fit.gain_covariance[is_removed][:, is_removed])
            for is_removed in removals
        ]
        for index in np.argsort(losses)[:_MAX_TRIES]:
            if losses[index] < largest_loss:
                yield fit.paths[~removals[index]]

    def _pairings(self, fit: PairFit) -> Iterator[np.ndarray]:
        """Yield the best one-to-one pairing of arrivals and departures, unless it is far worse."""
        arrivals, departures = self.directions(fit.paths)
        count = len(arrivals)
        if count != len(departures) or count == len(fit.paths) or count > _MAX_PERMUTED_DIRECTIONS:
            return
        pairings = [np.hstack([arrivals, order]) for order in itertools.permutations(departures)]
        signatures = self.signatures(fit.level)
        costs = [self.fitter.solve(signatures, paths[None]).cost[0] for paths in pairings]
        residual_cost = fit.dof * fit.residual_level / fit.level
        if min(costs) < residual_cost + _LARGEST_LOSS:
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
        for _, end, is_merged in sorted(mergers, key=lambda merger: merger[0])[:_MAX_TRIES]:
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
    """Return the log prior that `num_paths` of the L·M cells are filled.

    It takes max(L, M) paths to use every direction, and each of them costs the path penalty.
    The number of further filled cells is uniform, and so is their choice, given that number.
    """
    fewest = max(num_arrivals, num_departures)
    num_others = num_arrivals * num_departures - fewest
    num_filled = num_paths - fewest
    num_choices = num_others * math.comb(num_others, num_filled) if num_filled else 1
    return -SETTINGS.path_penalty * fewest - math.log(max(num_choices, 1))
