"""The number of sources, by minimum description length (MDL).

With k sources, and g and a the geometric and arithmetic means of the M − k smallest eigenvalues of
the covariance of T snapshots, ``MDL(k) = T·(M − k)·log(a / g) + k·(2M − k)·log(T) / 2``.

References
----------
Wax and Kailath, 1985.
"""

import numpy as np

from flexlib.doa.moments import Moments
from flexlib.doa.snapshots import SnapshotSource
from flexlib.support.batching import abs2, hermitian

# As a share of the largest: eigenvalues at the level of rounding are all equally zero.
_MIN_EIGENVALUE = 1e-12
# The most that an antenna's noise is taken to differ from the others', as a log of the power.
_MAX_LOG_NOISE = 0.5
# The fit of those logs: its steps, and the ridge that holds the ones which the data leave open.
_EQUALISING_STEPS = 5
_EQUALISING_RIDGE = 1e-4
# The noise's spectrum is averaged over segments of the first snapshots.
_MAX_SPECTRUM_SNAPSHOTS = 16384
_MIN_SEGMENTS = 8
_MIN_SEGMENT_LENGTH = 8
_MAX_SEGMENT_LENGTH = 128
# White noise can seem oversampled by up to this factor.
_MIN_OVERSAMPLING = 1.3
# However narrow the noise's band, this many snapshots count as independent.
_MIN_INDEPENDENT = 16


def count_sources(covariance: np.ndarray, num_snapshots: int) -> np.ndarray:
    """Count the uncorrelated sources in white noise, 0 to M − 1, in each covariance (B, M, M)."""
    lengths = _description_lengths(np.linalg.eigvalsh(covariance), np.full((1, 1), num_snapshots))
    # In a tie, the larger count wins.
    return covariance.shape[-1] - 1 - np.argmin(lengths[:, ::-1], axis=1)


def count_in_real_noise(moments: Moments, source: SnapshotSource, trials: slice) -> np.ndarray:
    """Count the sources (B,) where noise may be oversampled, and slightly unequal among antennas.

    `moments` are those of the `trials` of the `source`.
    """
    eigenvalues, eigenvectors = moments.eigen
    num_ports = eigenvalues.shape[1]
    oversampling = _noise_oversampling(source, trials, eigenvectors[..., 0])
    num_independent = moments.num_snapshots / oversampling[:, None]
    lengths = _description_lengths(eigenvalues, num_independent)
    white_noise_counts = lengths.argmin(axis=1)

    # Each smaller count gets a second chance, with a noise level for each antenna.
    for count in range(white_noise_counts.max()):
        # Only an eigenvalue near the noise could be unequal noise.
        is_near_noise = eigenvalues[:, -count - 1] < np.exp(3 * _MAX_LOG_NOISE) * eigenvalues[:, 0]
        rows = np.flatnonzero((white_noise_counts > count) & is_near_noise)
        if not rows.size:
            continue
        equalised = _eigenvalues_at_equal_noise(moments.covariance[rows], count)
        equalised_length = _description_lengths(equalised, num_independent[rows])[:, count]
        num_noise_parameters = min(num_ports - 1, (num_ports - count) ** 2 - 1)
        penalty = num_noise_parameters * np.log(num_independent[rows, 0]) / 2
        lengths[rows, count] = np.minimum(lengths[rows, count], equalised_length + penalty - 1)
    return lengths.argmin(axis=1)


def _description_lengths(eigenvalues: np.ndarray, num_snapshots: np.ndarray) -> np.ndarray:
    """Return MDL(k) (B, M) for k = 0 to M − 1, from ascending `eigenvalues` and T (B, 1)."""
    num_ports = eigenvalues.shape[1]
    eigenvalues = np.maximum(eigenvalues, _MIN_EIGENVALUE * eigenvalues[:, -1:])
    num_noise = np.arange(1, num_ports + 1)
    log_mean = np.log(np.cumsum(eigenvalues, axis=1) / num_noise)
    sum_of_logs = np.cumsum(np.log(eigenvalues), axis=1)
    misfit = num_snapshots * (num_noise * log_mean - sum_of_logs)
    num_sources = num_ports - num_noise
    penalty = num_sources * (2 * num_ports - num_sources) * np.log(num_snapshots) / 2
    return (misfit + penalty)[:, ::-1]


def _eigenvalues_at_equal_noise(covariance: np.ndarray, num_sources: int) -> np.ndarray:
    """Scale the antennas to make the noise's eigenvalues alike, and return all eigenvalues (B, M).

    The antennas' log noise levels are fitted by Fisher scoring.
    """
    num_ports = covariance.shape[1]
    num_noise = num_ports - num_sources
    log_noise = np.zeros(covariance.shape[:2])
    for _ in range(_EQUALISING_STEPS):
        scale = np.exp(-log_noise / 2)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None])
        noise_basis = eigenvectors[..., :num_noise]
        levels = eigenvalues[:, :num_noise].clip(1e-300)
        excess = levels / levels.mean(axis=1, keepdims=True) - 1
        score = abs2(noise_basis) @ excess[..., None]
        information = abs2(noise_basis @ hermitian(noise_basis))
        step = np.linalg.solve(information + _EQUALISING_RIDGE * np.eye(num_ports), score)
        log_noise += step[..., 0]
        log_noise -= log_noise.mean(axis=1, keepdims=True)
        log_noise = np.clip(log_noise, -_MAX_LOG_NOISE, _MAX_LOG_NOISE)
    return eigenvalues


def _noise_oversampling(
    source: SnapshotSource, trials: slice, noise_weights: np.ndarray
) -> np.ndarray:
    """Estimate the snapshots (B,) for each independent one, from the spectrum S of the noise.

    That is ``mean(S²) / mean(S)²``. The beams `noise_weights` (B, M) should null the sources.
    """
    length = min(source.shape[2], _MAX_SPECTRUM_SNAPSHOTS)
    segment_length = min(_MAX_SEGMENT_LENGTH, length // _MIN_SEGMENTS)
    if segment_length < _MIN_SEGMENT_LENGTH or not source.is_time_series:
        return np.ones(len(noise_weights))
    length -= length % (2 * segment_length)
    noise = (noise_weights.conj()[:, None] @ source[trials, :, :length])[:, 0]
    noise = noise / (np.abs(noise).max(axis=1, keepdims=True) + 1e-300)
    segments = noise.reshape(len(noise), 2, -1, segment_length) * np.hanning(segment_length)
    spectra = abs2(np.fft.fft(segments)).mean(axis=2)
    # The product of two halves' spectra has no bias from their scatter.
    first, second = spectra.swapaxes(0, 1) + 1e-100
    factor = (first * second).mean(axis=1) / (first.mean(axis=1) * second.mean(axis=1))
    return np.where(factor > _MIN_OVERSAMPLING, np.minimum(factor, length / _MIN_INDEPENDENT), 1)
