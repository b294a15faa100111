"""Deterministic maximum likelihood: the directions whose span holds the most received power.

Sources are added one at a time on a grid, and all are refined together by Gauss-Newton steps. Then
each is taken out and sought again, as in Ziskind and Wax's alternating projection (1988).

That is the maximum of ``tr(A·(AᴴA)⁻¹·Aᴴ·R)`` over the steering matrices A.

All pairs are tried on a small grid. Beyond that, the search is local.

References
----------
Ziskind and Wax, IEEE Trans. Acoust. Speech Signal Process. 36(10), 1988.
"""

from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains import DirectionGrid, Domain, direction_grid
from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer, steering_table
from flexlib.doa.moments import Moments
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import Peaks
from flexlib.support.batching import abs2, hermitian, slices

_MAX_STEPS = 60
_MAX_EXCHANGE_ROUNDS = 4
# Sidelobes are nearly as high as the main lobe on sparse ports, so several peaks are followed.
_NUM_STARTS = 3
# On a grid of up to this size, all pairs are tried.
_MAX_POINTS_FOR_PAIRS = 512
# Bounds the memory of the trials that are searched together.
_VALUES_PER_PIECE = 2**20
# A fit is poor if it leaves this share of the signal, beyond what it must.
_POOR_FIT_SHARE = 0.1
# A source is exchanged if that lowers the residual power to this share. Another round follows if
# the last one lowered it to the second share.
_EXCHANGE_RATIO = 1 - 1e-6
_NEXT_ROUND_RATIO = 0.999
# Steps end when they promise less than this share of the residual power.
_STEP_TOLERANCE = 1e-8
# Levenberg-Marquardt damping: at the start, and the least after a step that failed.
_INITIAL_DAMPING = 1e-6
_DAMPING_AFTER_FAILURE = 1e-2


class CovarianceRoots(NamedTuple):
    """Square roots Y of the covariances, which stand in for the snapshots."""

    array: Array
    # Y (B, M, r), with ``Y·Yᴴ = R − λ_min·I``. Subtracting the identity moves no maximum.
    values: np.ndarray
    # The power (B,) that even the best subspace would leave, plus what chance adds to that.
    unavoidable_power: np.ndarray


class _DirectionsAndResidual(NamedTuple):
    """Directions (B, K, d), and the power (B,) of Y outside their steering vectors' span."""

    directions: np.ndarray
    residual_power: np.ndarray


class _SteeringProjection(NamedTuple):
    """Steering vectors A (B, M, K), an orthonormal basis of them, and what they leave of Y."""

    steering: np.ndarray
    basis: np.ndarray
    residual: np.ndarray


def covariance_roots(moments: Moments, array: Array, num_sources: int) -> CovarianceRoots:
    """Factor each covariance, less its smallest eigenvalue, into as few columns as its rank."""
    eigenvalues, eigenvectors = moments.eigen
    excess = (eigenvalues - eigenvalues[:, :1]).clip(0)
    rank = min(len(array) - 1, moments.num_snapshots)
    roots = (eigenvectors * np.sqrt(excess)[:, None])[..., -rank:]
    outside_best_subspace = excess[:, :-num_sources].sum(axis=1)
    by_chance = 4 * eigenvalues[:, 0] * len(array) / moments.num_snapshots**0.5
    return CovarianceRoots(array, roots, outside_best_subspace + by_chance)


def most_likely(roots: CovarianceRoots, num_sources: int, domain: Domain) -> Peaks:
    """Find the directions that leave the least power, and flag the trials where much is left."""
    array = roots.array
    grid = direction_grid(domain, array)
    search = _LikelihoodSearch(array, grid)
    num_trials = len(roots.values)
    directions = np.empty((num_trials, num_sources, array.dimensions))
    residual_power = np.empty(num_trials)
    for trials in slices(num_trials, _VALUES_PER_PIECE // (len(grid.points) * len(array))):
        directions[trials], residual_power[trials] = search.run(roots.values[trials], num_sources)
    signal_power = abs2(roots.values).sum(axis=(1, 2))
    return Peaks(
        domain.confine(domain.folded(directions)),
        grid_points=len(grid.points),
        fit_poorly=residual_power - roots.unavoidable_power > _POOR_FIT_SHARE * signal_power,
    )


class _LikelihoodSearch:
    """Minimises ``‖Y − A·A⁺·Y‖²`` over the directions of A. Its `roots` are Y (B, M, r)."""

    def __init__(self, array: Array, grid: DirectionGrid) -> None:
        self.grid = grid
        self.coordinates = array.coordinates - array.coordinates.mean(axis=0)
        self.extents = array.extents
        # A row (G, M) for each point of the grid.
        self.grid_steering = steering_table(self.coordinates, grid.points)

    def run(self, roots: np.ndarray, num_sources: int) -> _DirectionsAndResidual:
        """Add the sources one at a time, and then seek each of them again."""
        directions = np.zeros((len(roots), 0, len(self.extents)))
        for count in range(1, num_sources + 1):
            directions, residual_power = self._add_source(roots, directions)
            if count == 2 and len(self.grid_steering) <= _MAX_POINTS_FOR_PAIRS:
                pair = self._refine(roots, self._best_pairs(roots))
                is_better = pair.residual_power < residual_power
                directions[is_better] = pair.directions[is_better]
                residual_power = np.minimum(pair.residual_power, residual_power)
        if num_sources > 1:
            self._exchange_sources(roots, directions, residual_power)
        return _DirectionsAndResidual(directions, residual_power)

    def _exchange_sources(
        self, roots: np.ndarray, directions: np.ndarray, residual_power: np.ndarray
    ) -> None:
        """Take each source out and seek it again. This updates the last two arguments in place."""
        active = np.arange(len(roots))
        for _ in range(_MAX_EXCHANGE_ROUNDS):
            power_before = residual_power[active]
            directions_before = directions[active]
            for source in range(directions.shape[1]):
                others = np.delete(directions_before, source, axis=1)
                candidate = self._add_source(roots[active], others)
                is_better = candidate.residual_power < residual_power[active] * _EXCHANGE_RATIO
                directions[active[is_better]] = candidate.directions[is_better]
                residual_power[active[is_better]] = candidate.residual_power[is_better]
            active = active[residual_power[active] < _NEXT_ROUND_RATIO * power_before - 1e-12]
            if not active.size:
                break

    def _add_source(self, roots: np.ndarray, directions: np.ndarray) -> _DirectionsAndResidual:
        """Add to the `directions` (B, K, d) the source that explains most, and refine them all.

        With P the projector off their span, a steering vector a explains ``‖aᴴ·P·Y‖² / ‖P·a‖²``.
        """
        _, basis, residual = self._project(roots, directions)
        num_ports = len(self.coordinates)
        norm_outside = num_ports - abs2(hermitian(basis) @ self.grid_steering.T).sum(axis=1)
        correlation = abs2(hermitian(residual) @ self.grid_steering.T).sum(axis=1)
        explained = correlation / np.maximum(norm_outside, 1e-6)

        at_peaks = explained * self.grid.is_peak(explained)
        peaks = np.argsort(-at_peaks, axis=1, kind="stable")[:, :_NUM_STARTS]
        new_directions = self.grid.points[peaks.reshape(-1, 1)]
        starts = np.hstack([directions.repeat(_NUM_STARTS, axis=0), new_directions])
        refined = self._refine(roots.repeat(_NUM_STARTS, axis=0), starts)
        best_start = refined.residual_power.reshape(-1, _NUM_STARTS).argmin(axis=1)
        rows = best_start + _NUM_STARTS * np.arange(len(roots))
        return _DirectionsAndResidual(refined.directions[rows], refined.residual_power[rows])

    def _best_pairs(self, roots: np.ndarray) -> np.ndarray:
        """Return the two points (B, 2, d) of the grid whose span holds the most power.

        Where two coherent sources cancel, the best pair need not hold the best single one. A pair
        a, b holds ``(M·(aᴴRa + bᴴRb) − 2·Re(bᴴa·aᴴRb)) / (M² − |aᴴb|²)``.
        """
        num_ports = len(self.coordinates)
        overlaps = self.grid_steering.conj() @ self.grid_steering.T
        determinants = num_ports**2 + 1e-6 - abs2(overlaps)
        pairs = []
        for beams in self.grid_steering.conj() @ roots:
            cross_powers = beams @ hermitian(beams)
            powers = abs2(beams).sum(axis=1)
            cross_terms = (overlaps.conj() * cross_powers).real
            pair_powers = (num_ports * (powers[:, None] + powers) - 2 * cross_terms) / determinants
            pairs.append(divmod(pair_powers.argmax(), len(powers)))
        return self.grid.points[np.array(pairs)]

    def _project(self, roots: np.ndarray, directions: np.ndarray) -> _SteeringProjection:
        """Project the `roots` off the steering vectors of the `directions` (B, K, d)."""
        steering = steer(self.coordinates, directions)
        basis = np.linalg.qr(steering)[0]
        return _SteeringProjection(steering, basis, roots - basis @ (hermitian(basis) @ roots))

    def _residual_power(self, roots: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return abs2(self._project(roots, directions).residual).sum(axis=(1, 2))

    def _refine(self, roots: np.ndarray, directions: np.ndarray) -> _DirectionsAndResidual:
        """Move all `directions` (B, K, d) together, in place, by damped Gauss-Newton steps."""
        num_trials, num_sources, dimensions = directions.shape
        residual_power = self._residual_power(roots, directions)
        damping = np.full(num_trials, _INITIAL_DAMPING)
        active = np.arange(num_trials)
        for _ in range(_MAX_STEPS):
            step, promised = self._gauss_newton(roots[active], directions[active], damping[active])
            is_worthwhile = promised > _STEP_TOLERANCE * residual_power[active] + 1e-22
            active = active[is_worthwhile]
            if not active.size:
                break
            step = step[is_worthwhile].reshape(-1, num_sources, dimensions)
            # Beyond a quarter of a cycle across the aperture, the linear model says little.
            cycles = np.abs(step * self.extents).max(axis=(1, 2), keepdims=True)
            moved = self.grid.confine(directions[active] + step / np.maximum(4 * cycles, 1))

            moved_power = self._residual_power(roots[active], moved)
            is_better = moved_power < residual_power[active]
            directions[active[is_better]] = moved[is_better]
            residual_power[active[is_better]] = moved_power[is_better]
            raised_damping = np.maximum(damping[active] * 10, _DAMPING_AFTER_FAILURE)
            damping[active] = np.where(is_better, damping[active] / 10, raised_damping)
        return _DirectionsAndResidual(directions, residual_power)

    def _gauss_newton(
        self, roots: np.ndarray, directions: np.ndarray, damping: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step (B, K·d), and the fall (B,) in the residual power that it promises.

        With the signals ``S = A⁺·Y``, and J the derivatives of A projected off its span, the
        Hessian is ``Re(JᴴJ ∘ conj(S)·Sᵀ)``.
        """
        num_trials, num_sources, dimensions = directions.shape
        num_parameters = num_sources * dimensions
        steering, basis, residual = self._project(roots, directions)
        gram = hermitian(steering) @ steering + 1e-11 * np.eye(num_sources)
        signals = np.linalg.solve(gram, hermitian(steering) @ roots).repeat(dimensions, axis=1)

        exponents = 2j * np.pi * self.coordinates[:, None]
        jacobian = steering[..., None] * self.grid.along_domain(exponents, directions)
        jacobian = jacobian.reshape(num_trials, -1, num_parameters)
        jacobian -= basis @ (hermitian(basis) @ jacobian)

        hessian = ((hermitian(jacobian) @ jacobian) * (signals.conj() @ signals.mT)).real
        hessian += (damping[:, None, None] * np.abs(hessian) + 1e-14) * np.eye(num_parameters)
        descent = np.vecdot(signals, hermitian(jacobian) @ residual).real
        step = np.linalg.solve(hessian, descent[..., None])[..., 0]
        return step, np.vecdot(step, descent)


METHOD = Pipeline(
    name="ml",
    order=2,
    decompose=covariance_roots,
    extract=most_likely,
    needs_rank=False,
    countable=False,
    seconds_per_path=3e-3,
).entry("deterministic maximum likelihood, also for coherent paths")
