"""What the fitters need to know of the visited ports and of the whole array."""

import math
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array, in_order
from flexlib.fitting.directions import direction_grid, region_of, scattering_directions
from flexlib.fitting.effects import CURVATURE, DOPPLER
from flexlib.fitting.paths import FEW_PORTS, most_paths
from flexlib.fitting.responses import Response
from flexlib.fitting.spectrum import MAX_ENTRIES
from flexlib.support.checks import check_count

MAX_PATHS = 12
_MAX_SAMPLED = 64


def sampled_ports(array: Array) -> np.ndarray:
    """Enough ports to judge an error over the whole array.

    An even stride could miss a grid's rows.
    """
    if len(array) <= _MAX_SAMPLED:
        return np.arange(len(array))
    jitter = np.arange(_MAX_SAMPLED) * 0.618034 % 1
    return ((np.arange(_MAX_SAMPLED) + jitter) * len(array) / _MAX_SAMPLED).astype(int)


class VisitedPorts:
    """`coordinates` are those of all ports, measured from the centre of the visited ones."""

    def __init__(self, array: Array, ports: np.ndarray, search_deg: Any, max_paths: int) -> None:
        if len(ports) < 2:
            raise ValueError("one port cannot tell directions: visit at least 2.")
        self.array, self.ports, self.search_deg = array, ports, search_deg
        self.subarray = visited = array.select(ports)
        self.centre = visited.coordinates.mean(axis=0)
        self.coordinates = array.coordinates - self.centre
        self.grid = direction_grid(region_of(visited, search_deg), visited)
        self.max_paths = min(
            check_count("max_paths", max_paths), most_paths(len(ports), array.dimensions)
        )
        self.is_wide = len(ports) > FEW_PORTS
        self.covers_all = len(ports) == len(array)
        self.sampled = sampled_ports(array)
        self.targets = Response(self.coordinates[self.sampled])

    def directions(self, num_observations: int, search_deg: Any) -> np.ndarray:
        """For diffuse scattering; none, if the array is too large for it."""
        directions = scattering_directions(self.subarray, self.array, search_deg)
        return directions if num_observations * len(directions) <= MAX_ENTRIES else directions[:0]

    def threshold(self, freedom: float) -> float:
        """What a further path must explain, in units of a noise level of that `freedom`."""
        # A false path costs little among visited ports, and much where it is extrapolated.
        false_alarms = 1e-3 if self.covers_all else 1e-5
        # An uncertain noise level raises the bar, as in an F test.
        return freedom * math.expm1(math.log(3 * self.grid.num_beams / false_alarms) / freedom)

    def listed(self, paths: np.ndarray, gains: np.ndarray, origin: Response) -> dict[str, Any]:
        """Padded paths (B, U, P, D) as fields of a ChannelEstimate. `origin` is position 0."""
        flat = paths.reshape(len(paths), -1, paths.shape[3])
        angles, elevations, order = in_order(flat[..., : len(self.centre)])
        length = (~np.isnan(angles)).sum(axis=1).max()
        order = order[:, :length]
        flat = np.take_along_axis(flat, order[..., None], axis=1)
        gains = np.take_along_axis(gains.reshape(len(paths), -1), order, axis=1)
        fields: dict[str, Any] = {
            "angles_deg": angles[:, :length],
            "elevations_deg": None if elevations is None else elevations[:, :length],
            "gains": gains * origin(np.nan_to_num(flat))[:, 0],
            "users": np.where(np.isnan(flat[..., 0]), -1, order // paths.shape[2]),
        }
        if origin.size > len(self.centre):
            with np.errstate(divide="ignore"):
                fields["distances"] = 1 / np.maximum(flat[..., CURVATURE], 0)
            fields["dopplers"] = flat[..., DOPPLER]
        return fields
