"""Frequency as a coordinate: a path of delay τ is multiplied by ``exp(−2j·π·f·τ)``.

A channel whose delays lie in a window is band-limited over frequency. So about as many values as
the window has taps say all that there is to say, however many subcarriers there are.

References
----------
Xiao, Rokhlin and Yarvin, "Prolate spheroidal wavefunctions, quadrature and interpolation", Inverse
Problems 17(4), 2001.
"""

import math

import numpy as np

from flexlib.arrays.steering import steer
from flexlib.support.batching import abs2, hermitian

# The grid of delays has this many points to a tap, which is one over the bandwidth.
_POINTS_PER_TAP = 2
# The weakest eigenvalue that is kept, as a share of the largest. It bounds the error.
_NEGLIGIBLE = 1e-13
_EDGE_POINTS = 12


def delay_waves(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """(..., F, P), for `delays` (..., P)."""
    return steer(-frequencies[:, None], delays[..., None])


def delay_grid(window: np.ndarray, bandwidth: float) -> np.ndarray:
    """Even delays from the `window`'s first to its last."""
    taps = (window[1] - window[0]) * bandwidth
    return np.linspace(*window, math.ceil(_POINTS_PER_TAP * taps) + _EDGE_POINTS)


def prolate_nodes(frequencies: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The fewest frequencies whose values fix those at the ascending `frequencies`.

    They are the nodes of the Gaussian quadrature for delays in the `window`: the eigenvalues of
    the frequency, within the span of those delays' waves.
    """
    delays = delay_grid(window, np.ptp(frequencies))
    basis = _span(delay_waves(frequencies - frequencies.mean(), delays - delays.mean()))
    if basis.shape[1] >= len(frequencies):
        return frequencies
    return np.linalg.eigvalsh(hermitian(basis) @ (frequencies[:, None] * basis))


def interpolation(nodes: np.ndarray, frequencies: np.ndarray, window: np.ndarray) -> np.ndarray:
    """(F, R): from the values at the `nodes` to those at `frequencies`, for delays in the window.

    It is the linear MMSE interpolator for an even power-delay profile, whose correlation is a sinc.
    """
    width, centre = window[1] - window[0], (window[0] + window[1]) / 2
    within, across = (np.sinc(width * (x[:, None] - nodes)) for x in (nodes, frequencies))
    weights = np.linalg.solve(within + _NEGLIGIBLE * np.eye(len(nodes)), across.T).T
    return (
        weights
        * delay_waves(frequencies, np.array([centre]))
        / delay_waves(nodes, np.array([centre])).T
    )


def _span(waves: np.ndarray) -> np.ndarray:
    strengths, vectors = np.linalg.eigh(hermitian(waves) @ waves)
    basis = waves @ vectors[:, strengths > _NEGLIGIBLE * strengths[-1]]
    return np.linalg.qr(basis / np.sqrt(abs2(basis).sum(axis=0)))[0]
