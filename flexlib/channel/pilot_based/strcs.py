"""Successive transmitter-receiver compressed sensing: STRCS in arXiv:2306.04333."""

import math

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer
from flexlib.channel.pairs import PairObservations
from flexlib.channel.pilot_based.gridded_paths import (
    PairedWaveModel,
    check_table_size,
    cosine_grid,
    direction_grid,
    estimate_of_paths,
)
from flexlib.channel.result import ChannelEstimate
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, join_trials
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import coded, list_warnings
from flexlib.support.method import Method

# Cosines along each axis, as in the paper's set-up. Long arrays get so many for each wavelength.
_GRID_SIZE = 200
_GRID_POINTS_PER_WAVELENGTH = 16
# A sweep has at least so many positions, and the sweeps of an end this share of all pairs. Random
# pairs have shorter runs by chance.
_SHORTEST_SWEEP = 8
_LEAST_SWEPT_SHARE = 1 / 8
# Each sweep costs a search, so only the longest few of an end are used for its directions.
_MOST_SWEEPS = 4
# The response matrix has the square of this many entries.
_MOST_DIRECTIONS = 16
# Rounds in which each direction is chosen again. Only paths within a beam need more than three.
_MOST_ROUNDS = 10
# Noise alone adds a direction about once in so many searches.
_SEARCHES_PER_FALSE_ALARM = 1000
# A singular value below this share of the largest is one that the pairs do not show.
_RANK_TOLERANCE = 1e-8

_UNDETERMINED = coded(
    "undetermined-pairs",
    "the pairs do not determine which departure leads to which arrival, so the channel off the "
    "sweeps is unreliable. Add pairs in which both ends have moved: for L directions at each end, "
    "at least (L − 1)².",
)


class Sweeps:
    """The K longest sweeps of one `end`, in each of which the other end stays on one port.

    `ports` and `other_ports` (n,) are the two ends of the observed pairs.

    Attributes
    ----------
    coordinates : ndarray, shape (m, d)
        The ports that any of the sweeps visits.
    pairs, whitening : ndarray, shape (K, m)
        The index of each sweep's pair at each of those, and the root of its relative precision.
        That is 0 where a sweep did not go.
    """

    def __init__(
        self,
        end: str,
        array: Array,
        ports: np.ndarray,
        other_ports: np.ndarray,
        precision: np.ndarray,
    ) -> None:
        """Find the sweeps, and refuse a plan that has none."""
        lengths = np.bincount(other_ports)
        is_sweep = lengths >= max(min(_SHORTEST_SWEEP, len(array)), lengths.max() / 2)
        if lengths[is_sweep].sum() < _LEAST_SWEPT_SHARE * len(ports):
            raise ValueError(
                f"strcs needs a sweep of the {end} end while the other stands still, and the "
                f"longest has {lengths.max()} of the {len(ports)} pairs. Move one end at a time, "
                "or use sweep-nomp or omp, which take any pairs."
            )
        longest = np.argsort(-lengths, kind="stable")[: min(is_sweep.sum(), _MOST_SWEEPS)]
        sweeps, pairs = np.nonzero(other_ports == longest[:, None])
        visited, columns = np.unique(ports[pairs], return_inverse=True)
        self.coordinates = array.coordinates[visited]
        self.pairs = np.zeros((len(longest), len(visited)), dtype=int)
        self.pairs[sweeps, columns] = pairs
        self.whitening = np.zeros(self.pairs.shape)
        self.whitening[sweeps, columns] = np.sqrt(precision[pairs] / precision.max())


class SweepPursuit:
    """Orthogonal matching pursuit of the directions that the `sweeps` of one end share."""

    def __init__(self, sweeps: Sweeps, grid_size: int | None) -> None:
        self.sweeps = sweeps
        extents = np.ptp(sweeps.coordinates, axis=0)
        size = grid_size or max(_GRID_SIZE, math.ceil(_GRID_POINTS_PER_WAVELENGTH * extents.max()))
        check_table_size(size ** len(extents), len(sweeps.pairs))
        check_table_size(size, sweeps.pairs.size)
        cosines = cosine_grid(size)
        self.directions, self._is_visible = direction_grid([cosines] * len(extents))
        # A wave is the product of one along each axis. Single precision is enough to find a peak.
        self._axis_tables = [
            steer(along[:, None], -cosines[:, None]).astype(np.complex64)
            for along in sweeps.coordinates.T
        ]
        # Half a step off the grid, a path leaves this share of its energy, which is no other path.
        self._mismatch_share = (2 * np.pi / size) ** 2 * sweeps.coordinates.var(axis=0).sum()
        # The largest of N exponential powers exceeds log(N/p) with a probability of p. Each further
        # sweep adds a power to the sum, which moves that tail by about 2.
        num_beams = np.prod(2 * extents + 1)
        self._threshold = np.log(num_beams * _SEARCHES_PER_FALSE_ALARM) + 2 * (
            len(sweeps.pairs) - 1
        )

    def find(self, pair_values: np.ndarray, num_atoms: int | None) -> np.ndarray:
        """Return the directions (L, d) in one trial's `pair_values` (n,): at least one.

        Without `num_atoms`, a direction must explain more than noise and the grid's step do.
        """
        values = self.sweeps.whitening * pair_values[self.sweeps.pairs]
        num_sweeps, num_ports = values.shape
        num_samples = np.count_nonzero(self.sweeps.whitening)
        mismatch_energy = self._mismatch_share * abs2(values).sum()
        most_atoms = min(num_atoms or min(_MOST_DIRECTIONS, num_ports // 2), num_ports)
        chosen = [self._best_atom(values)]
        residual = values - self._fit(values, chosen).sum(axis=2)
        while len(chosen) < most_atoms:
            extended = self._chosen_again(values, [*chosen, self._best_atom(residual)])
            new_residual = values - self._fit(values, extended).sum(axis=2)
            energy = abs2(new_residual).sum()
            noise = energy / max(num_samples - num_sweeps * len(extended), 1)
            explained = abs2(residual).sum() - energy
            if num_atoms is None and explained < self._threshold * noise + mismatch_energy:
                break
            chosen = extended
            residual = new_residual
        return self.directions[np.unique(chosen)]

    def _best_atom(self, residual: np.ndarray) -> int:
        """Return the index of the direction that explains most of a whitened `residual` (K, m)."""
        whitening = self.sweeps.whitening
        weighted = residual * whitening / np.linalg.norm(whitening, axis=1, keepdims=True)
        weighted = weighted.astype(np.complex64)
        if len(self._axis_tables) == 1:
            correlations = weighted @ self._axis_tables[0]
        else:
            along_x, along_y = self._axis_tables
            correlations = (along_x.T * weighted[:, None]) @ along_y
        return int((abs2(correlations).sum(axis=0).ravel() * self._is_visible).argmax())

    def _fit(self, values: np.ndarray, chosen: list[int]) -> np.ndarray:
        """Return each `chosen` direction's part (K, m, L) of the `values`, by least squares."""
        steering = steer(self.sweeps.coordinates, self.directions[chosen])
        atoms = self.sweeps.whitening[..., None] * steering
        gains = np.linalg.pinv(atoms, _RANK_TOLERANCE) @ values[..., None]
        return atoms * gains.mT

    def _chosen_again(self, values: np.ndarray, chosen: list[int]) -> list[int]:
        """Search for each direction in turn with the others taken out, until none moves."""
        for _ in range(_MOST_ROUNDS):
            before = chosen.copy()
            for index in range(len(chosen)):
                parts = self._fit(values, chosen)
                chosen[index] = self._best_atom(values - parts.sum(axis=2) + parts[..., index])
            if chosen == before:
                break
        return chosen


def strcs(
    blocks: list[Block],
    array: Array,
    *,
    transmit_array: Array,
    num_atoms: int | None = None,
    grid_size: int | None = None,
) -> ChannelEstimate:
    """Find the departures, then the arrivals, and then the response matrix Σ between them.

    The channel between positions r and t is ``f(r)ᵀ·Σ·g(t)``, for the steering vectors f of the
    arrivals and g of the departures. Compressed sensing finds the departures from a sweep of the
    transmit end, during which the other end stands still, and the arrivals from a sweep of the
    receive end. Least squares on all pairs then gives Σ, whose entries are the estimate's paths.

    We read the paper as follows, and take the stronger side where it leaves a choice.

    - The sparse solver is orthogonal matching pursuit, on `grid_size` cosines along each axis: by
      default 200, or 16 for each wavelength. Only visible directions are searched. After each step
      every direction is chosen again, which removes the bias from the others' sidelobes.
    - Each end has `num_atoms` directions. By default it has as many as stand out from the residual.
    - If the other end has several chains, up to four sweeps are searched jointly.
    - The paper places its further pairs once it has the directions, so that least squares is well
      conditioned. Here the plan is fixed beforehand, so the pairs are taken as they come.

    References
    ----------
    Ma, Zhu and Zhang, arXiv:2306.04333.
    """
    if num_atoms is not None:
        num_atoms = check_count("num_atoms", num_atoms)
    if grid_size is not None:
        grid_size = check_count("grid_size", grid_size, minimum=2)
    pairs = PairObservations(blocks)
    ports, transmit_ports = pairs.ports, pairs.transmit_ports
    transmit_sweeps = Sweeps("transmit", transmit_array, transmit_ports, ports, pairs.precision)
    receive_sweeps = Sweeps("receive", array, ports, transmit_ports, pairs.precision)
    departure_pursuit = SweepPursuit(transmit_sweeps, grid_size)
    arrival_pursuit = SweepPursuit(receive_sweeps, grid_size)

    whitening = np.sqrt(pairs.precision)
    models = []
    is_undetermined = []
    for values, scale in zip(pairs.values, pairs.scale, strict=True):
        departures = departure_pursuit.find(values, num_atoms)
        arrivals = arrival_pursuit.find(values, num_atoms)
        # Each entry of Σ is a path, from one of the departures to one of the arrivals.
        path_arrivals = arrivals.repeat(len(departures), axis=0)
        path_departures = np.tile(departures, (len(arrivals), 1))
        atoms = whitening[:, None] * steer(array.coordinates[ports], path_arrivals)
        atoms *= steer(transmit_array.coordinates[transmit_ports], path_departures)
        gains, _, rank, _ = np.linalg.lstsq(atoms, whitening * values, _RANK_TOLERANCE)
        models.append(
            PairedWaveModel(path_arrivals[None], path_departures[None], scale * gains[None])
        )
        is_undetermined.append(rank < len(gains))
    warnings = list_warnings(len(models), {_UNDETERMINED: np.array(is_undetermined)})
    return estimate_of_paths(join_trials(models), array, transmit_array, warnings)


METHOD = Method(
    name="strcs",
    summary="compressed sensing of one end at a time, and least squares between them",
    kind="channel",
    function=strcs,
    requires="pilots, with a sweep of each end of the link while the other stands still",
    uses_data=False,
    arrays=("line", "plane"),
    needs_two_ends=True,
    cost=lambda _: 1.0,
)
