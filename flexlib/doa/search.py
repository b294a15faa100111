"""The two searches for the minima of the MUSIC cost: a dense grid, and Newton's method."""

import math
from dataclasses import dataclass

import numpy as np

from flexlib.doa.cost import Cost, music_cost
from flexlib.doa.subspace import Subspace
from flexlib.fitting.sector import Sector
from flexlib.fitting.tables import check_grid_size, steering_table
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_positive

DENSE_STEP_DEG = 0.1
COARSE_STEP_DEG = 0.5
MAX_ITERATIONS = 200
_POINTS_PER_RIPPLE = 16
_VALUES_PER_PIECE = 2**15


@dataclass(frozen=True)
class Peaks:
    """Sines (B, K) of the angles found, NaN for a miss, and the work that it took."""

    sines: np.ndarray
    iterations: np.ndarray | int = 0
    grid_points: int = 0


@dataclass(frozen=True)
class _Minima:
    """The local minima of all trials on a grid, ordered by trial."""

    trials: np.ndarray
    points: np.ndarray
    depths: np.ndarray
    rises: np.ndarray  # To the higher of the two neighbours.


def default_step(subspace: Subspace, paper_step_deg: float) -> float:
    """The paper's step, or a finer one where a wide aperture makes the cost ripple faster."""
    ripple_deg = math.degrees(1 / np.ptp(subspace.positions))
    return min(paper_step_deg, ripple_deg / _POINTS_PER_RIPPLE)


def grid_search(
    subspace: Subspace, num_sources: int, sector: Sector, *, grid_step_deg: float | None = None
) -> Peaks:
    step = _step(subspace, sector, grid_step_deg, DENSE_STEP_DEG)
    grid, num_trials = sector.grid(step), len(subspace.basis)
    minima = _grid_minima(music_cost(subspace), grid, num_trials)
    sines = _deepest(minima.trials, minima.depths, grid[minima.points], num_trials, num_sources)
    return Peaks(sines, grid_points=sector.num_points(step))


def newton_search(
    subspace: Subspace,
    num_sources: int,
    sector: Sector,
    *,
    grid_step_deg: float | None = None,
    tolerance_deg: float = 1e-7,
    max_iterations: int = MAX_ITERATIONS,
) -> Peaks:
    tolerance = math.radians(check_positive("tolerance_deg", tolerance_deg))
    max_iterations = check_count("max_iterations", max_iterations)
    step = _step(subspace, sector, grid_step_deg, COARSE_STEP_DEG)
    cost, grid, num_trials = music_cost(subspace), sector.grid(step), len(subspace.basis)
    minima = _grid_minima(cost, grid, num_trials)

    # The grid samples each trough off its floor, so refine all that may be among the deepest.
    bar = _deepest(minima.trials, minima.depths, minima.depths, num_trials, num_sources)[:, -1]
    promising = ~(minima.depths - minima.rises / 2 > bar[minima.trials])
    trials, points = minima.trials[promising], minima.points[promising]
    sines, depths, steps = _refine(cost, trials, grid, points, tolerance, max_iterations)

    merged = (np.diff(trials, prepend=-1) == 0) & (np.diff(sines, prepend=-2) <= tolerance)
    found = _deepest(trials[~merged], depths[~merged], sines[~merged], num_trials, num_sources)
    iterations = np.zeros(num_trials, dtype=int)
    np.maximum.at(iterations, trials, steps)
    return Peaks(sector.confine(found), iterations, sector.num_points(step))


def _step(subspace: Subspace, sector: Sector, chosen: float | None, paper_step: float) -> float:
    if chosen is None:
        step = default_step(subspace, paper_step)
    else:
        step = check_positive("grid_step_deg", chosen)
    check_grid_size(sector.num_points(step), len(subspace.positions))
    return step


def _grid_minima(cost: Cost, grid: np.ndarray, num_trials: int) -> _Minima:
    table = steering_table(cost.frequencies, grid)
    pieces = []
    for part in slices(num_trials, _VALUES_PER_PIECE // len(grid)):
        values = cost.on_grid(table, part).ravel()
        falls = values[1:] < values[:-1]
        at = np.flatnonzero(falls[:-1] > falls[1:]) + 1
        higher = np.maximum(values[at - 1], values[at + 1])
        pieces.append((at + part.start * len(grid), values[at], higher - values[at]))
    at, depths, rises = (np.concatenate(column) for column in zip(*pieces, strict=True))
    trials, points = np.divmod(at, len(grid))
    real = (points > 0) & (points < len(grid) - 1)
    # Rounding makes ripples where the cost is flat; a true trough has a slope or a curvature.
    faint = np.flatnonzero(real & (rises < 1e-12 * cost.norm))
    if faint.size:
        real[faint] = cost.derivatives(trials[faint], grid[points[faint]])[2] > 1e-9 * cost.norm
        near = np.abs(np.diff(grid[points[faint]])) < 1e-7
        real[faint[1:][near & (np.diff(trials[faint]) == 0)]] = False
    return _Minima(trials[real], points[real], depths[real], rises[real])


def _deepest(
    trials: np.ndarray, depths: np.ndarray, values: np.ndarray, num_trials: int, count: int
) -> np.ndarray:
    """The `values` of each trial's `count` lowest `depths`, deepest first, padded with NaN."""
    column = np.arange(len(trials)) - np.searchsorted(trials, np.arange(num_trials))[trials]
    shape = (num_trials, max(count, column.max(initial=0) + 1))
    depth_table, value_table = np.full(shape, np.inf), np.full(shape, np.nan)
    depth_table[trials, column], value_table[trials, column] = depths, values
    order = np.argsort(depth_table, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(value_table, order, axis=1)


def _refine(
    cost: Cost,
    trials: np.ndarray,
    grid: np.ndarray,
    points: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method from all starts at once: the sines, their depths and the steps taken.

    A start's grid neighbours bracket its minimum. A step that would climb or leave the bracket
    is replaced by bisection.
    """
    sines, low, high = grid[points], grid[points - 1], grid[points + 1]
    depths, steps = np.zeros(len(sines)), np.zeros(len(sines), dtype=int)
    active = np.arange(len(sines))
    for iteration in range(1, max_iterations + 1):
        here = sines[active]
        depths[active], slope, curvature = cost.derivatives(trials[active], here)
        low, high = np.where(slope < 0, here, low), np.where(slope > 0, here, high)
        target = here - slope / np.where(curvature > 0, curvature, np.nan)
        target = np.where((target >= low) & (target <= high), target, (low + high) / 2)
        sines[active], steps[active] = target, iteration
        # A step in the sine is a step in the angle times its cosine.
        moving = np.abs(target - here) > tolerance * np.sqrt(np.maximum(1 - here**2, 1e-8))
        active, low, high = active[moving], low[moving], high[moving]
        if not active.size:
            break
    return sines, depths, steps
