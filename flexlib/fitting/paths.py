"""Fitting a few paths to one user's spatial signature.

Costs are in units of the noise: a weighted squared residual, plus a weak prior on the gains that
keeps two close paths from cancelling each other with huge ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexlib.fitting.directions import DirectionGrid
from flexlib.fitting.responses import Response
from flexlib.fitting.tables import steering_table
from flexlib.support.batching import abs2, hermitian, slices

_MAX_STEPS = 40
_MAX_EXCHANGES = 3
_CONVERGED = 1e-4
# A higher cap bears larger calibration errors, and needs more SNR to split close paths.
_MAX_LEVERAGE = 300
# With few ports the best pair need not contain the best single path, so several are followed.
FEW_PORTS, _BEAM_WIDTH = 12, 5


@dataclass(frozen=True)
class Signatures:
    """S signatures on n ports, and the precision (1/variance) of each entry: both (S, n)."""

    values: np.ndarray
    precision: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Signatures":
        return Signatures(self.values[rows], self.precision[rows])

    def repeat(self, times: int) -> "Signatures":
        return self if times == 1 else self.take(np.repeat(np.arange(len(self.values)), times))

    @cached_property
    def power(self) -> np.ndarray:
        """Mean power at a port, and never less than that of the noise."""
        return np.maximum(abs2(self.values), 1 / self.precision).sum(axis=1) / self.values.shape[1]


@dataclass
class _Solution:
    """The best gains for fixed parameters, all weighted by the root of the precision."""

    atoms: np.ndarray
    inverse: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    cost: np.ndarray


class Order(NamedTuple):
    """P paths for some `rows` of the signatures. `waves` (rows, n, P) are in units of the noise."""

    rows: np.ndarray
    paths: np.ndarray
    gains: np.ndarray
    waves: np.ndarray


def longest(orders: list[Order], max_paths: int) -> np.ndarray:
    """Each signature's last fit, padded with NaN: (S, max_paths, D)."""
    paths = np.full((len(orders[0].rows), max_paths, orders[0].paths.shape[2]), np.nan)
    for order in orders:
        paths[order.rows, : order.paths.shape[1]] = order.paths
    return paths


def most_paths(num_ports: int, dimensions: int = 1) -> int:
    """A path has a complex gain and a direction, and a fit needs a real equation to spare."""
    return (2 * num_ports - 1) // (2 + dimensions)


class PathFitter:
    """Paths are arrays (..., P, D) of the D parameters of `response`, the direction first."""

    def __init__(self, response: Response, grid: DirectionGrid) -> None:
        self.response, self.grid = response, grid
        self.width = _BEAM_WIDTH if grid.num_ports <= FEW_PORTS else 1
        self._starts = np.zeros((len(grid.points), response.size))
        self._starts[:, : grid.points.shape[1]] = grid.points
        # What a path takes of the ports' complex degrees of freedom.
        self.freedom_per_path = 1 + grid.points.shape[1] / 2

    def by_order(
        self, signatures: Signatures, max_paths: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For 1 to `max_paths` paths, the best ones (S, P, D) and their cost (S,)."""
        beam, fits = np.zeros((len(signatures.values), 1, 0, self.response.size)), []
        for _ in range(max_paths):
            beam, cost = self._grow(signatures, *self._propose(signatures, beam))
            fits.append((beam[:, 0], cost))
        return fits

    def select(
        self,
        signatures: Signatures,
        max_paths: int | np.ndarray,
        threshold: float,
        targets: Response,
    ) -> list[Order]:
        """The fits of 1, 2... paths, each for the signatures that go so far.

        The paths will be summed at `targets`. After the first, one is added only if it lowers the
        cost by `threshold`.
        """
        count, size, num_ports = len(signatures.values), self.response.size, len(self.response)
        orders = []
        rows, beam, cost = np.arange(count), np.zeros((count, 1, 0, size)), np.full(count, np.inf)
        fields = np.zeros((count, num_ports + len(targets)), dtype=complex)
        limits = np.broadcast_to(max_paths, count)
        for order in range(1, limits.max() + 1):
            starts, drops = self._propose(signatures.take(rows), beam)
            if order > 1:
                # Refinement seldom more than doubles what the grid promises.
                hopeful = drops[:, 0, 0] > threshold / 2
                rows, starts, drops, cost = (x[hopeful] for x in (rows, starts, drops, cost))
            if not rows.size:
                break
            part = signatures.take(rows)
            beam, new_cost = self._grow(part, starts, drops)
            drop = cost - new_cost
            # If the model is wrong, what it leaves over is the noise that the prior must face.
            misfit = np.maximum(new_cost / (num_ports - self.freedom_per_path * order), 1)
            fit = self._solve(part, beam[:, 0])
            gains = fit.gains
            bulk = abs2(gains).sum(axis=1) / part.power
            atoms = np.concatenate([self.response(beam[:, 0]), targets(beam[:, 0])], axis=1)
            field = (atoms @ gains[..., None])[..., 0]
            leverage = self._leverage(field - fields[rows])
            fields[rows] = field
            taken = (order == 1) | (drop > threshold) & (
                drop > misfit * np.maximum(bulk - 1, leverage)
            )
            waves = fit.atoms[taken] * gains[taken, None]
            orders.append(Order(rows[taken], beam[taken, 0], gains[taken], waves))
            open_ = taken & (new_cost > threshold) & (order < limits[rows])
            rows, beam, cost = rows[open_], beam[open_], new_cost[open_]
            if not rows.size:
                break
        return orders

    def _leverage(self, change: np.ndarray) -> np.ndarray:
        """How much more a new fit moves the targets than the ports, which come first in `change`.

        A slight gain error looks like two paths that nearly cancel on the ports and nowhere else,
        so a fit of high leverage needs that much more evidence.
        """
        near, far = (x.mean(axis=1) for x in np.split(abs2(change), [len(self.response)], axis=1))
        return far / np.maximum(near, far / _MAX_LEVERAGE + np.finfo(float).tiny)

    def refit(
        self, signatures: Signatures, paths: np.ndarray, max_steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Padded `paths` after at most `max_steps`, and their gains."""
        paths, gains = paths.copy(), np.zeros(paths.shape[:2], dtype=complex)
        orders = (~np.isnan(paths[..., 0])).sum(axis=1)
        for order in np.unique(orders[orders > 0]):
            rows = np.flatnonzero(orders == order)
            moved, fit = self._refine(signatures.take(rows), paths[rows, :order], max_steps)
            paths[rows, :order], gains[rows, :order] = moved, fit.gains
        return paths, gains

    def _solve(self, signatures: Signatures, paths: np.ndarray) -> _Solution:
        weights, prior = np.sqrt(signatures.precision), 1 / signatures.power
        atoms = weights[..., None] * self.response(paths)
        adjoint, target = hermitian(atoms), weights * signatures.values
        loading = prior + 1e-13 * signatures.precision.sum(axis=1)
        gram = adjoint @ atoms + loading[:, None, None] * np.eye(paths.shape[1])
        inverse = 1 / gram if paths.shape[1] == 1 else np.linalg.inv(gram)
        gains = inverse @ (adjoint @ target[..., None])
        residual = target - (atoms @ gains)[..., 0]
        cost = abs2(residual).sum(axis=1) + prior * abs2(gains).sum(axis=(1, 2))
        return _Solution(atoms, inverse, gains[..., 0], residual, cost)

    def _propose(
        self, signatures: Signatures, beam: np.ndarray, shape: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For paths (S, C, P, D): starts (S, C, peaks, P + 1, D), and the cost that each saves.

        The new path is a plane wave, times `shape` (n,) if that is given.
        """
        count, width, order, size = beam.shape
        repeated, paths = signatures.repeat(width), beam.reshape(count * width, order, size)
        table = steering_table(self.response.coordinates, self.grid.points)
        num_peaks = max(self.width, 3 if order == 0 else 1)
        points = np.empty((len(paths), num_peaks), dtype=int)
        drops = np.empty(points.shape)
        for rows in slices(len(paths), 2**16 // (len(table) * (order + 1))):
            part = repeated.take(rows)
            fit, weights = self._solve(part, paths[rows]), np.sqrt(part.precision)
            vectors = np.concatenate([fit.residual[:, None], fit.atoms.swapaxes(1, 2)], axis=1)
            if shape is not None:
                vectors = vectors * shape.conj()
            overlaps = (vectors * weights[:, None]).conj() @ table.T
            # Only the part of a new atom outside the span of the old ones can lower the cost.
            inside = (overlaps[:, 1:].conj() * (fit.inverse @ overlaps[:, 1:])).real.sum(axis=1)
            energy = part.precision.sum(axis=1)[:, None]
            outside = np.maximum(energy - inside, 1e-9 * energy) + 1 / part.power[:, None]
            drop = abs2(overlaps[:, 0]) / outside
            peaks = np.where(self.grid.is_peak(drop), drop, 0)
            for rank in range(num_peaks):
                points[rows, rank], drops[rows, rank] = peaks.argmax(axis=1), peaks.max(axis=1)
                peaks[np.arange(len(peaks)), points[rows, rank]] = 0
        old = np.broadcast_to(paths[:, None], (len(paths), num_peaks, order, size))
        starts = np.concatenate([old, self._starts[points][:, :, None]], axis=2)
        lead = (count, width, num_peaks)
        return starts.reshape(*lead, order + 1, size), drops.reshape(lead)

    def _propose_pairs(self, signatures: Signatures) -> tuple[np.ndarray, np.ndarray]:
        """As `_propose`, for the best pairs whose first path lies anywhere."""
        count, firsts = len(signatures.values), self._starts[:: max(2, len(self._starts) // 256)]
        beam = np.tile(firsts[:, None], (count, 1, 1, 1))
        starts, drops = (x[:, :, 0] for x in self._propose(signatures, beam))
        alone = self._solve(signatures.repeat(len(firsts)), np.concatenate(beam)).cost
        best = np.argsort(alone.reshape(count, -1) - drops, axis=1)[:, : self.width**2]
        trials = np.arange(count)[:, None]
        return starts[trials, best, None], drops[trials, best, None]

    def _grow(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the starts, the best distinct fits (S, C, P, D), and the lowest cost (S,)."""
        beam, cost = self._refine_starts(signatures, starts, drops)
        order = beam.shape[2]
        rows = np.flatnonzero(cost > 2 * len(self.response) + 10)
        # On few ports an early path may be a sidelobe, so a poor fit gets a wider search.
        for _ in range(0 if self.width == 1 else min(order - 1, _MAX_EXCHANGES)):
            if not rows.size:
                break
            part = signatures.take(rows)
            if order == 2:
                proposal = self._propose_pairs(part)
            else:
                without_each = [np.delete(beam[rows, 0], path, axis=1) for path in range(order)]
                proposal = self._propose(part, np.stack(without_each, axis=1))
            rival, rival_cost = self._refine_starts(part, *proposal)
            better = rival_cost < 0.99 * cost[rows]
            rows = rows[better]
            beam[rows] = np.concatenate([rival[better, :1], beam[rows, :-1]], axis=1)
            cost[rows] = rival_cost[better]
        return beam, cost

    def _refine_starts(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count, width, num_peaks, order, size = starts.shape
        # A lone path far below the best cannot overtake it, and serves only as a later start.
        worthwhile = drops >= (0.9 * drops[..., :1] if order == 1 else 0)
        flat = starts.reshape(-1, order, size)
        repeated = signatures.repeat(width * num_peaks)
        paths, fit = self._refine(repeated, flat, _MAX_STEPS, np.flatnonzero(worthwhile))
        paths, costs = paths.reshape(count, -1, order, size), fit.cost.reshape(count, -1)
        ranking = np.argsort(costs, axis=1, kind="stable")
        ranked = np.take_along_axis(costs, ranking, axis=1)
        twin = np.diff(ranked, axis=1, prepend=-np.inf) < 1e-2 + 1e-6 * ranked
        best = np.take_along_axis(ranking, np.argsort(twin, axis=1, kind="stable"), axis=1)
        return np.take_along_axis(paths, best[:, : self.width, None, None], axis=1), ranked[:, 0]

    def _refine(
        self,
        signatures: Signatures,
        paths: np.ndarray,
        max_steps: int,
        rows: np.ndarray | None = None,
    ) -> tuple[np.ndarray, _Solution]:
        """Damped Gauss-Newton steps on the paths of `rows`, with the gains solved for at each."""
        paths, fit = paths.copy(), self._solve(signatures, paths)
        rows = np.arange(len(paths)) if rows is None else rows
        damping, identity = np.full(len(paths), 1e-6), np.eye(paths[0].size)
        for _ in range(max_steps):
            hessian, gradient = self._normal_equations(fit, self.response.rates(paths[rows]), rows)
            hessian += (damping[rows, None, None] * np.abs(hessian) + 1e-9) * identity
            step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            going = np.vecdot(step, gradient) > _CONVERGED + 1e-5 * fit.cost[rows]
            rows, step = rows[going], step[going].reshape(-1, *paths.shape[1:])
            if not rows.size:
                break
            # Beyond a quarter of a cycle the linear model says little.
            cycles = np.abs(step * self.response.spans).max(axis=(1, 2), keepdims=True)
            moved = self.grid.confine(paths[rows] + step / np.maximum(4 * cycles, 1))
            trial = self._solve(signatures.take(rows), moved)
            better = trial.cost < fit.cost[rows]
            paths[rows[better]] = moved[better]
            for name, value in vars(trial).items():
                getattr(fit, name)[rows[better]] = value[better]
            damping[rows] = np.where(
                better, damping[rows] / 10, np.maximum(damping[rows] * 10, 1e-2)
            )
        return paths, fit

    def _normal_equations(
        self, fit: _Solution, rates: np.ndarray, rows: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the P·D parameters of `rows`, with the gains eliminated."""
        atoms = fit.atoms[rows]
        slopes = rates * (atoms * fit.gains[rows, None])[..., None]
        slopes = slopes.reshape(*atoms.shape[:2], atoms.shape[2] * self.response.size)
        adjoint, shared = hermitian(slopes), hermitian(atoms) @ slopes
        hessian = (adjoint @ slopes - hermitian(shared) @ fit.inverse[rows] @ shared).real
        return hessian, (adjoint @ fit.residual[rows, :, None]).real[..., 0]
