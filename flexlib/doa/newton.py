"""Newton's method on the MUSIC cost, from many starts at once.

Each geometry has a stepper that keeps Newton's steps safe. Its `step` takes the n directions (n, d)
and the cost's derivatives there. It returns the next directions, and flags those that still move by
more than the tolerance, which is an angle in radians.
"""

from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains.mesh import Mesh
from flexlib.doa.subspace import CostDerivatives, MusicCost

# A curvature is raised to this, so that where the cost is concave the step is long but finite.
MIN_CURVATURE = 1e-100
# Keeps the tolerance above zero at endfire.
MIN_SQUARED_COSINE = 1e-8
# The cost may rise by this much through rounding alone.
_ROUNDING_OF_COST = 1e-11


class _BracketStepper:
    """Steps on a line, where a start's neighbours on the mesh enclose its minimum.

    A step that would climb or leave the bracket is replaced by bisection.
    """

    def __init__(self, mesh: Mesh, starts: np.ndarray) -> None:
        self.low = mesh.axes[0][starts - 1]
        self.high = mesh.axes[0][starts + 1]

    def step(
        self, directions: np.ndarray, derivatives: CostDerivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Narrow each bracket to its downhill side, and step within it."""
        sines = directions[:, 0]
        gradient = derivatives.gradient[:, 0]
        curvature = derivatives.hessian[:, 0, 0]
        np.putmask(self.low, gradient < 0, sines)
        np.putmask(self.high, gradient > 0, sines)
        target = sines - gradient / np.maximum(curvature, MIN_CURVATURE)
        is_outside = (target < self.low) | (target > self.high)
        if np.count_nonzero(is_outside):
            target = np.where(is_outside, (self.low + self.high) / 2, target)
        # A step in the sine is a step in the angle times its cosine.
        cosines = np.sqrt(np.maximum(1 - sines * sines, MIN_SQUARED_COSINE))
        return target[:, None], abs(target - sines) > tolerance * cosines

    def keep(self, rows: np.ndarray) -> None:
        """Forget all starts but these `rows`."""
        self.low = self.low[rows]
        self.high = self.high[rows]


class _TrustRegionStepper:
    """Steps on a plane. A step is at most two cells of the mesh long, and halved if it climbed."""

    def __init__(self, mesh: Mesh, starts: np.ndarray) -> None:
        self.best_directions = mesh.points[starts]
        self.best_costs = np.full(len(starts), np.inf)
        self.radius = 2 * (mesh.axes[0][1] - mesh.axes[0][0])

    def step(
        self, directions: np.ndarray, derivatives: CostDerivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step on where the cost fell, and go halfway back to the best point where it rose."""
        costs, gradient, hessian = derivatives
        has_fallen = costs <= self.best_costs + _ROUNDING_OF_COST
        self.best_directions[has_fallen] = directions[has_fallen]
        self.best_costs[has_fallen] = costs[has_fallen]
        onward = directions + self._newton_move(directions, gradient, hessian)
        halfway_back = (directions + self.best_directions) / 2
        target = np.where(has_fallen[:, None], onward, halfway_back)
        return target, np.linalg.norm(target - directions, axis=1) > tolerance

    def keep(self, rows: np.ndarray) -> None:
        """Forget all starts but these `rows`."""
        self.best_directions = self.best_directions[rows]
        self.best_costs = self.best_costs[rows]

    def _newton_move(
        self, directions: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> np.ndarray:
        """Return ``−(H + shift·I)⁻¹·g`` (n, 2), cut to the radius, for H = [[a, b], [b, c]]."""
        a, b, c = hessian[:, 0, 0], hessian[:, 0, 1], hessian[:, 1, 1]
        # The eigenvalues are middle ± half_gap. The shift turns a negative one into its opposite,
        # and keeps the matrix from being singular.
        middle = (a + c) / 2
        half_gap = np.hypot((a - c) / 2, b)
        mirroring = 2 * np.maximum(half_gap - middle, 0)
        shift = mirroring + 1e-12 * (np.abs(middle) + half_gap) + MIN_CURVATURE
        a = a + shift
        c = c + shift
        g_x, g_y = gradient.T
        move = np.stack([b * g_y - c * g_x, b * g_x - a * g_y], axis=1)
        move /= (a * c - b * b)[:, None]
        return move / np.maximum(np.hypot(*move.T) / self.radius, 1)[:, None]


class _SphereStepper(_TrustRegionStepper):
    """Takes the same steps in space, in the sphere's tangent plane. On the horizon they stay level.

    References
    ----------
    Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds, 2008, chapter 6.
    """

    def __init__(self, mesh: Mesh, starts: np.ndarray) -> None:
        super().__init__(mesh, starts)
        is_on_horizon = len(mesh.axes) == 1
        self.north_weight = 0.0 if is_on_horizon else 1.0

    def step(
        self, directions: np.ndarray, derivatives: CostDerivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step in the tangent plane, and go back onto the sphere."""
        target, is_moving = super().step(directions, derivatives, tolerance)
        return target / np.linalg.norm(target, axis=1, keepdims=True), is_moving

    def _newton_move(
        self, directions: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> np.ndarray:
        """Return the move (n, 3) for the Riemannian Hessian ``H − (uᵀg)·I`` at the direction u."""
        azimuths = np.arctan2(directions[:, 1], directions[:, 0])
        east = np.stack([-np.sin(azimuths), np.cos(azimuths), 0 * azimuths], axis=1)
        north = np.cross(directions, east) * self.north_weight
        tangents = np.stack([east, north], axis=1)
        on_sphere = hessian - np.vecdot(directions, gradient)[:, None, None] * np.eye(3)
        tangent_gradient = np.matvec(tangents, gradient)
        tangent_hessian = tangents @ on_sphere @ tangents.mT
        tangent_move = super()._newton_move(directions, tangent_gradient, tangent_hessian)
        return np.vecmat(tangent_move, tangents)


_STEPPER_BY_DIMENSIONS: dict[int, type[_BracketStepper | _TrustRegionStepper]] = {
    1: _BracketStepper,
    2: _TrustRegionStepper,
    3: _SphereStepper,
}


class RefinedMinima(NamedTuple):
    """Where n starts ended: the directions (n, d), the costs (n,) and the steps taken (n,)."""

    directions: np.ndarray
    costs: np.ndarray
    num_steps: np.ndarray


def refine(
    cost: MusicCost,
    trials: np.ndarray,
    mesh: Mesh,
    starts: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> RefinedMinima:
    """Descend the cost of trial ``trials[i]`` from the mesh's point ``starts[i]``, for each i.

    Each start stops by itself, once its step is within the `tolerance` in radians.
    """
    stepper = _STEPPER_BY_DIMENSIONS[mesh.points.shape[1]](mesh, starts)
    directions = mesh.points[starts]
    num_starts = len(starts)
    active = np.arange(num_starts)
    result = RefinedMinima(
        np.empty(directions.shape), np.empty(num_starts), np.empty(num_starts, dtype=int)
    )
    for iteration in range(1, max_iterations + 1):
        derivatives = cost.derivatives(trials, directions)
        directions, is_moving = stepper.step(directions, derivatives, tolerance)
        num_moving = np.count_nonzero(is_moving) if iteration < max_iterations else 0
        if 0 < num_moving == len(active):
            continue
        # Some have stopped. The rows of the others are overwritten when they stop in turn.
        result.directions[active] = directions
        result.costs[active] = derivatives.value
        result.num_steps[active] = iteration
        if num_moving == 0:
            break
        active = active[is_moving]
        trials = trials[is_moving]
        directions = directions[is_moving]
        stepper.keep(is_moving)
    return result
