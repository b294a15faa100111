"""Unstructured least squares from the pilots, port by port."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import ChannelEstimate, Visit
from flexlib.support.batching import Stopwatch, hermitian


@dataclass(frozen=True)
class PortSums:
    """The normal equations ``h[port] @ gram[port] = cross[port]`` of the n visited `ports`.

    `cross` (B, n, U) sums ``y·sᴴ`` and `gram` (B or 1, n, U, U) sums ``s·sᴴ``.
    """

    ports: np.ndarray
    cross: np.ndarray
    gram: np.ndarray

    @classmethod
    def of_pilots(cls, visits: list[Visit]) -> "PortSums":
        ports = np.unique(np.concatenate([visit.ports for visit in visits]))
        num_users = len(visits[0].pilots)
        cross = np.zeros((len(visits[0].received), len(ports), num_users), dtype=complex)
        gram = np.zeros((1, len(ports), num_users, num_users), dtype=complex)
        for visit in visits:
            rows = np.searchsorted(ports, visit.ports)
            cross[:, rows] += visit.received @ hermitian(visit.pilots)
            gram[:, rows] += visit.pilots @ hermitian(visit.pilots)
        return cls(ports, cross, gram)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The channel (B, n, U), and each entry's precision at unit noise variance."""
        inverse = np.linalg.inv(self.gram)
        channel = np.einsum("...u,...uv->...v", self.cross, inverse)
        precision = 1 / np.einsum("...uu->...u", inverse).real
        return channel, np.broadcast_to(precision, channel.shape)


def ls_sweep(visits: list[Visit], array: LinearArray) -> ChannelEstimate:
    watch = Stopwatch()
    with watch.stage("calibration"):
        sums = PortSums.of_pilots(visits)
        if len(sums.ports) < array.num_ports:
            raise ValueError(
                f"ls-sweep needs pilots on every port, and the blocks visit {len(sums.ports)} of "
                f"{array.num_ports}. Use the port sets of flexlib.sweep_plan, or a method with a "
                "path model."
            )
        channel = sums.solve()[0]
    return ChannelEstimate.without_paths(channel, watch.seconds)
