"""Time as a coordinate: a wave with the Doppler shift ν is multiplied by ``exp(2jπ·ν·t)``.

Isotropic scattering around a moving user has the shifts ``spread·cos φ``, for uniform φ, and so the
correlation ``J0(2π·spread·Δt)``. A few evenly spaced φ give that correlation up to some lag. Times
are in symbols, and shifts in cycles a symbol.

References
----------
Clarke, "A statistical theory of mobile-radio reception", Bell Syst. Tech. J. 47(6), 1968.
"""

import math
from numbers import Real
from typing import Any

import numpy as np

from flexlib.fitting.settings import SETTINGS

# Symbols cannot tell a shift of more cycles a symbol from a smaller one.
LARGEST_SPREAD = 0.5
# The shifts hold for lags of this many frames, so that the field can be read ahead of its frame.
_FRAMES_COVERED = 1.5


def doppler_shifts(spread: float, span: float) -> np.ndarray:
    """Return shifts (D,) of equal power that make Clarke's spectrum, in a frame of this `span`.

    Their number is odd, so that 0 is among them for a user who stands still.
    """
    if not spread:
        return np.zeros(1)
    count = 3
    while longest_lag(spread, count) < _FRAMES_COVERED * span:
        count += 2
    return spread * np.sin(np.pi * (np.arange(count) - count // 2) / count)


def longest_lag(spread: float, num_shifts: int) -> float:
    """Return the lag up to which so many shifts have Clarke's correlation, to about 10⁻³.

    For D shifts and z = 2π·spread·lag, the error is ``2·J_2D(z)``, which rises just below z = 2D.
    """
    order = 2 * num_shifts
    return (order - 2.5 * order ** (1 / 3)) / (2 * math.pi * spread)


def change_rate(spread: np.ndarray | float) -> np.ndarray:
    """Return ``E|ḣ|² / E|h|² = 2π²·spread²``, for a channel h that has Clarke's spectrum.

    Times the variance of the observations' times, it is the share of the power that changes.
    """
    return 2 * np.pi**2 * np.square(spread)


def candidate_spreads(
    span: float, longest_block: float, most_cycles: float = SETTINGS.spread_cycles[1]
) -> np.ndarray:
    """Return the spreads that are tried for a frame of this `span`, a factor of √2 apart.

    The fastest turns by less than a cycle in a block, and by at most `most_cycles` in the frame.
    """
    lowest = SETTINGS.spread_cycles[0]
    highest = min(most_cycles / span, SETTINGS.max_cycles_per_block / longest_block)
    count = math.floor(2 * math.log2(highest * span / lowest)) + 1
    return lowest / span * 2 ** (np.arange(count) / 2)


def check_spread(doppler: Any) -> float:
    """Check a caller's `doppler`, and return the spread that it states: 0 for a flag or "auto"."""
    is_auto = isinstance(doppler, str) and doppler == "auto"
    if is_auto or isinstance(doppler, bool | np.bool_):
        return 0.0
    if not isinstance(doppler, Real) or not 0 <= float(doppler) <= LARGEST_SPREAD:
        raise ValueError(
            '`doppler` must be "auto", true, false, or the largest Doppler shift in cycles a '
            f"symbol, from 0 to {LARGEST_SPREAD}; got {doppler!r}. Multiply a shift in Hz by a "
            "symbol's seconds."
        )
    return float(doppler)
