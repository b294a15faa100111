"""What the methods for ports on a lattice share."""

import numpy as np

from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch

# The longest lattice, in pitches, that root-MUSIC and the co-array take.
MAX_LATTICE = 256
# The geometries, in the words of the messages.
UNIFORM = "evenly spaced ports"
LATTICE = f"ports on a lattice of at most {MAX_LATTICE} pitches"
# It admits positions that were typed with four or five digits.
_POSITION_TOLERANCE = 1e-3
# Rounding may put a sine this far outside the sector.
_SINE_TOLERANCE = 1e-9


def on_lattice(positions: np.ndarray, max_pitches: int) -> tuple[float, np.ndarray] | None:
    """Return the pitch and each port's index (M,), or None if no lattice that short holds them."""
    finest = np.ptp(positions) / max_pitches
    pitch = lattice_pitch(positions, finest=finest, tolerance=_POSITION_TOLERANCE)
    if pitch is None:
        return None
    return pitch, np.rint((positions - positions.min()) / pitch).astype(int)


def is_uniform(array: Array) -> bool:
    """Tell whether the ports are evenly spaced on a line, in any order."""
    return array.dimensions == 1 and on_lattice(array.positions, len(array) - 1) is not None


def smoothing_capacity(array: Array) -> int:
    """Return the most paths that forward-backward smoothing resolves, or 0 if it cannot be used."""
    return 2 * array.num_ports // 3 if is_uniform(array) else 0


def visible_sines(phases: np.ndarray, pitch: float, sector: Sector) -> np.ndarray:
    """Return the sines in `sector` that turn by `phases` from one lattice point to the next.

    Of a sine's aliases, the one nearest the sector's middle is taken. It is NaN if that is outside.
    """
    low, high = sector.sines
    middle = (low + high) / 2
    sines = phases / (2 * np.pi * pitch)
    sines -= np.rint((sines - middle) * pitch) / pitch
    is_inside = (sines >= low - _slack(low, sector)) & (sines <= high + _slack(high, sector))
    return np.where(is_inside, np.clip(sines, low, high), np.nan)


def _slack(edge: float, sector: Sector) -> float:
    """Return how far beyond an `edge` of the sector a sine still counts as on it."""
    is_endfire = abs(edge) == 1
    return _SINE_TOLERANCE + sector.endfire_slack if is_endfire else _SINE_TOLERANCE
