"""What the fitters need to know of the visited ports and of the whole array."""

import math

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.fitting.directions import DirectionGrid, scattering_directions
from flexlib.fitting.paths import most_paths
from flexlib.fitting.responses import Response
from flexlib.fitting.sector import Sector
from flexlib.fitting.spectrum import MAX_ENTRIES
from flexlib.support.checks import check_count

MAX_PATHS = 12
_MAX_SAMPLED = 64


class VisitedPorts:
    """`coordinates` are those of all ports, measured from the centre of the visited ones."""

    def __init__(
        self, array: LinearArray, ports: np.ndarray, search_deg: tuple[float, float], max_paths: int
    ) -> None:
        if len(ports) < 2:
            raise ValueError("one port cannot tell directions: visit at least 2.")
        self.array, self.ports, self.search_deg = array, ports, search_deg
        self.subarray = visited = array.select(ports)
        self.centre = visited.coordinates.mean(axis=0)
        self.coordinates = array.coordinates - self.centre
        self.grid = DirectionGrid(Sector.of(visited, search_deg), visited.aperture, len(ports))
        self.max_paths = min(check_count("max_paths", max_paths), most_paths(len(ports)))
        self.covers_all = len(ports) == len(array)
        # Enough ports to judge an error over the whole array.
        self.sampled = np.arange(0, len(array), math.ceil(len(array) / _MAX_SAMPLED))
        self.targets = Response(self.coordinates[self.sampled])

    def directions(self, num_observations: int, search_deg: tuple[float, float]) -> np.ndarray:
        """For diffuse scattering; none, if the array is too large for it."""
        directions = scattering_directions(self.subarray, self.array, search_deg)
        return directions if num_observations * len(directions) <= MAX_ENTRIES else directions[:0]

    def threshold(self, freedom: float) -> float:
        """What a further path must explain, in units of a noise level of that `freedom`."""
        # A false path costs little among visited ports, and much where it is extrapolated.
        false_alarms = 1e-3 if self.covers_all else 1e-5
        # An uncertain noise level raises the bar, as in an F test.
        return freedom * math.expm1(math.log(3 * self.grid.num_beams / false_alarms) / freedom)

    def listed(
        self, paths: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Padded paths (B, U, P, D) as the angles, gains and users of a ChannelEstimate."""
        sines = paths[..., 0].reshape(len(paths), -1)
        gains = gains.reshape(sines.shape) * np.exp(
            -2j * np.pi * self.centre[0] * np.nan_to_num(sines)
        )
        order = np.argsort(sines, axis=1)[:, : (~np.isnan(sines)).sum(axis=1).max()]
        sines, gains = (np.take_along_axis(x, order, 1) for x in (sines, gains))
        users = np.where(np.isnan(sines), -1, order // paths.shape[2])
        return np.degrees(np.arcsin(sines)), gains, users
