"""Orthogonal matching pursuit on a joint grid of arrivals and departures, for `omp`."""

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
)
from flexlib.support.batching import abs2, join_trials

# A beam's width holds so many points of the grid. The time grows with its fourth power on planes.
_OVERSAMPLING = 3
# The search holds a correlation for each pair of directions, and takes 200 MB for so many.
_MOST_ATOMS_IN_GRID = 2**24


class EndDictionary:
    """The grid of `directions` (G, d) at one end, and the `steering` (m, G) of its visited ports.

    `rows` (n,) is the row in `steering` of each of the observations' `ports`. The grid has
    `grid_size` cosines along each axis, if that is given.
    """

    def __init__(self, array: Array, ports: np.ndarray, grid_size: int | None) -> None:
        # A beam is 1/extent wide, and a cosine has a range of 2.
        sizes = [
            grid_size or max(math.ceil(2 * _OVERSAMPLING * extent), 1) for extent in array.extents
        ]
        distinct_ports, self.rows = np.unique(ports, return_inverse=True)
        check_table_size(math.prod(sizes), len(distinct_ports))
        directions, is_visible = direction_grid([cosine_grid(size) for size in sizes])
        self.directions = directions[is_visible]
        self.steering = steer(array.coordinates[distinct_ports], self.directions)


class JointDictionary:
    """The atoms ``exp(2j·π·(r·arrival + t·departure))`` at n pairs, kept as one table an end."""

    def __init__(
        self, pairs: PairObservations, array: Array, transmit_array: Array, grid_size: int | None
    ) -> None:
        self.receive = EndDictionary(array, pairs.ports, grid_size)
        self.transmit = EndDictionary(transmit_array, pairs.transmit_ports, grid_size)
        self.shape = (len(self.receive.directions), len(self.transmit.directions))
        if math.prod(self.shape) > _MOST_ATOMS_IN_GRID:
            raise ValueError(
                f"omp would search {self.shape[0]} × {self.shape[1]} directions on these arrays, "
                f"and its limit is {_MOST_ATOMS_IN_GRID} pairs. Check that the positions are in "
                "wavelengths. Then give a smaller `grid_size`, or use sweep-nomp."
            )
        # Single precision is enough to find a peak, and twice as fast.
        self._receive_adjoint = self.receive.steering.conj().T.astype(np.complex64)
        self._transmit_conjugate = self.transmit.steering.conj().astype(np.complex64)

    def correlations(self, residual: np.ndarray) -> np.ndarray:
        """Return ``|aᴴ·residual|`` for all atoms a, as (arrivals, departures).

        That is ``|Rᴴ·E·conj(T)|`` for the ends' tables R and T, where the sparse matrix E holds the
        `residual` (n,) at its pairs of ports.
        """
        from scipy.sparse import csr_array  # Slow to import, and few jobs need it.

        at_pairs = csr_array(
            (residual.astype(np.complex64), (self.receive.rows, self.transmit.rows))
        )
        return np.abs(self._receive_adjoint @ (at_pairs @ self._transmit_conjugate))

    def atom(self, arrival: int, departure: int) -> np.ndarray:
        """Return the atom (n,) with these indices into the two grids."""
        receive = self.receive.steering[self.receive.rows, arrival]
        return receive * self.transmit.steering[self.transmit.rows, departure]


def joint_pursuit(
    pairs: PairObservations,
    dictionary: JointDictionary,
    max_atoms: int,
    noise_variance: np.ndarray | None,
) -> PairedWaveModel:
    """Fit up to `max_atoms` paths to each trial, on the scale of the samples.

    With a `noise_variance` (B,), a trial stops once its residual is no larger than the noise.
    """
    num_trials, num_pairs = pairs.values.shape
    target_energies = np.zeros(num_trials)
    if noise_variance is not None:
        target_energies = num_pairs * (np.sqrt(noise_variance) / pairs.scale) ** 2
    max_atoms = min(max_atoms, num_pairs)
    trials = [
        _pursue(pairs, trial, dictionary, max_atoms, target_energy)
        for trial, target_energy in enumerate(target_energies)
    ]
    return join_trials(trials)


def _pursue(
    pairs: PairObservations,
    trial: int,
    dictionary: JointDictionary,
    max_atoms: int,
    target_energy: float,
) -> PairedWaveModel:
    """Return the paths of one `trial`, as a batch of one. It takes at least one atom."""
    whitening = np.sqrt(pairs.precision)
    values = whitening * pairs.values[trial]
    residual = values
    arrivals: list[int] = []
    departures: list[int] = []
    atoms = np.zeros((len(values), 0), dtype=complex)
    for _ in range(max_atoms):
        correlations = dictionary.correlations(whitening * residual / whitening.max() ** 2)
        correlations[arrivals, departures] = -1  # No atom is chosen twice.
        arrival, departure = divmod(int(correlations.argmax()), dictionary.shape[1])
        arrivals.append(arrival)
        departures.append(departure)
        atoms = np.column_stack([atoms, whitening * dictionary.atom(arrival, departure)])
        gains = np.linalg.lstsq(atoms, values)[0]
        residual = values - atoms @ gains
        if abs2(residual).sum() <= target_energy:
            break
    return PairedWaveModel(
        arrivals=dictionary.receive.directions[None, arrivals],
        departures=dictionary.transmit.directions[None, departures],
        gains=gains[None] * pairs.scale[trial],
    )
