"""Two example methods, which study.yaml names. Replace them with your own.

Angles are in degrees from broadside, positions in wavelengths, and steering is
exp(+2j*pi*x*sin(angle)).
"""

import numpy as np

from flexlib import Block, LinearArray

GRID_DEG = np.linspace(-90, 90, 1801)


def capon(y: np.ndarray, array: LinearArray, num_sources: int, loading: float = 1e-6) -> np.ndarray:
    """A DOA method, for one trial at a time.

    `y` is (M, T) and `array` holds the M active ports. Return at most `num_sources` angles, in
    any order; each one that is absent or NaN counts as a miss.
    """
    covariance = y @ y.conj().T
    covariance += loading * np.trace(covariance) / len(y) * np.eye(len(y))
    steering = array.steering(GRID_DEG)
    cost = np.sum(steering.conj() * (np.linalg.inv(covariance) @ steering), axis=0).real
    minima = np.flatnonzero((cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])) + 1
    return GRID_DEG[minima[np.argsort(cost[minima])[:num_sources]]]


def strongest_path(blocks: list[Block], array: LinearArray) -> np.ndarray:
    """A channel method, batched: every array has a leading axis of B trials.

    A block has `ports`, `pilots` (U, Tp), `received_pilots` (B, M, Tp) and `data` (B, M, T), which
    is None in a frame of pilots alone. `array` holds all N ports. Return the channel, (B, N, U).
    """
    ports = [port for block in blocks for port in block.ports]
    visited = np.concatenate([b.received_pilots @ np.linalg.pinv(b.pilots) for b in blocks], axis=1)
    steering = array.steering(GRID_DEG)
    gains = steering[ports].conj().T @ visited / len(ports)
    best = np.abs(gains).argmax(axis=1)
    return steering[:, best].swapaxes(0, 1) * np.take_along_axis(gains, best[:, None], axis=1)
