"""Unstructured least squares from the pilots, port by port."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.blocks import Block, visited_ports
from flexlib.fitting.levels import Known
from flexlib.support.batching import abs2, hermitian


@dataclass(frozen=True)
class PortSums:
    """The normal equations ``h[port] @ gram[port] = cross[port]`` of the n visited `ports`.

    `cross` (B, n, U) sums ``y·sᴴ`` and `gram` (B or 1, n, U, U) sums ``s·sᴴ``.
    """

    ports: np.ndarray
    cross: np.ndarray
    gram: np.ndarray

    @classmethod
    def of_pilots(cls, blocks: list[Block]) -> "PortSums":
        ports = visited_ports(blocks)
        num_users = len(blocks[0].pilots)
        cross = np.zeros((len(blocks[0].received_pilots), len(ports), num_users), dtype=complex)
        gram = np.zeros((1, len(ports), num_users, num_users), dtype=complex)
        for block in blocks:
            rows = np.searchsorted(ports, block.ports)
            cross[:, rows] += block.received_pilots @ hermitian(block.pilots)
            gram[:, rows] += block.pilots @ hermitian(block.pilots)
        return cls(ports, cross, gram)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The channel (B, n, U), and each entry's precision at unit noise variance."""
        inverse = np.linalg.inv(self.gram)
        channel = np.einsum("...u,...uv->...v", self.cross, inverse)
        precision = 1 / np.einsum("...uu->...u", inverse).real
        return channel, np.broadcast_to(precision, channel.shape)


def spare_pilots(blocks: list[Block]) -> Known:
    """What least squares leaves of the received pilots, which is noise alone."""
    energy, count = np.zeros(len(blocks[0].received_pilots)), 0
    for block in blocks:
        pilots, received = block.pilots, block.received_pilots
        if spare := pilots.shape[1] - len(pilots):
            fitted = (
                received @ hermitian(pilots) @ np.linalg.solve(pilots @ hermitian(pilots), pilots)
            )
            energy += abs2(received - fitted).sum(axis=(1, 2))
            count += spare * len(block.ports)
    return Known(energy, count)
