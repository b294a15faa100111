"""Fitting a few specular paths to one user's values: equation (11) of docs/data-aided.md.

Newtonised orthogonal matching pursuit adds a path from a grid, and then refines all paths together.
The cost is a negative log posterior of the gains g and the paths' effects e, given the values z::

    Σₙ |z[n] − Σₚ gₚ·aₚ[n]|² / v[n] + Σₚ |gₚ|² / power + Σ e² / (2·α).

The weak prior on the gains keeps two close paths from cancelling with huge ones. Shapes count S
signatures, n observations, P paths, D parameters of a path, C fits in a beam and G grid points.

References
----------
Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process. 64(19), 2016.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flexlib.arrays.domains import DirectionGrid
from flexlib.arrays.response import Response
from flexlib.arrays.steering import steering_table
from flexlib.arrays.subcarriers import delay_waves
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.support.batching import abs2, energy, hermitian, slices

# The grid is searched in pieces of about so many values, which fit the cache.
_VALUES_PER_PIECE = 2**16
# Diagonal loadings against rounding: of the gains' Gram matrix, relative; and of the Hessian.
_GRAM_LOADING = 1e-13
_HESSIAN_LOADING = 1e-9
# At least this share of a new atom's energy counts as outside the old ones' span, against 0/0.
_LEAST_NEW_SHARE = 1e-9
# Two fits whose costs differ by less than this, absolute plus relative, are taken to be the same.
_SAME_COST_ABSOLUTE = 1e-2
_SAME_COST_RELATIVE = 1e-6
# Marquardt's damping starts near Gauss-Newton. A failed step raises it at once to where it matters.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING_AFTER_FAILURE = 1e-2
_DAMPING_FACTOR = 10


@dataclass(frozen=True)
class Signatures:
    """The `values` z (S, n), each row of one user in one trial, and their `precision` 1/v (S, n).

    `effect_variances` (S, E) are the prior variances α of the response's effects, such as the
    curvature. A variance of 0 holds an effect at 0.
    """

    values: np.ndarray
    precision: np.ndarray
    effect_variances: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Signatures":
        variances = None if self.effect_variances is None else self.effect_variances[rows]
        return Signatures(self.values[rows], self.precision[rows], variances)

    def repeat(self, times: int) -> "Signatures":
        """Return the signatures with each one repeated so many `times` in a row."""
        return self if times == 1 else self.take(np.repeat(np.arange(len(self.values)), times))

    @cached_property
    def power(self) -> np.ndarray:
        """Return the mean power (S,) of the values, each counted as no less than its noise."""
        return np.maximum(abs2(self.values), 1 / self.precision).sum(axis=1) / self.values.shape[1]

    @cached_property
    def effect_precision(self) -> np.ndarray | None:
        """Return 1/(2·α) (S, E), with 0 where an effect is held at 0; or None if all are."""
        variances = self.effect_variances
        if variances is None or not variances.any():
            return None
        return 0.5 / np.where(variances > 0, variances, np.inf)


@dataclass
class Solution:
    """The best `gains` (S, P) for given paths, and their `cost` (S,).

    `atoms` (S, n, P) are the paths' responses, and `residual` (S, n) is r, both over √v.
    `gain_covariance` (S, P, P) is the inverse of the atoms' Gram matrix plus the gains' prior.
    """

    atoms: np.ndarray
    gain_covariance: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    cost: np.ndarray

    def set_rows(self, rows: np.ndarray, other: "Solution", other_rows: np.ndarray) -> None:
        """Overwrite `rows` with the `other_rows` of `other`."""
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values[other_rows]


def max_identifiable_paths(num_ports: int, dimensions: int = 1) -> int:
    """Return how many paths the ports can determine, with a real equation to spare.

    Each port gives two real equations. A path has a complex gain, and `dimensions` more unknowns.
    """
    return (2 * num_ports - 1) // (2 + dimensions)


class PathFitter:
    """Fits paths, which are arrays (..., P, D) of the D parameters of `response`.

    To add a path, `propose` starts on the `grid`, and `grow` the beam from them. A beam
    (S, C, P, D) holds C competing fits of each signature, the best first. On few ports the best
    pair need not contain the best single path, so C > 1 there.
    """

    def __init__(
        self, response: Response, grid: DirectionGrid, tolerance: Tolerance = SETTINGS.exact_fit
    ) -> None:
        self.response = response
        self.grid = grid
        self.tolerance = tolerance
        self.plane_waves = response.without_effects
        self.beam_width = SETTINGS.beam_width if grid.num_ports <= SETTINGS.few_ports else 1
        # What a path takes of the ports' complex degrees of freedom.
        self.dof_per_path = 1 + grid.dimensions / 2
        # (G, D): a path at each grid point, with its effects at 0.
        self._grid_paths = np.pad(grid.points, [(0, 0), (0, len(response.effects))])

    def empty_beam(self, count: int) -> np.ndarray:
        """Return the beam of `count` signatures before their first path."""
        return np.zeros((count, 1, 0, self.response.size))

    def solve(self, signatures: Signatures, paths: np.ndarray) -> Solution:
        """Fit the gains of fixed `paths` (S, P, D), by regularised least squares."""
        num_paths = paths.shape[1]
        whitening = np.sqrt(signatures.precision)
        atoms = whitening[..., None] * self.response(paths)
        target = whitening * signatures.values
        adjoint = hermitian(atoms)
        gain_precision = 1 / signatures.power
        loading = gain_precision + _GRAM_LOADING * signatures.precision.sum(axis=1)
        gram = adjoint @ atoms + loading[:, None, None] * np.eye(num_paths)
        gain_covariance = 1 / gram if num_paths == 1 else np.linalg.inv(gram)
        gains = np.matvec(gain_covariance, np.matvec(adjoint, target))
        residual = target - np.matvec(atoms, gains)
        cost = energy(residual) + gain_precision * energy(gains)
        if signatures.effect_precision is not None:
            squared_effects = (paths[..., self.response.effect_columns] ** 2).sum(axis=1)
            cost += np.vecdot(signatures.effect_precision, squared_effects)
        return Solution(atoms, gain_covariance, gains, residual, cost)

    def propose(
        self, signatures: Signatures, beam: np.ndarray, wavefronts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Extend each fit of the `beam` by a path at each of the best peaks on the grid.

        The new path is a plane wave, times any `wavefronts` (S, n). Returns the starts
        (S, C, peaks, P + 1, D), and by how much each lowers the cost (S, C, peaks).
        """
        num_signatures, num_fits, num_paths, num_parameters = beam.shape
        paths = beam.reshape(num_signatures * num_fits, num_paths, num_parameters)
        if wavefronts is not None:
            wavefronts = wavefronts.repeat(num_fits, axis=0)
        new_paths, savings = self._search(signatures.repeat(num_fits), paths, wavefronts)
        num_peaks = savings.shape[1]
        old_paths = np.broadcast_to(paths[:, None], (len(paths), num_peaks, *paths.shape[1:]))
        starts = np.concatenate([old_paths, new_paths[:, :, None]], axis=2)
        shape = (num_signatures, num_fits, num_peaks)
        return starts.reshape(*shape, num_paths + 1, num_parameters), savings.reshape(shape)

    def _search(
        self, signatures: Signatures, paths: np.ndarray, wavefronts: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's best further paths (S, peaks, D), and their savings (S, peaks)."""
        num_paths = paths.shape[1]
        num_peaks = max(self.beam_width, SETTINGS.first_peaks if num_paths == 0 else 1)
        peak_points = np.empty((len(paths), num_peaks), dtype=int)
        savings = np.empty(peak_points.shape)
        values_per_fit = len(self._grid_paths) * (num_paths + 1)
        for rows in slices(len(paths), _VALUES_PER_PIECE // values_per_fit):
            of_rows = None if wavefronts is None else wavefronts[rows]
            on_grid = self._savings(signatures.take(rows), paths[rows], of_rows, self.overlaps)
            if num_peaks > 1:
                on_grid = np.where(self.grid.is_peak(on_grid), on_grid, 0)
            for rank in range(num_peaks):
                best = on_grid.argmax(axis=1)
                at_best = (np.arange(len(best)), best)
                peak_points[rows, rank] = best
                savings[rows, rank] = on_grid[at_best]
                on_grid[at_best] = 0
        return self._grid_paths[peak_points], savings

    def _savings(
        self,
        signatures: Signatures,
        paths: np.ndarray,
        wavefronts: np.ndarray | None,
        overlaps_of: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Return how much each of G further paths lowers the cost (S, G) of `paths`.

        `overlaps_of` does for them what `overlaps` does for the grid. Only the part a⊥ of an atom a
        outside the span of the old atoms saves anything: ``|aᴴr|² / (‖a⊥‖² + 1/power)``.
        """
        fit = self.solve(signatures, paths)
        whitening = np.sqrt(signatures.precision)[:, None]
        vectors = np.concatenate([fit.residual[:, None], fit.atoms.mT], axis=1).conj()
        vectors *= whitening if wavefronts is None else whitening * wavefronts[:, None]
        overlaps = overlaps_of(vectors)
        with_residual, with_atoms = overlaps[:, 0], overlaps[:, 1:]
        atom_energy = signatures.precision.sum(axis=1)[:, None]
        energy_in_span = (with_atoms.conj() * (fit.gain_covariance @ with_atoms)).real.sum(axis=1)
        new_energy = np.maximum(atom_energy - energy_in_span, _LEAST_NEW_SHARE * atom_energy)
        return abs2(with_residual) / (new_energy + 1 / signatures.power[:, None])

    def overlaps(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``Σₙ vector[n]·a[n]`` (..., G) for `vectors` (..., n) and each grid response a."""
        response, grid = self.response, self.grid
        shape = (*vectors.shape[:-1], -1)
        if grid.delays is None or response.frequencies is None:
            steering = steering_table(response.coordinates, grid.points)
            return (vectors.reshape(-1, steering.shape[1]) @ steering.T).reshape(shape)
        # A response is a product, so the frequencies and the ports are summed in turn.
        steering = steering_table(response.coordinates, grid.coarse_points)
        by_delay = vectors.reshape(-1, response.num_frequencies) @ self._delay_table
        by_delay = by_delay.reshape(-1, steering.shape[1], len(grid.delays))
        return (steering @ by_delay).reshape(shape)

    @cached_property
    def _delay_table(self) -> np.ndarray:
        """Return the responses (frequencies, delays) of the grid's delays."""
        assert self.grid.delays is not None and self.response.frequencies is not None
        return delay_waves(self.response.frequencies, self.grid.delays)

    def grow(
        self, signatures: Signatures, starts: np.ndarray, savings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refine what `propose` returned, and return the next beam and its costs (S, C).

        On few ports an early path may be a sidelobe, so a poor fit then has its paths exchanged.
        """
        beam, costs = self._refine_starts(signatures, starts, savings)
        if self.beam_width == 1:
            return beam, costs
        num_paths = beam.shape[2]
        rows = np.flatnonzero(costs[:, 0] > 2 * len(self.response) + SETTINGS.poor_fit)
        for _ in range(min(num_paths - 1, SETTINGS.max_exchanges)):
            if not rows.size:
                break
            new_beam, new_costs = self._exchange_paths(signatures.take(rows), beam[rows, 0])
            is_better = new_costs[:, 0] < SETTINGS.exchange_share * costs[rows, 0]
            rows = rows[is_better]
            # The better fit goes to the front of the beam, and the last one drops out.
            beam[rows] = np.concatenate([new_beam[is_better, :1], beam[rows, :-1]], axis=1)
            costs[rows] = np.concatenate([new_costs[is_better, :1], costs[rows, :-1]], axis=1)
        return beam, costs

    def _exchange_paths(
        self, signatures: Signatures, paths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a beam and its costs, from seeking each of `paths` (S, P, D) anew, or a pair."""
        num_paths = paths.shape[1]
        if num_paths == 2:
            starts, savings = self._propose_pairs(signatures)
        else:
            without_each = [np.delete(paths, path, axis=1) for path in range(num_paths)]
            starts, savings = self.propose(signatures, np.stack(without_each, axis=1))
        return self._refine_starts(signatures, starts, savings)

    def _propose_pairs(self, signatures: Signatures) -> tuple[np.ndarray, np.ndarray]:
        """Propose the best pairs whose first path lies anywhere, in the form of `propose`."""
        num_signatures = len(signatures.values)
        stride = max(2, len(self._grid_paths) // SETTINGS.first_of_pairs)
        first_paths = self._grid_paths[::stride]
        beam = np.tile(first_paths[:, None], (num_signatures, 1, 1, 1))
        starts, savings = self.propose(signatures, beam)
        first_costs = self.solve(signatures.repeat(len(first_paths)), np.concatenate(beam)).cost
        pair_costs = first_costs.reshape(num_signatures, -1) - savings[:, :, 0]
        best = np.argsort(pair_costs, axis=1)[:, : self.beam_width**2]
        rows = np.arange(num_signatures)[:, None]
        return starts[rows, best, :1], savings[rows, best, :1]

    def _refine_starts(
        self, signatures: Signatures, starts: np.ndarray, savings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refine the `starts`, and return the beam of the best distinct fits and its costs (S, C).

        If there are too few distinct fits, copies fill the beam at an infinite cost.
        """
        num_signatures, num_fits, num_peaks, num_paths, num_parameters = starts.shape
        # A lone path far below the best cannot overtake it, and serves only as a later start.
        least_saving = SETTINGS.competing_peak_share * savings[..., :1] if num_paths == 1 else 0
        paths, fit = self.refine(
            signatures.repeat(num_fits * num_peaks),
            starts.reshape(-1, num_paths, num_parameters),
            rows=np.flatnonzero(savings >= least_saving),
        )
        paths = paths.reshape(num_signatures, -1, num_paths, num_parameters)
        costs = fit.cost.reshape(num_signatures, -1)

        rows = np.arange(num_signatures)[:, None]
        ranking = np.argsort(costs, axis=1, kind="stable")
        ranked_costs = costs[rows, ranking]
        gaps = np.diff(ranked_costs, axis=1, prepend=-np.inf)
        is_copy = gaps < _SAME_COST_ABSOLUTE + _SAME_COST_RELATIVE * ranked_costs
        kept = np.argsort(is_copy, axis=1, kind="stable")[:, : self.beam_width]
        return paths[rows, ranking[rows, kept]], np.where(is_copy, np.inf, ranked_costs)[rows, kept]

    def refine(
        self,
        signatures: Signatures,
        paths: np.ndarray,
        max_steps: int | None = None,
        rows: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Solution]:
        """Minimise equation (11) of docs/data-aided.md by Levenberg-Marquardt steps.

        The steps start from `paths` (S, P, D), and move only those of `rows`, by default all. The
        gains are solved for at each step, which is variable projection. Each signature stops by
        itself. Returns the new paths and their solution.
        """
        fit = self.solve(signatures, paths)
        paths = paths.copy()
        if rows is None:
            rows = np.arange(len(paths))
        if max_steps is None:
            max_steps = self.tolerance.max_steps
        response = self.plane_waves if signatures.effect_precision is None else self.response
        damping = np.full(len(paths), _FIRST_DAMPING)
        for _ in range(max_steps):
            step, saving = self._damped_step(response, signatures, paths, fit, damping, rows)
            least_saving = self.tolerance.absolute + self.tolerance.relative * fit.cost[rows]
            is_worthwhile = saving > least_saving
            rows = rows[is_worthwhile]
            if not rows.size:
                break
            new_paths = self._moved(response, paths[rows], step[is_worthwhile])
            new_fit = self.solve(signatures.take(rows), new_paths)
            is_better = new_fit.cost < fit.cost[rows]
            improved = rows[is_better]
            paths[improved] = new_paths[is_better]
            fit.set_rows(improved, new_fit, is_better)
            raised = np.maximum(damping[rows] * _DAMPING_FACTOR, _LEAST_DAMPING_AFTER_FAILURE)
            damping[rows] = np.where(is_better, damping[rows] / _DAMPING_FACTOR, raised)
        return paths, fit

    def _damped_step(
        self,
        response: Response,
        signatures: Signatures,
        paths: np.ndarray,
        fit: Solution,
        damping: np.ndarray,
        rows: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Marquardt's step for the `paths` of `rows`, and the saving that it predicts.

        The step (rows, P, response.size) is in the parameters of `response`. With the
        `normal_equations` A and b and the effects' prior precision Λ, it solves ::

            (A + damping·diag(A) + Λ)·step = b − Λ·parameters.
        """
        paths = paths[rows]
        parameters = paths[..., : response.size]
        log_derivatives = response.log_derivatives(paths)
        prior_precision = np.zeros(parameters.shape)
        if signatures.effect_precision is not None:
            effects = response.effect_columns
            prior_precision[..., effects] = signatures.effect_precision[rows, None]
            is_free = prior_precision[:, None, :, effects] > 0
            log_derivatives[..., effects] *= is_free
        hessian, descent = self.free_equations(fit, paths, log_derivatives, rows)
        descent -= (prior_precision * parameters).reshape(descent.shape)
        diagonal = np.einsum("sii->si", hessian)  # A view.
        loading = prior_precision.reshape(diagonal.shape) + _HESSIAN_LOADING
        diagonal += damping[rows, None] * np.abs(diagonal) + loading
        step = np.linalg.solve(hessian, descent[..., None])[..., 0]
        return step.reshape(parameters.shape), np.vecdot(step, descent)

    def _moved(self, response: Response, paths: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Add `step` to `paths` in place, as far as a linear model holds and within the domain."""
        largest_cycles = np.abs(step * response.spans).max(axis=(1, 2), keepdims=True)
        paths[..., : response.size] += step / np.maximum(largest_cycles / SETTINGS.largest_step, 1)
        paths[..., response.steady] = self.grid.confine(paths[..., response.steady])
        return paths

    def free_equations(
        self, fit: Solution, paths: np.ndarray, rates: np.ndarray, rows: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `normal_equations` of the free parameters of `paths`, which here are all."""
        return self.normal_equations(fit, rates, rows)

    @staticmethod
    def normal_equations(
        fit: Solution, rates: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return half the Fisher information (S, P·D, P·D) and half the score (S, P·D) of paths.

        They are for the `rows` of `fit`, with the gains eliminated. `rates` (S, n, P, D) are the
        derivatives of the atoms' logarithms. With the Jacobian K of ``atoms·gains``, they are ::

            Re(KᴴK − Kᴴ·atoms·gain_covariance·atomsᴴ·K),      Re(Kᴴr).
        """
        atoms = fit.atoms[rows]
        num_signatures, num_observations, num_paths = atoms.shape
        jacobian = rates * (atoms * fit.gains[rows, None])[..., None]
        jacobian = jacobian.reshape(num_signatures, num_observations, num_paths * rates.shape[-1])
        adjoint = hermitian(jacobian)
        coupling = hermitian(atoms) @ jacobian
        absorbed_by_gains = hermitian(coupling) @ fit.gain_covariance[rows] @ coupling
        half_information = (adjoint @ jacobian - absorbed_by_gains).real
        half_score = (adjoint @ fit.residual[rows, :, None]).real[..., 0]
        return half_information, half_score
