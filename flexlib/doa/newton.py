"""Newton's method on the MUSIC cost, from many starts at once."""

import numpy as np

from flexlib.arrays.domains.mesh import Mesh
from flexlib.doa.cost import Cost, Derivatives


class _Bracket:
    """On a line, a start's neighbours enclose its minimum.

    A step that would climb or leave them is replaced by bisection.
    """

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        self.low, self.high = mesh.axes[0][points - 1], mesh.axes[0][points + 1]

    def step(
        self, directions: np.ndarray, derivatives: Derivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        here, slope, curvature = directions[:, 0], derivatives[1][:, 0], derivatives[2][:, 0, 0]
        np.putmask(self.low, slope < 0, here)
        np.putmask(self.high, slope > 0, here)
        target = here - slope / np.maximum(curvature, 1e-100)
        if np.count_nonzero(is_outside := (target < self.low) | (target > self.high)):
            target = np.where(is_outside, (self.low + self.high) / 2, target)
        # A step in the sine is a step in the angle times its cosine.
        return target[:, None], abs(target - here) > tolerance * np.sqrt(
            np.maximum(1 - here * here, 1e-8)
        )


class _TrustRegion:
    """On a plane, steps are kept short, and one that climbed is halved."""

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        self.best, self.lowest = mesh.points[points], np.full(len(points), np.inf)
        self.radius = np.full(len(points), 2 * (mesh.axes[0][1] - mesh.axes[0][0]))

    def step(
        self, here: np.ndarray, derivatives: Derivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        value, slope, curvature = derivatives
        fell = value <= self.lowest + 1e-11
        self.best[fell], self.lowest[fell] = here[fell], value[fell]
        target = np.where(
            fell[:, None], here + self._move(here, slope, curvature), (here + self.best) / 2
        )
        return target, np.linalg.norm(target - here, axis=1) > tolerance

    def _move(self, here: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        a, b, c = curvature[:, 0, 0], curvature[:, 0, 1], curvature[:, 1, 1]
        half, spread = (a + c) / 2, np.hypot((a - c) / 2, b)
        shift = 2 * np.maximum(spread - half, 0) + 1e-12 * (np.abs(half) + spread) + 1e-100
        a, c = a + shift, c + shift
        move = np.stack([b * slope[:, 1] - c * slope[:, 0], b * slope[:, 0] - a * slope[:, 1]], 1)
        move /= (a * c - b * b)[:, None]
        return move / np.maximum(np.hypot(*move.T) / self.radius, 1)[:, None]


class _OnSphere(_TrustRegion):
    """In space, the same steps are taken in the tangent plane: east, and north if it may climb.

    References
    ----------
    Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds, 2008, chapter 6.
    """

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        super().__init__(mesh, points)
        self.may_climb = np.full((len(points), 1), len(mesh.axes) > 1)

    def step(
        self, here: np.ndarray, derivatives: Derivatives, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        target, is_moving = super().step(here, derivatives, tolerance)
        return target / np.linalg.norm(target, axis=1, keepdims=True), is_moving

    def _move(self, here: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        turn = np.arctan2(here[:, 1], here[:, 0])
        east = np.stack([-np.sin(turn), np.cos(turn), 0 * turn], axis=1)
        axes = np.stack([east, np.cross(here, east) * self.may_climb], axis=1)
        bend = curvature - np.vecdot(here, slope)[:, None, None] * np.eye(3)
        return np.vecmat(super()._move(here, np.matvec(axes, slope), axes @ bend @ axes.mT), axes)


_GUARDS: dict[int, type[_Bracket | _TrustRegion]] = {1: _Bracket, 2: _TrustRegion, 3: _OnSphere}


def refine(
    cost: Cost,
    trials: np.ndarray,
    mesh: Mesh,
    points: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From `points` of the mesh: the directions, their depths and the steps taken."""
    guard = _GUARDS[mesh.points.shape[1]](mesh, points)
    here, active = mesh.points[points], np.arange(len(points))
    directions, depths, steps = np.empty(here.shape), np.empty(len(here)), np.empty(len(here), int)
    for iteration in range(1, max_iterations + 1):
        derivatives = cost.derivatives(trials, here)
        here, moving = guard.step(here, derivatives, tolerance)
        count = np.count_nonzero(moving) * (iteration < max_iterations)
        if count < len(active):
            directions[active], depths[active], steps[active] = here, derivatives[0], iteration
        if not count:
            break
        if count < len(active):
            active, trials, here = active[moving], trials[moving], here[moving]
            vars(guard).update({name: value[moving] for name, value in vars(guard).items()})
    return directions, depths, steps
