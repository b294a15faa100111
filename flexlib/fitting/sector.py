"""The range of angles that is searched, and what the array can tell apart in it."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import AliasingWarning, LinearArray, lattice_pitch
from flexlib.support.checks import check_angle_range

FULL_RANGE = (-90.0, 90.0)


@dataclass(frozen=True)
class Sector:
    """Angles from `low_deg` to `high_deg`.

    If `wraps`, both ends have the same steering vector, as ±90° do at half-wavelength spacing.
    A minimum up to `endfire_slack` beyond a sine of ±1 still counts: noise pushes the minimum
    of a source near endfire there.
    """

    low_deg: float
    high_deg: float
    wraps: bool
    endfire_slack: float

    @classmethod
    def of(cls, array: LinearArray, search_deg: tuple[float, float]) -> "Sector":
        """`search_deg`, narrowed with a warning if the array aliases within it."""
        low, high = check_angle_range("search_deg", search_deg)
        low_sine, high_sine = np.sin(np.radians([low, high]))
        width = high_sine - low_sine
        # Measured positions keep their lattice only roughly, and alias all the same.
        pitch = lattice_pitch(array.positions, finest=1 / width, tolerance=0.01)
        excess = -1.0 if pitch is None else pitch * width - 1
        if pitch is not None and excess > 1e-9:
            middle = (low_sine + high_sine) / 2
            low, high = np.degrees(np.arcsin(middle + np.array([-0.5, 0.5]) / pitch)).tolist()
            warnings.warn(
                f"the ports lie on a lattice of {pitch:.4g} wavelengths, so angles whose sines "
                f"differ by {1 / pitch:.4g} are aliases that no method can tell apart. Angles are "
                f"reported in the unambiguous range {low:.1f}° to {high:.1f}°. If the sources lie "
                "elsewhere, give a search range around them that is no wider.",
                AliasingWarning,
                stacklevel=3,
            )
        exact = lattice_pitch(array.positions, finest=1 / width) is not None
        # Where the two endfires look alike, a minimum beyond one is a source at the other.
        ends_alike = abs(np.exp(4j * np.pi * array.positions).mean()) > 0.5
        slack = 0.0 if ends_alike else min(0.05 / array.aperture, 0.05)
        return cls(low, high, exact and excess > -1e-9, slack)

    @property
    def sines(self) -> tuple[float, float]:
        return math.sin(math.radians(self.low_deg)), math.sin(math.radians(self.high_deg))

    def num_points(self, step_deg: float) -> int:
        return math.ceil((self.high_deg - self.low_deg) / step_deg - 1e-9) + 1

    def grid(self, step_deg: float) -> np.ndarray:
        """Sines of ``low:step:high``, between two outer points that are only neighbours.

        With them an edge counts as a minimum only if it is one, and not when the cost merely
        falls towards a source outside.
        """
        angles = self.low_deg + step_deg * np.arange(self.num_points(step_deg))
        sines = np.sin(np.radians(np.minimum(angles, self.high_deg)))
        if self.wraps:
            return np.concatenate([[sines[-2] - (sines[-1] - sines[0])], sines])
        slacks = [2 * self.endfire_slack * (abs(edge) == 1) for edge in (sines[0], sines[-1])]
        before = sines[0] - max(sines[1] - sines[0], slacks[0])
        after = sines[-1] + max(sines[-1] - sines[-2], slacks[1])
        return np.concatenate([[before], sines, [after]])

    def confine(self, sines: np.ndarray) -> np.ndarray:
        """Bring in sines that lie just outside."""
        low, high = self.sines
        if self.wraps:
            sines = sines + (high - low) * ((sines < low).astype(float) - (sines > high))
        return np.clip(sines, low, high)
