"""FOC-Newton-MUSIC as the paper writes it, one trial at a time: the baseline for speed.

It is no straw man: the grid's steering vectors are computed once, and Newton stops early.
"""

import numpy as np


def foc_newton_music(trials: np.ndarray, positions: np.ndarray, num_sources: int) -> np.ndarray:
    lags = 2 * (positions[:, None] - positions).ravel()
    grid = np.radians(np.arange(-90, 90.5, 0.5))
    steering = np.exp(1j * np.pi * lags[:, None] * np.sin(grid))
    found = np.full((len(trials), num_sources), np.nan)
    for y, angles in zip(trials, found, strict=True):
        length = y.shape[1]
        z = (y[:, None] * y.conj()).reshape(-1, length)
        mean, r = z.mean(axis=1), y @ y.conj().T / length
        c4 = z @ z.conj().T / length - np.outer(mean, mean.conj()) - np.kron(r, r.conj())
        noise = np.linalg.svd(c4)[0][:, num_sources:]
        cost = np.linalg.norm(noise.conj().T @ steering, axis=0) ** 2
        minima = np.flatnonzero((cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])) + 1
        projector = noise @ noise.conj().T
        for source, start in enumerate(minima[np.argsort(cost[minima])][:num_sources]):
            angles[source] = _newton(grid[start], projector, lags)
    return np.sort(np.degrees(found), axis=1)


def _newton(theta: float, projector: np.ndarray, lags: np.ndarray) -> float:
    for _ in range(200):
        b = np.exp(1j * np.pi * lags * np.sin(theta))
        db = 1j * np.pi * np.cos(theta) * lags * b
        ddb = -(1j * np.pi * np.sin(theta) * lags + (np.pi * np.cos(theta) * lags) ** 2) * b
        gradient = 2 * (db.conj() @ projector @ b).real
        hessian = 2 * (db.conj() @ projector @ db + b.conj() @ projector @ ddb).real
        theta -= gradient / hessian
        if abs(gradient / hessian) < np.radians(1e-7):
            break
    return theta
