"""The blocks of a frame, stacked so that one NumPy call serves them all."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.layout import Layout, data_symbols
from flexlib.channel.sounding import Sounding
from flexlib.doa.moments import checked_peak
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant


@dataclass(frozen=True)
class Stack:
    """K parts of blocks that have the same shape. A part is the pilots or data of a cell.

    Attributes
    ----------
    blocks : ndarray, shape (K,)
        Each part's block, in ascending order.
    rows : ndarray, shape (K, M)
        Its cell at each chain, as `Layout.on_cells` numbers them.
    samples, outer : ndarray, shapes (B, K, M, T) and (B, K, M, M)
        Its samples y, and ``Σ y·yᴴ``.
    lags : ndarray, shape (K, T)
        Each sample's time τ from the middle of its block.
    pilots : ndarray, shape (K, U, T), or None for data
    senders : ndarray, shape (S,)
        The users who send data, who are the same throughout a stack.
    known : ndarray, shape (K, U, T), or None
        The blocks' `known_symbols`, if only some users send data.
    is_active : ndarray, shape (U,)
        Marks the users who send anything.
    """

    blocks: np.ndarray
    rows: np.ndarray
    samples: np.ndarray
    outer: np.ndarray
    lags: np.ndarray
    pilots: np.ndarray | None
    senders: np.ndarray
    known: np.ndarray | None
    is_active: np.ndarray

    def add_by_block(self, totals: np.ndarray, terms: np.ndarray) -> None:
        """Add `terms` (B, K, ...) to the `totals` (B, blocks, ...) of their blocks."""
        firsts = np.flatnonzero(np.diff(self.blocks, prepend=-1))
        if len(firsts) < len(self.blocks):
            terms = np.add.reduceat(terms, firsts, axis=1)
        totals[:, self.blocks[firsts]] += terms


class StackedFrame:
    """Some `trials` of `blocks`, as stacks of `pilots` and of `data`.

    The received pilots have been divided by the `scale` already, and the data are divided here.

    Attributes
    ----------
    noise_levels : ndarray, shape (B, blocks)
        Each block is divided by these too, so that all have the same noise.
    whole_data : list of Stack
        The data in the first layout, whose blocks are not cut into segments.
    first_guess : ndarray, shape (B, U, n)
        The channel as the `sounding` of a wideband frame has it; otherwise 0.
    warning_flags : dict
        The sounding's warnings.
    """

    def __init__(
        self,
        blocks: list[Block],
        layout: Layout,
        scale: np.ndarray,
        trials: slice,
        sounding: Sounding | None = None,
    ) -> None:
        self._source = (blocks, scale, trials)
        self._stack(layout)
        _check_data(blocks, self.data, trials)
        self.noise_levels = self._noise_levels()
        self._level_noise()
        self.whole_data = self.data

        self.first_guess = np.zeros((len(self), layout.num_users, len(layout.ports)), complex)
        self.warning_flags: dict[str, Any] = {}
        if sounding is not None:
            levels = self.noise_levels[0, layout.blocks]
            self.first_guess[:] = np.concatenate(sounding.smooth).T / levels
            self.warning_flags = sounding.warning_flags

    def _stack(self, layout: Layout) -> None:
        blocks, scale, trials = self._source
        self.layout = layout
        self.pilots = _stacks(blocks, layout, trials, data_scale=None)
        self.data = _stacks(blocks, layout, trials, data_scale=scale)

    def _level_noise(self) -> None:
        if (self.noise_levels != 1).any():
            for stack in self.pilots + self.data:
                levels = self.noise_levels[:, stack.blocks, None, None]
                stack.samples[:] /= levels
                stack.outer[:] /= levels**2

    def in_layout(self, layout: Layout) -> "StackedFrame":
        """Return the same samples, stacked by the cells of another `layout`.

        Motion within a block passes for noise, so the noise levels are taken again from the cells
        if those show any.
        """
        frame = copy.copy(self)
        frame._stack(layout)
        if frame._noise_of_blocks()[1].all():
            frame.noise_levels = frame._noise_levels()
        frame._level_noise()
        return frame

    def __len__(self) -> int:
        return len(self.pilots[0].samples)

    def first_channel(self, trials: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the `first_guess` of some trials, turned by their `offsets` (B, U) to mid-block.

        The sounding saw the channel at the pilots' mean time. On a comb, a step of least squares
        could not undo that turn without adding aliases at the edges of the band.
        """
        lags = self.layout.mean_pilot_lags.T[:, self.layout.blocks]
        return self.first_guess[trials] * phasor(-offsets[..., None] * lags)

    def noise_beside_users(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the data's energy (B, blocks) beside the users' subspace, and its dof."""
        energy = np.zeros((len(self), self.layout.num_blocks))
        dof = np.zeros(self.layout.num_blocks)
        for stack in self.data:
            num_chains, length = stack.samples.shape[2:]
            num_users = stack.is_active.sum()
            if num_chains > num_users and length > 2 * num_chains:
                noise_eigenvalues = np.linalg.eigvalsh(stack.outer)[..., :-num_users]
                stack.add_by_block(energy, noise_eigenvalues.sum(axis=2))
                np.add.at(dof, stack.blocks, (num_chains - num_users) * (length - num_users))
        return energy, dof

    def _noise_of_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `noise_beside_users`, plus what least squares leaves of the pilots."""
        energy, dof = self.noise_beside_users()
        for stack in self.pilots:
            assert stack.pilots is not None
            num_chains, length = stack.samples.shape[2:]
            num_spare = length - self.layout.num_users
            if num_spare > 0:
                projector = np.linalg.pinv(stack.pilots) @ stack.pilots
                residual = stack.samples - stack.samples @ projector
                stack.add_by_block(energy, abs2(residual).sum(axis=(2, 3)))
                np.add.at(dof, stack.blocks, num_chains * num_spare)
        return energy, dof

    def _noise_levels(self) -> np.ndarray:
        """Return the blocks' relative noise amplitudes (B, blocks), which a gain control moves.

        They are 1 unless they differ by more than chance, and are shrunk by the share of chance.
        """
        num_blocks = self.layout.num_blocks
        if num_blocks == 1:
            return np.ones((len(self), 1))
        energy, dof = self._noise_of_blocks()
        if not dof.all():
            return np.ones(energy.shape)
        log_powers = np.log(energy / dof + SETTINGS.noise_free)
        log_powers -= log_powers.mean(axis=1, keepdims=True)
        chance_variance = np.expm1(1 / dof) + SETTINGS.noise_ripple**2
        ratio = (log_powers**2 / chance_variance).sum(axis=1, keepdims=True) / (num_blocks - 1)
        is_evident = is_significant(ratio / MODEL_MARGIN, (num_blocks - 1) / 2)
        shrinkage = 1 - 1 / np.maximum(ratio, 1)
        return np.where(is_evident, np.exp(log_powers * shrinkage / 2), 1.0)


class _Parts(NamedTuple):
    """K parts of one block: the fields of a `Stack`, and the `symbols` (K, U, T) sent."""

    blocks: np.ndarray
    rows: np.ndarray
    lags: np.ndarray
    symbols: np.ndarray
    samples: np.ndarray


def _stacks(
    blocks: list[Block], layout: Layout, trials: slice, data_scale: np.ndarray | None
) -> list[Stack]:
    """Stack the blocks' pilots; or with a `data_scale` (trials,), their data divided by it."""
    is_data = data_scale is not None
    by_kind: dict[tuple[Any, ...], list[_Parts]] = defaultdict(list)
    for index, block in enumerate(blocks):
        received = block.data if is_data else block.received_pilots
        if received is None:
            continue
        lags = layout.data_lags[index] if is_data else layout.pilot_lags[index]
        frequencies = block.data_frequencies if is_data else block.pilot_frequencies
        symbols = data_symbols(block) if is_data else block.pilots
        first_cells = (
            layout.first_rows[index] + np.arange(len(block.ports))
        ) * layout.cells_per_visit
        column_cells = layout.cells_of(index, lags, frequencies)
        for senders, cells, columns in _split(column_cells, symbols):
            parts = _Parts(
                blocks=np.full(len(cells), index),
                rows=cells[:, None] + first_cells,
                lags=lags[columns],
                symbols=symbols[:, columns].swapaxes(0, 1),
                samples=received[trials][:, :, columns].swapaxes(1, 2),
            )
            by_kind[senders, parts.samples.shape[2:]].append(parts)
    scale = None if data_scale is None else data_scale[trials]
    return [_stack(parts, senders, scale) for (senders, _), parts in by_kind.items()]


def _stack(parts: list[_Parts], senders: tuple[int, ...], data_scale: np.ndarray | None) -> Stack:
    """Join `parts` that have the same shape and the same `senders` of data."""
    symbols = np.concatenate([part.symbols for part in parts])
    samples = np.concatenate([part.samples for part in parts], axis=1, dtype=complex)
    samples = np.ascontiguousarray(samples)
    with np.errstate(all="ignore"):  # `_check_data` reports data that are not finite.
        if data_scale is not None:
            samples *= 1 / data_scale[:, None, None, None]
        outer = np.vecdot(samples[:, :, None], samples[:, :, :, None])
    num_users = symbols.shape[1]
    return Stack(
        blocks=np.concatenate([part.blocks for part in parts]),
        rows=np.concatenate([part.rows for part in parts]),
        samples=samples,
        outer=outer,
        lags=np.concatenate([part.lags for part in parts]),
        pilots=symbols if data_scale is None else None,
        senders=np.array(senders, dtype=int),
        known=symbols if 0 < len(senders) < num_users else None,
        is_active=(symbols != 0).any(axis=(0, 2)),
    )


def _split(
    column_cells: np.ndarray, symbols: np.ndarray
) -> Iterator[tuple[tuple[int, ...], np.ndarray, Any]]:
    """Split a block's columns by who sends data in them, and then as `_by_cell` does.

    Each yield starts with those senders, whose `symbols` (U, T) are NaN.
    """
    is_data = np.isnan(symbols)
    if (is_data == is_data[:, :1]).all():
        senders = tuple(np.flatnonzero(is_data[:, :1]).tolist())
        for cells, columns in _by_cell(column_cells):
            yield senders, cells, columns
        return
    patterns, kinds = np.unique(is_data, axis=1, return_inverse=True)
    for kind, is_sender in enumerate(patterns.T):
        senders = tuple(np.flatnonzero(is_sender).tolist())
        chosen = np.flatnonzero(kinds.ravel() == kind)
        for cells, columns in _by_cell(column_cells[chosen]):
            yield senders, cells, chosen[columns]


def _by_cell(column_cells: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield cells (K,) that have equally many of the columns, and those columns (K, T)."""
    if not column_cells.any():
        # As an index this takes all columns as one row, and spares a copy of the samples.
        yield np.zeros(1, dtype=int), np.newaxis
        return
    sorted_columns = np.argsort(column_cells, kind="stable")
    counts = np.bincount(column_cells)
    starts = np.cumsum(counts) - counts
    for length in np.unique(counts[counts > 0]):
        cells = np.flatnonzero(counts == length)
        yield cells, sorted_columns[starts[cells, None] + np.arange(length)]


def _check_data(blocks: list[Block], stacks: list[Stack], trials: slice) -> None:
    """Refuse data that are not finite, are all zero, or are on another scale than the pilots."""
    energy = np.zeros((len(blocks[0].received_pilots[trials]), len(blocks)))
    for stack in stacks:
        stack.add_by_block(energy, np.einsum("bkii->bk", stack.outer).real)
    is_sound = np.isfinite(energy) & (energy > 0)
    for trial, index in np.argwhere(~is_sound):
        data = blocks[index].data
        if data is not None:
            checked_peak(data, trials.start + trial)
            raise ValueError(
                "data and received_pilots differ vastly in size: give both on one scale."
            )
