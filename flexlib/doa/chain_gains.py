"""Calibration: each RF chain's complex gain, from one source whose direction is known."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.doa.moments import sample_moments
from flexlib.doa.sample_checks import REAL_SAMPLES, check_samples
from flexlib.doa.snapshots import as_source
from flexlib.frame.checks.antennas import are_silent
from flexlib.support.checks import check_number
from flexlib.support.coded_warnings import coded, issue_warnings, list_warnings

_NOT_ONE_SOURCE = coded(
    "weak-reference",
    "one source does not stand well above the rest of this recording, so the gains are unsure. "
    "Record a single, stronger source with nothing else on the air.",
)
# As shares of the largest eigenvalue: what a second source, and what the noise, may have.
_MAX_SECOND_SOURCE = 0.003
_MAX_NOISE = 0.2


def estimate_chain_gains(
    y: ArrayLike, array: Array, angle_deg: Any = None, elevation_deg: Any = None
) -> np.ndarray:
    """Estimate the gains (..., M) to divide later snapshots by: of mean size 1, the first real.

    They are the covariance's principal eigenvector, divided by the source's steering vector.

    Parameters
    ----------
    y : array_like, shape (..., M, T), or the result of `open_recording`
    angle_deg, elevation_deg : float, optional
        Of the source; a plane needs both, and in space the second is 0 by default. Without
        them, every chain was fed the same reference signal.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> array = LinearArray.uniform(2)
    >>> y = np.outer([1, 1j] * array.steering(20), [1, -1])
    >>> estimate_chain_gains(y, array, 20).imag.round(6) + 0
    array([0., 1.])
    """
    source, leading_shape = as_source(y, array)
    if source.has_real_type:
        raise ValueError(f"the snapshots are {REAL_SAMPLES}")
    moments = sample_moments(source, 2)
    dead = np.flatnonzero(are_silent(moments.antenna_powers).any(axis=0))
    if dead.size:
        raise ValueError(
            f"antenna {dead[0]}, counting from 0, is all zero, so it has no gain to measure."
        )

    # At equal powers, a chain's gain no longer weighs its noise.
    amplitudes = np.sqrt(moments.antenna_powers)
    coherence = moments.covariance / (amplitudes[:, :, None] * amplitudes[:, None])
    eigenvalues, eigenvectors = np.linalg.eigh(coherence)
    gains = eigenvectors[..., -1] * amplitudes
    if angle_deg is not None:
        gains = gains / _source_steering(array, angle_deg, elevation_deg)

    flags = check_samples(moments, source, slice(None), np.arange(len(array)))
    if len(array) > 1:
        flags[_NOT_ONE_SOURCE] = _lacks_one_clear_source(eigenvalues)
    issue_warnings(list_warnings(len(gains), flags))

    mean_size = np.abs(gains).mean(axis=1, keepdims=True)
    gains = gains * np.exp(-1j * np.angle(gains[:, :1])) / mean_size
    return gains.reshape(*leading_shape, len(array))


def _source_steering(array: Array, angle_deg: Any, elevation_deg: Any) -> np.ndarray:
    """Check the known source's direction, and return its steering vector (M,)."""
    if array.dimensions == 2 and elevation_deg is None:
        raise ValueError("on a plane, give the source's elevation too, as in `elevation_deg=0`.")
    elevation = check_number("elevation_deg", elevation_deg or 0, -90, 90)
    widest = 360 if array.dimensions == 3 else 90
    angle = check_number("angle_deg", angle_deg, -widest, widest)
    return array.steering(angle, elevation)


def _lacks_one_clear_source(eigenvalues: np.ndarray) -> np.ndarray:
    """Flag the trials whose ascending `eigenvalues` (B, M) show a second source, or a weak one."""
    noise, second, largest = eigenvalues[:, 0], eigenvalues[:, -2], eigenvalues[:, -1]
    has_second_source = second > 2 * noise + _MAX_SECOND_SOURCE * largest
    is_weak = noise > _MAX_NOISE * largest
    return has_second_source | is_weak
