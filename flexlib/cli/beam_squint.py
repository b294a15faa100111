"""The error of taking the array's response as the same across the band."""

import warnings

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.channel.result import ChannelEstimate
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import ModelWarning

_TOLERATED = 1e-3


def squint_nmse(
    estimate: ChannelEstimate, array: Array, frequencies: np.ndarray, carrier: float
) -> float:
    """The mean square of the phase ``2π·(f/fc)·x·u`` that the model lacks.

    A path's delay absorbs the mean of x, and its direction u that of f, which leaves the product of
    their variances. Without paths it is that of the worst direction.
    """
    centred = array.coordinates - array.coordinates.mean(axis=0)
    is_path = estimate.users >= 0
    if (powers := abs2(estimate.gains[is_path] / (np.abs(estimate.channel).max() or 1))).any():
        directions = directions_of(estimate.angles_deg, estimate.elevations_deg, array.dimensions)[
            is_path
        ]
        spread = np.average((centred @ directions.T).var(axis=0), weights=powers)
    else:
        spread = np.linalg.eigvalsh(centred.T @ centred)[-1] / len(array)
    return float((2 * np.pi / carrier) ** 2 * frequencies.var() * spread)


def warn_of_squint(
    estimate: ChannelEstimate, array: Array, frequencies: np.ndarray, carrier: float
) -> None:
    error = squint_nmse(estimate, array, frequencies, carrier)
    forecast = np.inf if estimate.expected_nmse is None else float(estimate.expected_nmse)
    if error > min(_TOLERATED, max(forecast, 1e-6)):
        beyond = ", which is more than the expected NMSE" if error > forecast else ""
        warnings.warn(
            f"the array's response is taken as the same across the band. Over "
            f"{np.ptp(frequencies) / 1e6:.4g} MHz at {carrier / 1e9:.4g} GHz and "
            f"{array.aperture:.3g} wavelengths, that can cause an error of "
            f"{10 * np.log10(error):.0f} dB{beyond}. Paths may split. Estimate parts of the "
            "band on their own: each halving gains 6 dB.",
            ModelWarning,
            stacklevel=2,
        )
