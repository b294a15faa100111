"""Fitting a few plane waves to one user's spatial signature.

Costs are in units of the noise: a weighted squared residual, plus a weak prior on the gains that
keeps two close paths from cancelling each other with huge ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import LinearArray, steer
from flexlib.fitting.sector import Sector
from flexlib.fitting.tables import check_grid_size, steering_table
from flexlib.support.batching import abs2, hermitian, slices

_POINTS_PER_BEAM = 12
_MAX_STEPS = 40
_MAX_EXCHANGES = 3
_CONVERGED = 1e-4
# A higher cap bears larger calibration errors, and needs more SNR to split close paths.
_MAX_LEVERAGE = 300
_MAX_TARGETS = 64
# With few ports the best pair need not contain the best single path, so several are followed.
_FEW_PORTS, _BEAM_WIDTH = 12, 5


@dataclass(frozen=True)
class Signatures:
    """S signatures on n ports, and the precision (1/variance) of each entry: both (S, n)."""

    values: np.ndarray
    precision: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Signatures":
        return Signatures(self.values[rows], self.precision[rows])

    def repeat(self, times: int) -> "Signatures":
        return self.take(np.repeat(np.arange(len(self.values)), times))

    @property
    def power(self) -> np.ndarray:
        """Mean power at a port, and never less than that of the noise."""
        return np.maximum(abs2(self.values), 1 / self.precision).mean(axis=1)


@dataclass
class _Solution:
    """The best gains for fixed sines, with everything weighted by the root of the precision."""

    atoms: np.ndarray
    inverse: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    cost: np.ndarray


def most_paths(num_ports: int) -> int:
    """A path has three real unknowns, and a fit needs a real equation to spare."""
    return (2 * num_ports - 1) // 3


class PathFitter:
    def __init__(self, array: LinearArray, sector: Sector) -> None:
        self.sector, self.aperture = sector, array.aperture
        self.centre = array.positions.mean()
        self.positions = array.positions - self.centre
        self.width = _BEAM_WIDTH if array.num_ports <= _FEW_PORTS else 1
        low, high = sector.sines
        self.num_beams = max(array.aperture * (high - low), 2.0)
        num_points = math.ceil(_POINTS_PER_BEAM * self.num_beams)
        check_grid_size(num_points, array.num_ports)
        self.grid = np.linspace(low, high, num_points, endpoint=not sector.wraps)

    def by_order(
        self, signatures: Signatures, max_paths: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For 1 to `max_paths` paths, the best sines (S, paths) and their cost (S,)."""
        beam, fits = np.zeros((len(signatures.values), 1, 0)), []
        for _ in range(max_paths):
            beam, cost = self._grow(signatures, *self._propose(signatures, beam))
            fits.append((beam[:, 0], cost))
        return fits

    def select(
        self, signatures: Signatures, max_paths: int, threshold: float, targets: np.ndarray
    ) -> np.ndarray:
        """Sines (S, max_paths), padded with NaN, of paths that will be summed at `targets`.

        After the first, a path is added only if it lowers the cost by `threshold`.
        """
        count = len(signatures.values)
        chosen = np.full((count, max_paths), np.nan)
        rows, beam, cost = np.arange(count), np.zeros((count, 1, 0)), np.full(count, np.inf)
        sampled = targets[:: math.ceil(len(targets) / _MAX_TARGETS)]
        places = np.concatenate([self.positions, sampled - self.centre])
        fields = np.zeros((count, len(places)), dtype=complex)
        for order in range(1, max_paths + 1):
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
            misfit = np.maximum(new_cost / (len(self.positions) - 1.5 * order), 1)
            gains = self._solve(part, beam[:, 0]).gains
            bulk = abs2(gains).sum(axis=1) / part.power
            field = (steer(places, beam[:, 0]) @ gains[..., None])[..., 0]
            leverage = self._leverage(field - fields[rows])
            fields[rows] = field
            taken = (drop > threshold) & (drop > misfit * np.maximum(bulk - 1, leverage))
            chosen[rows[taken], :order] = beam[taken, 0]
            open_ = taken & (new_cost > threshold)
            rows, beam, cost = rows[open_], beam[open_], new_cost[open_]
            if not rows.size:
                break
        return chosen

    def _leverage(self, change: np.ndarray) -> np.ndarray:
        """How much more a new fit moves the targets than the ports, which come first in `change`.

        A slight gain error looks like two paths that nearly cancel on the ports and nowhere else,
        so a fit of high leverage needs that much more evidence.
        """
        near, far = (x.mean(axis=1) for x in np.split(abs2(change), [len(self.positions)], axis=1))
        return far / np.maximum(near, far / _MAX_LEVERAGE + np.finfo(float).tiny)

    def refit(
        self, signatures: Signatures, sines: np.ndarray, max_steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Padded `sines` after at most `max_steps`, and their gains at position 0."""
        sines, gains = sines.copy(), np.zeros(sines.shape, dtype=complex)
        orders = (~np.isnan(sines)).sum(axis=1)
        for order in np.unique(orders):
            rows = np.flatnonzero(orders == order)
            moved, fit = self._refine(signatures.take(rows), sines[rows, :order], max_steps)
            sines[rows, :order] = moved
            gains[rows, :order] = fit.gains * np.exp(-2j * np.pi * self.centre * moved)
        return sines, gains

    def _solve(self, signatures: Signatures, sines: np.ndarray) -> _Solution:
        weights, prior = np.sqrt(signatures.precision), 1 / signatures.power
        atoms = weights[..., None] * steer(self.positions, sines)
        adjoint, target = hermitian(atoms), weights * signatures.values
        loading = prior + 1e-13 * signatures.precision.sum(axis=1)
        gram = adjoint @ atoms + loading[:, None, None] * np.eye(sines.shape[1])
        inverse = 1 / gram if sines.shape[1] == 1 else np.linalg.inv(gram)
        gains = inverse @ (adjoint @ target[..., None])
        residual = target - (atoms @ gains)[..., 0]
        cost = abs2(residual).sum(axis=1) + prior * abs2(gains).sum(axis=(1, 2))
        return _Solution(atoms, inverse, gains[..., 0], residual, cost)

    def _propose(self, signatures: Signatures, beam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For sines (S, C, P): starts (S, C, D, P + 1), and the cost that each saves."""
        count, width, order = beam.shape
        repeated, sines = signatures.repeat(width), beam.reshape(count * width, order)
        table = steering_table(self.positions, self.grid)
        num_peaks = max(self.width, 3 if order == 0 else 1)
        points = np.empty((len(sines), num_peaks), dtype=int)
        drops = np.empty(points.shape)
        for rows in slices(len(sines), 2**16 // (len(table) * (order + 1))):
            part = repeated.take(rows)
            fit, weights = self._solve(part, sines[rows]), np.sqrt(part.precision)
            vectors = np.concatenate([fit.residual[:, None], fit.atoms.swapaxes(1, 2)], axis=1)
            overlaps = (vectors * weights[:, None]).conj() @ table.T
            # Only the part of a new atom outside the span of the old ones can lower the cost.
            inside = (overlaps[:, 1:].conj() * (fit.inverse @ overlaps[:, 1:])).real.sum(axis=1)
            energy = part.precision.sum(axis=1)[:, None]
            outside = np.maximum(energy - inside, 1e-9 * energy) + 1 / part.power[:, None]
            drop = abs2(overlaps[:, 0]) / outside
            padded = np.pad(drop, ((0, 0), (1, 1)), "wrap" if self.sector.wraps else "edge")
            peaks = np.where((drop >= padded[:, :-2]) & (drop >= padded[:, 2:]), drop, 0)
            for rank in range(num_peaks):
                points[rows, rank], drops[rows, rank] = peaks.argmax(axis=1), peaks.max(axis=1)
                peaks[np.arange(len(peaks)), points[rows, rank]] = 0
        old = np.broadcast_to(sines[:, None], (len(sines), num_peaks, order))
        starts = np.concatenate([old, self.grid[points][..., None]], axis=2)
        return starts.reshape(count, width, num_peaks, -1), drops.reshape(count, width, num_peaks)

    def _propose_pairs(self, signatures: Signatures) -> tuple[np.ndarray, np.ndarray]:
        """As `_propose`, for the best pairs whose first path lies anywhere."""
        count, firsts = len(signatures.values), self.grid[:: max(2, len(self.grid) // 256)]
        beam = np.tile(firsts, count).reshape(count, -1, 1)
        starts, drops = (x[:, :, 0] for x in self._propose(signatures, beam))
        alone = self._solve(signatures.repeat(len(firsts)), beam.reshape(-1, 1)).cost
        best = np.argsort(alone.reshape(count, -1) - drops, axis=1)[:, : self.width**2]
        trials = np.arange(count)[:, None]
        return starts[trials, best, None], drops[trials, best, None]

    def _grow(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the starts, the best distinct fits (S, C, P), and the lowest cost (S,)."""
        beam, cost = self._refine_starts(signatures, starts, drops)
        order = beam.shape[2]
        rows = np.flatnonzero(cost > 2 * len(self.positions) + 10)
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
        count, width, num_peaks, order = starts.shape
        # A lone path far below the best cannot overtake it, and serves only as a later start.
        worthwhile = drops >= (0.9 * drops[..., :1] if order == 1 else 0)
        flat = starts.reshape(-1, order)
        repeated = signatures.repeat(width * num_peaks)
        sines, fit = self._refine(repeated, flat, _MAX_STEPS, np.flatnonzero(worthwhile))
        sines, costs = sines.reshape(count, -1, order), fit.cost.reshape(count, -1)
        ranking = np.argsort(costs, axis=1, kind="stable")
        ranked = np.take_along_axis(costs, ranking, axis=1)
        twin = np.diff(ranked, axis=1, prepend=-np.inf) < 1e-2 + 1e-6 * ranked
        best = np.take_along_axis(ranking, np.argsort(twin, axis=1, kind="stable"), axis=1)
        return np.take_along_axis(sines, best[:, : self.width, None], axis=1), ranked[:, 0]

    def _refine(
        self,
        signatures: Signatures,
        sines: np.ndarray,
        max_steps: int,
        rows: np.ndarray | None = None,
    ) -> tuple[np.ndarray, _Solution]:
        """Damped Gauss-Newton steps on the sines of `rows`, with the gains solved for at each."""
        sines, fit = sines.copy(), self._solve(signatures, sines)
        rows = np.arange(len(sines)) if rows is None else rows
        damping, identity = np.full(len(sines), 1e-6), np.eye(sines.shape[1])
        for _ in range(max_steps):
            atoms = fit.atoms[rows]
            slopes = 2j * np.pi * self.positions[:, None] * atoms * fit.gains[rows, None]
            adjoint, shared = hermitian(slopes), hermitian(atoms) @ slopes
            hessian = (adjoint @ slopes - hermitian(shared) @ fit.inverse[rows] @ shared).real
            gradient = (adjoint @ fit.residual[rows, :, None]).real
            scale = np.abs(hessian) * identity
            hessian += damping[rows, None, None] * scale + 1e-9 * identity
            step = np.linalg.solve(hessian, gradient)[..., 0]
            going = np.vecdot(step, gradient[..., 0]) > _CONVERGED + 1e-5 * fit.cost[rows]
            rows, step = rows[going], step[going]
            if not rows.size:
                break
            step /= np.maximum(4 * self.aperture * np.abs(step).max(axis=1, keepdims=True), 1)
            moved = self.sector.confine(sines[rows] + step)
            trial = self._solve(signatures.take(rows), moved)
            better = trial.cost < fit.cost[rows]
            sines[rows[better]] = moved[better]
            for name, value in vars(trial).items():
                getattr(fit, name)[rows[better]] = value[better]
            damping[rows] = np.where(
                better, damping[rows] / 10, np.maximum(damping[rows] * 10, 1e-2)
            )
        return sines, fit
