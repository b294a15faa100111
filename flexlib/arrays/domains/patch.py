"""The part of the sky that a plane searches, and what it can tell apart there."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from flexlib.arrays.domains.aliases import lattice_aliases
from flexlib.arrays.domains.grid import DirectionGrid
from flexlib.arrays.domains.mesh import Mesh, check_mesh_size, distinct_minima
from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import check_grid_size
from flexlib.support.checks import check_angle_range

ON_ONE_LINE = (
    "the active ports lie on one line, so elevation cannot be seen, or told from azimuth. Choose "
    "ports that span the plane, or describe them as a LinearArray."
)
# Along each axis.
_POINTS_PER_BEAM = 4
_GOLDEN = (math.sqrt(5) - 1) / 2


def angle_ranges(search_deg: Any) -> tuple[tuple[float, float], tuple[float, float]]:
    """Of azimuth and elevation. One range alone is the azimuth's."""
    is_nested = (
        isinstance(search_deg, tuple | list | np.ndarray)
        and len(search_deg) == 2
        and np.ndim(search_deg[0])
    )
    azimuths, elevations = search_deg if is_nested else (search_deg, (-90, 90))
    azimuths = (-90, 90) if azimuths is None else azimuths
    return check_angle_range("search_deg", azimuths), check_angle_range("search_deg", elevations)


def scattering_density(visited_aperture: float, aperture: float) -> float:
    """Directions to a steradian."""
    return max(2.5 * visited_aperture + 2, 1.5 * aperture + 3) ** 2


def fibonacci_lattice(
    azimuths: tuple[float, float], elevations: tuple[float, float], per_steradian: float
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and elevations in those ranges that are even on the sphere."""
    (left, right), (low, high) = azimuths, np.sin(np.radians(elevations))
    count = math.ceil(per_steradian * math.radians(right - left) * (high - low))
    steps = np.arange(count) + 0.5
    heights = low + (high - low) * steps / count
    return left + (right - left) * (steps * _GOLDEN % 1), np.degrees(np.arcsin(heights))


@dataclass(frozen=True, eq=False)
class Patch:
    """Ranges of azimuth and elevation. Directions that differ by one of the `aliases` look alike.

    A minimum up to `slack` beyond the plane's horizon still counts: noise pushes one there.
    """

    azimuths: tuple[float, float]
    elevations: tuple[float, float]
    slack: float
    # The corners (2, 2) of the box around its directions.
    box: np.ndarray
    aliases: np.ndarray
    aliasing: str
    # The usual steps of a dense search and of one before Newton's, and the points to a ripple.
    steps_deg: ClassVar[tuple[float, float, float]] = (0.25, 1.0, 8)

    @classmethod
    def of(cls, array: Array, search_deg: Any) -> "Patch":
        azimuths, elevations = angle_ranges(search_deg)
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        widest = np.clip(0, *elevations)
        outline = directions_of(np.array(azimuths)[:, None], np.array([*elevations, widest]))
        box = np.stack([outline.min(axis=(0, 1)), outline.max(axis=(0, 1))])
        slack, aliases = min(0.05 / array.aperture, 0.05), lattice_aliases(array.coordinates)
        inside = (np.linalg.norm(aliases, axis=1) < 2 - 1e-6) & (
            np.abs(aliases) < box[1] - box[0] - 1e-6
        ).all(axis=1)
        aliasing = ""
        if inside.any():
            across, up = np.abs(min(aliases[inside], key=lambda shift: shift @ shift))
            aliasing = (
                f"the ports lie on a lattice, so directions whose cosines differ by ({across:.3g}, "
                f"{up:.3g}) are aliases that no method can tell apart. Each source is reported at "
                "the alias nearest the middle of the search range. Narrow that, or choose other "
                "ports."
            )
        return cls(azimuths, elevations, slack, box, aliases, aliasing)

    @property
    def crowding(self) -> int:
        """How many minima on a mesh one source can make: a slanting valley shows several."""
        return 4 * (1 + len(self.aliases) * bool(self.aliasing))

    def num_points(self, step_deg: float) -> int:
        return math.prod(
            np.ceil((self.box[1] - self.box[0]) / math.radians(step_deg) + 1).astype(int).tolist()
        )

    def mesh(self, step_deg: float) -> Mesh:
        """Even in the cosines, so the step is that at broadside."""
        check_mesh_size(self.num_points(step_deg))
        step = math.radians(step_deg)
        low, high = (self.box + np.array([[-1], [1]]) * (self.slack + 2 * step)) / step
        mesh = Mesh(
            [
                step * np.arange(math.floor(a), math.ceil(b) + 1)
                for a, b in zip(low, high, strict=True)
            ]
        )
        mesh.inner &= self.distance(mesh.points) < self.slack + step
        return mesh

    def grid(self, array: Array) -> DirectionGrid:
        beams = np.maximum(array.extents * (self.box[1] - self.box[0]), 2)
        # Few ports have high sidelobes, which a coarse grid would rank above the main lobe.
        density = _POINTS_PER_BEAM * (1 + (len(array) <= 12))
        counts = np.ceil(density * beams).astype(int) + 1
        check_grid_size(0.8 * math.prod(counts.tolist()), len(array))
        axes = [
            np.linspace(low, high, count)
            for low, high, count in zip(*self.box, counts, strict=True)
        ]
        steps = [axis[1] - axis[0] for axis in axes]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        inside = self.distance(points) < 0.7 * max(steps)
        points = self.confine(points)
        if self.aliasing:
            inside &= self.central(points)
        count, index = inside.sum(), np.where(inside, inside.cumsum() - 1, -1).reshape(counts)
        index = np.pad(index, 1, constant_values=-1)
        around = [index[:-2, 1:-1], index[2:, 1:-1], index[1:-1, :-2], index[1:-1, 2:]]
        found = np.reshape(around, (4, -1))[:, inside]
        return DirectionGrid(
            points=points[inside],
            coarse_points=points[inside & (np.indices(counts).sum(axis=0).ravel() % 2 == 0)],
            neighbours=np.where(found < 0, np.arange(count), found),
            num_ports=len(array),
            num_beams=max(count / density**2, 2.0),
            volume=count * math.prod(steps),
            confine=self.confine,
            dimensions=2,
        )

    @staticmethod
    def scattering(visited_aperture: float, aperture: float, search_deg: Any) -> np.ndarray:
        """A Fibonacci lattice on the sphere."""
        return directions_of(
            *fibonacci_lattice(
                *angle_ranges(search_deg), scattering_density(visited_aperture, aperture)
            )
        )

    def confine(self, directions: np.ndarray) -> np.ndarray:
        """Bring in directions (..., 2) that lie just outside."""
        visible = _visible(directions)
        up = np.clip(visible[..., 1], *self.box[:, 1])
        low, high = (np.sqrt(1 - up**2) * math.sin(math.radians(edge)) for edge in self.azimuths)
        return np.stack([np.clip(visible[..., 0], low, high), up], axis=-1)

    def distance(self, directions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(directions - self.confine(directions), axis=-1)

    def folded(self, directions: np.ndarray) -> np.ndarray:
        """Each of `directions` (..., 2) at its alias inside that is nearest the middle."""
        given = directions.reshape(-1, 2)
        best, middle = given.copy(), self.box.mean(axis=0)
        for shift in self.aliases:
            rival = given + shift
            # The margin gives a direction midway between two aliases to one of them.
            gain = ((best - middle) ** 2 - (rival - middle) ** 2).sum(axis=1) + 1e-6 * (
                rival - best
            ) @ [1, math.e]
            if (rows := np.flatnonzero(gain > 0)).size:
                rows = rows[self._holds(rival[rows])]
                best[rows] = rival[rows]
        return best.reshape(directions.shape)

    def central(self, directions: np.ndarray) -> np.ndarray:
        return np.logical_and.reduce(self.folded(directions) == directions, axis=-1)

    def sources(self, trials: np.ndarray, directions: np.ndarray, tolerance: float) -> np.ndarray:
        """Which of the minima (n, 2) of `trials` lie inside, and are no repeats or aliases."""
        is_new = self._holds(directions) & self.central(directions)
        return is_new & distinct_minima(trials, directions, max(10 * tolerance, 1e-5))

    def _holds(self, directions: np.ndarray) -> np.ndarray:
        is_near = np.linalg.norm(directions, axis=1) <= 1 + self.slack
        return is_near & (self.distance(_visible(directions)) < 1e-7)


def _visible(directions: np.ndarray) -> np.ndarray:
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1)
