"""A rectangular grid of directions, on which sums of waves are cheap."""

import itertools
from functools import cached_property

import numpy as np

from flexlib.arrays.steering import steering_table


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
