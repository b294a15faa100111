"""Where and when each observation of a frame was made."""

from functools import cached_property

import numpy as np

from flexlib.arrays.subcarriers import Subcarriers
from flexlib.channel.blocks import Block
from flexlib.support.batching import abs2


class Layout:
    """An observation is one RF chain in one block; with `subcarriers`, at one of their nodes.

    There are n, each with its port, block, chain, time and frequency. A block's energies, lengths
    and levers are those of one observation. Times count from the frame's `centre`, lags from each
    block's middle, and frequencies from the middle of the band. Blocks without times are taken to
    have their data symbols in a row, which is enough to notice a turning phase.
    """

    def __init__(self, blocks: list[Block], subcarriers: Subcarriers | None = None) -> None:
        self._blocks, self.subcarriers = blocks, subcarriers
        nodes = subcarriers.nodes if subcarriers else np.zeros(1)
        self.num_nodes = count = len(nodes)
        self.sizes = np.array([len(block.ports) for block in blocks])
        self.first_rows = np.cumsum(self.sizes) - self.sizes
        self.ports = np.concatenate([block.ports for block in blocks]).repeat(count)
        self.blocks = np.repeat(np.arange(len(blocks)), self.sizes * count)
        self.chains = np.arange(len(self.ports)) // count - self.first_rows[self.blocks]
        self.frequencies = np.tile(nodes - (nodes[0] + nodes[-1]) / 2, self.sizes.sum())
        self.node_weights = np.tile(subcarriers.weights if subcarriers else 1, self.sizes.sum())
        self.num_users = len(blocks[0].pilots)
        self.pilot_energy = np.array([abs2(block.pilots).sum(axis=1) for block in blocks]) / count
        lengths = np.array([0 if b.data is None else b.data.shape[2] for b in blocks])
        self.lengths = lengths / count
        # What least squares leaves of the pilots, and of all symbols. Interpolation leaves none.
        self.pilot_dof = sum(len(b.ports) * (b.pilots.shape[1] - self.num_users) for b in blocks)
        self.pilot_dof *= subcarriers is None
        self.data_dof = int(self.sizes @ lengths)
        self.is_timed = blocks[0].pilot_times is not None
        times = [_times_of(block, length) for block, length in zip(blocks, lengths, strict=True)]
        middles = np.array([np.concatenate(own).mean() for own in times])
        self.pilot_lags, self.data_lags = (
            [own[part] - middle for own, middle in zip(times, middles, strict=True)]
            for part in (0, 1)
        )
        everything = np.concatenate([part for own in times for part in own])
        self.centre, self.span = (everything.min() + everything.max()) / 2, np.ptp(everything) + 1
        self.times = (middles - self.centre)[self.blocks]
        # The sums of squared lags, which say how well a block shows an offset.
        pairs = zip(blocks, self.pilot_lags, strict=True)
        self.pilot_lever = np.array([abs2(b.pilots) @ lags**2 for b, lags in pairs]) / count
        self.data_lever = np.array([lags @ lags for lags in self.data_lags]) / count

    @cached_property
    def narrowband(self) -> "Layout":
        """With one observation for each chain in each block."""
        return self if self.subcarriers is None else Layout(self._blocks)

    def weights(self, with_data: bool) -> np.ndarray:
        """Each observation's share of the symbols' energy, with a mean of 1."""
        energy = (self.pilot_energy.mean(axis=1) + with_data * self.lengths)[self.blocks]
        return self.node_weights * energy / energy.mean()

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Sums (..., blocks) of `values` (..., n)."""
        return np.add.reduceat(values, self.first_rows * self.num_nodes, axis=-1)

    def on_subcarriers(self, channel: np.ndarray) -> np.ndarray:
        """From (B, U, n) to (B, cells, U), where a cell is a chain in a block on a subcarrier."""
        if self.subcarriers is not None:
            values = channel.reshape(-1, self.num_nodes) @ self.subcarriers.expansion.T
            channel = values.reshape(*channel.shape[:2], -1)
        return channel.mT

    def on_nodes(self, sums: np.ndarray) -> np.ndarray:
        """The adjoint of `on_subcarriers`."""
        if self.subcarriers is None:
            return sums.mT
        expansion = self.subcarriers.expansion
        values = sums.mT.reshape(-1, len(expansion)) @ expansion.conj()
        return values.reshape(len(sums), sums.shape[2], -1)


def _times_of(block: Block, length: int) -> tuple[np.ndarray, np.ndarray]:
    if block.pilot_times is not None:
        return block.pilot_times, block.data_times if length else np.zeros(0)  # type: ignore[return-value]
    ranks = np.arange(length)
    if length and block.data_frequencies is not None:  # Each subcarrier has a row of its own.
        order = np.argsort(block.data_frequencies, kind="stable")
        ranked = block.data_frequencies[order]
        ranks[order] = ranks - np.searchsorted(ranked, ranked)
    return np.zeros(block.pilots.shape[1]), ranks - ranks.max(initial=0) / 2
