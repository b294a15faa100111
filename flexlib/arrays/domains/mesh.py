"""A rectangular grid of directions, on which sums of waves are cheap."""

import itertools
from functools import cached_property

import numpy as np

from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer, steering_table
from flexlib.support.batching import slices

_MAX_POINTS = 2**22
_VALUES_PER_TABLE = 2**22


def check_mesh_size(count: int) -> None:
    if count > _MAX_POINTS:
        raise ValueError(
            f"the search would take {count:,} directions, and the limit is {_MAX_POINTS:,}. "
            "Use a larger grid step or a narrower search_deg, and check that positions are "
            "in wavelengths."
        )


def distinct_minima(trials: np.ndarray, directions: np.ndarray, distance: float) -> np.ndarray:
    """Which of the `directions` (n, d) are that far from all earlier ones of their trial."""
    is_new = np.ones(len(trials), dtype=bool)
    for gap in range(1, np.bincount(trials).max(initial=0)):
        is_near = np.abs(directions[gap:] - directions[:-gap]).max(axis=1) < distance
        is_new[gap:] &= ~(is_near & (trials[gap:] == trials[:-gap]))
    return is_new


class Mesh:
    """Every combination of the `axes`, flat, with the last one running fastest.

    Only points that are `inner` count; the others are there to be their neighbours.
    """

    def __init__(self, axes: list[np.ndarray]) -> None:
        self.axes, self.shape = axes, tuple(map(len, axes))
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        self.inner = np.pad(np.ones([size - 2 for size in self.shape], dtype=bool), 1).ravel()

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """What to add to a point's index."""
        moves = [move for move in itertools.product((-1, 0, 1), repeat=len(self.axes)) if any(move)]
        return moves @ np.cumprod([1, *self.shape[:0:-1]])[::-1]

    def sums(self, weights: np.ndarray, coordinates: np.ndarray, real: bool = False) -> np.ndarray:
        """(..., G): the waves at `coordinates` (V, d), summed with `weights` (..., V)."""
        lead = weights.shape[:-1]
        if len(self.axes) > 1:  # A steering vector is a product over the axes.
            weights = weights[..., None, :] * steering_table(coordinates[:, 0], self.axes[0])
        table, rows = (
            steering_table(coordinates[:, -1], self.axes[-1]),
            weights.reshape(-1, len(coordinates)),
        )
        values = rows.conj().view(float) @ table.view(float).T if real else rows @ table.T
        return values.reshape(*lead, -1)


class AngularMesh(Mesh):
    """Its `axes` are azimuths, after elevations unless it is the horizon's. They are in radians.

    Its points are the unit vectors of those angles.
    """

    def __init__(self, axes: list[np.ndarray]) -> None:
        super().__init__(axes)
        angles = np.degrees(self.points)
        self.points = directions_of(angles[:, -1], angles[:, 0] * (len(axes) > 1), 3)

    def sums(self, weights: np.ndarray, coordinates: np.ndarray, real: bool = False) -> np.ndarray:
        if len(self) * len(coordinates) <= _VALUES_PER_TABLE:
            values = weights @ steering_table(coordinates, self.points).T
        else:
            pieces = slices(len(self), _VALUES_PER_TABLE // len(coordinates))
            values = np.concatenate(
                [weights @ steer(coordinates, self.points[k]) for k in pieces], -1
            )
        return np.ascontiguousarray(values.real) if real else values
