"""What the fitters need to know of the visited pairs of a receive and a transmit port."""

from functools import cached_property
from typing import Any

import numpy as np

from flexlib.arrays.domains import DirectionGrid
from flexlib.arrays.geometry import Array, angles_of
from flexlib.arrays.response import Response
from flexlib.fitting.pair_fitter import PairFitter
from flexlib.fitting.paths import max_identifiable_paths
from flexlib.fitting.settings import SETTINGS, Tolerance
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.checks import check_count

# These keep a trial under 1 GB, and a search of the grid to about a second: the pairs of ports that
# are visited, and the pairs of directions on the grid.
MAX_VISITED_PAIRS = 2**14
MAX_DIRECTION_PAIRS = 2**24


class VisitedPairs(VisitedPorts):
    """The pairs of `ports` (n,) of an `array` and `transmit_ports` (n,), which may repeat.

    The distinct pairs take the place of ports, and their coordinates are joined: receive, and then
    transmit. `search_deg` bounds the arrivals. There is no diffuse field, and one frequency.

    Attributes
    ----------
    receive, transmit : VisitedPorts
        Each end by itself.
    pairs : ndarray, shape (V, 2)
        The receive and the transmit port of each distinct pair, in ascending order.
    ports, ports_of_observations : ndarray, shapes (V,) and (n,)
        The indices of all those pairs, and that of each observation's.
    coordinates : ndarray, shape (V, D)
        Those of the distinct pairs, from their `centre`. The first `split` are the receive end's.
    """

    def __init__(
        self,
        array: Array,
        transmit_array: Array,
        ports: np.ndarray,
        transmit_ports: np.ndarray,
        search_deg: Any,
        max_paths: int,
    ) -> None:
        self.pairs, index = np.unique(np.c_[ports, transmit_ports], axis=0, return_inverse=True)
        if len(self.pairs) > MAX_VISITED_PAIRS:
            raise ValueError(
                f"the blocks visit {len(self.pairs):,} pairs of ports, and the limit is "
                f"{MAX_VISITED_PAIRS:,}. Give fewer blocks: some hundreds of random pairs suffice."
            )
        self.receive = VisitedPorts(array, np.unique(ports), search_deg, max_paths)
        self.transmit = VisitedPorts(transmit_array, np.unique(transmit_ports), None, max_paths)
        super().__init__(array, self.receive.ports, search_deg, max_paths)
        self.transmit_array = transmit_array
        self.split = array.dimensions
        self.ports = np.arange(len(self.pairs))
        self.ports_of_observations = index.ravel()
        receive, transmit = self.pairs.T
        joined = np.hstack([array.coordinates[receive], transmit_array.coordinates[transmit]])
        self.centre = joined.mean(axis=0)
        self.coordinates = joined - self.centre
        most = max_identifiable_paths(len(self.pairs), joined.shape[1])
        if not most:
            raise ValueError(
                f"{len(self.pairs)} pairs of ports cannot determine a path's gain and both of its "
                f"directions: visit at least {joined.shape[1] // 2 + 2}."
            )
        self.max_paths = min(check_count("max_paths", max_paths), most)
        self.are_many = len(self.pairs) > SETTINGS.few_ports
        self.covers_all = len(self.pairs) == len(array) * len(transmit_array)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Copy or pickle only what defines the pairs, and none of the grids."""
        ports = self.pairs[self.ports_of_observations].T
        arrays = (self.array, self.transmit_array)
        return VisitedPairs, (*arrays, *ports, self.search_deg, self.max_paths)

    @cached_property
    def grid(self) -> DirectionGrid:
        """Return the grid of arrivals and departures, or refuse ports that cannot tell them."""
        for name, end in (("ports", self.receive), ("transmit_ports", self.transmit)):
            if len(end.ports) < 2 or end.subarray.is_flat:
                raise ValueError(
                    f"the blocks' `{name}` cannot tell the directions at their end: visit at least "
                    "2 ports of a line, or 3 of a plane that are not in a row."
                )
        receive, transmit = self.receive.grid, self.transmit.grid
        count = len(receive.coarse_points) * len(transmit.coarse_points)
        if count > MAX_DIRECTION_PAIRS:
            raise ValueError(
                f"the search would take {count:,} pairs of directions, and the limit is "
                f"{MAX_DIRECTION_PAIRS:,}, or two squares of about 12 wavelengths. Visit a smaller "
                "region or narrow `search_deg`, and check that positions are in wavelengths."
            )
        return receive.with_departures(transmit, len(self.pairs))

    def fitter(self, response: Response, tolerance: Tolerance = SETTINGS.exact_fit) -> PairFitter:
        return PairFitter(response, self.grid, tolerance)

    def indices_at(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the index (P,) of the visited pair at each of the joined points, or else −1."""
        if coordinates is self.coordinates:
            return self.ports
        receive, transmit = np.hsplit(coordinates + self.centre, [self.split])
        rows = self.receive.indices_at(receive - self.receive.centre)
        columns = self.transmit.indices_at(transmit - self.transmit.centre)
        return self._pair_indices[rows, columns]

    def indices_between(self, receive: np.ndarray, transmit: np.ndarray) -> np.ndarray:
        """Return `indices_at` (P, Q) all pairs of P and Q points, in the arrays' coordinates."""
        rows = self.receive.indices_at(receive - self.receive.centre)
        columns = self.transmit.indices_at(transmit - self.transmit.centre)
        return self._pair_indices[rows][:, columns]

    @property
    def _pair_indices(self) -> np.ndarray:
        """Return the index of each pair of the ends' visited ports, or −1, as at the index −1."""
        receive, transmit = self.receive.ports, self.transmit.ports
        indices = np.full((len(receive) + 1, len(transmit) + 1), -1, dtype=np.int32)
        rows = np.searchsorted(receive, self.pairs[:, 0])
        columns = np.searchsorted(transmit, self.pairs[:, 1])
        indices[rows, columns] = self.ports
        return indices

    def directions(self, num_observations: int, search_deg: Any) -> np.ndarray:
        """Return no directions of diffuse scattering, since their pairs would be too many."""
        return np.empty((0, self.coordinates.shape[1]))

    def _angle_fields(self, directions: np.ndarray) -> dict[str, Any]:
        angles, elevations = angles_of(directions[..., self.split :])
        departures = {"departure_angles_deg": angles, "departure_elevations_deg": elevations}
        return super()._angle_fields(directions[..., : self.split]) | departures
