"""Unstructured least squares from the pilots, port by port."""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.levels import Known
from flexlib.frame.blocks import Block, visited_ports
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


@dataclass(frozen=True)
class SubcarrierSums:
    """The same sums of one wideband trial, for each of its pilots' K `frequencies`.

    `cross` (n, K, U) has a row for each chain in each block. Each of the `patterns` is a gram
    (K, U, U), with the rows of the blocks that sent it. `energy` is that of all `count` samples.
    `pilot_energy` (U,) is that of each user's typical pilot, to which faint ones hardly add.
    """

    frequencies: np.ndarray
    cross: np.ndarray
    patterns: list[tuple[np.ndarray, np.ndarray]]
    energy: float
    count: int
    pilot_energy: np.ndarray

    @classmethod
    def of_pilots(cls, blocks: list[Block]) -> "SubcarrierSums":
        frequencies = np.unique(np.concatenate([vars(b)["pilot_frequencies"] for b in blocks]))
        received, num_users = [b.received_pilots[0] for b in blocks], len(blocks[0].pilots)
        cross = np.zeros((sum(map(len, received)), len(frequencies), num_users), dtype=complex)
        patterns: dict[bytes, tuple[np.ndarray, list[int]]] = {}
        first = 0
        for block, y in zip(blocks, received, strict=True):
            places, sent = (
                np.searchsorted(frequencies, vars(block)["pilot_frequencies"]),
                block.pilots.T,
            )
            gram = np.zeros((len(frequencies), num_users, num_users), dtype=complex)
            np.add.at(gram, places, sent[:, :, None] * sent[:, None].conj())
            np.add.at(
                cross[first : first + len(y)].swapaxes(0, 1),
                places,
                y.T[..., None] * sent[:, None].conj(),
            )
            # Adding 0 makes one pattern of those that differ in the sign of a zero.
            _, rows = patterns.setdefault((gram.round(12) + 0).tobytes(), (gram, []))
            rows += range(first, first + len(y))
            first += len(y)
        listed = [(gram, np.array(rows)) for gram, rows in patterns.values()]
        energy = sum(abs2(y).sum() for y in received)
        powers = abs2(np.hstack([block.pilots for block in blocks]))
        pilot_energy = (powers**2).sum(axis=1) / powers.sum(axis=1)
        return cls(frequencies, cross, listed, energy, sum(y.size for y in received), pilot_energy)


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
