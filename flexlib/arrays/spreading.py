"""Which ports to visit, where not all can be."""

import math

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.support.batching import slices

# Planned once, so that every SNR sees the same ports.
_GREEDY_NOISE = 0.01
_MAX_GREEDY_PORTS = 2048
_RELAXATIONS = 30


def even_ports(array: Array, count: int) -> np.ndarray:
    """The free ports nearest to evenly spread places, from edge to edge."""
    if count == len(array):
        return np.arange(count)
    low, high = array.coordinates.min(axis=0), array.coordinates.max(axis=0)
    places = np.linspace(low, high, count) if count > 1 else [(low + high) / 2]
    if array.dimensions > 1 and count > 1:
        centres = _relaxed(array.coordinates, count)
        places = low + (centres - centres.min(axis=0)) / (np.ptp(centres, axis=0) + 1e-12) * (
            high - low
        )
    taken = np.zeros(len(array), dtype=bool)
    for place in places:
        distances = np.linalg.norm(array.coordinates - place, axis=1).round(9)
        taken[np.where(taken, np.inf, distances).argmin()] = True
    return np.flatnonzero(taken)


def _relaxed(coordinates: np.ndarray, count: int) -> np.ndarray:
    """Lloyd's relaxation of scattered places.

    They end up even, but on no grid, which would alias.
    """
    shuffler = np.random.RandomState(0)  # Its stream is frozen, so the plan never changes.
    centres = coordinates[shuffler.permutation(len(coordinates))[:count]]
    for _ in range(_RELAXATIONS):
        # One centre at a time moves into the largest hole, from where they are most crowded.
        nearest, gaps = _nearest(coordinates, centres)
        sizes = np.bincount(nearest, minlength=count)
        if sizes.max() > 2 * sizes.min():
            centres[sizes.argmin()] = coordinates[gaps.argmax()]
            nearest, _ = _nearest(coordinates, centres)
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.transpose([np.bincount(nearest, axis, count) for axis in coordinates.T])
        centres = np.where(sizes > 0, sums / sizes.clip(1), centres)
    return centres


def _nearest(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nearest centre and its squared distance."""
    nearest = np.empty(len(points), dtype=int)
    for part in slices(len(points), 2**20 // len(centres)):
        nearest[part] = (
            ((centres**2).sum(axis=1) - 2 * points[part] @ centres.T).round(7).argmin(axis=1)
        )
    return nearest, ((points - centres[nearest]) ** 2).sum(axis=1).round(7)


def greedy_ports(array: Array, count: int) -> np.ndarray:
    """A pivoted Cholesky factorisation, whose pivots are the largest posterior variances."""
    if count == len(array):
        return np.arange(count)
    if count > _MAX_GREEDY_PORTS:
        raise ValueError(f"greedy picks at most {_MAX_GREEDY_PORTS} ports, not {count}. Use even.")
    variance, factors = np.ones(len(array)), np.zeros((count, len(array)))
    ports = np.zeros(count, dtype=int)
    for step in range(count):
        port = ports[step] = variance.round(9).argmax()  # Rounding must not break the ties.
        column = array.isotropic_covariance([port])[:, 0] - factors[:step, port] @ factors[:step]
        factors[step] = column / math.sqrt(variance[port] + _GREEDY_NOISE)
        variance -= factors[step] ** 2
        variance[port] = -np.inf
    return ports
