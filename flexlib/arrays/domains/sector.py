"""The range of angles that a line searches, and what it can tell apart there."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.grid import DirectionGrid
from flexlib.arrays.domains.mesh import Mesh
from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_angle_range

FULL_RANGE = (-90.0, 90.0)
_POINTS_PER_BEAM = 12
_RAYS_PER_WAVELENGTH = 16


def _or_all(search_deg: Any) -> Any:
    return FULL_RANGE if search_deg is None else search_deg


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
    aliasing: str
    # How many minima on a mesh one source can make.
    crowding: ClassVar[int] = 1
    # The paper's steps of a dense search and of one before Newton's, and the points to a ripple.
    steps_deg: ClassVar[tuple[float, float, float]] = (0.1, 0.5, 16)

    @classmethod
    def of(cls, array: Array, search_deg: Any) -> "Sector":
        """`search_deg`, narrowed if the array aliases within it."""
        low, high = check_angle_range("search_deg", _or_all(search_deg))
        low_sine, high_sine = np.sin(np.radians([low, high]))
        width, aliasing = high_sine - low_sine, ""
        # Measured positions keep their lattice only roughly, and alias all the same.
        pitch = lattice_pitch(array.positions, finest=1 / width, tolerance=0.01)
        excess = -1.0 if pitch is None else pitch * width - 1
        if pitch is not None and excess > 1e-9:
            middle = (low_sine + high_sine) / 2
            low, high = np.degrees(np.arcsin(middle + np.array([-0.5, 0.5]) / pitch)).tolist()
            aliasing = (
                f"the ports lie on a lattice of {pitch:.4g} wavelengths, so angles whose sines "
                f"differ by {1 / pitch:.4g} are aliases that no method can tell apart. Angles are "
                f"reported in the unambiguous range {low:.1f}° to {high:.1f}°. If the sources lie "
                "elsewhere, give a search range around them that is no wider."
            )
        exact = lattice_pitch(array.positions, finest=1 / width) is not None
        # Where the two endfires look alike, a minimum beyond one is a source at the other.
        ends_alike = abs(np.exp(4j * np.pi * array.positions).mean()) > 0.5
        slack = 0.0 if ends_alike else min(0.05 / array.aperture, 0.05)
        return cls(low, high, exact and excess > -1e-9, slack, aliasing)

    @cached_property
    def sines(self) -> tuple[float, float]:
        return math.sin(math.radians(self.low_deg)), math.sin(math.radians(self.high_deg))

    def num_points(self, step_deg: float) -> int:
        return math.ceil((self.high_deg - self.low_deg) / step_deg - 1e-9) + 1

    def mesh(self, step_deg: float) -> Mesh:
        """Sines of ``low:step:high``, between two outer points that are only neighbours.

        With them an edge counts as a minimum only if it is one, and not when the cost merely
        falls towards a source outside.
        """
        angles = self.low_deg + step_deg * np.arange(self.num_points(step_deg))
        sines = np.sin(np.radians(np.minimum(angles, self.high_deg)))
        if self.wraps:
            return Mesh([np.concatenate([[sines[-2] - (sines[-1] - sines[0])], sines])])
        slacks = [2 * self.endfire_slack * (abs(edge) == 1) for edge in (sines[0], sines[-1])]
        before = sines[0] - max(sines[1] - sines[0], slacks[0])
        after = sines[-1] + max(sines[-1] - sines[-2], slacks[1])
        return Mesh([np.concatenate([[before], sines, [after]])])

    def grid(self, array: Array) -> DirectionGrid:
        low, high = self.sines
        num_beams = max(array.aperture * (high - low), 2.0)
        count = math.ceil(_POINTS_PER_BEAM * num_beams)
        check_grid_size(count, len(array))
        points = np.linspace(low, high, count, endpoint=not self.wraps)[:, None]
        around = np.add.outer([-1, 1], np.arange(count))
        neighbours = around % count if self.wraps else around.clip(0, count - 1)
        return DirectionGrid(
            points,
            points[::3].copy(),
            neighbours,
            len(array),
            num_beams,
            high - low,
            self.confine,
            1,
        )

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """Even in the angle."""
        low, high = np.radians(check_angle_range("search_deg", _or_all(search_deg)))
        on_half_circle = max(_RAYS_PER_WAVELENGTH * visited_aperture, 4 * aperture + 32)
        count = math.ceil(on_half_circle * (high - low) / math.pi)
        return np.sin(low + (np.arange(count) + 0.5) * (high - low) / count)[:, None]

    def confine(self, sines: np.ndarray) -> np.ndarray:
        """Bring in sines that lie just outside."""
        low, high = self.sines
        if self.wraps:
            sines = sines + (high - low) * np.subtract(sines < low, sines > high, dtype=float)
        return np.minimum(np.maximum(sines, low), high)

    def folded(self, sines: np.ndarray) -> np.ndarray:
        """The range was narrowed so that it holds no aliases."""
        return sines

    def sources(self, trials: np.ndarray, sines: np.ndarray, tolerance: float) -> np.ndarray:
        """Which of the minima (n, 1), ascending in each of their `trials`, are no repeats."""
        is_new = np.ones(len(trials), dtype=bool)
        is_new[1:] = (trials[1:] != trials[:-1]) | (sines[1:, 0] - sines[:-1, 0] > tolerance)
        return is_new
