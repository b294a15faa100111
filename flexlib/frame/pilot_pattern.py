"""Which delays a pattern of pilots can tell apart.

The ambiguity function ``A(τ) = Σ_k P_k·exp(2j·π·f_k·τ)`` is a matrix over the users. P_k is the
projection onto what the pilots of subcarrier k show of the users' channels. Entry (u, v) says how
much a path of user u resembles one of user v that is τ later.
"""

import math
from dataclasses import dataclass

import numpy as np

from flexlib.support.batching import hermitian

# Delays whose pilots correlate by more than this count as the same.
_ALIAS_LEVEL = 0.9
# A peak between two points of the search then loses under 1% of its height.
_POINTS_PER_TAP = 8
# Uneven frequencies are rounded to this fraction of their spacing.
_BINS_PER_SPACING = 16
# A range must have a tap for this share of a user's pilots, or it could not explain them.
_LEAST_TAPS_PER_PILOT = 0.75
# A frequency this close to a raster, in its steps, lies on it but for rounding.
_RASTER_TOLERANCE = 1e-3


@dataclass(frozen=True)
class PilotPattern:
    """The pilots of some blocks on K `frequencies`, with every subcarrier given the same weight.

    Repeating a few subcarriers, as tracking tones do, then leaves the pattern as it was.

    Attributes
    ----------
    amplitudes : ndarray, shape (U,)
        The size of each user's typical pilot, which is the unit of the matrices below.
    inverses, projections : ndarray, shape (K, U, U)
        The inverse of each subcarrier's sum of ``s·sᴴ``, and the product of the two.
    """

    frequencies: np.ndarray
    amplitudes: np.ndarray
    inverses: np.ndarray
    projections: np.ndarray

    @classmethod
    def of(cls, frequencies: np.ndarray, gram: np.ndarray, energy: np.ndarray) -> "PilotPattern":
        """Describe the pilots whose sums of ``s·sᴴ`` are `gram` (K, U, U).

        `energy` (U,) is that of a typical pilot. A subcarrier with less counts in proportion, so
        that a faint pilot does not amplify its noise.
        """
        units = np.sqrt(np.outer(energy, energy))
        relative_gram = gram / units
        eigenvalues, eigenvectors = np.linalg.eigh(relative_gram)
        inverses = eigenvectors / np.maximum(eigenvalues, 1)[:, None] @ hermitian(eigenvectors)
        return cls(frequencies, np.sqrt(energy), inverses, relative_gram @ inverses)

    def equalised(self, cross: np.ndarray) -> np.ndarray:
        """Turn sums (n, K, U) of ``y·sᴴ`` into least-squares estimates, times the `amplitudes`."""
        return np.einsum("nku,kuv->nkv", cross / self.amplitudes, self.inverses)

    @property
    def shares(self) -> np.ndarray:
        """Return each user's share (K, U) of a subcarrier: 1 alone, 1/2 under a code for two."""
        return np.einsum("kuu->ku", self.projections).real

    def mean_gap(self) -> float:
        """Return the mean distance in Hz between independent pilots, for the sparsest user."""
        user_gaps = [0.0]
        for shares in self.shares.T:
            used = self.frequencies[shares > 0]
            if len(used) > 1:
                gap = np.ptp(used) / (len(used) - 1)
                # Subcarriers that are shared with other users count as fewer.
                user_gaps.append(gap * len(used) / shares.sum())
        return max(user_gaps)

    def unambiguous_range(self, spacing: float, bandwidth: float) -> float:
        """Return the first delay that the pilots mistake for 0, or at most ``1 / spacing``.

        That is the first high peak of the ambiguity function's largest singular value, which also
        finds a mixture of users that passes for another one. Pilots in distant clusters have
        fringes around 0 that are as high. Those do not count, as each cluster tells them apart.
        """
        delays, ambiguity = self._ambiguity(spacing, bandwidth)
        fewest_pilots = self.shares.sum(axis=0).min()
        shortest_range = _LEAST_TAPS_PER_PILOT * fewest_pilots / (bandwidth + spacing)
        is_alias = _are_high_peaks(_largest_singular_values(ambiguity)) & (delays >= shortest_range)
        # A user who passes for another one does so at any delay, however short.
        off_diagonal = 1 - np.eye(ambiguity.shape[1])
        between_users = np.abs(ambiguity * off_diagonal).max(axis=(1, 2))
        is_alias |= _are_high_peaks(between_users)
        if not is_alias.any():
            return 1 / spacing

        # The period of a comb is known exactly, and may lie between two points of the search.
        first_alias = delays[is_alias.argmax()]
        comb_step = max(round(1 / (first_alias * spacing)), 1)
        comb_period = 1 / (spacing * comb_step)
        search_step = delays[1]
        return comb_period if abs(comb_period - first_alias) <= search_step else first_alias

    def _ambiguity(self, spacing: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """Return delays (D,) from 0, and A (D, U, U) with A(0) = I.

        They end just after ``0.5 / spacing``, about which the function is symmetric.
        """
        indices = (self.frequencies - self.frequencies[0]) / spacing
        bins_per_spacing = 1 if _are_whole(indices) else _BINS_PER_SPACING
        bins = np.rint(indices * bins_per_spacing).astype(int)
        num_taps = bandwidth / spacing + 1
        points_per_period = 2 ** math.ceil(math.log2(_POINTS_PER_TAP * num_taps))
        num_bins = points_per_period * bins_per_spacing
        binned = np.zeros((num_bins, *self.projections.shape[1:]), dtype=complex)
        np.add.at(binned, bins, self.projections)

        # Two points follow the middle, so that a peak on it or beside it has both neighbours.
        num_delays = points_per_period // 2 + 3
        ambiguity = np.fft.ifft(binned, axis=0, norm="forward")[:num_delays]
        whitener = np.linalg.inv(np.linalg.cholesky(ambiguity[0]))
        delays = np.arange(len(ambiguity)) / (points_per_period * spacing)
        return delays, whitener @ ambiguity @ hermitian(whitener)


def _largest_singular_values(ambiguity: np.ndarray) -> np.ndarray:
    """Return the spectral norm (D,) of `ambiguity` (D, U, U), wherever it may be an alias.

    It is slow to find, so elsewhere the Frobenius norm, which bounds it, stands in its place.
    """
    norms = np.linalg.norm(ambiguity, axis=(1, 2))
    is_high = norms > _ALIAS_LEVEL
    norms[is_high] = np.linalg.norm(ambiguity[is_high], ord=2, axis=(1, 2))
    return norms


def _are_high_peaks(curve: np.ndarray) -> np.ndarray:
    """Flag the local maxima of a `curve` (D,) above `_ALIAS_LEVEL`. Its two ends do not count."""
    is_peak = np.zeros(len(curve), dtype=bool)
    is_peak[1:-1] = curve[1:-1] >= np.maximum(curve[:-2], curve[2:])
    return is_peak & (curve > _ALIAS_LEVEL)


def subcarrier_spacing(frequencies: np.ndarray) -> float:
    """Return the step of the raster on which ascending `frequencies` lie, or their median gap."""
    gaps = np.diff(frequencies)
    smallest_gap = float(gaps.min())
    median_gap = float(np.median(gaps))
    # Any frequencies lie on some raster, if it is fine enough.
    is_raster = _are_whole(gaps / smallest_gap) and median_gap <= _BINS_PER_SPACING * smallest_gap
    return smallest_gap if is_raster else median_gap


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max() < _RASTER_TOLERANCE)
