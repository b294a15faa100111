"""Orthogonal matching pursuit on the DFT of the ports: FAS-OMP in arXiv:2312.06551."""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import hermitian
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method

# This loading of the gram keeps atoms that alias on the visited ports solvable.
_DIAGONAL_LOADING = 1e-10


def omp(blocks: list[Block], array: Array, *, num_atoms: int = 18) -> ChannelEstimate:
    """Each step adds the DFT column a of the largest ``|aᴴ·residual|``, and refits all gains.

    The DFT runs over the ports in the order of their positions.

    References
    ----------
    Pati, Rezaiifar and Krishnaprasad, Asilomar Conf. Signals, Systems and Computers, 1993. For
    fluid antennas it is FAS-OMP in Zhang, Zhu, Dai and Heath, arXiv:2312.06551.
    """
    sums = PortSums.of_pilots(blocks)
    least_squares, _ = sums.solve()
    num_trials, num_visited, num_users = least_squares.shape
    num_ports = len(array)
    num_atoms = min(check_count("num_atoms", num_atoms), num_visited)
    port_ranks = array.positions.argsort().argsort()

    values = least_squares.swapaxes(1, 2).reshape(-1, num_visited)
    spectrum = _sparse_spectrum(values, port_ranks[sums.ports], num_ports, num_atoms)
    channel = np.fft.ifft(spectrum, norm="forward")[:, port_ranks]
    channel = channel.reshape(num_trials, num_users, num_ports).swapaxes(1, 2)
    warnings = list_warnings(num_trials, pilot_warnings(blocks))
    return ChannelEstimate.without_paths(channel, {}, warnings=warnings)


def _sparse_spectrum(
    values: np.ndarray, indices: np.ndarray, dft_size: int, num_atoms: int
) -> np.ndarray:
    """Return the gains (S, dft_size) of the DFT's columns, of which `num_atoms` are not 0.

    They fit the `values` (S, n), which are the samples at these `indices` (n,) of the DFT's input.
    """
    signatures = np.arange(len(values))[:, None]
    chosen = np.zeros((len(values), 0), dtype=int)
    residual = values
    zero_filled = np.zeros((len(values), dft_size), dtype=complex)
    for _ in range(num_atoms):
        zero_filled[:, indices] = residual
        correlations = np.abs(np.fft.fft(zero_filled))
        correlations[signatures, chosen] = -1  # No column is chosen twice.
        chosen = np.hstack([chosen, correlations.argmax(axis=1, keepdims=True)])

        atoms = np.exp(2j * np.pi / dft_size * indices[:, None] * chosen[:, None])
        gram = hermitian(atoms) @ atoms + _DIAGONAL_LOADING * np.eye(chosen.shape[1])
        gains = np.linalg.solve(gram, hermitian(atoms) @ values[..., None])
        residual = values - (atoms @ gains)[..., 0]
    spectrum = np.zeros_like(zero_filled)
    spectrum[signatures, chosen] = gains[..., 0]
    return spectrum


METHOD = Method(
    name="omp",
    summary="orthogonal matching pursuit on the DFT of the ports",
    kind="channel",
    function=omp,
    requires="pilots",
    uses_data=False,
    ports="random",
    arrays=("line",),
    cost=lambda work: 3e-3 * work.num_users,
)
