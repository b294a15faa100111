"""Where and when each observation of a frame was made."""

from functools import cached_property

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.arrays.subcarriers import CARRIER_ONLY, Subcarriers
from flexlib.channel.data_aided.time_nodes import TimeNodes
from flexlib.fitting.doppler import candidate_spreads
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2


class Layout:
    """The n observations of a frame. Each is one RF chain in one block, at one node.

    A node has one of the band's frequencies, and one of `num_times` times in the block. The
    frequencies run fastest, then those times, and then the chains. A block's energy is shared
    evenly by its nodes, so every sum over symbols below is that of one observation.

    Symbols are detected in *cells*. A cell is one chain in one block, in one of its `num_segments`
    segments, and on one of the subcarriers in use.

    Attributes
    ----------
    ports, blocks, chains : ndarray, shape (n,)
        Each observation's port, block and RF chain.
    times, frequencies, node_weights : ndarray, shape (n,)
        Its time from the frame's `centre`; its frequency from the middle of the band; and its share
        of the block's symbols, with a mean of 1.
    block_sizes, first_rows : ndarray, shape (blocks,)
        The number of chains in each block, and in all blocks before it.
    block_samples, data_lengths : ndarray, shape (blocks,)
        The number of all samples, and of data symbols.
    pilot_energy, data_energy : ndarray, shape (blocks, U)
        ``Σ|s|²`` of each user. A pilot under another user's data counts with the data.
    pilot_lags, data_lags : list of ndarray
        Each symbol's time τ from the middle of its block.
    pilot_time_moments, data_time_moments : ndarray, shape (U, blocks)
        ``Σ τ²·|s|²`` for the times τ within the segments, which says how well they show a turn.
    pilot_dof, data_dof : int
        The number of samples that least squares leaves of the pilots, and that the data have.
    is_timed : bool
        Whether the blocks have times. Otherwise their data symbols are taken to follow each other,
        which is enough to notice a turning phase.
    centre, span, longest_block : float
        The frame's middle, its length and that of its longest block, in symbols.
    """

    def __init__(
        self,
        blocks: list[Block],
        subcarriers: Subcarriers = CARRIER_ONLY,
        num_times: int = 1,
        num_segments: int = 1,
    ) -> None:
        """Index the observations of the `blocks`, and tabulate their times, energies and counts."""
        self._frame = blocks
        self.subcarriers = subcarriers
        self.num_blocks = len(blocks)
        self.num_users = len(blocks[0].pilots)
        self.num_times = num_times
        self.num_segments = num_segments
        self.num_nodes = num_times * len(subcarriers.nodes)
        self.block_sizes = np.array([len(block.ports) for block in blocks])
        self.num_chains = int(self.block_sizes.max())
        self.first_rows = np.cumsum(self.block_sizes) - self.block_sizes

        self.num_visits = int(self.block_sizes.sum())
        self.ports = np.concatenate([block.ports for block in blocks]).repeat(self.num_nodes)
        self.blocks = np.repeat(np.arange(len(blocks)), self.block_sizes * self.num_nodes)
        self.chains = np.arange(len(self.ports)) // self.num_nodes - self.first_rows[self.blocks]
        nodes = subcarriers.nodes
        self.frequencies = np.tile(nodes - (nodes[0] + nodes[-1]) / 2, self.num_visits * num_times)

        self.is_timed = blocks[0].pilot_times is not None
        pilot_times = [_pilot_times(block) for block in blocks]
        data_times = [_data_times(block) for block in blocks]
        block_times = [np.concatenate(pair) for pair in zip(pilot_times, data_times, strict=True)]
        middles = np.array([times.mean() for times in block_times])
        self.pilot_lags = [t - middle for t, middle in zip(pilot_times, middles, strict=True)]
        self.data_lags = [t - middle for t, middle in zip(data_times, middles, strict=True)]
        all_times = np.concatenate(block_times)
        self.centre = (all_times.min() + all_times.max()) / 2
        self.span = np.ptp(all_times) + 1
        self.longest_block = max(np.ptp(times) for times in block_times) + 1

        self.time_nodes = [
            TimeNodes.of(times - middle, num_times, num_segments)
            for times, middle in zip(block_times, middles, strict=True)
        ]
        self._node_lags = self._by_visit("lags").repeat(len(nodes))
        self.times = (middles - self.centre)[self.blocks] + self._node_lags
        self.node_weights = np.outer(self._by_visit("weights"), subcarriers.weights).ravel()

        pilot_powers = [abs2(block.pilots) for block in blocks]
        # A block whose data were dropped still has known symbols, which tell the allocation.
        data_powers = [_powers(data_symbols(block)[:, : _num_data(block)]) for block in blocks]
        self.pilot_energy = self._energies(pilot_powers)
        self.data_energy = self._energies(data_powers)
        self.pilot_time_moments = self._time_moments(pilot_powers, self.pilot_lags)
        self.data_time_moments = self._time_moments(data_powers, self.data_lags)

        num_data = np.array([_num_data(block) for block in blocks])
        num_spare_pilots = np.array([block.pilots.shape[1] for block in blocks]) - self.num_users
        self.block_samples = self.block_sizes * np.array([len(times) for times in block_times])
        self.data_lengths = num_data / self.num_nodes
        self.data_dof = int(self.block_sizes @ num_data)
        # Interpolation over frequency uses up the spare pilots.
        self.pilot_dof = 0 if subcarriers.has_delays else int(self.block_sizes @ num_spare_pilots)

    def _energies(self, powers: list[np.ndarray]) -> np.ndarray:
        """Sum each block's `powers` (U, T) over its symbols, to (blocks, U)."""
        return np.array([of_block.sum(axis=1) for of_block in powers]) / self.num_nodes

    def _time_moments(self, powers: list[np.ndarray], lags: list[np.ndarray]) -> np.ndarray:
        """Sum each block's `powers` (U, T) times the squared times within the segments."""
        moments = [
            of_block @ nodes.within_segments(tau) ** 2
            for of_block, tau, nodes in zip(powers, lags, self.time_nodes, strict=True)
        ]
        return np.array(moments).T / self.num_nodes

    def _by_visit(self, name: str) -> np.ndarray:
        """Stack an attribute of the blocks' `time_nodes`, once for each of a block's chains."""
        return np.repeat([getattr(nodes, name) for nodes in self.time_nodes], self.block_sizes, 0)

    def in_segments(self, num_times: int, num_segments: int) -> "Layout":
        """Return the layout of the same frame, with so many nodes and segments in each block."""
        return Layout(self._frame, self.subcarriers, num_times, num_segments)

    @cached_property
    def max_segments(self) -> int:
        """Return how many segments the blocks' times and the memory allow."""
        pairs = zip(self.pilot_lags, self.data_lags, strict=True)
        most_times = max(len(np.union1d(*pair)) for pair in pairs)
        values_per_segment = self.num_visits * self.num_chains * len(self.subcarriers.frequencies)
        affordable = max(SETTINGS.max_segment_values // values_per_segment, 1)
        return min(most_times, affordable, SETTINGS.max_segments)

    @property
    def spreads(self) -> np.ndarray:
        """Return the ascending Doppler spreads that are tried for this frame."""
        return candidate_spreads(self.span, self.longest_block)

    @property
    def symbols_per_value(self) -> float:
        """Return the mean energy of a user's symbols in a block, at one node of the band."""
        return np.mean(self.pilot_energy + self.data_energy) * self.num_times

    def at_first_frequency(self, values: np.ndarray) -> np.ndarray:
        """Keep those `values` (n,) that belong to the first node of the band."""
        return values[:: len(self.subcarriers.nodes)]

    @cached_property
    def narrowband(self) -> "Layout":
        """Return the layout with one observation for each chain in each block."""
        return Layout(self._frame) if self.num_nodes > 1 else self

    @cached_property
    def mean_pilot_lags(self) -> np.ndarray:
        """Return the lag (blocks, U) of each user's pilots, averaged by their energy."""
        pairs = zip(self._frame, self.pilot_lags, strict=True)
        totals = np.array([abs2(block.pilots) @ lags for block, lags in pairs])
        return totals / self.num_nodes / self.pilot_energy

    @cached_property
    def coverage(self) -> np.ndarray:
        """Return each user's energy (U, n) at a node, over that at its best node in the block.

        It is 0 outside the user's allocation, and 1 throughout if all users send data alike.
        """
        coverage = np.ones((self.num_blocks, self.num_users, self.num_nodes))
        for index, block in enumerate(self._frame):
            if self.subcarriers.has_delays and block.known_symbols is not None:
                energies = _energies_at_nodes(block, self.subcarriers)
                coverage[index] = np.tile(energies / energies.max(axis=1)[:, None], self.num_times)
        return np.hstack(list(coverage.repeat(self.block_sizes, axis=0)))

    @cached_property
    def band_shares(self) -> np.ndarray:
        """Return the share (U, blocks) of the band that each user fills: its mean `coverage`."""
        return self.by_block(self.coverage * self.node_weights) / self.by_block(self.node_weights)

    @cached_property
    def allocations(self) -> np.ndarray:
        """Flag the nodes of the band (U, r) at which a user has over half of its best coverage."""
        by_visit = self.coverage.reshape(self.num_users, -1, len(self.subcarriers.nodes))
        at_nodes = by_visit.mean(axis=1)
        return at_nodes > at_nodes.max(axis=1, keepdims=True) / 2

    def coverage_at_targets(self) -> np.ndarray:
        """Return each user's best `coverage` in any block, as (targets, U)."""
        targets = self.subcarriers.targets
        nodes = self.subcarriers.nodes
        at_nodes = self.coverage.reshape(self.num_users, -1, len(nodes)).max(axis=1)
        return np.transpose([np.interp(targets, nodes, of_user) for of_user in at_nodes])

    def effective_energy(self, reliability: np.ndarray | float) -> np.ndarray:
        """Return the energy (..., U, blocks) of the pilots and of data with this `reliability`."""
        return self.pilot_energy.T + self.data_energy.T * reliability

    def weights(self, with_data: bool) -> np.ndarray:
        """Return each observation's share (n,) of the symbols' energy, with a mean of 1."""
        by_user = self.pilot_energy + self.data_energy if with_data else self.pilot_energy
        energy = by_user.mean(axis=1)[self.blocks]
        return self.node_weights * energy / energy.mean()

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` (..., n) over the observations of each block, to (..., blocks)."""
        return np.add.reduceat(values, self.first_rows * self.num_nodes, axis=-1)

    def cells_of(self, block: int, lags: np.ndarray, frequencies: np.ndarray | None) -> np.ndarray:
        """Return the cell (T,) of each symbol of a `block`, counted from a chain's first."""
        in_use = self.subcarriers.frequencies
        cells = self.time_nodes[block].segments_of(lags) * len(in_use)
        if frequencies is None or len(in_use) == 1:
            return cells
        return cells + np.searchsorted(in_use, frequencies)

    @property
    def cells_per_visit(self) -> int:
        return self.num_segments * len(self.subcarriers.frequencies)

    @cached_property
    def cell_lags(self) -> np.ndarray:
        """Return the lag (cells, 1) of the middle of each cell's segment."""
        return self._by_visit("segment_lags").repeat(len(self.subcarriers.frequencies))[:, None]

    def on_cells(self, channel: np.ndarray, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """Interpolate a `channel` (B, U, n) to (B, cells, U).

        No polynomial could follow the turn by the frequency `offsets` (B, U). So the result is
        without it: it has the phase of the block's middle, and the symbols are turned instead.
        """
        if self.num_segments > 1:
            channel = self._over_time(self._expansions, channel / self._turns(offsets))
        return self.subcarriers.from_nodes(channel).mT

    def on_nodes(self, sums: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Gather `sums` (B, cells, U) at the nodes, by the adjoint of `on_cells`."""
        sums = self.subcarriers.to_nodes(sums.mT)
        if self.num_segments == 1:
            return sums
        return self._over_time(self._expansions.mT, sums) * self._turns(offsets)

    def resampled(self, channel: np.ndarray, old: "Layout", offsets: np.ndarray) -> np.ndarray:
        """Interpolate a `channel` (B, U, n) from the nodes of an `old` layout to these."""
        pairs = zip(old.time_nodes, self.time_nodes, strict=True)
        interpolators = [old_nodes.interpolator(nodes.lags) for old_nodes, nodes in pairs]
        by_visit = np.repeat(interpolators, self.block_sizes, axis=0)
        return self._over_time(by_visit, channel / old._turns(offsets)) * self._turns(offsets)

    def held_still(self, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Replace `values` (B, U, n) by their mean over each block's time."""
        if self.num_segments == 1:
            return values
        shares = self._by_visit("weights")[:, None] / self.num_times
        turns = self._turns(offsets)
        return self._over_time(shares.repeat(self.num_times, axis=1), values / turns) * turns

    @cached_property
    def _expansions(self) -> np.ndarray:
        return self._by_visit("expansion")

    def _turns(self, offsets: np.ndarray | float) -> np.ndarray:
        """Return the turn (B, U, n) by the `offsets` from each block's middle to its nodes."""
        return phasor(np.multiply.outer(offsets, self._node_lags))

    def _over_time(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Multiply the time axis of `values` (B, U, visits·times·r) by each visit's matrix."""
        by_visit = values.reshape(*values.shape[:2], self.num_visits, matrices.shape[2], -1)
        return (matrices @ by_visit).reshape(*values.shape[:2], -1)


def data_symbols(block: Block) -> np.ndarray:
    """Return what each user sent in the data snapshots (U, T), with NaN for its data."""
    if block.known_symbols is not None:
        return block.known_symbols
    return np.full((len(block.pilots), _num_data(block)), np.nan)


def _num_data(block: Block) -> int:
    return 0 if block.data is None else block.data.shape[2]


def _powers(symbols: np.ndarray) -> np.ndarray:
    """Return the mean power of each of the `symbols`, which is 1 for data."""
    return np.where(np.isnan(symbols), 1, abs2(symbols))


def _energies_at_nodes(block: Block, subcarriers: Subcarriers) -> np.ndarray:
    """Return the energy (U, nodes) that each user sent on a subcarrier near each node."""
    frequencies = np.r_[block.pilot_frequencies, block.data_frequencies]
    places = np.searchsorted(subcarriers.frequencies, frequencies)
    powers = _powers(np.hstack([block.pilots, data_symbols(block)]))
    num_subcarriers = len(subcarriers.frequencies)
    by_subcarrier = np.array([np.bincount(places, of_user, num_subcarriers) for of_user in powers])
    nearness = abs2(subcarriers.expansion)
    return by_subcarrier @ nearness / nearness.sum(axis=0)


def _pilot_times(block: Block) -> np.ndarray:
    """Return the pilots' times. A block without times has them all in its middle, at 0."""
    return np.zeros(block.pilots.shape[1]) if block.pilot_times is None else block.pilot_times


def _data_times(block: Block) -> np.ndarray:
    """Return the data's times. A block without times has one symbol after another, around 0."""
    if block.data is None:
        return np.zeros(0)
    if block.data_times is not None:
        return block.data_times
    ranks = np.arange(_num_data(block))
    if block.data_frequencies is not None:  # The count starts again on each subcarrier.
        order = np.argsort(block.data_frequencies, kind="stable")
        ascending = block.data_frequencies[order]
        ranks[order] = ranks - np.searchsorted(ascending, ascending)
    return ranks - ranks.max(initial=0) / 2
