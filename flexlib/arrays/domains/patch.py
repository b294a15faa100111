"""The part of the sky that a plane searches, and what it can tell apart there.

A direction is ``(u, v) = (cos el·sin az, sin el)``. Those that exist are called visible, and fill
the unit disc.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.mesh import (
    MIN_BEAMS,
    DirectionGrid,
    Mesh,
    MeshSteps,
    all_combinations,
    check_mesh_size,
)
from flexlib.arrays.domains.sector import endfire_slack
from flexlib.arrays.domains.sky import (
    LONGEST_VISIBLE_SHIFT,
    AngleRange,
    distinct_minima,
    fibonacci_lattice,
    lattice_aliases,
    points_per_beam,
    repeat_distance,
    scattering_density,
)
from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_angle_range
from flexlib.support.coded_warnings import coded

ON_ONE_LINE = (
    "the active ports lie on one line, so elevation cannot be seen, or told from azimuth. Choose "
    "ports that span the plane, or describe them as a LinearArray."
)
# A slanting valley of the cost shows up to so many minima on a mesh.
_MINIMA_PER_VALLEY = 4
# The disc of visible directions fills about this share of its box.
_DISC_SHARE = 0.8
# A grid keeps the points that lie up to so many steps outside: about half a cell's diagonal.
_EDGE_MARGIN = 0.7
# A direction this close to the patch is inside it.
_INSIDE = 1e-7
# An alias must be shorter than the box by this, or it only joins opposite edges.
_EDGE_TO_EDGE = 1e-6
# A direction midway between two aliases goes to the one that lies further along this vector. Its
# slope is irrational, so no shift of a lattice is perpendicular to it.
_TIE_BREAKER = (1, math.e)
_TIE_MARGIN = 1e-6


def angle_ranges(search_deg: Any) -> tuple[AngleRange, AngleRange]:
    """Return the checked ranges of azimuth and elevation. One range alone is the azimuth's."""
    is_pair = isinstance(search_deg, tuple | list | np.ndarray) and len(search_deg) == 2
    if is_pair and np.ndim(search_deg[0]) > 0:
        azimuths, elevations = search_deg
    else:
        azimuths = (-90, 90) if search_deg is None else search_deg
        elevations = (-90, 90)
    return check_angle_range("search_deg", azimuths), check_angle_range("search_deg", elevations)


@dataclass(frozen=True, eq=False)
class Patch:
    """The domain of a plane: ranges of `azimuths` and `elevations`.

    Attributes
    ----------
    slack : float
        A minimum up to so far beyond the unit disc still counts, since noise pushes one there.
    box : ndarray, shape (2, 2)
        The lowest and the highest corner of the box around the patch's directions.
    aliases : ndarray, shape (A, 2)
        Directions that differ by one of these shifts look alike.
    """

    azimuths: AngleRange
    elevations: AngleRange
    slack: float
    box: np.ndarray
    aliases: np.ndarray
    aliasing: str
    steps_deg: ClassVar[MeshSteps] = MeshSteps(dense=0.25, before_newton=1.0, points_per_ripple=8)

    @classmethod
    def of(cls, array: Array, search_deg: Any) -> "Patch":
        """Return the patch of `search_deg`, with the aliases of the `array`."""
        azimuths, elevations = angle_ranges(search_deg)
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        box = _bounding_box(azimuths, elevations)
        aliases = lattice_aliases(array.coordinates)
        aliasing = _aliasing_warning(aliases, box)
        return cls(azimuths, elevations, endfire_slack(array.aperture), box, aliases, aliasing)

    @property
    def minima_per_source(self) -> int:
        """Return how many minima on a mesh one source can make, with those at its aliases."""
        num_valleys = 1 + len(self.aliases) if self.aliasing else 1
        return _MINIMA_PER_VALLEY * num_valleys

    def num_points(self, step_deg: float) -> int:
        """Return how many directions a mesh with that step has within the `box`."""
        low, high = self.box
        counts = np.ceil((high - low) / math.radians(step_deg) + 1).astype(int)
        return math.prod(counts.tolist())

    def mesh(self, step_deg: float) -> Mesh:
        """Return a mesh that is even in the cosines, so `step_deg` is its step at broadside."""
        check_mesh_size(self.num_points(step_deg))
        step = math.radians(step_deg)
        margin = self.slack + 2 * step
        axes = []
        for low, high in self.box.T:
            first = math.floor((low - margin) / step)
            last = math.ceil((high + margin) / step)
            axes.append(step * np.arange(first, last + 1))
        mesh = Mesh(axes)
        mesh.inner &= self._distance_outside(mesh.points) < self.slack + step
        return mesh

    def grid(self, array: Array) -> DirectionGrid:
        """Return those points of a rectangular grid, fine enough for the `array`, that lie inside.

        Of directions that are aliases of each other, it has only the one that is reported.
        """
        low, high = self.box
        beams_per_axis = np.maximum(array.extents * (high - low), MIN_BEAMS)
        density = points_per_beam(len(array))
        shape = np.ceil(density * beams_per_axis).astype(int) + 1
        check_grid_size(_DISC_SHARE * math.prod(shape.tolist()), len(array))
        axes = [np.linspace(low[axis], high[axis], shape[axis]) for axis in (0, 1)]
        steps = [axis[1] - axis[0] for axis in axes]

        points = all_combinations(axes)
        is_kept = self._distance_outside(points) < _EDGE_MARGIN * max(steps)
        points = self.confine(points)
        if self.aliasing:
            is_kept &= self._is_reported_alias(points)
        count = is_kept.sum()
        is_on_checkerboard = np.indices(shape).sum(axis=0).ravel() % 2 == 0
        return DirectionGrid(
            points=points[is_kept],
            coarse_points=points[is_kept & is_on_checkerboard],
            neighbours=_four_neighbours(is_kept.reshape(shape)),
            num_ports=len(array),
            num_beams=max(count / density**2, MIN_BEAMS),
            volume=count * math.prod(steps),
            confine=self.confine,
            dimensions=2,
        )

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """Return directions (G, 2) that are even on the sphere, for `scattering_directions`."""
        azimuths, elevations = angle_ranges(search_deg)
        density = scattering_density(visited_aperture, aperture)
        return directions_of(*fibonacci_lattice(azimuths, elevations, density))

    def confine(self, directions: np.ndarray) -> np.ndarray:
        """Bring in `directions` (..., 2) that lie just outside, by clipping v and then u."""
        visible = _into_unit_disc(directions)
        v = np.clip(visible[..., 1], *self.box[:, 1])
        cos_elevation = np.sqrt(1 - v**2)
        left, right = self.azimuths
        lowest_u = cos_elevation * math.sin(math.radians(left))
        highest_u = cos_elevation * math.sin(math.radians(right))
        u = np.clip(visible[..., 0], lowest_u, highest_u)
        return np.stack([u, v], axis=-1)

    def folded(self, directions: np.ndarray) -> np.ndarray:
        """Move each of the `directions` (..., 2) to its alias inside that is nearest the middle."""
        originals = directions.reshape(-1, 2)
        middle = self.box.mean(axis=0)
        best = originals.copy()
        for shift in self.aliases:
            shifted = originals + shift
            nearer_by = ((best - middle) ** 2 - (shifted - middle) ** 2).sum(axis=1)
            tie_break = _TIE_MARGIN * (shifted - best) @ _TIE_BREAKER
            rows = np.flatnonzero(nearer_by + tie_break > 0)
            if rows.size:
                rows = rows[self._contains(shifted[rows])]
                best[rows] = shifted[rows]
        return best.reshape(directions.shape)

    def sources(self, trials: np.ndarray, directions: np.ndarray, tolerance: float) -> np.ndarray:
        """Flag the minima (n, 2) of `trials` (n,) that lie inside and are no repeats or aliases."""
        is_candidate = self._contains(directions) & self._is_reported_alias(directions)
        return is_candidate & distinct_minima(trials, directions, repeat_distance(tolerance))

    def _distance_outside(self, directions: np.ndarray) -> np.ndarray:
        """Return how far `confine` moves each of the `directions` (..., 2)."""
        return np.linalg.norm(directions - self.confine(directions), axis=-1)

    def _is_reported_alias(self, directions: np.ndarray) -> np.ndarray:
        """Flag the `directions` (..., 2) that `folded` leaves where they are."""
        return (self.folded(directions) == directions).all(axis=-1)

    def _contains(self, directions: np.ndarray) -> np.ndarray:
        """Flag the `directions` (n, 2) that lie inside, or within the `slack` beyond the disc."""
        is_nearly_visible = np.linalg.norm(directions, axis=1) <= 1 + self.slack
        is_in_range = self._distance_outside(_into_unit_disc(directions)) < _INSIDE
        return is_nearly_visible & is_in_range


def _bounding_box(azimuths: AngleRange, elevations: AngleRange) -> np.ndarray:
    """Return the lowest and the highest corner (2, 2) of the box around those directions."""
    widest_elevation = np.clip(0, *elevations)  # The one nearest to 0 has the largest cosine.
    outline = directions_of(np.array(azimuths)[:, None], np.array([*elevations, widest_elevation]))
    return np.stack([outline.min(axis=(0, 1)), outline.max(axis=(0, 1))])


def _aliasing_warning(aliases: np.ndarray, box: np.ndarray) -> str:
    """Return a warning if one of the `aliases` joins two directions in the `box`; else no text."""
    low, high = box
    is_visible = np.linalg.norm(aliases, axis=1) < LONGEST_VISIBLE_SHIFT
    fits_in_box = (np.abs(aliases) < high - low - _EDGE_TO_EDGE).all(axis=1)
    harmful = aliases[is_visible & fits_in_box]
    if not len(harmful):
        return ""
    u_shift, v_shift = np.abs(min(harmful, key=lambda shift: shift @ shift))
    return coded(
        "angle-aliasing",
        f"the ports lie on a lattice, so directions whose cosines differ by ({u_shift:.3g}, "
        f"{v_shift:.3g}) are aliases that no method can tell apart. Each source is reported at "
        "the alias nearest the middle of the search range. Narrow that, or choose other ports.",
    )


def _four_neighbours(is_kept: np.ndarray) -> np.ndarray:
    """Return the neighbours (4, G) of the G points that a 2-D mask keeps, as indices among those.

    A point stands in for each neighbour that it lacks.
    """
    missing = -1
    indices = np.arange(is_kept.sum())
    table = np.full(is_kept.shape, missing)
    table[is_kept] = indices
    table = np.pad(table, 1, constant_values=missing)
    shifted = [table[:-2, 1:-1], table[2:, 1:-1], table[1:-1, :-2], table[1:-1, 2:]]
    neighbours = np.reshape(shifted, (4, -1))[:, is_kept.ravel()]
    return np.where(neighbours == missing, indices, neighbours)


def _into_unit_disc(directions: np.ndarray) -> np.ndarray:
    """Scale the `directions` (..., 2) that are not visible onto the edge of the unit disc."""
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1)
