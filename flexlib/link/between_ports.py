"""The search for positions between the ports, within their convex hull.

A fine lattice finds the peaks that the ports miss. Sequential quadratic programming then moves all
antennas together, so that those which touch can slide as one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION
from flexlib.link.objectives import Objective
from flexlib.link.spacing import keeps_spacing

# Peaks of the power are half a wavelength apart or more, so this pitch samples each several times.
_LATTICE_PITCH = 1 / 8
# A small region gets a finer lattice, and a large one a coarser, to keep its size in this range.
_LATTICE_POINTS = (512, 4096)
# The step of the central differences, in wavelengths.
_STEP = 1e-4
# The ascent stops at this relative gain in the objective, or at the step limit.
_TOLERANCE = 1e-8
_MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class Region:
    """The points ``origin + x·axes`` with ``normals·x ≤ bounds``, in a box from `low` to `high`.

    The k orthonormal `axes` (k, d) span the ports, which may be flatter than their space.
    """

    origin: np.ndarray
    axes: np.ndarray
    normals: np.ndarray
    bounds: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, coordinates: np.ndarray) -> "Region":
        """Return the convex hull of at least two ports at `coordinates` (N, d)."""
        from scipy.spatial import ConvexHull  # Slow to import, and few jobs need it.

        origin = coordinates.mean(axis=0)
        centred = coordinates - origin
        axes = np.linalg.svd(centred, full_matrices=False).Vh
        axes = axes[np.ptp(centred @ axes.T, axis=0) > SAME_POSITION / 2]
        if len(axes) == len(origin):
            axes = np.eye(len(origin))  # Then the lattice follows the edges of a grid.
        local = centred @ axes.T
        low = local.min(axis=0)
        high = local.max(axis=0)
        if len(axes) == 1:
            return cls(origin, axes, np.array([[-1.0], [1.0]]), np.r_[-low, high], low, high)
        faces = np.unique(ConvexHull(local).equations, axis=0)
        return cls(origin, axes, faces[:, :-1], -faces[:, -1], low, high)

    def to_local(self, coordinates: np.ndarray) -> np.ndarray:
        """Project `coordinates` (P, d) onto the region's axes, as (P, k)."""
        return (coordinates - self.origin) @ self.axes.T

    def to_coordinates(self, local: np.ndarray) -> np.ndarray:
        """Return the array's coordinates (P, d) of `local` points (P, k)."""
        return self.origin + local @ self.axes

    def margins(self, local: np.ndarray) -> np.ndarray:
        """Return how far `local` points (P, k) are inside each face, as (P, faces)."""
        return self.bounds - local @ self.normals.T

    def contains(self, local: np.ndarray) -> np.ndarray:
        """Tell which `local` points (P, k) lie inside."""
        return self.margins(local).min(axis=1) > -SAME_POSITION

    def lattice(self) -> np.ndarray:
        """Return the coordinates (P, d) of a fine lattice inside."""
        lengths = self.high - self.low
        num_points = np.clip(np.prod(lengths / _LATTICE_PITCH), *_LATTICE_POINTS)
        pitch = (lengths.prod() / num_points) ** (1 / len(lengths))
        counts = np.ceil(lengths / pitch).clip(max=num_points).astype(int) + 1
        ticks = map(np.linspace, self.low, self.high, counts)
        local = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(lengths))
        return self.to_coordinates(local[self.contains(local)])


@dataclass(frozen=True, eq=False)
class PositionSearch:
    """Moves one trial's antennas in a `region`. `read` gives its channel (F, P, U) at (P, d)."""

    read: Callable[[np.ndarray], np.ndarray]
    region: Region
    min_spacing: float
    objective: Objective

    def value(self, coordinates: np.ndarray) -> float:
        """Return the objective of antennas at `coordinates` (M, d)."""
        return float(self.objective.value(self.read(coordinates)))

    def ascend(self, start: np.ndarray) -> np.ndarray:
        """Climb from `start` (M, d), and return the best allowed coordinates on the way."""
        from scipy.optimize import minimize  # Slow to import, and few jobs need it.

        region = self.region
        best, best_value = start, self.value(start)
        scale = abs(best_value) or 1.0
        if not np.isfinite(scale):
            return start

        def cost(flat: np.ndarray) -> float:
            nonlocal best, best_value
            if not np.isfinite(flat).all():
                return np.inf
            local = flat.reshape(len(start), -1)
            coordinates = region.to_coordinates(local)
            value = self.value(coordinates)
            is_inside = region.contains(local).all()
            is_allowed = is_inside and keeps_spacing(coordinates, self.min_spacing)
            if is_allowed and value > best_value:
                best, best_value = coordinates, value
            return -value / scale

        def cost_gradient(flat: np.ndarray) -> np.ndarray:
            return -self._gradient(flat.reshape(len(start), -1)).ravel() / scale

        minimize(
            cost,
            region.to_local(start).ravel(),
            jac=cost_gradient,
            method="SLSQP",
            bounds=np.tile(np.c_[region.low, region.high], (len(start), 1)),
            constraints={"type": "ineq", "fun": self._slacks},
            options={"ftol": _TOLERANCE, "maxiter": _MAX_STEPS},
        )
        return best

    def _slacks(self, flat: np.ndarray) -> np.ndarray:
        """Return what must not be negative: the margins to the faces and to the least spacing."""
        local = flat.reshape(-1, len(self.region.axes))
        first, second = np.triu_indices(len(local), 1)
        gaps = np.linalg.norm(local[first] - local[second], axis=1)
        return np.r_[self.region.margins(local).ravel(), gaps - self.min_spacing]

    def _gradient(self, local: np.ndarray) -> np.ndarray:
        """Return the objective's gradient (M, k), by central differences in one `read` call."""
        count, num_axes = local.shape
        steps = _STEP * np.r_[np.zeros((1, num_axes)), np.eye(num_axes), -np.eye(num_axes)]
        points = self.region.to_coordinates((steps[:, None] + local).reshape(-1, num_axes))
        channel = self.read(points)
        by_step = channel.reshape(len(channel), len(steps), count, -1).swapaxes(0, 1)
        # Score each antenna at each step, while the other antennas stay where they are.
        is_moved = np.eye(count, dtype=bool)[:, None, None, :, None]
        values = self.objective.value(np.where(is_moved, by_step[1:], by_step[0]))
        if not np.isfinite(values).all():  # At the edge of what the objective rules out.
            return np.zeros_like(local)
        return (values[:, :num_axes] - values[:, num_axes:]) / (2 * _STEP)
