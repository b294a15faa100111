"""What the methods for ports on a lattice share."""

import numpy as np

from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch

# The longest lattice, in pitches, that root-MUSIC and the co-array take.
MAX_LATTICE = 256
UNIFORM = "evenly spaced ports"
LATTICE = f"ports on a lattice of at most {MAX_LATTICE} pitches"


def on_lattice(positions: np.ndarray, longest: int) -> tuple[float, np.ndarray] | None:
    """The pitch and each port's index on it, if the ports span at most `longest` pitches."""
    # The tolerance admits positions that were typed with four or five digits.
    pitch = lattice_pitch(positions, finest=np.ptp(positions) / longest, tolerance=1e-3)
    if pitch is None:
        return None
    return pitch, np.rint((positions - positions.min()) / pitch).astype(int)


def is_uniform(array: Array) -> bool:
    return array.dimensions == 1 and on_lattice(array.positions, len(array) - 1) is not None


def visible_sines(phases: np.ndarray, pitch: float, sector: Sector) -> np.ndarray:
    """The sines in `sector` that turn by `phases` from one lattice point to the next, or NaN."""
    low, high = sector.sines
    sines = phases / (2 * np.pi * pitch)
    sines -= np.rint((sines - (low + high) / 2) * pitch) / pitch
    below, above = (1e-9 + sector.endfire_slack * (abs(edge) == 1) for edge in (low, high))
    inside = (sines >= low - below) & (sines <= high + above)
    return np.where(inside, np.clip(sines, low, high), np.nan)
