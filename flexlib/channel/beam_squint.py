"""The error of taking the array's response as the same across the band."""

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.channel.result import ChannelEstimate
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import ModelWarning, coded, warn

# An NMSE above -30 dB is always worth a warning, and one below -60 dB never is.
# Between the two, it is if it exceeds the estimate's expected NMSE.
_HARMFUL_NMSE = 1e-3
_NEGLIGIBLE_NMSE = 1e-6


def squint_nmse(
    estimate: ChannelEstimate, array: Array, frequencies: np.ndarray, carrier: float
) -> float:
    """Return the NMSE that beam squint causes: the mean square of the phase ``2π·(f/fc)·x·u``.

    f are the `frequencies` (F,) in Hz from the `carrier` fc, x the ports' positions, and u a path's
    direction. The path's delay absorbs the mean of x, and its direction that of f, which leaves

        NMSE = (2π / fc)² · var(f) · var(x·u).

    Paths count by their power. Without paths, u is the worst direction.
    """
    centred = array.coordinates - array.coordinates.mean(axis=0)
    is_path = estimate.users >= 0
    # Scaling keeps the squares of very large or small gains within range.
    scale = np.abs(estimate.channel).max() or 1
    powers = abs2(estimate.gains[is_path] / scale)
    if powers.any():
        directions = directions_of(estimate.angles_deg, estimate.elevations_deg, array.dimensions)
        projections = centred @ directions[is_path].T
        position_variance = np.average(projections.var(axis=0), weights=powers)
    else:
        position_variance = np.linalg.eigvalsh(centred.T @ centred)[-1] / len(array)
    return float((2 * np.pi / carrier) ** 2 * frequencies.var() * position_variance)


def warn_of_squint(
    estimate: ChannelEstimate, array: Array, frequencies: np.ndarray, carrier: float
) -> None:
    """Warn if beam squint limits the `estimate`. The arguments are those of `squint_nmse`."""
    nmse = squint_nmse(estimate, array, frequencies, carrier)
    expected_nmse = np.inf if estimate.expected_nmse is None else float(estimate.expected_nmse)
    tolerated_nmse = min(_HARMFUL_NMSE, max(expected_nmse, _NEGLIGIBLE_NMSE))
    if nmse > tolerated_nmse:
        comparison = ", which is more than the expected NMSE" if nmse > expected_nmse else ""
        message = (
            "the array's response is taken as the same across the band. Over "
            f"{np.ptp(frequencies) / 1e6:.4g} MHz at {carrier / 1e9:.4g} GHz and "
            f"{array.aperture:.3g} wavelengths, that can cause an error of "
            f"{10 * np.log10(nmse):.0f} dB{comparison}. Paths may split. Estimate parts of the "
            "band on their own: each halving gains 6 dB."
        )
        warn(coded("beam-squint", message), ModelWarning)
