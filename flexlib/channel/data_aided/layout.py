"""Where and when each observation of a frame was made."""

from functools import cached_property

import numpy as np

from flexlib.arrays.subcarriers import CARRIER_ONLY, Subcarriers
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2


class Layout:
    """An observation is one RF chain in one block, at one node of the `subcarriers`.

    There are n, each with its port, block, chain, time and frequency. A block's energies, lengths
    and levers are those of one observation. Times count from the frame's `centre`, lags from each
    block's middle, and frequencies from the middle of the band. Blocks without times are taken to
    have their data symbols in a row, which is enough to notice a turning phase.

    `pilot_energy`, `data_energy` and `pilot_lever` are (blocks, U), and `data_lever` (U, blocks).
    A pilot under another user's data counts with the data.
    """

    def __init__(self, blocks: list[Block], subcarriers: Subcarriers = CARRIER_ONLY) -> None:
        self._blocks, self.subcarriers = blocks, subcarriers
        nodes = subcarriers.nodes
        self.num_nodes = count = len(nodes)
        self.sizes = np.array([len(block.ports) for block in blocks])
        self.first_rows = np.cumsum(self.sizes) - self.sizes
        self.ports = np.concatenate([block.ports for block in blocks]).repeat(count)
        self.blocks = np.repeat(np.arange(len(blocks)), self.sizes * count)
        self.chains = np.arange(len(self.ports)) // count - self.first_rows[self.blocks]
        self.frequencies = np.tile(nodes - (nodes[0] + nodes[-1]) / 2, self.sizes.sum())
        self.node_weights = np.tile(subcarriers.weights, self.sizes.sum())
        self.num_users = len(blocks[0].pilots)
        self.pilot_energy = np.array([abs2(block.pilots).sum(axis=1) for block in blocks]) / count
        lengths = np.array([0 if b.data is None else b.data.shape[2] for b in blocks])
        self.lengths = lengths / count
        # Where the data were dropped, their known symbols remain to tell the allocation.
        data_powers = [
            _powers(data_symbols(b)[:, :n]) for b, n in zip(blocks, lengths, strict=True)
        ]
        self.data_energy = np.array([powers.sum(axis=1) for powers in data_powers]) / count
        # What least squares leaves of the pilots, and of all symbols. Interpolation leaves none.
        self.pilot_dof = sum(len(b.ports) * (b.pilots.shape[1] - self.num_users) for b in blocks)
        self.pilot_dof *= not subcarriers.has_delays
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
        of_data = zip(data_powers, self.data_lags, strict=True)
        self.data_lever = np.array([powers @ lags**2 for powers, lags in of_data]).T / count

    @cached_property
    def narrowband(self) -> "Layout":
        """With one observation for each chain in each block."""
        return Layout(self._blocks) if self.subcarriers.has_delays else self

    @cached_property
    def mean_pilot_lags(self) -> np.ndarray:
        """Return the lag (blocks, U) of each user's pilots, averaged by their energy."""
        pairs = zip(self._blocks, self.pilot_lags, strict=True)
        totals = np.array([abs2(block.pilots) @ lags for block, lags in pairs])
        return totals / self.num_nodes / self.pilot_energy

    @cached_property
    def coverage(self) -> np.ndarray:
        """Return each user's energy (U, n) at a node, over that at its best node in the block.

        It is 0 outside the user's allocation, and 1 throughout if all users send data alike.
        """
        coverage = np.ones((len(self._blocks), self.num_users, self.num_nodes))
        for index, block in enumerate(self._blocks):
            if self.subcarriers.has_delays and block.known_symbols is not None:
                energies = _energies_at_nodes(block, self.subcarriers)
                coverage[index] = energies / energies.max(axis=1, keepdims=True)
        return np.hstack(list(coverage.repeat(self.sizes, axis=0)))

    @cached_property
    def band_shares(self) -> np.ndarray:
        """Return the share (U, blocks) of the band that each user fills: its mean `coverage`."""
        return self.by_block(self.coverage * self.node_weights) / self.by_block(self.node_weights)

    def coverage_at_targets(self) -> np.ndarray:
        """Return each user's best `coverage` in any block (targets, U)."""
        grid = self.subcarriers
        at_nodes = self.coverage.reshape(self.num_users, -1, self.num_nodes).max(axis=1)
        return np.transpose([np.interp(grid.targets, grid.nodes, own) for own in at_nodes])

    def weights(self, with_data: bool) -> np.ndarray:
        """Each observation's share of the symbols' energy, with a mean of 1."""
        energy = (self.pilot_energy + with_data * self.data_energy).mean(axis=1)[self.blocks]
        return self.node_weights * energy / energy.mean()

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Sums (..., blocks) of `values` (..., n)."""
        return np.add.reduceat(values, self.first_rows * self.num_nodes, axis=-1)

    def on_subcarriers(self, channel: np.ndarray) -> np.ndarray:
        """From (B, U, n) to (B, cells, U), where a cell is a chain in a block on a subcarrier."""
        return self.subcarriers.from_nodes(channel).mT

    def on_nodes(self, sums: np.ndarray) -> np.ndarray:
        """The adjoint of `on_subcarriers`."""
        return self.subcarriers.to_nodes(sums.mT)


def data_symbols(block: Block) -> np.ndarray:
    """Return what each user sent in the data snapshots (U, T), with NaN for its data."""
    if block.known_symbols is not None:
        return block.known_symbols
    length = 0 if block.data is None else block.data.shape[2]
    return np.full((len(block.pilots), length), np.nan)


def _powers(symbols: np.ndarray) -> np.ndarray:
    """Return the mean power of each of the `symbols`, which is 1 for data."""
    return np.where(np.isnan(symbols), 1, abs2(symbols))


def _energies_at_nodes(block: Block, grid: Subcarriers) -> np.ndarray:
    """Return the energy (U, nodes) that each user sent on a subcarrier near each node."""
    frequencies = np.r_[block.pilot_frequencies, block.data_frequencies]
    places = np.searchsorted(grid.frequencies, frequencies)
    powers = _powers(np.hstack([block.pilots, data_symbols(block)]))
    by_subcarrier = np.array([np.bincount(places, own, len(grid.frequencies)) for own in powers])
    nearness = abs2(grid.expansion)
    return by_subcarrier @ nearness / nearness.sum(axis=0)


def _times_of(block: Block, length: int) -> tuple[np.ndarray, np.ndarray]:
    if block.pilot_times is not None:
        return block.pilot_times, block.data_times if length else np.zeros(0)  # type: ignore[return-value]
    ranks = np.arange(length)
    if length and block.data_frequencies is not None:  # Each subcarrier has a row of its own.
        order = np.argsort(block.data_frequencies, kind="stable")
        ranked = block.data_frequencies[order]
        ranks[order] = ranks - np.searchsorted(ranked, ranked)
    return np.zeros(block.pilots.shape[1]), ranks - ranks.max(initial=0) / 2
