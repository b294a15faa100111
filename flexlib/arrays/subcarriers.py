"""Frequency as a coordinate: a path of delay τ is multiplied by ``exp(−2j·π·f·τ)``.

A channel whose delays lie in a window is band-limited over frequency. So about as many values as
the window has taps say all that there is to say, however many subcarriers there are.

References
----------
Xiao, Rokhlin and Yarvin, "Prolate spheroidal wavefunctions, quadrature and interpolation", Inverse
Problems 17(4), 2001.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.steering import steer
from flexlib.support.batching import abs2
from flexlib.support.checks import as_numbers

# The grid of delays has this many points to a tap, which is one over the bandwidth.
_POINTS_PER_TAP = 2
# The weakest eigenvalue that is kept, as a share of the largest. It bounds the error.
_NEGLIGIBLE = 1e-13
_EDGE_POINTS = 12


@dataclass(frozen=True, eq=False)
class Subcarriers:
    """The ascending `frequencies` in use, for a channel whose delays lie in a `window` (2,).

    The estimators work on the values at a few `nodes`, as if those were the subcarriers. They
    return the channel at the `targets`, which fix it anywhere in the `band`: up to the `margin`
    beyond the frequencies in use.

    A narrowband frame has the one frequency of `CARRIER_ONLY`, which is also its node and target.
    """

    frequencies: np.ndarray
    window: np.ndarray
    margin: float

    @property
    def has_delays(self) -> bool:
        """Tell whether the channel may change over frequency, so that a path has a delay."""
        return len(self.frequencies) > 1

    @cached_property
    def delays(self) -> np.ndarray:
        """Return the grid (D,) of delays in the window."""
        return delay_grid(self.window, np.ptp(self.frequencies))

    @cached_property
    def nodes(self) -> np.ndarray:
        return prolate_nodes(self.frequencies, self.window)

    @cached_property
    def expansion(self) -> np.ndarray:
        """Return the interpolator (F, r) from the nodes. Its columns are nearly orthogonal."""
        if len(self.nodes) == len(self.frequencies):
            return np.eye(len(self.nodes), dtype=complex)
        return interpolation(self.nodes, self.frequencies, self.window)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return each node's share (r,) of the subcarriers, with a mean of 1."""
        return _shares(self.expansion)

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """Interpolate `values` (..., k·r) at the nodes to the frequencies in use, (..., k·F)."""
        return along_last_axis(values, self.expansion.T)

    def to_nodes(self, sums: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `from_nodes` to `sums` (..., k·F)."""
        return along_last_axis(sums, self.expansion.conj())

    @property
    def band(self) -> np.ndarray:
        return self.frequencies[[0, -1]] + [-self.margin, self.margin]

    @cached_property
    def targets(self) -> np.ndarray:
        return prolate_nodes(self._filled, self.window)

    @cached_property
    def target_weights(self) -> np.ndarray:
        """Return the targets' weights in a mean over the subcarriers in use, and a comb's gaps."""
        used = self.frequencies
        filled = self._filled
        after = np.searchsorted(used, filled).clip(1, len(used) - 1)
        is_inside = (filled >= used[0]) & (filled <= used[-1])
        is_inside &= np.minimum(used[after] - filled, filled - used[after - 1]) <= self.margin
        return _shares(interpolation(self.targets, filled[is_inside], self.window))

    @property
    def _filled(self) -> np.ndarray:
        """Return even frequencies over the whole band, fine enough for the window's delays."""
        taps = np.ptp(self.band) * np.ptp(self.window)
        return np.linspace(
            self.band[0], self.band[1], math.ceil(_POINTS_PER_TAP * taps) + 3 * _EDGE_POINTS
        )


class _CarrierOnly(Subcarriers):
    """One frequency, at which every grid is a single point."""

    delays = nodes = targets = np.zeros(1)
    target_weights = np.ones(1)


CARRIER_ONLY: Subcarriers = _CarrierOnly(np.zeros(1), np.zeros(2), 0.0)


def _shares(expansion: np.ndarray) -> np.ndarray:
    """Return the energy of each column of an interpolator, with a mean of 1."""
    energies = abs2(expansion).sum(axis=0)
    return energies / energies.mean()


def along_last_axis(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply each run of r `values` (..., k·r) by the `matrix` (r, F), to give (..., k·F)."""
    if matrix.size == 1 and matrix.item() == 1:
        return values
    product = values.reshape(-1, len(matrix)) @ matrix
    return product.reshape(*values.shape[:-1], -1)


def check_frequencies(frequencies: ArrayLike) -> np.ndarray:
    """Return a caller's `frequencies` as a flat array of floats, or refuse them."""
    values = np.atleast_1d(as_numbers("frequencies", frequencies))
    if values.ndim != 1 or values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError("frequencies must be a flat list of real numbers, in Hz from the carrier.")
    return values.astype(float)


def delay_waves(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return ``exp(−2j·π·f·τ)`` (..., F, P), for `delays` (..., P)."""
    return steer(-frequencies[:, None], delays[..., None])


def delay_grid(window: np.ndarray, bandwidth: float) -> np.ndarray:
    """Return even delays from the `window`'s first to its last."""
    taps = (window[1] - window[0]) * bandwidth
    return np.linspace(window[0], window[1], math.ceil(_POINTS_PER_TAP * taps) + _EDGE_POINTS)


def prolate_nodes(frequencies: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the fewest frequencies whose values fix those at the ascending `frequencies`.

    They are the nodes of the Gaussian quadrature for delays in the `window`: the eigenvalues of
    the frequency, within the span of those delays' waves.
    """
    # About the middles of the band and the window, the waves' span is that of cosines and sines.
    delays = delay_grid(window, np.ptp(frequencies))
    centred = frequencies - frequencies.mean()
    phases = 2 * np.pi * np.outer(centred, delays[len(delays) // 2 :] - delays.mean())
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    strengths, vectors = np.linalg.eigh(waves.T @ waves)
    basis = np.linalg.qr(waves @ vectors[:, strengths > _NEGLIGIBLE * strengths[-1]])[0]
    if basis.shape[1] >= len(frequencies):
        return frequencies
    return np.linalg.eigvalsh(basis.T @ (frequencies[:, None] * basis))


def interpolation(nodes: np.ndarray, frequencies: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the matrix (F, R) that takes values at the `nodes` to those at `frequencies`.

    It is the linear MMSE interpolator for delays that are spread evenly over the `window`. Their
    correlation is a sinc, turned by the window's middle delay.
    """
    width = window[1] - window[0]
    middle = np.array([(window[0] + window[1]) / 2])
    within = np.sinc(width * (nodes[:, None] - nodes))
    across = np.sinc(width * (frequencies[:, None] - nodes))
    weights = np.linalg.solve(within + _NEGLIGIBLE * np.eye(len(nodes)), across.T).T
    return weights * delay_waves(frequencies, middle) / delay_waves(nodes, middle).T
