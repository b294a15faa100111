"""What the fitters need to know of the visited ports and of the whole array."""

from functools import cached_property
from typing import Any

import numpy as np

from flexlib.arrays.domains import DirectionGrid, direction_grid, domain_of, scattering_directions
from flexlib.arrays.geometry import Array, in_order
from flexlib.arrays.response import Response
from flexlib.fitting.band import MAX_ENTRIES
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.paths import most_paths
from flexlib.fitting.settings import SETTINGS
from flexlib.support.checks import check_count

MAX_PATHS = 12


class VisitedPorts:
    """`coordinates` are those of all ports, measured from the centre of the visited ones.

    Each port is seen at the `nodes` of the `modes`, and is wanted at their `targets`.
    """

    def __init__(
        self,
        array: Array,
        ports: np.ndarray,
        search_deg: Any,
        max_paths: int,
        modes: DelayModes = ONE_MODE,
    ) -> None:
        self.array, self.ports, self.search_deg, self.modes = array, ports, search_deg, modes
        self.subarray = visited = array.select(ports)
        self.centre = visited.coordinates.mean(axis=0)
        self.coordinates = array.coordinates - self.centre
        self.has_delays = modes.subcarriers.has_delays
        self.nodes = modes.subcarriers.nodes
        self.targets = modes.subcarriers.targets
        self.num_nodes = len(self.nodes)
        self.num_targets = len(self.targets)
        most = most_paths(len(ports) * self.num_nodes, min(array.dimensions, 2) + self.has_delays)
        self.max_paths = min(check_count("max_paths", max_paths), most)
        self.are_many = len(ports) > SETTINGS.few_ports
        self.covers_all = len(ports) == len(array)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Copy or pickle only what defines the ports, and none of the grids."""
        return VisitedPorts, (self.array, self.ports, self.search_deg, self.max_paths, self.modes)

    @cached_property
    def path_grid(self) -> DirectionGrid:
        """The `grid`, at each delay if there are any."""
        if not self.has_delays:
            return self.grid
        return self.grid.with_delays(self.modes.subcarriers.delays, self.num_nodes)

    @cached_property
    def grid(self) -> DirectionGrid:
        """Of directions. It refuses ports that cannot tell directions."""
        if len(self.ports) < 2:
            raise ValueError("one port cannot tell directions: visit at least 2.")
        return direction_grid(domain_of(self.subarray, self.search_deg), self.subarray)

    def response(
        self,
        coordinates: np.ndarray,
        frequencies: np.ndarray,
        times: np.ndarray | float = 0.0,
        effects: tuple[str, ...] = (),
    ) -> Response:
        """Of the paths that are sought on these ports."""

        def along_domain(rates: np.ndarray, directions: np.ndarray) -> np.ndarray:
            return self.grid.along_domain(rates, directions)  # Only paths need a grid.

        is_bound = self.array.dimensions == 3
        delayed_at = frequencies if self.has_delays else None
        return Response(coordinates, times, effects, delayed_at, along_domain if is_bound else None)

    def directions(self, num_observations: int, search_deg: Any) -> np.ndarray:
        """For diffuse scattering; none, if the array is too large for it."""
        directions = scattering_directions(self.subarray, self.array, search_deg)
        return directions if num_observations * len(directions) <= MAX_ENTRIES else directions[:0]

    def listed(
        self, paths: np.ndarray, gains: np.ndarray, effects: tuple[str, ...] = (), now: float = 0
    ) -> dict[str, Any]:
        """Padded paths (B, U, P, D) as fields of a ChannelEstimate, with gains at time `now`."""
        origin = self.response(-self.centre[None], np.zeros(1), now, effects)
        flat = paths.reshape(len(paths), -1, paths.shape[3])
        angles, elevations, order = in_order(flat[..., origin.direction])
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
        if "delay" in origin.columns:
            fields["delays"] = origin.parameter(flat, "delay")
        if origin.effects:
            with np.errstate(divide="ignore"):
                fields["distances"] = 1 / np.abs(origin.parameter(flat, "curvature").clip(0))
            fields["dopplers"] = origin.parameter(flat, "doppler")
        return fields
