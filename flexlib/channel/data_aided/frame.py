"""The blocks of a frame, stacked so that one NumPy call serves them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.arrays.subcarriers import Subcarriers
from flexlib.channel.data_aided.layout import Layout, data_symbols
from flexlib.channel.sounding import Sounding
from flexlib.doa.moments import checked_peak
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant


@dataclass(frozen=True)
class Stack:
    """K parts of blocks whose `samples` (B, K, M, T) have one shape: pilots, or data.

    A part is a block on one subcarrier. They are in the order of their `blocks` (K,), and `rows`
    (K, M) are their cells, as `Layout.on_subcarriers` has them. `outer` (B, K, M, M) is y·yᴴ.

    Pilots have their `pilots` (K, U, T). The same `senders` (S,) send data throughout a stack, and
    unless they are all users, `known` (K, U, T) holds the blocks' `known_symbols`. `is_active` (U,)
    marks the users who send anything.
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


class Frame:
    """Some trials of `blocks`, whose received pilots were divided by `scale` and whose data not.

    Each block is divided by its `noise_levels` too, so that all have the same noise. With
    subcarriers, the `sounding` gives a `first_guess` (B, U, n) of the channel.
    """

    def __init__(
        self,
        blocks: list[Block],
        layout: Layout,
        scale: np.ndarray,
        trials: slice,
        sounding: Sounding | None = None,
    ) -> None:
        self.layout, self.doubts = layout, {} if sounding is None else sounding.doubts
        self.pilots = _stacks(blocks, layout, trials, None)
        self.data = _stacks(blocks, layout, trials, scale)
        self.first_guess = np.zeros((len(self), layout.num_users, len(layout.ports)), complex)
        self.noise_levels = self._noise_levels()
        if (self.noise_levels != 1).any():
            for stack in self.pilots + self.data:
                levels = self.noise_levels[:, stack.blocks, None, None]
                stack.samples[:] /= levels
                stack.outer[:] /= levels**2
        if sounding is not None:
            self.first_guess[:] = (
                np.concatenate(sounding.smooth).T / self.noise_levels[0, layout.blocks]
            )

    def first_channel(self, trials: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the `first_guess` of some trials, turned by their `offsets` (B, U) to mid-block.

        The sounding saw the channel at the pilots' mean time. On a comb, a step of least squares
        could not undo that turn without adding aliases at the edges of the band.
        """
        lags = self.layout.mean_pilot_lags.T[:, self.layout.blocks]
        return self.first_guess[trials] * phasor(-offsets[..., None] * lags)

    def noise_beside_users(self) -> tuple[np.ndarray, np.ndarray]:
        """The data's energy (B, blocks) in directions that no user takes, and its dof (blocks,)."""
        energy = np.zeros((len(self), len(self.layout.sizes)))
        dof = np.zeros(energy.shape[1])
        for stack in self.data:
            size, length = stack.samples.shape[2:]
            num_users = stack.is_active.sum()
            if size > num_users and length > 2 * size:
                stack.add_by_block(energy, np.linalg.eigvalsh(stack.outer)[..., :-num_users].sum(2))
                np.add.at(dof, stack.blocks, (size - num_users) * (length - num_users))
        return energy, dof

    def __len__(self) -> int:
        return len(self.pilots[0].samples)

    def _noise_levels(self) -> np.ndarray:
        """(B, blocks): the noise's deviations where a gain control plainly moves them; else 1."""
        if len(self.layout.sizes) == 1:
            return np.ones((len(self), 1))
        energy, dof = self.noise_beside_users()
        for stack in self.pilots:
            assert stack.pilots is not None
            if (spare := stack.samples.shape[3] - self.layout.num_users) > 0:
                rest = stack.samples - stack.samples @ (np.linalg.pinv(stack.pilots) @ stack.pilots)
                stack.add_by_block(energy, abs2(rest).sum(axis=(2, 3)))
                np.add.at(dof, stack.blocks, rest.shape[2] * spare)
        if not dof.all():
            return np.ones(energy.shape)
        logs = np.log(energy / dof + SETTINGS.noise_free)
        logs -= logs.mean(axis=1, keepdims=True)
        chance = np.expm1(1 / dof) + SETTINGS.noise_ripple**2
        ratio = (logs**2 / chance).sum(axis=1, keepdims=True) / (len(dof) - 1)
        is_evident = is_significant(ratio / MODEL_MARGIN, (len(dof) - 1) / 2)
        return np.exp(is_evident * logs * (1 - 1 / np.maximum(ratio, 1)) / 2)


def _stacks(
    blocks: list[Block], layout: Layout, trials: slice, scale: np.ndarray | None
) -> list[Stack]:
    """Stack the blocks' pilots, or with a `scale` their data."""
    is_data, grid = scale is not None, layout.subcarriers
    width = len(grid.frequencies)
    groups: dict[tuple[Any, ...], list[tuple[np.ndarray, ...]]] = {}
    for index, block in enumerate(blocks):
        source = block.data if is_data else block.received_pilots
        if source is None:
            continue
        lags = (layout.data_lags if is_data else layout.pilot_lags)[index]
        rows = (layout.first_rows[index] + np.arange(len(block.ports))) * width
        frequencies = block.data_frequencies if is_data else block.pilot_frequencies
        symbols = data_symbols(block) if is_data else block.pilots
        for senders, places, columns in _parts(grid, frequencies, symbols):
            samples = source[trials][:, :, columns].swapaxes(1, 2)
            sent = symbols[:, columns].swapaxes(0, 1)
            part = (
                np.full(len(places), index),
                places[:, None] + rows,
                lags[columns],
                sent,
                samples,
            )
            groups.setdefault((senders, *samples.shape[2:]), []).append(part)
    stacks = []
    for (senders, *_), parts in groups.items():
        *described, sources = zip(*parts, strict=True)
        owners, rows, lags, sent = map(np.concatenate, described)
        samples = np.ascontiguousarray(np.concatenate(sources, axis=1, dtype=complex))
        with np.errstate(all="ignore"):
            if scale is not None:
                samples *= 1 / scale[trials, None, None, None]
            outer = np.vecdot(samples[:, :, None], samples[:, :, :, None])
        stack = Stack(
            blocks=owners,
            rows=rows,
            samples=samples,
            outer=outer,
            lags=lags,
            pilots=None if is_data else sent,
            senders=np.array(senders, dtype=int),
            known=sent if 0 < len(senders) < layout.num_users else None,
            is_active=(sent != 0).any(axis=(0, 2)),
        )
        stacks.append(stack)
    if is_data:
        _check_data(blocks, stacks, trials)
    return stacks


def _parts(
    grid: Subcarriers, frequencies: np.ndarray | None, symbols: np.ndarray
) -> Iterator[tuple[tuple[int, ...], np.ndarray, Any]]:
    """Split a block's columns by who sends data in them, and then as `_by_subcarrier` does.

    Each part comes with those senders, whose `symbols` (U, T) are NaN.
    """
    is_data = np.isnan(symbols)
    if (is_data == is_data[:, :1]).all():
        for places, columns in _by_subcarrier(grid, frequencies):
            yield tuple(np.flatnonzero(is_data[:, :1]).tolist()), places, columns
        return
    patterns, kinds = np.unique(is_data, axis=1, return_inverse=True)
    for kind, is_sender in enumerate(patterns.T):
        senders = tuple(np.flatnonzero(is_sender).tolist())
        chosen = np.flatnonzero(kinds.ravel() == kind)
        own_frequencies = None if frequencies is None else frequencies[chosen]
        for places, columns in _by_subcarrier(grid, own_frequencies):
            yield senders, places, chosen[columns]


def _by_subcarrier(
    grid: Subcarriers, frequencies: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield subcarriers (K,) that have equally many of the columns, and those columns (K, T)."""
    if frequencies is None or not grid.has_delays:
        yield np.zeros(1, dtype=int), None
        return
    places = np.searchsorted(grid.frequencies, frequencies)
    order, counts = np.argsort(places, kind="stable"), np.bincount(places)
    for length in np.unique(counts[counts > 0]):
        own = np.flatnonzero(counts == length)
        yield own, order[(np.cumsum(counts) - counts)[own, None] + np.arange(length)]


def _check_data(blocks: list[Block], stacks: list[Stack], trials: slice) -> None:
    energy = np.zeros((len(blocks[0].received_pilots[trials]), len(blocks)))
    for stack in stacks:
        stack.add_by_block(energy, np.einsum("bkii->bk", stack.outer).real)
    for trial, index in np.argwhere(~(np.isfinite(energy) & (energy > 0))):
        if (data := blocks[index].data) is not None:
            checked_peak(data, trials.start + trial)
            raise ValueError(
                "data and received_pilots differ vastly in size: give both on one scale."
            )
