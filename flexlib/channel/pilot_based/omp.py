"""Orthogonal matching pursuit on the DFT of the ports: FAS-OMP in arXiv:2312.06551."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer
from flexlib.channel.least_squares import PortSums
from flexlib.channel.pairs import PairObservations
from flexlib.channel.path_model import held_still
from flexlib.channel.pilot_based.gridded_paths import estimate_of_paths
from flexlib.channel.pilot_based.joint_omp import JointDictionary, joint_pursuit
from flexlib.channel.result import ChannelEstimate, ChannelMoments
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import abs2, hermitian, slices
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method, Workload

# This loading of the gram keeps atoms that alias on the visited ports solvable.
_DIAGONAL_LOADING = 1e-10
# The number of atoms in arXiv:2312.06551, which suits its channel of nine clusters.
_PUBLISHED_NUM_ATOMS = 18
# The time grows with the cube of the number of atoms, so the noise level may ask for no more.
_MOST_ATOMS = 128
# Signatures times visited ports times atoms in one pass, which bounds the memory.
_VALUES_PER_PASS = 2**21


@dataclass(frozen=True, eq=False)
class DftModel:
    """The gains `spectrum` (..., U, N) of the DFT's columns, over the ports of a linear `array`.

    On a uniform array each column is a plane wave. On any other, its phase is linear from one port
    to the next. Beyond the ports the channel repeats, as any sum of these columns does.
    """

    spectrum: np.ndarray
    array: Array

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Sum the columns at `coordinates` (P, 1). They stand still, and have no forecast."""
        ports = np.sort(self.array.positions)
        points = coordinates[:, 0]
        mean_spacing = self.array.aperture / (len(ports) - 1) if len(ports) > 1 else 1
        ranks = np.interp(points, ports, np.arange(len(ports)))
        ranks += (points - points.clip(ports[0], ports[-1])) / mean_spacing
        columns = steer(ranks[:, None], np.fft.fftfreq(len(ports))[:, None])
        channel = (self.spectrum @ columns.T).mT
        return ChannelMoments(held_still(channel[..., None, :, :], times), None)


def omp(
    blocks: list[Block],
    array: Array,
    *,
    transmit_array: Array | None = None,
    num_atoms: int | None = None,
    noise_variance: Any = None,
    grid_size: int | None = None,
) -> ChannelEstimate:
    """Fit a few columns of the DFT to the pilots, by orthogonal matching pursuit.

    Each step adds the column a of the largest ``|aᴴ·residual|``, and refits all gains. The DFT runs
    over the ports in the order of their positions.

    It takes `num_atoms` steps. If only the `noise_variance` is given, it stops once the residual is
    no larger than the noise, or at 128 atoms. With neither, it takes the published 18.

    With a `transmit_array`, an atom is a path with a direction at each end, which may be a line or
    a plane. Each end's grid has `grid_size` cosines along each axis: by default three to a beam's
    width, which makes 24 for 4 wavelengths.

    References
    ----------
    Pati, Rezaiifar and Krishnaprasad, Asilomar Conf. Signals, Systems and Computers, 1993. For
    fluid antennas it is FAS-OMP in Zhang, Zhu, Dai and Heath, arXiv:2312.06551. The joint
    grid of two ends is that of Xiao et al., arXiv:2312.06969.
    """
    if num_atoms is not None:
        max_atoms = check_count("num_atoms", num_atoms)
        noise_variance = None
    else:
        max_atoms = _PUBLISHED_NUM_ATOMS if noise_variance is None else _MOST_ATOMS
    if grid_size is not None:
        grid_size = check_count("grid_size", grid_size, minimum=2)
        if transmit_array is None:
            raise ValueError("`grid_size` is for two ends. At one, omp takes the DFT. Drop it.")
    if transmit_array is None:
        return _omp_on_dft(blocks, array, max_atoms, noise_variance)
    pairs = PairObservations(blocks)
    dictionary = JointDictionary(pairs, array, transmit_array, grid_size)
    model = joint_pursuit(pairs, dictionary, max_atoms, noise_variance)
    return estimate_of_paths(model, array, transmit_array, list_warnings(len(pairs.values), {}))


def _omp_on_dft(
    blocks: list[Block], array: Array, max_atoms: int, noise_variance: Any
) -> ChannelEstimate:
    """Fit each user with up to `max_atoms` columns, or until only any `noise_variance` is left."""
    sums = PortSums.of_pilots(blocks)
    least_squares, precision = sums.solve()
    num_trials, num_visited, num_users = least_squares.shape
    num_ports = len(array)
    port_ranks = array.positions.argsort().argsort()

    # A signature is one user's values in one trial.
    signatures = least_squares.swapaxes(1, 2).reshape(-1, num_visited)
    target_energies = np.full(len(signatures), -np.inf)
    if noise_variance is not None:
        noise_energies = np.reshape(noise_variance, (-1, 1)) * (1 / precision).sum(axis=1)
        target_energies = np.broadcast_to(noise_energies, (num_trials, num_users)).ravel()
    max_atoms = min(max_atoms, num_visited)

    spectrum = np.empty((len(signatures), num_ports), dtype=complex)
    for rows in slices(len(signatures), _VALUES_PER_PASS // (num_visited * max_atoms)):
        spectrum[rows] = _sparse_spectrum(
            signatures[rows], port_ranks[sums.ports], num_ports, max_atoms, target_energies[rows]
        )
    channel = np.fft.ifft(spectrum, norm="forward")[:, port_ranks]
    channel = channel.reshape(num_trials, num_users, num_ports).swapaxes(1, 2)
    warnings = list_warnings(num_trials, pilot_warnings(blocks))
    model = DftModel(spectrum.reshape(num_trials, num_users, num_ports), array)
    return ChannelEstimate.without_paths(channel, {}, warnings=warnings, model=model)


def _sparse_spectrum(
    values: np.ndarray,
    indices: np.ndarray,
    dft_size: int,
    max_atoms: int,
    target_energies: np.ndarray,
) -> np.ndarray:
    """Return the gains (S, dft_size) of the DFT's columns, of which up to `max_atoms` are not 0.

    They fit the `values` (S, n), which are the samples at these `indices` (n,) of the DFT's input.
    A row takes at least one atom, and stops once its residual is within its `target_energies` (S,).
    """
    spectrum = np.zeros((len(values), dft_size), dtype=complex)
    rows = np.arange(len(values))  # Those that have not stopped.
    chosen = np.zeros((len(values), 0), dtype=int)
    residual = values
    while len(rows) and chosen.shape[1] < max_atoms:
        zero_filled = np.zeros((len(rows), dft_size), dtype=complex)
        zero_filled[:, indices] = residual
        correlations = np.abs(np.fft.fft(zero_filled))
        np.put_along_axis(correlations, chosen, -1, axis=1)  # No column is chosen twice.
        chosen = np.hstack([chosen, correlations.argmax(axis=1, keepdims=True)])

        atoms = np.exp(2j * np.pi / dft_size * indices[:, None] * chosen[:, None])
        gram = hermitian(atoms) @ atoms + _DIAGONAL_LOADING * np.eye(chosen.shape[1])
        gains = np.linalg.solve(gram, hermitian(atoms) @ values[rows, :, None])
        spectrum[rows[:, None], chosen] = gains[..., 0]
        residual = values[rows] - (atoms @ gains)[..., 0]

        continues = abs2(residual).sum(axis=1) > target_energies[rows]
        rows = rows[continues]
        chosen = chosen[continues]
        residual = residual[continues]
    return spectrum


def _seconds_per_trial(work: Workload) -> float:
    """Return the CPU time of a trial that takes all the atoms that it may."""
    num_atoms = min(work.num_visited, _MOST_ATOMS)
    return work.num_users * (3e-3 + 5e-10 * work.num_visited * num_atoms**3)


METHOD = Method(
    name="omp",
    summary="orthogonal matching pursuit on the DFT of the ports, or on a grid at two ends",
    kind="channel",
    function=omp,
    requires="pilots",
    needs=("noise_variance",),
    uses_data=False,
    ports="random",
    arrays=("line",),
    cost=_seconds_per_trial,
)
