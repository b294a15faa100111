"""The number of sources, by minimum description length (Wax and Kailath, 1985)."""

from typing import Any

import numpy as np

from flexlib.doa.moments import Moments
from flexlib.support.batching import abs2, hermitian

# The most that an antenna's noise is taken to differ from the others', as a log of the power.
_MAX_SPREAD = 0.5
_SEGMENT, _MAX_PROBED = 128, 16384


def count_sources(covariance: np.ndarray, num_snapshots: int) -> np.ndarray:
    """For covariances (B, M, M) of uncorrelated sources in white noise: 0 to M - 1 each."""
    lengths = _description_lengths(np.linalg.eigvalsh(covariance), np.full((1, 1), num_snapshots))
    return covariance.shape[-1] - 1 - np.argmin(lengths[:, ::-1], axis=1)


def count_in_real_noise(moments: Moments, snapshots: Any, trials: slice) -> np.ndarray:
    """The same where the noise may be oversampled, and slightly unequal among the antennas."""
    values, vectors = moments.eigen
    size = values.shape[1]
    independent = moments.num_snapshots / _oversampling(snapshots, trials, vectors[..., 0])[:, None]
    lengths = _description_lengths(values, independent)
    counts = lengths.argmin(axis=1)
    for count in range(counts.max()):
        # Only an eigenvalue near the noise could be unequal noise.
        rows = np.flatnonzero(
            (counts > count) & (values[:, -count - 1] < np.exp(3 * _MAX_SPREAD) * values[:, 0])
        )
        if rows.size:
            evened = _description_lengths(
                _with_equal_noise(moments.covariance[rows], count), independent[rows]
            )
            price = min(size - 1, (size - count) ** 2 - 1) * np.log(independent[rows, 0]) / 2
            lengths[rows, count] = np.minimum(lengths[rows, count], evened[:, count] + price - 1)
    return lengths.argmin(axis=1)


def _description_lengths(values: np.ndarray, num_snapshots: np.ndarray) -> np.ndarray:
    """(B, M), for 0 to M - 1 sources, from ascending eigenvalues."""
    size = values.shape[1]
    # Eigenvalues at the level of rounding are all equally zero.
    values = np.maximum(values, 1e-12 * values[:, -1:])
    num_noise = np.arange(1, size + 1)
    log_mean = np.log(np.cumsum(values, axis=1) / num_noise)
    misfit = num_snapshots * (num_noise * log_mean - np.cumsum(np.log(values), axis=1))
    counts = size - num_noise
    return (misfit + counts * (2 * size - counts) * np.log(num_snapshots) / 2)[:, ::-1]


def _with_equal_noise(covariance: np.ndarray, count: int) -> np.ndarray:
    """The eigenvalues, once each antenna is scaled so that those beyond `count` are most alike."""
    size, logs = covariance.shape[1], np.zeros(covariance.shape[:2])
    for _ in range(5):
        scale = np.exp(-logs / 2)
        values, vectors = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None])
        noise, levels = vectors[..., : size - count], values[:, : size - count].clip(1e-300)
        excess = abs2(noise) @ (levels / levels.mean(axis=1, keepdims=True) - 1)[..., None]
        logs += np.linalg.solve(abs2(noise @ hermitian(noise)) + 1e-4 * np.eye(size), excess)[
            ..., 0
        ]
        logs = np.clip(logs - logs.mean(axis=1, keepdims=True), -_MAX_SPREAD, _MAX_SPREAD)
    return values


def _oversampling(snapshots: Any, trials: slice, quietest: np.ndarray) -> np.ndarray:
    """Snapshots for each independent one (B,), from the spectrum of the `quietest` (B, M) beam."""
    length = min(snapshots.shape[2], _MAX_PROBED)
    span = min(_SEGMENT, length // 8)
    if span < 8 or getattr(snapshots, "is_covariance", False):
        return np.ones(len(quietest))
    length -= length % (2 * span)
    probe = (quietest.conj()[:, None] @ snapshots[trials, :, :length])[:, 0]
    probe = probe / (np.abs(probe).max(axis=1, keepdims=True) + 1e-300)
    segments = probe.reshape(len(probe), 2, -1, span) * np.hanning(span)
    # The product of two halves' spectra has no bias from their scatter.
    first, second = abs2(np.fft.fft(segments)).mean(axis=2).swapaxes(0, 1) + 1e-100
    factor = (first * second).mean(axis=1) / (first.mean(axis=1) * second.mean(axis=1))
    return np.where(factor > 1.3, np.minimum(factor, length / 16), 1)
