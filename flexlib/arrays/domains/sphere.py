"""The directions that ports in space search: the sphere, or only the circle of its horizon."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.mesh import (
    MIN_BEAMS,
    AngularMesh,
    DirectionGrid,
    MeshSteps,
    check_mesh_size,
)
from flexlib.arrays.domains.patch import ON_ONE_LINE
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
from flexlib.arrays.geometry import Array, angles_of, directions_of, wrapped
from flexlib.arrays.spatial import SpatialArray
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_number
from flexlib.support.coded_warnings import coded

_ALL_AZIMUTHS = (-180.0, 180.0)
_ALL_ELEVATIONS = (-90.0, 90.0)
_HORIZON_ELEVATIONS = (0.0, 0.0)
# A point of an even lattice on the sphere has about so many around it.
_NUM_NEIGHBOURS = 6
# The circle's grid has so many points to a beam, and its coarse grid keeps one in so many.
_CIRCLE_POINTS_PER_BEAM = 12
_CIRCLE_COARSE_STRIDE = 3
# In radians. Near their own plane, ports see a change of direction only by its square, so the
# minima of one source can lie this far apart.
_SAME_SOURCE_NEAR_PLANE = 2e-3
# Unit vectors that are closer differ only by rounding.
_SAME_DIRECTION = 1e-7


def sky_ranges(search_deg: Any) -> tuple[AngleRange, AngleRange]:
    """Return the checked ranges of azimuth and elevation in space.

    None is the whole sphere, and "horizon" all azimuths at an elevation of 0. One range alone is
    the azimuth's.
    """
    if search_deg is None:
        return _ALL_AZIMUTHS, _ALL_ELEVATIONS
    if isinstance(search_deg, str) and search_deg == "horizon":
        return _ALL_AZIMUTHS, _HORIZON_ELEVATIONS
    try:
        has_elevations = np.ndim(search_deg[0]) > 0
        azimuths, elevations = search_deg if has_elevations else (search_deg, _ALL_ELEVATIONS)
        left, right = (check_number("search_deg", edge, -360, 360) for edge in azimuths)
        low, high = (check_number("search_deg", edge, -90, 90) for edge in elevations)
        is_valid = 0 < right - left <= 360 and (low < high or (low, high) == _HORIZON_ELEVATIONS)
    except (TypeError, ValueError, IndexError, KeyError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "in space, search_deg must be 'horizon', a range of azimuths such as (90, 270), or "
            f"that and a range of elevations, which is (0, 0) for the horizon; not "
            f"{search_deg!r}."
        )
    return (left, right), (low, high)


@dataclass(frozen=True, eq=False)
class Sphere:
    """The domain of ports in space: unit vectors within ranges of `azimuths` and `elevations`.

    Ports in one plane see a direction as its mirror image. Their `normal` points to the side that
    is reported, unless only the other lies in the ranges. For other ports it is None.
    """

    azimuths: AngleRange
    elevations: AngleRange
    normal: np.ndarray | None
    aliasing: str
    # A slanting valley shows several minima on a mesh, and so does a pole.
    minima_per_source: ClassVar[int] = 8
    steps_deg: ClassVar[MeshSteps] = MeshSteps(dense=0.5, before_newton=2.0, points_per_ripple=8)

    @staticmethod
    def of(array: Array, search_deg: Any) -> "Sphere":
        """Return the domain of `search_deg` for an `array`. For the horizon it is a `Circle`."""
        azimuths, elevations = sky_ranges(search_deg)
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        assert isinstance(array, SpatialArray)
        domain_type = Circle if elevations == _HORIZON_ELEVATIONS else Sphere
        return domain_type(azimuths, elevations, array.normal, _aliasing_warning(array))

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """Return even directions (G, 3) on the sphere or horizon, for `scattering_directions`."""
        azimuths, elevations = sky_ranges(search_deg)
        if elevations == _HORIZON_ELEVATIONS:
            # It is generous, since a volume's diagonal is longer than its aperture.
            per_radian = 5 * max(visited_aperture, aperture / 2) + 8
            return _even_on_horizon(azimuths, per_radian)
        density = scattering_density(visited_aperture, aperture)
        return _even_on_sphere(azimuths, elevations, density)

    def num_points(self, step_deg: float) -> int:
        """Return how many directions a mesh with that step has."""
        return math.prod(len(axis) for axis in self._mesh_axes(step_deg))

    def mesh(self, step_deg: float) -> AngularMesh:
        """Return a mesh that is even in azimuth and elevation."""
        check_mesh_size(self.num_points(step_deg))
        mesh = AngularMesh(self._mesh_axes(step_deg))
        if self.normal is not None and self._is_whole_sphere:
            # The far side of the ports' plane holds only mirror images.
            mesh.inner &= mesh.points @ self.normal > -math.radians(step_deg)
        return mesh

    def grid(self, array: Array) -> DirectionGrid:
        """Return directions that are even on the sphere, and fine enough for the `array`."""
        per_beam = points_per_beam(len(array)) ** 2
        per_steradian = per_beam * max(array.aperture, 1) ** 2
        check_grid_size(4 * np.pi * per_steradian, len(array))
        fine = _even_on_sphere(self.azimuths, self.elevations, per_steradian)
        coarse = _even_on_sphere(self.azimuths, self.elevations, per_steradian / 2)
        points = self._without_mirror_images(fine)
        return DirectionGrid(
            points=points,
            coarse_points=self._without_mirror_images(coarse),
            neighbours=_nearest_neighbours(points),
            num_ports=len(array),
            num_beams=max(len(points) / per_beam, MIN_BEAMS),
            volume=len(points) / per_steradian,
            confine=self.confine,
            dimensions=2,
            tangent=_sphere_tangent if self.normal is None else None,
        )

    def confine(self, directions: np.ndarray) -> np.ndarray:
        """Bring in `directions` (..., 3) that lie just outside.

        For ports in one plane, the part within that plane is kept, as it is all that they see.
        """
        if self.normal is None:
            unit_vectors = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
            return self._clipped(unit_vectors)
        in_plane = directions - np.vecdot(directions, self.normal)[..., None] * self.normal
        in_plane /= np.maximum(np.linalg.norm(in_plane, axis=-1, keepdims=True), 1)
        height = np.sqrt((1 - np.vecdot(in_plane, in_plane)).clip(0))[..., None]
        unit_vectors = in_plane + height * self.normal
        return self._clipped(self.folded(unit_vectors))

    def folded(self, directions: np.ndarray) -> np.ndarray:
        """Return, of each direction (..., 3) and its mirror image, the one that is reported."""
        if self.normal is None:
            return directions
        height = np.vecdot(directions, self.normal)[..., None]
        above = directions + (np.abs(height) - height) * self.normal
        below = directions + (-np.abs(height) - height) * self.normal
        distance_below = self._distance_outside(below)
        is_below_nearer = distance_below + _SAME_DIRECTION < self._distance_outside(above)
        return np.where(is_below_nearer[..., None], below, above)

    def sources(self, trials: np.ndarray, directions: np.ndarray, tolerance: float) -> np.ndarray:
        """Flag the minima (n, 3) of `trials` (n,) that lie inside and are no repeats or mirrors."""
        directions = self.folded(directions)
        if self.normal is None:
            distance = repeat_distance(tolerance)
        else:
            distance = repeat_distance(tolerance, at_least=_SAME_SOURCE_NEAR_PLANE)
        is_inside = self._distance_outside(directions) < distance
        return is_inside & distinct_minima(trials, directions, distance)

    @property
    def _is_whole_sphere(self) -> bool:
        return self.azimuths[1] - self.azimuths[0] == 360 and self.elevations == _ALL_ELEVATIONS

    def _mesh_axes(self, step_deg: float) -> list[np.ndarray]:
        """Return a mesh's elevations and azimuths, in radians."""
        return [_padded_axis(self.elevations, step_deg), _padded_axis(self.azimuths, step_deg)]

    def _without_mirror_images(self, points: np.ndarray) -> np.ndarray:
        """Keep the `points` (G, 3) that `folded` leaves where they are."""
        moved_by = np.abs(self.folded(points) - points).max(axis=1)
        return points[moved_by < _SAME_DIRECTION]

    def _clipped(self, directions: np.ndarray) -> np.ndarray:
        """Clip the azimuths and elevations of `directions` (..., 3) to the ranges."""
        if self._is_whole_sphere:
            return directions
        azimuths, elevations = angles_of(directions)
        assert elevations is not None
        # Wrapped about the middle of the range, an azimuth outside is clipped to the nearer edge.
        middle = sum(self.azimuths) / 2
        azimuths = wrapped(azimuths - middle) + middle
        return directions_of(azimuths.clip(*self.azimuths), elevations.clip(*self.elevations), 3)

    def _distance_outside(self, directions: np.ndarray) -> np.ndarray:
        """Return how far clipping moves each of the `directions` (..., 3)."""
        return np.linalg.norm(directions - self._clipped(directions), axis=-1)


class Circle(Sphere):
    """The domain of ports in space that search only the horizon."""

    minima_per_source: ClassVar[int] = 2
    steps_deg: ClassVar[MeshSteps] = MeshSteps(dense=0.1, before_newton=0.5, points_per_ripple=16)

    def grid(self, array: Array) -> DirectionGrid:
        """Return evenly spaced azimuths that are fine enough for the `array`."""
        level_diagonal = float(np.linalg.norm(array.extents[:2]))
        per_radian = _CIRCLE_POINTS_PER_BEAM * max(level_diagonal, 1)
        check_grid_size(2 * np.pi * per_radian, len(array))
        points = self._without_mirror_images(_even_on_horizon(self.azimuths, per_radian))
        return DirectionGrid(
            points=points,
            coarse_points=points[::_CIRCLE_COARSE_STRIDE].copy(),
            neighbours=np.add.outer([-1, 1], np.arange(len(points))) % len(points),
            num_ports=len(array),
            num_beams=max(len(points) / _CIRCLE_POINTS_PER_BEAM, MIN_BEAMS),
            volume=len(points) / per_radian,
            confine=self.confine,
            dimensions=1,
            tangent=_horizon_tangent,
        )

    def confine(self, directions: np.ndarray) -> np.ndarray:
        """Bring `directions` (..., 3) onto the horizon, on the side that is reported."""
        on_horizon = self._clipped(directions)
        return self._clipped(self.folded(on_horizon))

    def _mesh_axes(self, step_deg: float) -> list[np.ndarray]:
        """Return a mesh's only axis, which is its azimuths in radians."""
        return [_padded_axis(self.azimuths, step_deg)]


def _aliasing_warning(array: Array) -> str:
    """Return a warning if the `array` has aliases anywhere on the sphere, or else no text."""
    aliases = lattice_aliases(array.coordinates @ array.principal_axes.T)
    lengths = np.linalg.norm(aliases, axis=1)
    if not (lengths < LONGEST_VISIBLE_SHIFT).any():
        return ""
    return coded(
        "angle-aliasing",
        f"the ports lie on a lattice, so some directions whose cosines are {lengths[0]:.3g} "
        "apart are aliases that no method can tell apart. Narrow `search_deg` to where the "
        "sources are, or choose other ports.",
    )


def _padded_axis(edges: AngleRange, step_deg: float) -> np.ndarray:
    """Split a range into cells of at most `step_deg`, and return their centres in radians.

    There is one more cell beyond each end. No centre lies on a pole, where all azimuths are one.
    """
    low, high = edges
    num_cells = math.ceil((high - low) / step_deg - 1e-9)  # Rounding must not add a cell.
    centres = np.arange(-1, num_cells + 1) + 0.5
    return np.radians(low + centres * (high - low) / num_cells)


def _even_on_horizon(azimuths: AngleRange, per_radian: float) -> np.ndarray:
    """Return evenly spaced unit vectors (G, 3) on the horizon, within the range of `azimuths`."""
    step_deg = math.degrees(1 / per_radian)
    angles_deg = np.degrees(_padded_axis(azimuths, step_deg)[1:-1])
    return directions_of(angles_deg, 0 * angles_deg, 3)


def _even_on_sphere(
    azimuths: AngleRange, elevations: AngleRange, per_steradian: float
) -> np.ndarray:
    """Return unit vectors (G, 3) that cover those ranges evenly."""
    return directions_of(*fibonacci_lattice(azimuths, elevations, per_steradian), 3)


def _nearest_neighbours(points: np.ndarray) -> np.ndarray:
    """Return the indices (k, G) of the points nearest to each of the `points` (G, 3).

    If there are too few, a point stands in for the neighbours that it lacks.
    """
    from scipy.spatial import KDTree  # Slow to import, and few jobs need it.

    ranks = list(range(2, 2 + _NUM_NEIGHBOURS))  # The nearest of all is the point itself.
    _, nearest = KDTree(points).query(points, ranks)
    exists = nearest < len(points)
    return np.where(exists, nearest, np.arange(len(points))[:, None]).T


def _sphere_tangent(directions: np.ndarray) -> np.ndarray:
    """Return the projectors (..., 3, 3) on the sphere's tangent planes at `directions` (..., 3)."""
    return np.eye(3) - directions[..., None] * directions[..., None, :]


def _horizon_tangent(directions: np.ndarray) -> np.ndarray:
    """Return the projectors (..., 3, 3) on the horizon's tangents at `directions` (..., 3)."""
    return _sphere_tangent(directions) - np.diag([0, 0, 1])
