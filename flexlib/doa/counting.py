"""The number of sources, by minimum description length (Wax and Kailath, 1985)."""

import numpy as np


def count_sources(covariance: np.ndarray, num_snapshots: int) -> np.ndarray:
    """For covariances (B, M, M) of uncorrelated sources in white noise: 0 to M - 1 each."""
    size = covariance.shape[-1]
    values = np.linalg.eigvalsh(covariance)
    # Eigenvalues at the level of rounding are all equally zero.
    values = np.maximum(values, 1e-12 * values[:, -1:])
    num_noise = np.arange(1, size + 1)
    log_mean = np.log(np.cumsum(values, axis=1) / num_noise)
    misfit = num_snapshots * (num_noise * log_mean - np.cumsum(np.log(values), axis=1))
    counts = size - num_noise
    penalty = counts * (2 * size - counts) * np.log(num_snapshots) / 2
    return counts[np.argmin(misfit + penalty, axis=1)]
