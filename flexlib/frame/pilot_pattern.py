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
        strengths, vectors = np.linalg.eigh(gram / units)
        inverse = vectors / np.maximum(strengths, 1)[:, None] @ hermitian(vectors)
        return cls(frequencies, np.sqrt(energy), inverse, gram / units @ inverse)

    def equalised(self, cross: np.ndarray) -> np.ndarray:
        """Turn sums (n, K, U) of ``y·sᴴ`` into least-squares estimates, times the `amplitudes`."""
        return np.einsum("nku,kuv->nkv", cross / self.amplitudes, self.inverses)

    @property
    def shares(self) -> np.ndarray:
        """Each user's share (K, U) of each subcarrier: 1 alone, and 1/2 under a code for two."""
        return np.einsum("kuu->ku", self.projections).real

    def mean_gap(self) -> float:
        """Return the mean distance in Hz between independent pilots, for the sparsest user."""
        gaps = [0.0]
        for shares in self.shares.T:
            own = self.frequencies[shares > 0]
            if len(own) > 1:
                gaps.append(np.ptp(own) / (len(own) - 1) * len(own) / shares.sum())
        return max(gaps)

    def unambiguous_range(self, spacing: float, bandwidth: float) -> float:
        """Return the first delay that the pilots mistake for 0, or at most ``1 / spacing``.

        That is the first high peak of the ambiguity function's largest singular value, which also
        finds a mixture of users that passes for another one. Pilots in distant clusters have
        fringes around 0 that are as high. Those do not count, as each cluster tells them apart.
        """
        delays, ambiguity = self._ambiguity(spacing, bandwidth)
        num_users = ambiguity.shape[1]
        shortest = _LEAST_TAPS_PER_PILOT * self.shares.sum(axis=0).min() / (bandwidth + spacing)
        heights = np.linalg.norm(ambiguity, axis=(1, 2))
        # This norm bounds the singular value, which is slow to find.
        is_high = heights > _ALIAS_LEVEL
        heights[is_high] = np.linalg.norm(ambiguity[is_high], ord=2, axis=(1, 2))
        between_users = np.abs(ambiguity * (1 - np.eye(num_users))).max(axis=(1, 2))
        inner = slice(1, -1)
        is_alias = np.zeros(len(delays) - 2, dtype=bool)
        for curve, is_counted in [(heights, delays >= shortest), (between_users, delays > 0)]:
            is_peak = curve[inner] >= np.maximum(curve[:-2], curve[2:])
            is_alias |= is_peak & is_counted[inner] & (curve[inner] > _ALIAS_LEVEL)
        if not is_alias.any():
            return 1 / spacing
        first = delays[inner][is_alias.argmax()]
        # A comb's period lies between the points of the search.
        of_comb = 1 / (spacing * max(round(1 / (first * spacing)), 1))
        return of_comb if abs(of_comb - first) <= delays[1] else first

    def _ambiguity(self, spacing: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """Return delays (D,) from 0, and A (D, U, U) with A(0) = I.

        They end just after ``0.5 / spacing``, about which the function is symmetric.
        """
        places = (self.frequencies - self.frequencies[0]) / spacing
        fineness = 1 if _are_whole(places) else _BINS_PER_SPACING
        count = 2 ** math.ceil(math.log2(_POINTS_PER_TAP * (bandwidth / spacing + 1)))
        spread = np.zeros((count * fineness, *self.projections.shape[1:]), dtype=complex)
        np.add.at(spread, np.rint(places * fineness).astype(int), self.projections)
        ambiguity = np.fft.ifft(spread, axis=0, norm="forward")[: count // 2 + 3]
        whitener = np.linalg.inv(np.linalg.cholesky(ambiguity[0]))
        delays = np.arange(len(ambiguity)) / (count * spacing)
        return delays, whitener @ ambiguity @ hermitian(whitener)


def subcarrier_spacing(frequencies: np.ndarray) -> float:
    """Return the step of the raster on which ascending `frequencies` lie, or their median gap."""
    gaps = np.diff(frequencies)
    usual = float(np.median(gaps))
    # Any frequencies lie on some raster, if it is fine enough.
    is_raster = _are_whole(gaps / gaps.min()) and usual <= _BINS_PER_SPACING * gaps.min()
    return float(gaps.min()) if is_raster else usual


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max() < 1e-3)
