"""Orthogonal matching pursuit on the DFT of the ports: FAS-OMP in arXiv:2312.06551."""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method


def omp(blocks: list[Block], array: Array, *, num_atoms: int = 18) -> ChannelEstimate:
    """Each step adds the DFT column a of the largest ``|aᴴ·residual|``, and refits all gains.

    The DFT runs over the ports in the order of their positions.

    References
    ----------
    Pati, Rezaiifar and Krishnaprasad, Asilomar Conf. Signals, Systems and Computers, 1993. For
    fluid antennas it is FAS-OMP in Zhang, Zhu, Dai and Heath, arXiv:2312.06551.
    """
    sums, size = PortSums.of_pilots(blocks), len(array)
    rank = array.positions.argsort().argsort()
    seen = rank[sums.ports]
    values = sums.solve()[0].swapaxes(1, 2).reshape(-1, len(seen))
    rows = np.arange(len(values))[:, None]
    chosen = np.zeros((len(values), 0), dtype=int)
    residual, spread = values, np.zeros((len(values), size), dtype=complex)
    for _ in range(min(check_count("num_atoms", num_atoms), len(seen))):
        spread[:, seen] = residual
        match = np.abs(np.fft.fft(spread))
        match[rows, chosen] = -1
        chosen = np.hstack([chosen, match.argmax(axis=1, keepdims=True)])
        atoms = np.exp(2j * np.pi / size * seen[:, None] * chosen[:, None])
        # The loading keeps atoms that alias on the visited ports solvable.
        gram = atoms.conj().mT @ atoms + 1e-10 * np.eye(chosen.shape[1])
        gains = np.linalg.solve(gram, atoms.conj().mT @ values[..., None])
        residual = values - (atoms @ gains)[..., 0]
    spread[:] = 0
    spread[rows, chosen] = gains[..., 0]
    channel = np.fft.ifft(spread, norm="forward")[:, rank]
    channel = channel.reshape(len(sums.cross), -1, size).swapaxes(1, 2)
    return ChannelEstimate.without_paths(
        channel, {}, warnings=list_warnings(len(channel), pilot_warnings(blocks))
    )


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
