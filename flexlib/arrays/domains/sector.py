"""The range of angles that a line searches, and what it can tell apart there."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.mesh import MIN_BEAMS, DirectionGrid, Mesh, MeshSteps
from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_angle_range
from flexlib.support.coded_warnings import coded

FULL_RANGE = (-90.0, 90.0)
_POINTS_PER_BEAM = 12
# The coarse grid keeps one point in so many.
_COARSE_STRIDE = 3
_RAYS_PER_WAVELENGTH = 16
# In pitches. Measured positions keep their lattice only roughly, and alias all the same.
_ROUGH_LATTICE = 0.01
# Allows for rounding where a range is a whole number of periods, or of steps.
_ROUNDING = 1e-9
# How far beyond endfire a minimum still counts, as a share of a beam's width.
_SLACK_IN_BEAMS = 0.05


def endfire_slack(aperture: float) -> float:
    """Return how far beyond a direction cosine of ±1 a minimum still counts as a source."""
    return min(_SLACK_IN_BEAMS / aperture, _SLACK_IN_BEAMS)


def _checked_range(search_deg: Any) -> tuple[float, float]:
    """Return the lowest and the highest angle of `search_deg`, where None is all angles."""
    return check_angle_range("search_deg", FULL_RANGE if search_deg is None else search_deg)


@dataclass(frozen=True)
class Sector:
    """The domain of a line: angles from `low_deg` to `high_deg`. Its directions are their sines.

    If `wraps`, both ends have the same steering vector, as ±90° do at half-wavelength spacing.
    A minimum up to `endfire_slack` beyond a sine of ±1 still counts: noise pushes the minimum
    of a source near endfire there.
    """

    low_deg: float
    high_deg: float
    wraps: bool
    endfire_slack: float
    aliasing: str
    minima_per_source: ClassVar[int] = 1
    # The two steps are the paper's.
    steps_deg: ClassVar[MeshSteps] = MeshSteps(dense=0.1, before_newton=0.5, points_per_ripple=16)

    @classmethod
    def of(cls, array: Array, search_deg: Any) -> "Sector":
        """Return the sector of `search_deg`, narrowed if the `array` aliases within it.

        On a lattice, the steering vector is periodic in the sine, with a period of 1/pitch.
        """
        low, high = _checked_range(search_deg)
        low_sine, high_sine = np.sin(np.radians([low, high]))
        width = high_sine - low_sine
        aliasing = ""
        wraps = False
        pitch = lattice_pitch(array.positions, finest=1 / width, tolerance=_ROUGH_LATTICE)
        if pitch is not None:
            surplus_periods = pitch * width - 1
            if surplus_periods > _ROUNDING:
                middle = (low_sine + high_sine) / 2
                one_period = middle + np.array([-0.5, 0.5]) / pitch
                low, high = np.degrees(np.arcsin(one_period)).tolist()
                aliasing = _aliasing_warning(pitch, low, high)
            is_exact_lattice = lattice_pitch(array.positions, finest=1 / width) is not None
            wraps = is_exact_lattice and surplus_periods > -_ROUNDING

        # Where the two endfires look alike, a minimum beyond one is a source at the other.
        endfire_correlation = abs(np.exp(4j * np.pi * array.positions).mean())
        slack = 0.0 if endfire_correlation > 0.5 else endfire_slack(array.aperture)
        return cls(low, high, wraps, slack, aliasing)

    @cached_property
    def sines(self) -> tuple[float, float]:
        """Return the sines of the lowest and the highest angle."""
        return math.sin(math.radians(self.low_deg)), math.sin(math.radians(self.high_deg))

    def num_points(self, step_deg: float) -> int:
        """Return how many angles a mesh with that step searches."""
        return math.ceil((self.high_deg - self.low_deg) / step_deg - _ROUNDING) + 1

    def mesh(self, step_deg: float) -> Mesh:
        """Return the sines of ``low:step:high``, between two outer points that are only neighbours.

        With them an edge counts as a minimum only if it is one, and not when the cost merely
        falls towards a source outside.
        """
        angles = self.low_deg + step_deg * np.arange(self.num_points(step_deg))
        sines = np.sin(np.radians(np.minimum(angles, self.high_deg)))
        if self.wraps:
            # The last point repeats the first, so it is the outer point at its end.
            period = sines[-1] - sines[0]
            return Mesh([np.concatenate([[sines[-2] - period], sines])])
        before = sines[0] - self._outer_step(sines[0], sines[1] - sines[0])
        after = sines[-1] + self._outer_step(sines[-1], sines[-1] - sines[-2])
        return Mesh([np.concatenate([[before], sines, [after]])])

    def _outer_step(self, edge: float, inner_step: float) -> float:
        """Return how far a mesh's outer point lies beyond the sine at its `edge`."""
        if abs(edge) == 1:
            # A minimum within the slack is then nearer to the edge than to the outer point.
            return max(inner_step, 2 * self.endfire_slack)
        return inner_step

    def grid(self, array: Array) -> DirectionGrid:
        """Return evenly spaced sines that are fine enough for the `array`."""
        low, high = self.sines
        num_beams = max(array.aperture * (high - low), MIN_BEAMS)
        count = math.ceil(_POINTS_PER_BEAM * num_beams)
        check_grid_size(count, len(array))
        points = np.linspace(low, high, count, endpoint=not self.wraps)[:, None]
        adjacent = np.add.outer([-1, 1], np.arange(count))
        return DirectionGrid(
            points=points,
            coarse_points=points[::_COARSE_STRIDE].copy(),
            neighbours=adjacent % count if self.wraps else adjacent.clip(0, count - 1),
            num_ports=len(array),
            num_beams=num_beams,
            volume=high - low,
            confine=self.confine,
            dimensions=1,
        )

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """Return the sines (G, 1) of evenly spaced angles, for `scattering_directions`."""
        low, high = np.radians(_checked_range(search_deg))
        rays_for_a_path = _RAYS_PER_WAVELENGTH * visited_aperture
        rays_for_the_covariance = 4 * aperture + 32
        rays_on_half_circle = max(rays_for_a_path, rays_for_the_covariance)
        count = math.ceil(rays_on_half_circle * (high - low) / math.pi)
        angles = low + (np.arange(count) + 0.5) * (high - low) / count
        return np.sin(angles)[:, None]

    def confine(self, sines: np.ndarray) -> np.ndarray:
        """Bring in `sines` that lie just outside: at the other end if it wraps, or by clipping."""
        low, high = self.sines
        if self.wraps:
            # It is +1 below the sector, −1 above it, and 0 within.
            periods_to_add = np.subtract(sines < low, sines > high, dtype=float)
            sines = sines + (high - low) * periods_to_add
        return np.minimum(np.maximum(sines, low), high)

    def folded(self, sines: np.ndarray) -> np.ndarray:
        """Return the `sines` as they are, since a sector was narrowed until it holds no aliases."""
        return sines

    def sources(self, trials: np.ndarray, sines: np.ndarray, tolerance: float) -> np.ndarray:
        """Flag the minima that do not repeat the one before them, to within `tolerance`.

        `sines` is (n, 1), and ascends within each of the `trials` (n,).
        """
        starts_a_trial = trials[1:] != trials[:-1]
        is_apart = sines[1:, 0] - sines[:-1, 0] > tolerance
        is_source = np.ones(len(trials), dtype=bool)
        is_source[1:] = starts_a_trial | is_apart
        return is_source


def _aliasing_warning(pitch: float, low_deg: float, high_deg: float) -> str:
    """Return the warning that the search was narrowed to these angles."""
    return coded(
        "angle-aliasing",
        f"the ports lie on a lattice of {pitch:.4g} wavelengths, so angles whose sines "
        f"differ by {1 / pitch:.4g} are aliases that no method can tell apart. Angles are "
        f"reported in the unambiguous range {low_deg:.1f}° to {high_deg:.1f}°. If the sources lie "
        "elsewhere, give a search range around them that is no wider.",
    )
