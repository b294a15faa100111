"""The two kinds of grid on which a search for directions starts.

A `Mesh` is rectangular and fine, so that MUSIC's cost is cheap on all of it. A `DirectionGrid` is a
list of a few points to each beam, from which a path fitter starts.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer, steering_table
from flexlib.support.batching import slices

# These limit the memory of a mesh, and of its steering vectors.
_MAX_POINTS = 2**22
_VALUES_PER_TABLE = 2**22

# A grid counts as at least so many beams, however small the array is.
MIN_BEAMS = 2.0


class MeshSteps(NamedTuple):
    """A domain's default steps, in degrees: of a dense search, and of one before Newton's method.

    On a wide aperture the step shrinks, to keep `points_per_ripple` on each ripple of the cost.
    """

    dense: float
    before_newton: float
    points_per_ripple: float


def check_mesh_size(count: int) -> None:
    """Refuse a mesh of `count` directions if it would take too much memory."""
    if count > _MAX_POINTS:
        raise ValueError(
            f"the search would take {count:,} directions, and the limit is {_MAX_POINTS:,}. "
            "Use a larger grid step or a narrower `search_deg`, and check that positions are "
            "in wavelengths."
        )


class Mesh:
    """Every combination of the `axes` of direction cosines, with the last axis running fastest.

    `points` is (G, d). Only those flagged as `inner` (G,) are searched; the others are there to be
    their neighbours.
    """

    def __init__(self, axes: list[np.ndarray]) -> None:
        self.axes = axes
        self.shape = tuple(len(axis) for axis in axes)
        self.points = all_combinations(axes)
        interior = np.ones([size - 2 for size in self.shape], dtype=bool)
        self.inner = np.pad(interior, 1).ravel()

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Return what to add to a point's index to reach each neighbour, diagonal ones too."""
        moves = [move for move in itertools.product((-1, 0, 1), repeat=len(self.axes)) if any(move)]
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.axes))]
        return np.array(moves) @ strides

    def sums(self, weights: np.ndarray, coordinates: np.ndarray, real: bool = False) -> np.ndarray:
        """Return ``Σ_v weights_v·exp(2j·π·coordinates_v·point)`` at every point, (..., G).

        `weights` is (..., V) and `coordinates` (V, d). With `real`, only the real part is computed.
        """
        leading_shape = weights.shape[:-1]
        if len(self.axes) > 1:
            # A wave is a product over the two axes, so the first one's factor joins the weights.
            weights = weights[..., None, :] * steering_table(coordinates[:, 0], self.axes[0])
        table = steering_table(coordinates[:, -1], self.axes[-1])
        rows = weights.reshape(-1, len(coordinates))
        if real:
            # Re(w·t) is the dot product of conj(w) and t as pairs of floats, at half the work.
            rows = rows.conj().view(float)
            table = table.view(float)
        values = rows @ table.T
        return values.reshape(*leading_shape, -1)


class AngularMesh(Mesh):
    """A mesh whose `axes` are angles in radians: elevations and azimuths, or only azimuths.

    Its `points` (G, 3) are the unit vectors of those angles. Azimuths alone lie on the horizon.
    """

    def __init__(self, axes: list[np.ndarray]) -> None:
        super().__init__(axes)
        angles_deg = np.degrees(self.points)
        azimuths = angles_deg[:, -1]
        elevations = angles_deg[:, 0] if len(axes) > 1 else 0 * azimuths
        self.points = directions_of(azimuths, elevations, 3)

    def sums(self, weights: np.ndarray, coordinates: np.ndarray, real: bool = False) -> np.ndarray:
        """Return the same as `Mesh.sums`. Here a wave is no product over the axes."""
        if len(self) * len(coordinates) <= _VALUES_PER_TABLE:
            values = weights @ steering_table(coordinates, self.points).T
        else:
            parts = slices(len(self), _VALUES_PER_TABLE // len(coordinates))
            pieces = [weights @ steer(coordinates, self.points[part]) for part in parts]
            values = np.concatenate(pieces, axis=-1)
        return np.ascontiguousarray(values.real) if real else values


def all_combinations(axes: list[np.ndarray]) -> np.ndarray:
    """Return every combination (G, len(axes)) of values of the `axes`, the last running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class DirectionGrid:
    """Directions that are even in their cosines, and fine enough for an array of `num_ports`.

    Attributes
    ----------
    points, coarse_points : ndarray, shape (G, d)
        The coarse ones are enough to see whether there is a path at all.
    neighbours : ndarray, shape (k, G)
        The indices of each point's neighbours. At an edge, a point is its own neighbour.
    num_beams : float
        How many directions the array tells apart.
    volume : float
        The size of the domain, in direction cosines.
    confine : callable
        Brings directions (..., d) that lie just outside the domain into it.
    dimensions : int
        The degrees of freedom of a point.
    tangent : callable or None
        If those are fewer than its cosines, this gives the projectors (..., d, d) on the steps that
        directions (..., d) can take.
    delays : ndarray, shape (D,), or None
        With them, the points are each coarse direction at each delay, which is their last column.
    ends : tuple of two grids, or None
        With them, a point joins a coarse direction of each. Those are too many to list in `points`.
    """

    points: np.ndarray
    coarse_points: np.ndarray
    neighbours: np.ndarray
    num_ports: int
    num_beams: float
    volume: float
    confine: Callable[[np.ndarray], np.ndarray]
    dimensions: int
    tangent: Callable[[np.ndarray], np.ndarray] | None = None
    delays: np.ndarray | None = None
    ends: "tuple[DirectionGrid, DirectionGrid] | None" = None

    def with_departures(self, transmit: "DirectionGrid", num_pairs: int) -> "DirectionGrid":
        """Return the grid over these arrivals and the departures of `transmit`, for pairs."""
        split = self.points.shape[1]
        no_points = np.empty((0, split + transmit.points.shape[1]))

        def confine(paths: np.ndarray) -> np.ndarray:
            arrivals = self.confine(paths[..., :split])
            departures = transmit.confine(paths[..., split:])
            return np.concatenate([arrivals, departures], axis=-1)

        return DirectionGrid(
            points=no_points,
            coarse_points=no_points,
            neighbours=np.empty((0, 0), dtype=int),
            num_ports=num_pairs,
            num_beams=self.num_beams * transmit.num_beams,
            volume=self.volume * transmit.volume,
            confine=confine,
            dimensions=self.dimensions + transmit.dimensions,
            ends=(self, transmit),
        )

    def with_delays(self, delays: np.ndarray, num_nodes: int) -> "DirectionGrid":
        """Return the grid over direction and `delays`, for ports at `num_nodes` frequencies."""
        directions = self.coarse_points
        points = np.c_[directions.repeat(len(delays), axis=0), np.tile(delays, len(directions))]
        indices = np.arange(len(points)).reshape(-1, len(delays))
        neighbours = [np.roll(indices, step, axis).ravel() for step in (-1, 1) for axis in (0, 1)]

        def confine(paths: np.ndarray) -> np.ndarray:
            path_directions = self.confine(paths[..., :-1])
            path_delays = paths[..., -1:].clip(delays[0], delays[-1])
            return np.concatenate([path_directions, path_delays], axis=-1)

        return DirectionGrid(
            points=points,
            coarse_points=directions,
            neighbours=np.array(neighbours),
            num_ports=self.num_ports * num_nodes,
            num_beams=self.num_beams * num_nodes,
            volume=self.volume,
            confine=confine,
            dimensions=self.dimensions + 1,
            tangent=self.tangent,
            delays=delays,
        )

    def along_domain(self, derivatives: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Project `derivatives` (..., n, P, d) by `directions` (..., P, d) on the domain."""
        if self.tangent is None:
            return derivatives
        projectors = self.tangent(directions)
        return np.matvec(projectors[..., None, :, :, :], derivatives)

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Flag the `values` (..., G) that are no lower than their neighbours."""
        return values >= values.take(self.neighbours, axis=-1).max(axis=-2)
