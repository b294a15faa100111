"""Fitting a few specular paths to one user's values, by Newtonised orthogonal matching pursuit.

The cost is a negative log posterior: the weighted squared residual, a weak prior on the gains that
keeps two close paths from cancelling with huge ones, and the priors of the paths' effects.

References
----------
Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process. 64(19), 2016.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexlib.arrays.domains import DirectionGrid
from flexlib.arrays.response import Response
from flexlib.arrays.steering import steering_table
from flexlib.arrays.subcarriers import delay_waves
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.support.batching import abs2, hermitian, slices

_CACHED_VALUES = 2**16
# Guards against rounding: loadings of the gains' and of the other matrices, and the difference in
# cost, absolute and relative, below which two fits are the same.
_GAIN_LOADING, _LOADING, _SAME_COST = 1e-13, 1e-9, (1e-2, 1e-6)
# Marquardt's damping: at first, at least after a failed step, and its factor.
_FIRST_DAMPING, _FAILED_DAMPING, _DAMPING_FACTOR = 1e-6, 1e-2, 10


@dataclass(frozen=True)
class Signatures:
    """The `values` (S, n) of S users, and their `precision` (S, n), which is 1/variance.

    `effect_variances` (S, E) are those of the priors of the response's effects; 0 holds one at 0.
    """

    values: np.ndarray
    precision: np.ndarray
    effect_variances: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Signatures":
        variances = None if self.effect_variances is None else self.effect_variances[rows]
        return Signatures(self.values[rows], self.precision[rows], variances)

    def repeat(self, times: int) -> "Signatures":
        return self if times == 1 else self.take(np.repeat(np.arange(len(self.values)), times))

    @cached_property
    def power(self) -> np.ndarray:
        """Mean power at a port, and never less than that of the noise."""
        return np.maximum(abs2(self.values), 1 / self.precision).sum(axis=1) / self.values.shape[1]

    @cached_property
    def effect_precision(self) -> np.ndarray | None:
        """1/(2·variance), and 0 where an effect is held; None if all are."""
        if (variances := self.effect_variances) is None or not variances.any():
            return None
        return 0.5 / np.where(variances > 0, variances, np.inf)


@dataclass
class Solution:
    """The best gains for given paths. `atoms` and `residual` are in units of the noise."""

    atoms: np.ndarray
    inverse: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    cost: np.ndarray


def most_paths(num_ports: int, dimensions: int = 1) -> int:
    """A path has a complex gain and a direction, and a fit needs a real equation to spare."""
    return (2 * num_ports - 1) // (2 + dimensions)


class PathFitter:
    """Paths are arrays (..., P, D) of the D parameters of `response`.

    A beam (S, C, P, D) holds C rival fits of each signature, the best first. On few ports the best
    pair need not contain the best single path, so C > 1 there.
    """

    def __init__(
        self, response: Response, grid: DirectionGrid, tolerance: Tolerance = SETTINGS.exact_fit
    ) -> None:
        self.response, self.grid, self.tolerance = response, grid, tolerance
        self.plane_waves = response.without_effects
        self.width = SETTINGS.beam_width if grid.num_ports <= SETTINGS.few_ports else 1
        self._starts = np.pad(grid.points, [(0, 0), (0, len(response.effects))])
        # What a path takes of the ports' complex degrees of freedom.
        self.dof_per_path = 1 + grid.dimensions / 2

    def empty_beam(self, count: int) -> np.ndarray:
        return np.zeros((count, 1, 0, self.response.size))

    def solve(self, signatures: Signatures, paths: np.ndarray) -> Solution:
        weights, prior = np.sqrt(signatures.precision), 1 / signatures.power
        atoms = weights[..., None] * self.response(paths)
        adjoint, target = hermitian(atoms), weights * signatures.values
        loading = prior + _GAIN_LOADING * signatures.precision.sum(axis=1)
        gram = adjoint @ atoms + loading[:, None, None] * np.eye(paths.shape[1])
        inverse = 1 / gram if paths.shape[1] == 1 else np.linalg.inv(gram)
        gains = inverse @ (adjoint @ target[..., None])
        residual = target - (atoms @ gains)[..., 0]
        cost = abs2(residual).sum(axis=1) + prior * abs2(gains).sum(axis=(1, 2))
        if (precision := signatures.effect_precision) is not None:
            cost += np.vecdot(
                precision, (paths[..., self.response.effect_columns] ** 2).sum(axis=1)
            )
        return Solution(atoms, inverse, gains[..., 0], residual, cost)

    def propose(
        self, signatures: Signatures, beam: np.ndarray, wavefront: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A further path from the grid: starts (S, C, peaks, P + 1, D), and the cost each saves.

        It is a plane wave, times `wavefront` (n,) if that is given.
        """
        count, width, order, size = beam.shape
        repeated, paths = signatures.repeat(width), beam.reshape(count * width, order, size)
        num_peaks = max(self.width, SETTINGS.first_peaks if order == 0 else 1)
        points = np.empty((len(paths), num_peaks), dtype=int)
        drops = np.empty(points.shape)
        for rows in slices(len(paths), _CACHED_VALUES // (len(self._starts) * (order + 1))):
            part = repeated.take(rows)
            fit, weights = self.solve(part, paths[rows]), np.sqrt(part.precision)
            vectors = np.concatenate([fit.residual[:, None], fit.atoms.mT], axis=1).conj()
            vectors *= weights[:, None] if wavefront is None else weights[:, None] * wavefront
            overlaps = self.overlaps(vectors)
            # Only the part of a new atom outside the span of the old ones can lower the cost.
            inside = (overlaps[:, 1:].conj() * (fit.inverse @ overlaps[:, 1:])).real.sum(axis=1)
            energy = part.precision.sum(axis=1)[:, None]
            outside = np.maximum(energy - inside, _LOADING * energy) + 1 / part.power[:, None]
            drop = abs2(overlaps[:, 0]) / outside
            peaks = np.where(self.grid.is_peak(drop), drop, 0) if num_peaks > 1 else drop
            for rank in range(num_peaks):
                points[rows, rank], drops[rows, rank] = peaks.argmax(axis=1), peaks.max(axis=1)
                peaks[np.arange(len(peaks)), points[rows, rank]] = 0
        old = np.broadcast_to(paths[:, None], (len(paths), num_peaks, order, size))
        starts = np.concatenate([old, self._starts[points][:, :, None]], axis=2)
        lead = (count, width, num_peaks)
        return starts.reshape(*lead, order + 1, size), drops.reshape(lead)

    def overlaps(self, vectors: np.ndarray) -> np.ndarray:
        """(..., G): the products of `vectors` (..., n) with each grid point's response."""
        response, grid, shape = self.response, self.grid, (*vectors.shape[:-1], -1)
        if grid.delays is None or response.frequencies is None:
            table = steering_table(response.coordinates, grid.points)
            return (vectors.reshape(-1, table.shape[1]) @ table.T).reshape(shape)
        by_delay = vectors.reshape(-1, response.num_frequencies) @ self._delay_table
        table = steering_table(response.coordinates, grid.coarse_points)
        return (table @ by_delay.reshape(-1, table.shape[1], len(grid.delays))).reshape(shape)

    @cached_property
    def _delay_table(self) -> np.ndarray:
        assert self.grid.delays is not None and self.response.frequencies is not None
        return delay_waves(self.response.frequencies, self.grid.delays)

    def grow(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From what was proposed: the next beam, and its costs (S, C)."""
        beam, costs = self._refine_starts(signatures, starts, drops)
        order = beam.shape[2]
        rows = np.flatnonzero(costs[:, 0] > 2 * len(self.response) + SETTINGS.poor_fit)
        # On few ports an early path may be a sidelobe, so a poor fit has its paths exchanged.
        for _ in range(0 if self.width == 1 else min(order - 1, SETTINGS.max_exchanges)):
            if not rows.size:
                break
            part = signatures.take(rows)
            if order == 2:
                proposal = self._propose_pairs(part)
            else:
                without_each = [np.delete(beam[rows, 0], path, axis=1) for path in range(order)]
                proposal = self.propose(part, np.stack(without_each, axis=1))
            rival, rival_costs = self._refine_starts(part, *proposal)
            better = rival_costs[:, 0] < SETTINGS.exchange_share * costs[rows, 0]
            rows = rows[better]
            for kept, new in ((beam, rival), (costs, rival_costs)):
                kept[rows] = np.concatenate([new[better, :1], kept[rows, :-1]], axis=1)
        return beam, costs

    def refine(
        self,
        signatures: Signatures,
        paths: np.ndarray,
        max_steps: int | None = None,
        rows: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Solution]:
        """Levenberg-Marquardt steps on the paths of `rows`, with the gains solved for at each."""
        paths, fit = paths.copy(), self.solve(signatures, paths)
        rows = np.arange(len(paths)) if rows is None else rows
        precision, effects = signatures.effect_precision, self.response.effect_columns
        response = self.plane_waves if precision is None else self.response
        damping = np.full(len(paths), _FIRST_DAMPING)
        identity = np.eye(paths.shape[1] * response.size)
        for _ in range(self.tolerance.max_steps if max_steps is None else max_steps):
            moved = paths[rows]
            rates, prior = response.rates(moved), np.zeros(moved[..., : response.size].shape)
            if precision is not None:
                prior[..., effects] = precision[rows, None]
                rates[..., effects] *= prior[:, None, :, effects] > 0
            hessian, gradient = self.normal_equations(fit, rates, rows)
            gradient -= (prior * moved[..., : response.size]).reshape(gradient.shape)
            loading = prior.reshape(*gradient.shape, 1) + _LOADING
            hessian += (damping[rows, None, None] * np.abs(hessian) + loading) * identity
            step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            least = self.tolerance.absolute + self.tolerance.relative * fit.cost[rows]
            going = np.vecdot(step, gradient) > least
            rows, moved, step = rows[going], moved[going], step.reshape(prior.shape)[going]
            if not rows.size:
                break
            cycles = np.abs(step * response.spans).max(axis=(1, 2), keepdims=True)
            moved[..., : response.size] += step / np.maximum(cycles / SETTINGS.largest_step, 1)
            moved[..., response.steady] = self.grid.confine(moved[..., response.steady])
            trial = self.solve(signatures.take(rows), moved)
            better = trial.cost < fit.cost[rows]
            paths[rows[better]] = moved[better]
            for name, value in vars(trial).items():
                getattr(fit, name)[rows[better]] = value[better]
            raised = np.maximum(damping[rows] * _DAMPING_FACTOR, _FAILED_DAMPING)
            damping[rows] = np.where(better, damping[rows] / _DAMPING_FACTOR, raised)
        return paths, fit

    @staticmethod
    def normal_equations(
        fit: Solution, rates: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half the Fisher matrix and half the score of the P·D parameters, without the gains."""
        atoms = fit.atoms[rows]
        slopes = rates * (atoms * fit.gains[rows, None])[..., None]
        slopes = slopes.reshape(*atoms.shape[:2], atoms.shape[2] * rates.shape[-1])
        adjoint, shared = hermitian(slopes), hermitian(atoms) @ slopes
        hessian = (adjoint @ slopes - hermitian(shared) @ fit.inverse[rows] @ shared).real
        return hessian, (adjoint @ fit.residual[rows, :, None]).real[..., 0]

    def _propose_pairs(self, signatures: Signatures) -> tuple[np.ndarray, np.ndarray]:
        """As `propose`, for the best pairs whose first path lies anywhere."""
        stride = max(2, len(self._starts) // SETTINGS.first_of_pairs)
        count, firsts = len(signatures.values), self._starts[::stride]
        beam = np.tile(firsts[:, None], (count, 1, 1, 1))
        starts, drops = (x[:, :, 0] for x in self.propose(signatures, beam))
        alone = self.solve(signatures.repeat(len(firsts)), np.concatenate(beam)).cost
        best = np.argsort(alone.reshape(count, -1) - drops, axis=1)[:, : self.width**2]
        trials = np.arange(count)[:, None]
        return starts[trials, best, None], drops[trials, best, None]

    def _refine_starts(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best distinct fits. If there are too few, copies fill up, at an infinite cost."""
        count, width, num_peaks, order, size = starts.shape
        # A lone path far below the best cannot overtake it, and serves only as a later start.
        worthwhile = drops >= (SETTINGS.rival_peak * drops[..., :1] if order == 1 else 0)
        repeated, flat = signatures.repeat(width * num_peaks), starts.reshape(-1, order, size)
        paths, fit = self.refine(repeated, flat, rows=np.flatnonzero(worthwhile))
        trials, costs = np.arange(count)[:, None], fit.cost.reshape(count, -1)
        ranking = np.argsort(costs, axis=1, kind="stable")
        ranked = costs[trials, ranking]
        is_copy = np.diff(ranked, axis=1, prepend=-np.inf) < _SAME_COST[0] + _SAME_COST[1] * ranked
        best = np.argsort(is_copy, axis=1, kind="stable")[:, : self.width]
        beam = paths.reshape(count, -1, order, size)[trials, ranking[trials, best]]
        return beam, np.where(is_copy, np.inf, ranked)[trials, best]
