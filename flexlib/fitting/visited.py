"""What the fitters need to know of the visited ports and of the whole array."""

from functools import cached_property
from typing import Any

import numpy as np

from flexlib.arrays.domains import DirectionGrid, direction_grid, domain_of, scattering_directions
from flexlib.arrays.geometry import Array, angles_of, sorted_angles
from flexlib.arrays.points import ports_at
from flexlib.arrays.response import Response
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.paths import PathFitter, max_identifiable_paths
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.fitting.subspace import MAX_ENTRIES
from flexlib.support.checks import check_count

MAX_PATHS = 12


class VisitedPorts:
    """The visited `ports` of an `array`, and the frequencies at which they are observed.

    Attributes
    ----------
    subarray, centre
        The visited ports as an array of their own, and their mean position.
    coordinates : ndarray, shape (N, d)
        Those of all ports, measured from that centre.
    nodes, targets : ndarray
        The frequencies at which each port is observed, and those at which it is wanted.
    has_delays : bool
        Whether there are several of them, so that a path has a delay.
    max_paths : int
        The caller's limit, or the most paths that the observations can determine.
    are_many, covers_all : bool
        Whether the ports are enough for low sidelobes, and whether they are the whole array.
    """

    def __init__(
        self,
        array: Array,
        ports: np.ndarray,
        search_deg: Any,
        max_paths: int,
        modes: DelayModes = ONE_MODE,
    ) -> None:
        self.array = array
        self.ports = ports
        self.search_deg = search_deg
        self.modes = modes
        self.subarray = array.select(ports)
        self.centre = self.subarray.coordinates.mean(axis=0)
        self.coordinates = array.coordinates - self.centre
        self.has_delays = modes.subcarriers.has_delays
        self.nodes = modes.subcarriers.nodes
        self.targets = modes.subcarriers.targets
        self.num_nodes = len(self.nodes)
        self.num_targets = len(self.targets)
        num_parameters = min(array.dimensions, 2) + int(self.has_delays)
        most = max_identifiable_paths(len(ports) * self.num_nodes, num_parameters)
        self.max_paths = min(check_count("max_paths", max_paths), most)
        self.are_many = len(ports) > SETTINGS.few_ports
        self.covers_all = len(ports) == len(array)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Copy or pickle only what defines the ports, and none of the grids."""
        return VisitedPorts, (self.array, self.ports, self.search_deg, self.max_paths, self.modes)

    @cached_property
    def path_grid(self) -> DirectionGrid:
        """Return the grid on which paths are sought: the directions, at each delay."""
        if not self.has_delays:
            return self.grid
        return self.grid.with_delays(self.modes.subcarriers.delays, self.num_nodes)

    @cached_property
    def grid(self) -> DirectionGrid:
        """Return the grid of directions, or refuse ports that cannot tell any."""
        if len(self.ports) < 2:
            raise ValueError("one port cannot tell directions: visit at least 2.")
        return direction_grid(domain_of(self.subarray, self.search_deg), self.subarray)

    def fitter(self, response: Response, tolerance: Tolerance = SETTINGS.exact_fit) -> PathFitter:
        """Return the fitter of paths that have this `response` at the observations."""
        return PathFitter(response, self.path_grid, tolerance)

    def indices_at(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the index (P,) among the visited ports of the one at each point, or else −1."""
        index_of_port = np.full(len(self.array) + 1, -1)  # The last is for points off all ports.
        index_of_port[self.ports] = np.arange(len(self.ports))
        if coordinates is self.coordinates:
            return index_of_port[:-1]
        return index_of_port[ports_at(self.array, coordinates + self.centre)]

    def response(
        self,
        coordinates: np.ndarray,
        frequencies: np.ndarray,
        times: np.ndarray | float = 0.0,
        effects: tuple[str, ...] = (),
    ) -> Response:
        """Return the response (3) of this array's paths at `coordinates` and `frequencies`."""

        def along_domain(rates: np.ndarray, directions: np.ndarray) -> np.ndarray:
            return self.grid.along_domain(rates, directions)  # Only paths need a grid.

        is_on_sphere = self.array.dimensions == 3
        delayed_at = frequencies if self.has_delays else None
        return Response(
            coordinates, times, effects, delayed_at, along_domain if is_on_sphere else None
        )

    def directions(self, num_observations: int, search_deg: Any) -> np.ndarray:
        """Return the directions of diffuse scattering, or none if the array is too large."""
        directions = scattering_directions(self.subarray, self.array, search_deg)
        return directions if num_observations * len(directions) <= MAX_ENTRIES else directions[:0]

    def listed(
        self, paths: np.ndarray, gains: np.ndarray, effects: tuple[str, ...] = (), now: float = 0
    ) -> dict[str, Any]:
        """Return the fields of a `ChannelEstimate` that list the `paths` (B, U, P, D).

        They are sorted by angle, and their `gains` (B, U, P) move to position 0 and the time `now`.
        """
        num_trials, _, paths_per_user, num_parameters = paths.shape
        at_origin = self.response(-self.centre[None], np.zeros(1), now, effects)
        paths = paths.reshape(num_trials, -1, num_parameters)
        angles, _, order = sorted_angles(paths[..., : self.array.dimensions])
        most_found = (~np.isnan(angles)).sum(axis=1).max()
        order = order[:, :most_found]
        paths = np.take_along_axis(paths, order[..., None], axis=1)
        gains = np.take_along_axis(gains.reshape(num_trials, -1), order, axis=1)
        fields: dict[str, Any] = {
            **self._angle_fields(paths[..., at_origin.direction]),
            "gains": gains * at_origin(np.nan_to_num(paths))[:, 0],
            "users": np.where(np.isnan(paths[..., 0]), -1, order // paths_per_user),
        }
        if "delay" in at_origin.columns:
            fields["delays"] = at_origin.parameter(paths, "delay")
        if effects:
            curvatures = np.abs(at_origin.parameter(paths, "curvature").clip(0))
            with np.errstate(divide="ignore"):
                fields["distances"] = 1 / curvatures
            fields["dopplers"] = at_origin.parameter(paths, "doppler")
        return fields

    def _angle_fields(self, directions: np.ndarray) -> dict[str, Any]:
        """Return the fields of a `ChannelEstimate` that give `directions` (B, K, d) as angles."""
        angles, elevations = angles_of(directions)
        return {"angles_deg": angles, "elevations_deg": elevations}
