"""Least squares, copied from the nearest visited port: SeLMMSE in arXiv:2312.06551."""

from functools import lru_cache

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import slices
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method

# Pairs of ports whose distances are held at a time, which bounds the memory.
_PAIRS_PER_PASS = 2**20
# Squared distances that agree to this many decimals are a tie, which the lower port wins.
_DISTANCE_DECIMALS = 12


def nearest_port(blocks: list[Block], array: Array) -> ChannelEstimate:
    """Give each port the least-squares estimate of the visited port that is nearest to it.

    References
    ----------
    Zhang, Zhu, Dai and Heath, arXiv:2312.06551, where it is called SeLMMSE.
    """
    sums = PortSums.of_pilots(blocks)
    least_squares, _ = sums.solve()
    channel = least_squares[:, _nearest_visited(array, tuple(sums.ports.tolist()))]
    warnings = list_warnings(len(channel), pilot_warnings(blocks))
    return ChannelEstimate.without_paths(channel, {}, warnings=warnings)


@lru_cache(maxsize=4)  # The batches of a study visit the same ports.
def _nearest_visited(array: Array, visited: tuple[int, ...]) -> np.ndarray:
    """Return for each port (N,) the index of the nearest among the `visited` ports."""
    coordinates = array.coordinates
    of_visited = coordinates[list(visited)]
    nearest = []
    for ports in slices(len(array), _PAIRS_PER_PASS // len(visited)):
        squared_distances = ((coordinates[ports, None] - of_visited) ** 2).sum(axis=2)
        nearest.append(squared_distances.round(_DISTANCE_DECIMALS).argmin(axis=1))
    return np.concatenate(nearest)


METHOD = Method(
    name="nearest-port",
    summary="least squares, copied from the nearest visited port",
    kind="channel",
    function=nearest_port,
    requires="pilots",
    uses_data=False,
    ports="even",
)
