"""The directions that ports in space search: the sphere, or only the circle of its horizon."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.aliases import lattice_aliases
from flexlib.arrays.domains.grid import DirectionGrid
from flexlib.arrays.domains.mesh import AngularMesh, check_mesh_size, distinct_minima
from flexlib.arrays.domains.patch import ON_ONE_LINE, fibonacci_lattice, scattering_density
from flexlib.arrays.geometry import Array, angles_of, directions_of, wrapped
from flexlib.arrays.spatial import SpatialArray
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_number

HORIZON = ((-180.0, 180.0), (0.0, 0.0))
# Along each axis of the sphere, and along the circle.
_POINTS_PER_BEAM, _ON_THE_CIRCLE = 4, 12
_NUM_NEIGHBOURS = 6
# In radians. Near their own plane, ports see a change of direction only by its square.
_SAME_SOURCE, _INSIDE = 2e-3, 1e-7
Range = tuple[float, float]


def sky_ranges(search_deg: Any) -> tuple[Range, Range]:
    """Of azimuth and elevation. One range alone is the azimuth's, and "horizon" is `HORIZON`."""
    if search_deg is None or (isinstance(search_deg, str) and search_deg == "horizon"):
        return HORIZON[0], (-90.0, 90.0) if search_deg is None else HORIZON[1]
    try:
        azimuths, elevations = search_deg if np.ndim(search_deg[0]) else (search_deg, (-90, 90))
        left, right = (check_number("search_deg", edge, -360, 360) for edge in azimuths)
        low, high = (check_number("search_deg", edge, -90, 90) for edge in elevations)
    except (TypeError, ValueError, IndexError, KeyError):
        left = right = low = high = 0
    if not (0 < right - left <= 360 and (low < high or low == high == 0)):
        raise ValueError(
            "in space, search_deg must be 'horizon', a range of azimuths such as (90, 270), or "
            f"that and a range of elevations, which is (0, 0) for the horizon; not "
            f"{search_deg!r}."
        )
    return (left, right), (low, high)


@dataclass(frozen=True, eq=False)
class Sphere:
    """Ranges of azimuth and elevation.

    Ports in one plane see a direction as its mirror image. Their `normal` points to the side that
    is reported, unless only the other lies in the ranges.
    """

    azimuths: Range
    elevations: Range
    normal: np.ndarray | None
    aliasing: str
    # A slanting valley shows several minima on a mesh, and so does a pole.
    crowding: ClassVar[int] = 8
    steps_deg: ClassVar[tuple[float, float, float]] = (0.5, 2.0, 8)

    @staticmethod
    def of(array: Array, search_deg: Any) -> "Sphere":
        azimuths, elevations = sky_ranges(search_deg)
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        assert isinstance(array, SpatialArray)
        axes, normal, aliasing = array.principal_axes, array.normal, ""
        shifts = np.linalg.norm(lattice_aliases(array.coordinates @ axes.T), axis=1)
        if (shifts < 2 - 1e-6).any():
            aliasing = (
                f"the ports lie on a lattice, so some directions whose cosines are {shifts[0]:.3g} "
                "apart are aliases that no method can tell apart. Narrow search_deg to where the "
                "sources are, or choose other ports."
            )
        return (Circle if elevations == (0, 0) else Sphere)(azimuths, elevations, normal, aliasing)

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """Even on the sphere, or on the horizon. A volume's diagonal is longer than its side."""
        azimuths, elevations = sky_ranges(search_deg)
        if elevations == (0, 0):
            return _even_azimuths(azimuths, 5 * max(visited_aperture, aperture / 2) + 8)
        density = scattering_density(visited_aperture, aperture)
        return directions_of(*fibonacci_lattice(azimuths, elevations, density), 3)

    def num_points(self, step_deg: float) -> int:
        return math.prod(len(axis) for axis in self._axes(step_deg))

    def mesh(self, step_deg: float) -> AngularMesh:
        check_mesh_size(self.num_points(step_deg))
        mesh = AngularMesh(self._axes(step_deg))
        if self.normal is not None and self._is_whole:
            mesh.inner &= mesh.points @ self.normal > -math.radians(step_deg)
        return mesh

    def grid(self, array: Array) -> DirectionGrid:
        from scipy.spatial import KDTree  # Slow to import, and few jobs need it.

        # Few ports have high sidelobes, which a coarse grid would rank above the main lobe.
        density = (_POINTS_PER_BEAM * (1 + (len(array) <= 12))) ** 2
        per_steradian = density * max(array.aperture, 1) ** 2
        check_grid_size(4 * np.pi * per_steradian, len(array))
        points, coarse = (
            self._central(directions_of(*fibonacci_lattice(self.azimuths, self.elevations, x), 3))
            for x in (per_steradian, per_steradian / 2)
        )
        nearest = KDTree(points).query(points, list(range(2, 2 + _NUM_NEIGHBOURS)))[1]
        return DirectionGrid(
            points=points,
            coarse_points=coarse,
            neighbours=np.where(nearest < len(points), nearest, np.arange(len(points))[:, None]).T,
            num_ports=len(array),
            num_beams=max(len(points) / density, 2.0),
            volume=len(points) / per_steradian,
            confine=self.confine,
            dimensions=2,
            tangent=_tangent if self.normal is None else None,
        )

    def confine(self, directions: np.ndarray) -> np.ndarray:
        """Bring in directions (..., 3) that lie just outside.

        For ports in one plane, the part within that plane is kept, as it is all that they see.
        """
        if self.normal is None:
            return self._clipped(_unit(directions))
        flat = directions - np.vecdot(directions, self.normal)[..., None] * self.normal
        flat /= np.maximum(np.linalg.norm(flat, axis=-1, keepdims=True), 1)
        height = np.sqrt((1 - np.vecdot(flat, flat)).clip(0))[..., None]
        return self._clipped(self.folded(flat + height * self.normal))

    def folded(self, directions: np.ndarray) -> np.ndarray:
        """Of each direction and its mirror image, the one that is reported."""
        if self.normal is None:
            return directions
        height = np.vecdot(directions, self.normal)[..., None]
        above, below = (
            directions + (side * np.abs(height) - height) * self.normal for side in (1, -1)
        )
        is_nearer = self._distance(below) + _INSIDE < self._distance(above)
        return np.where(is_nearer[..., None], below, above)

    def sources(self, trials: np.ndarray, directions: np.ndarray, tolerance: float) -> np.ndarray:
        """Which of the minima (n, 3) of `trials` lie inside, and are no repeats or mirrors."""
        directions = self.folded(directions)
        distance = max(10 * tolerance, 1e-5 if self.normal is None else _SAME_SOURCE)
        return (self._distance(directions) < distance) & distinct_minima(
            trials, directions, distance
        )

    @property
    def _is_whole(self) -> bool:
        return self.azimuths[1] - self.azimuths[0] == 360 and self.elevations == (-90, 90)

    def _axes(self, step_deg: float) -> list[np.ndarray]:
        """With a further point at each end. No row lies on a pole, where all azimuths are one."""
        return [_padded(edges, step_deg) for edges in (self.elevations, self.azimuths)]

    def _central(self, points: np.ndarray) -> np.ndarray:
        return points[np.abs(self.folded(points) - points).max(axis=1) < _INSIDE]

    def _clipped(self, directions: np.ndarray) -> np.ndarray:
        if self._is_whole:
            return directions
        azimuths, elevations = angles_of(directions)
        assert elevations is not None
        middle = sum(self.azimuths) / 2
        azimuths = wrapped(azimuths - middle) + middle
        return directions_of(azimuths.clip(*self.azimuths), elevations.clip(*self.elevations), 3)

    def _distance(self, directions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(directions - self._clipped(directions), axis=-1)


class Circle(Sphere):
    """The horizon alone."""

    crowding: ClassVar[int] = 2
    steps_deg: ClassVar[tuple[float, float, float]] = (0.1, 0.5, 16)

    def grid(self, array: Array) -> DirectionGrid:
        per_radian = _ON_THE_CIRCLE * max(float(np.linalg.norm(array.extents[:2])), 1)
        check_grid_size(2 * np.pi * per_radian, len(array))
        points = self._central(_even_azimuths(self.azimuths, per_radian))
        return DirectionGrid(
            points=points,
            coarse_points=points[::3].copy(),
            neighbours=np.add.outer([-1, 1], np.arange(len(points))) % len(points),
            num_ports=len(array),
            num_beams=max(len(points) / _ON_THE_CIRCLE, 2.0),
            volume=len(points) / per_radian,
            confine=self.confine,
            dimensions=1,
            tangent=lambda directions: _tangent(directions) - np.diag([0, 0, 1]),
        )

    def confine(self, directions: np.ndarray) -> np.ndarray:
        return self._clipped(self.folded(self._clipped(directions)))

    def _axes(self, step_deg: float) -> list[np.ndarray]:
        return [_padded(self.azimuths, step_deg)]


def _padded(edges: Range, step_deg: float) -> np.ndarray:
    count = math.ceil((edges[1] - edges[0]) / step_deg - 1e-9)
    return np.radians(edges[0] + (np.arange(-1, count + 1) + 0.5) * (edges[1] - edges[0]) / count)


def _even_azimuths(edges: Range, per_radian: float) -> np.ndarray:
    azimuths = np.degrees(_padded(edges, math.degrees(1 / per_radian))[1:-1])
    return directions_of(azimuths, 0 * azimuths, 3)


def _unit(directions: np.ndarray) -> np.ndarray:
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def _tangent(directions: np.ndarray) -> np.ndarray:
    return np.eye(3) - directions[..., None] * directions[..., None, :]
