"""The two searches for the minima of the MUSIC cost: a dense grid, and Newton's method.

On a wide aperture the grid is made finer, so that a line has 16 points in the cost's shortest
ripple. Newton's method refines every trough that could be among the K deepest before they are
ranked, and starts that merge count once. The edge of the search range counts only if the cost has
a minimum there.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains import Domain
from flexlib.arrays.domains.mesh import Mesh
from flexlib.arrays.steering import check_grid_size
from flexlib.doa.newton import refine
from flexlib.doa.subspace import MusicCost, Subspace, music_cost
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_positive

# The defaults of Newton's method.
MAX_ITERATIONS = 200
TOLERANCE_DEG = 1e-7
# As shares of the cost's norm: a trough with less rise and less curvature may be only rounding.
MIN_RISE = 1e-12
_MIN_TROUGH_CURVATURE = 1e-9
# Faint minima whose cosines are closer than this are the same point.
_SAME_POINT = 1e-7
# In radians: how far a grid search descends, to tell which of its points belong to one source.
_GROUPING_TOLERANCE = 1e-8
# So many values of the cost fit the cache.
_VALUES_PER_PIECE = 2**15


class Peaks(NamedTuple):
    """The directions (B, K, d) found, NaN for a miss, and the work that it took."""

    directions: np.ndarray
    iterations: np.ndarray | int = 0
    grid_points: int = 0
    # The trials whose data the directions do not explain, where the search itself can tell.
    fit_poorly: np.ndarray | None = None


class _MeshMinima(NamedTuple):
    """The n local minima of all trials on a mesh, ordered by trial. Each field is (n,)."""

    trials: np.ndarray
    # The indices of the mesh's points, and the cost there.
    points: np.ndarray
    costs: np.ndarray
    # How much higher the cost is at the highest neighbour.
    rises: np.ndarray

    def take(self, rows: np.ndarray) -> "_MeshMinima":
        return _MeshMinima(*(column[rows] for column in self))


def grid_search(
    subspace: Subspace, num_sources: int, domain: Domain, *, grid_step_deg: float | None = None
) -> Peaks:
    """Return each trial's `num_sources` deepest local minima on a dense grid."""
    dense_step_deg = domain.steps_deg.dense
    mesh, grid_points = search_mesh(subspace, domain, grid_step_deg, dense_step_deg)
    cost = music_cost(subspace)
    num_trials = len(subspace.basis)
    minima = _find_minima(cost, mesh, num_trials)
    if domain.minima_per_source > 1:
        # One source can make several minima, and only descent shows which belong together.
        minima = _keep_promising(minima, num_trials, num_sources * domain.minima_per_source)
        minima = minima.take(np.lexsort((minima.costs, minima.trials)))
        refined = refine(
            cost, minima.trials, mesh, minima.points, _GROUPING_TOLERANCE, MAX_ITERATIONS
        )
        minima = minima.take(domain.sources(minima.trials, refined.directions, _GROUPING_TOLERANCE))
    candidates = mesh.points[minima.points]
    directions = _pick_deepest(minima.trials, minima.costs, candidates, num_trials, num_sources)
    return Peaks(domain.confine(directions), grid_points=grid_points)


def newton_search(
    subspace: Subspace,
    num_sources: int,
    domain: Domain,
    *,
    grid_step_deg: float | None = None,
    tolerance_deg: float = TOLERANCE_DEG,
    max_iterations: int = MAX_ITERATIONS,
) -> Peaks:
    """Refine the minima of a coarse grid by Newton's method, and return each trial's deepest."""
    tolerance = math.radians(check_positive("tolerance_deg", tolerance_deg))
    max_iterations = check_count("max_iterations", max_iterations)
    coarse_step_deg = domain.steps_deg.before_newton
    mesh, grid_points = search_mesh(subspace, domain, grid_step_deg, coarse_step_deg)
    cost = music_cost(subspace)
    num_trials = len(subspace.basis)

    minima = _find_minima(cost, mesh, num_trials)
    starts = _keep_promising(minima, num_trials, num_sources * domain.minima_per_source)
    refined = refine(cost, starts.trials, mesh, starts.points, tolerance, max_iterations)
    kept = domain.sources(starts.trials, refined.directions, tolerance)
    directions = _pick_deepest(
        starts.trials[kept], refined.costs[kept], refined.directions[kept], num_trials, num_sources
    )
    iterations = np.zeros(num_trials, dtype=int)
    np.maximum.at(iterations, starts.trials, refined.num_steps)
    return Peaks(domain.confine(directions), iterations, grid_points)


def search_mesh(
    subspace: Subspace, domain: Domain, step_deg: float | None, default_step_deg: float
) -> tuple[Mesh, int]:
    """Return the mesh to search, and the number of its points that lie in the `domain`.

    Without a `step_deg` it has the default step, or a finer one if the aperture is wide.
    """
    if step_deg is not None:
        step_deg = check_positive("grid_step_deg", step_deg)
    coordinates = subspace.coordinates
    return _cached_mesh(
        coordinates.tobytes(), coordinates.shape[1], domain, step_deg, default_step_deg
    )


@lru_cache(maxsize=4)
def _cached_mesh(
    coordinate_bytes: bytes,
    dimensions: int,
    domain: Domain,
    step_deg: float | None,
    default_step_deg: float,
) -> tuple[Mesh, int]:
    """Build the result of `search_mesh`, from arguments that can be a key."""
    coordinates = np.frombuffer(coordinate_bytes).reshape(-1, dimensions)
    if step_deg is None:
        # A wide aperture makes the cost ripple faster.
        ripple_deg = math.degrees(1 / np.ptp(coordinates, axis=0).max())
        points_per_ripple = domain.steps_deg.points_per_ripple
        step_deg = min(default_step_deg, ripple_deg / points_per_ripple)
    num_points = domain.num_points(step_deg)
    check_grid_size(num_points ** (1 / dimensions), len(coordinates))
    return domain.mesh(step_deg), num_points


def _find_minima(cost: MusicCost, mesh: Mesh, num_trials: int) -> _MeshMinima:
    """Find the local minima of every trial's cost on the `mesh`."""
    trials_per_piece = _VALUES_PER_PIECE // len(mesh)
    pieces = [_minima_of_piece(cost, mesh, part) for part in slices(num_trials, trials_per_piece)]
    if len(pieces) == 1:
        minima = pieces[0]
    else:
        minima = _MeshMinima(*map(np.concatenate, zip(*pieces, strict=True)))
    return _drop_rounding_ripples(minima, cost, mesh)


def _minima_of_piece(cost: MusicCost, mesh: Mesh, trials: slice) -> _MeshMinima:
    """Find the inner points of the `mesh` that no neighbour lies below, in a few `trials`."""
    num_points = len(mesh)
    values = cost.on_mesh(mesh, trials).ravel()
    # Along the mesh's last axis, a minimum is where the cost stops falling.
    is_falling = values[1:] < values[:-1]
    indices = (is_falling[:-1] > is_falling[1:]).nonzero()[0] + 1
    indices = indices[mesh.inner[indices % num_points]]
    costs = values[indices]
    neighbour_costs = values[mesh.neighbours[:, None] + indices]
    if len(mesh.axes) > 1:
        is_lowest = costs <= neighbour_costs.min(axis=0)
        indices = indices[is_lowest]
        costs = costs[is_lowest]
        neighbour_costs = neighbour_costs[:, is_lowest]
    trial_numbers, points = np.divmod(indices + trials.start * num_points, num_points)
    return _MeshMinima(trial_numbers, points, costs, np.maximum.reduce(neighbour_costs) - costs)


def _drop_rounding_ripples(minima: _MeshMinima, cost: MusicCost, mesh: Mesh) -> _MeshMinima:
    """Drop the minima that rounding makes where the cost is flat.

    A true trough has a rise to its neighbours, or else a curvature.
    """
    faint = (minima.rises < MIN_RISE * cost.norm).nonzero()[0]
    if not faint.size:
        return minima
    trials = minima.trials[faint]
    directions = mesh.points[minima.points[faint]]
    least_curvature = np.linalg.eigvalsh(cost.derivatives(trials, directions).hessian)[:, 0]
    is_trough = np.ones(len(minima.trials), dtype=bool)
    is_trough[faint] = least_curvature > _MIN_TROUGH_CURVATURE * cost.norm

    is_near_previous = np.abs(np.diff(directions, axis=0)).max(axis=1) < _SAME_POINT
    is_repeat = is_near_previous & (np.diff(trials) == 0)
    is_trough[faint[1:][is_repeat]] = False
    return minima.take(is_trough)


def _keep_promising(minima: _MeshMinima, num_trials: int, count: int) -> _MeshMinima:
    """Keep the minima that may be among their trial's `count` deepest, once they are refined.

    The mesh samples each trough off its floor, which may be lower by up to half the rise.
    """
    if len(minima.trials) <= count:
        return minima
    # It is NaN for a trial with fewer minima, which then all stay.
    cutoff = _pick_deepest(minima.trials, minima.costs, minima.costs, num_trials, count)[:, -1]
    is_too_shallow = minima.costs - minima.rises / 2 > cutoff[minima.trials]
    return minima.take(~is_too_shallow)


def _pick_deepest(
    trials: np.ndarray, costs: np.ndarray, values: np.ndarray, num_trials: int, count: int
) -> np.ndarray:
    """Return the `values` (n, ...) at each trial's `count` lowest `costs` (n,), the lowest first.

    `trials` (n,) ascend. The result is (num_trials, count, ...), padded with NaN.
    """
    order = np.lexsort((costs, trials))
    ranks = np.arange(len(trials)) - trials.searchsorted(trials)
    is_kept = ranks < count
    table = np.empty((num_trials, count, *values.shape[1:]))
    table.fill(np.nan)
    table[trials[is_kept], ranks[is_kept]] = values[order[is_kept]]
    return table
