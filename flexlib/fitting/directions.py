"""Where a line or a plane looks: its region, a grid for paths, and one for diffuse scattering."""

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from flexlib.arrays.geometry import AliasingWarning, Array, directions_of
from flexlib.fitting.patch import Patch, angle_ranges
from flexlib.fitting.sector import Sector
from flexlib.fitting.tables import check_grid_size
from flexlib.support.checks import check_angle_range

Region = Sector | Patch

# Along each axis, of a line and of a plane.
_POINTS_PER_BEAM, _POINTS_PER_PLANAR_BEAM = 12, 4
_DIRECTIONS_PER_WAVELENGTH = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


def region_of(array: Array, search_deg: Any) -> Region:
    """It warns if the array aliases there."""
    is_plain = type(search_deg) is tuple and all(type(edge) is float for edge in search_deg)
    region = (_region if is_plain else _region.__wrapped__)(array, search_deg)
    if region.aliasing:
        warnings.warn(region.aliasing, AliasingWarning, stacklevel=3)
    return region


@lru_cache(maxsize=32)
def _region(array: Array, search_deg: Any) -> Region:
    return (Sector if array.dimensions == 1 else Patch).of(array, search_deg)


class DirectionGrid:
    """`points` (G, d) are even in the cosines, and `num_beams` of them can be told apart."""

    region: Region
    num_ports: int
    num_beams: float
    points: np.ndarray
    coarse_points: np.ndarray

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (..., G) are no lower than their neighbours."""
        raise NotImplementedError

    def confine(self, parameters: np.ndarray) -> np.ndarray:
        """Bring in directions that lie just outside, in place."""
        size = self.points.shape[1]
        parameters[..., :size] = self.region.confine(parameters[..., :size])
        return parameters


class _LineGrid(DirectionGrid):
    def __init__(self, sector: Sector, array: Array) -> None:
        self.region, self.num_ports, self._wraps = sector, len(array), sector.wraps
        low, high = sector.sines
        self.num_beams = max(array.aperture * (high - low), 2.0)
        num_points = math.ceil(_POINTS_PER_BEAM * self.num_beams)
        check_grid_size(num_points, len(array))
        self.points = np.linspace(low, high, num_points, endpoint=not sector.wraps)[:, None]
        self.coarse_points = self.points[::3].copy()

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        before, after = (values[..., -1:], values[..., :1])[:: 1 if self._wraps else -1]
        padded = np.concatenate([before, values, after], axis=-1)
        return (values >= padded[..., :-2]) & (values >= padded[..., 2:])


class _PlaneGrid(DirectionGrid):
    def __init__(self, patch: Patch, array: Array) -> None:
        self.region, self.num_ports = patch, len(array)
        beams = np.maximum(array.extents * (patch.box[1] - patch.box[0]), 2)
        # Few ports have high sidelobes, which a coarse grid would rank above the main lobe.
        density = _POINTS_PER_PLANAR_BEAM * (1 + (len(array) <= 12))
        counts = np.ceil(density * beams).astype(int) + 1
        check_grid_size(0.8 * math.prod(counts.tolist()), len(array))
        axes = [
            np.linspace(ends[0], ends[1], count)
            for ends, count in zip(patch.box.T, counts, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        inside = patch.distance(points) < 0.7 * max(axis[1] - axis[0] for axis in axes)
        points = patch.confine(points)
        if patch.aliasing:
            inside &= patch.central(points)
        self.points, self.num_beams = points[inside], max(inside.sum() / density**2, 2.0)
        index = np.pad(
            np.where(inside, inside.cumsum() - 1, -1).reshape(counts), 1, constant_values=-1
        )
        around = [index[:-2, 1:-1], index[2:, 1:-1], index[1:-1, :-2], index[1:-1, 2:]]
        found = np.reshape(around, (4, -1))[:, inside]
        self._neighbours = np.where(found < 0, np.arange(len(self.points)), found)
        self.coarse_points = self.points[np.indices(counts).sum(axis=0).ravel()[inside] % 2 == 0]

    def is_peak(self, values: np.ndarray) -> np.ndarray:
        return values >= values[..., self._neighbours].max(axis=-2)


@lru_cache(maxsize=8)
def direction_grid(region: Region, array: Array) -> DirectionGrid:
    return _LineGrid(region, array) if isinstance(region, Sector) else _PlaneGrid(region, array)


def scattering_directions(visited: Array, array: Array, search_deg: Any) -> np.ndarray:
    """Directions (G, d) whose equal powers make isotropic scattering within `search_deg`.

    They are fine enough for a sharp path on the `visited` ports, and for the covariance across
    the whole `array`: even in the angle for a line, and a Fibonacci lattice in space for a plane.
    """
    if array.dimensions == 1:
        low, high = np.radians(check_angle_range("search_deg", search_deg))
        on_half_circle = max(_DIRECTIONS_PER_WAVELENGTH * visited.aperture, 4 * array.aperture + 32)
        count = math.ceil(on_half_circle * (high - low) / math.pi)
        return np.sin(low + (np.arange(count) + 0.5) * (high - low) / count)[:, None]
    (left, right), elevations = angle_ranges(search_deg)
    low, high = np.sin(np.radians(elevations))
    per_steradian = max(2.5 * visited.aperture + 2, 1.5 * array.aperture + 3) ** 2
    steps = np.arange(math.ceil(per_steradian * math.radians(right - left) * (high - low))) + 0.5
    heights = low + (high - low) * steps / len(steps)
    return directions_of(
        left + (right - left) * (steps * _GOLDEN % 1), np.degrees(np.arcsin(heights))
    )
