"""Calibration: each RF chain's complex gain, from one source whose direction is known."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.doa.estimate import as_trials
from flexlib.doa.moments import sample_moments
from flexlib.doa.sample_checks import REAL_SAMPLES, about_samples
from flexlib.frame.checks.antennas import are_silent
from flexlib.support.checks import check_number
from flexlib.support.coded_warnings import issue_warnings, list_warnings

_NOT_ONE_SOURCE = (
    "one source does not stand well above the rest of this recording, so the gains are unsure. "
    "Record a single, stronger source with nothing else on the air."
)


def estimate_chain_gains(
    y: ArrayLike, array: Array, angle_deg: Any = None, elevation_deg: Any = None
) -> np.ndarray:
    """The gains (..., M) to divide later snapshots by: of mean size 1, and the first real.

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
    snapshots, shape = as_trials(y, array)
    if isinstance(snapshots, np.ndarray) and snapshots.dtype.kind != "c":
        raise ValueError(f"the snapshots are {REAL_SAMPLES}")
    moments = sample_moments(snapshots, 2)
    if (dead := np.flatnonzero(are_silent(moments.antenna_powers).any(axis=0))).size:
        raise ValueError(
            f"antenna {dead[0]}, counting from 0, is all zero, so it has no gain to measure."
        )
    # At equal powers, a chain's gain no longer weighs its noise.
    sizes = np.sqrt(moments.antenna_powers)
    values, vectors = np.linalg.eigh(moments.covariance / (sizes[:, :, None] * sizes[:, None]))
    gains = vectors[..., -1] * sizes
    if angle_deg is not None:
        if array.dimensions == 2 and elevation_deg is None:
            raise ValueError("on a plane, give the source's elevation too, as in --elevation 0.")
        elevation = check_number("elevation_deg", elevation_deg or 0, -90, 90)
        widest = 360 if array.dimensions == 3 else 90
        gains = gains / array.steering(
            check_number("angle_deg", angle_deg, -widest, widest), elevation
        )
    doubts = about_samples(moments, snapshots, slice(None), np.arange(len(array)))
    is_mixed = values[:, -2:-1].sum(axis=1) > 2 * values[:, 0] + 0.003 * values[:, -1]
    is_weak = values[:, 0] > 0.2 * values[:, -1]
    issue_warnings(
        list_warnings(
            len(gains), doubts | {_NOT_ONE_SOURCE: (is_mixed | is_weak) & (len(array) > 1)}
        )
    )
    gains = gains * np.exp(-1j * np.angle(gains[:, :1])) / np.abs(gains).mean(axis=1, keepdims=True)
    return gains.reshape(*shape, len(array))
