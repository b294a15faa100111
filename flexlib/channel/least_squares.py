"""Unstructured least squares from the pilots, port by port.

A chain receives ``y = h·s + noise`` for the users' channels h and their pilots s.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.fitting.levels import NoiseSamples
from flexlib.frame.blocks import Block, pilot_frequencies_of, visited_ports
from flexlib.support.batching import abs2, hermitian

# Grams that agree to this many decimals differ only by rounding.
_GRAM_DECIMALS = 12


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
        """Sum the pilots of all `blocks` that visit a port."""
        ports = visited_ports(blocks)
        num_trials = len(blocks[0].received_pilots)
        num_users = len(blocks[0].pilots)
        cross = np.zeros((num_trials, len(ports), num_users), dtype=complex)
        gram = np.zeros((1, len(ports), num_users, num_users), dtype=complex)
        for block in blocks:
            rows = np.searchsorted(ports, block.ports)
            cross[:, rows] += block.received_pilots @ hermitian(block.pilots)
            gram[:, rows] += block.pilots @ hermitian(block.pilots)
        return cls(ports, cross, gram)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the channel (B, n, U), and each entry's precision at unit noise variance."""
        inverse = np.linalg.inv(self.gram)
        channel = np.einsum("...u,...uv->...v", self.cross, inverse)
        precision = 1 / np.einsum("...uu->...u", inverse).real
        return channel, np.broadcast_to(precision, channel.shape)


class PatternGram(NamedTuple):
    """The `gram` (K, U, U) of a pattern of pilots, and the `rows` of the chains that got it."""

    gram: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class SubcarrierSums:
    """The normal equations of one wideband trial, at each of its pilots' K `frequencies`.

    Attributes
    ----------
    cross : ndarray, shape (n, K, U)
        The sums of ``y·sᴴ``, with a row for each chain in each block.
    patterns : list of PatternGram
        The sums of ``s·sᴴ``, once for all blocks that have the same.
    energy, num_samples
        The energy of all received pilots, and their number.
    pilot_energy : ndarray, shape (U,)
        The energy of each user's typical pilot, to which faint ones hardly add.
    """

    frequencies: np.ndarray
    cross: np.ndarray
    patterns: list[PatternGram]
    energy: float
    num_samples: int
    pilot_energy: np.ndarray

    @classmethod
    def of_pilots(cls, blocks: list[Block]) -> "SubcarrierSums":
        """Sum each block's pilots by subcarrier. The `blocks` hold one trial."""
        frequencies = np.unique(np.concatenate([pilot_frequencies_of(block) for block in blocks]))
        block_sums = [_sum_by_subcarrier(block, frequencies) for block in blocks]
        pilot_powers = abs2(np.hstack([block.pilots for block in blocks]))
        return cls(
            frequencies=frequencies,
            cross=np.concatenate([cross for cross, _ in block_sums]),
            patterns=_distinct_patterns(block_sums),
            energy=sum(abs2(block.received_pilots[0]).sum() for block in blocks),
            num_samples=sum(block.received_pilots[0].size for block in blocks),
            pilot_energy=(pilot_powers**2).sum(axis=1) / pilot_powers.sum(axis=1),
        )


def _sum_by_subcarrier(block: Block, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's sums of ``y·sᴴ`` (M, K, U) and of ``s·sᴴ`` (K, U, U) at `frequencies`."""
    received = block.received_pilots[0]
    sent = block.pilots.T
    num_users = sent.shape[1]
    subcarriers = np.searchsorted(frequencies, pilot_frequencies_of(block))
    cross = np.zeros((len(received), len(frequencies), num_users), dtype=complex)
    np.add.at(cross.swapaxes(0, 1), subcarriers, received.T[..., None] * sent[:, None].conj())
    gram = np.zeros((len(frequencies), num_users, num_users), dtype=complex)
    np.add.at(gram, subcarriers, sent[:, :, None] * sent[:, None].conj())
    return cross, gram


def _distinct_patterns(block_sums: list[tuple[np.ndarray, np.ndarray]]) -> list[PatternGram]:
    """Group the chains of all blocks by their gram, given each block's cross and gram."""
    grams: dict[bytes, np.ndarray] = {}
    rows: dict[bytes, list[int]] = {}
    first_row = 0
    for cross, gram in block_sums:
        # Adding 0 makes one pattern of those that differ in the sign of a zero.
        key = (gram.round(_GRAM_DECIMALS) + 0).tobytes()
        grams.setdefault(key, gram)
        rows.setdefault(key, []).extend(range(first_row, first_row + len(cross)))
        first_row += len(cross)
    return [PatternGram(gram, np.array(rows[key])) for key, gram in grams.items()]


def spare_pilots(blocks: list[Block]) -> NoiseSamples:
    """Return the energy (B,) that least squares leaves of the pilots, and its degrees of freedom.

    That is noise alone. A block adds to it only if it has more pilots than users.
    """
    energy = np.zeros(len(blocks[0].received_pilots))
    dof = 0
    for block in blocks:
        pilots = block.pilots
        num_users, num_pilots = pilots.shape
        if num_pilots == num_users:
            continue
        cross = block.received_pilots @ hermitian(pilots)
        fitted = cross @ np.linalg.solve(pilots @ hermitian(pilots), pilots)
        energy += abs2(block.received_pilots - fitted).sum(axis=(1, 2))
        dof += (num_pilots - num_users) * len(block.ports)
    return NoiseSamples(energy, dof)
