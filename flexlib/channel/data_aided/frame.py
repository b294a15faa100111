"""The blocks of a frame, stacked so that one NumPy call serves them all."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.blocks import Block
from flexlib.doa.moments import checked_peak
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.significance import is_significant
from flexlib.support.batching import abs2, hermitian


class Layout:
    """An observation is one RF chain in one block. There are n, each with its port and its time.

    Times count from the frame's `centre`, and lags from each block's middle. Blocks without times
    are taken to have their data symbols in a row, which is enough to notice a turning phase.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.sizes = np.array([len(block.ports) for block in blocks])
        self.ports = np.concatenate([block.ports for block in blocks])
        self.blocks = np.repeat(np.arange(len(blocks)), self.sizes)
        self.chains = np.arange(len(self.ports)) - (np.cumsum(self.sizes) - self.sizes)[self.blocks]
        self.num_users = len(blocks[0].pilots)
        self.pilot_energy = np.array([abs2(block.pilots).sum(axis=1) for block in blocks])
        self.lengths = np.array([0 if b.data is None else b.data.shape[2] for b in blocks])
        # What least squares leaves of the pilots, and of all symbols.
        self.pilot_dof = sum(len(b.ports) * (b.pilots.shape[1] - self.num_users) for b in blocks)
        self.data_dof = int(self.sizes @ self.lengths)
        self.is_timed = blocks[0].pilot_times is not None
        times = [
            _times_of(block, length) for block, length in zip(blocks, self.lengths, strict=True)
        ]
        middles = np.array([np.concatenate(own).mean() for own in times])
        self.pilot_lags, self.data_lags = (
            [own[part] - middle for own, middle in zip(times, middles, strict=True)]
            for part in (0, 1)
        )
        everything = np.concatenate([part for own in times for part in own])
        self.centre, self.span = (everything.min() + everything.max()) / 2, np.ptp(everything) + 1
        self.times = (middles - self.centre)[self.blocks]
        # The sums of squared lags, which say how well a block shows an offset.
        self.pilot_lever = np.array(
            [abs2(b.pilots) @ lags**2 for b, lags in zip(blocks, self.pilot_lags, strict=True)]
        )
        self.data_lever = np.array([lags @ lags for lags in self.data_lags])

    def weights(self, with_data: bool) -> np.ndarray:
        """Each observation's share of the symbols' energy, with a mean of 1."""
        energy = self.pilot_energy.mean(axis=1) + with_data * self.lengths
        return energy[self.blocks] / energy[self.blocks].mean()

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Sums (..., blocks) of `values` (..., n)."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)


def _times_of(block: Block, length: int) -> tuple[np.ndarray, np.ndarray]:
    if block.pilot_times is None:
        return np.zeros(block.pilots.shape[1]), np.arange(length) - (length - 1) / 2
    return block.pilot_times, block.data_times if length else np.zeros(0)  # type: ignore[return-value]


@dataclass(frozen=True)
class Stack:
    """K blocks whose `samples` (B, K, M, T) have one shape: their pilots, or their data.

    `rows` (K, M) are their observations, and `outer` (B, K, M, M) is y·yᴴ.
    """

    blocks: np.ndarray
    rows: np.ndarray
    samples: np.ndarray
    outer: np.ndarray
    lags: np.ndarray
    pilots: np.ndarray | None


class Frame:
    """Some trials of `blocks`, whose received pilots were divided by `scale` and whose data not.

    Each block is divided by its `noise_levels` too, so that all have the same noise.
    """

    def __init__(
        self, blocks: list[Block], layout: Layout, scale: np.ndarray, trials: slice
    ) -> None:
        self.layout, starts = layout, np.cumsum(layout.sizes) - layout.sizes
        groups: dict[tuple[int, ...], list[int]] = {}
        for index, block in enumerate(blocks):
            groups.setdefault((False, *block.received_pilots.shape[1:]), []).append(index)
            if block.data is not None:
                groups.setdefault((True, *block.data.shape[1:]), []).append(index)
        self.pilots: list[Stack] = []
        self.data: list[Stack] = []
        for (is_data, size, _), own in groups.items():
            if is_data:
                samples, outer = _scaled([blocks[k].data for k in own], scale, trials)
            else:
                samples = np.stack([blocks[k].received_pilots[trials] for k in own], axis=1)
                outer = samples @ hermitian(samples)
            lags = np.array([(layout.data_lags if is_data else layout.pilot_lags)[k] for k in own])
            pilots = None if is_data else np.array([blocks[k].pilots for k in own])
            stack = Stack(
                np.array(own), starts[own, None] + np.arange(size), samples, outer, lags, pilots
            )
            (self.data if is_data else self.pilots).append(stack)

        self.noise_levels = self._noise_levels()
        for stack in self.pilots + self.data if (self.noise_levels != 1).any() else []:
            stack.samples[:] /= self.noise_levels[:, stack.blocks, None, None]
            stack.outer[:] /= self.noise_levels[:, stack.blocks, None, None] ** 2

    def noise_beside_users(self) -> tuple[np.ndarray, np.ndarray]:
        """The data's energy (B, blocks) in directions that no user takes, and its dof (blocks,)."""
        energy, num_users = np.zeros((len(self), len(self.layout.sizes))), self.layout.num_users
        dof = np.zeros(energy.shape[1])
        for stack in self.data:
            size, length = stack.samples.shape[2:]
            if size > num_users and length > 2 * size:
                energy[:, stack.blocks] = np.linalg.eigvalsh(stack.outer)[..., :-num_users].sum(2)
                dof[stack.blocks] = (size - num_users) * (length - num_users)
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
            rest = stack.samples - stack.samples @ (np.linalg.pinv(stack.pilots) @ stack.pilots)
            energy[:, stack.blocks] += abs2(rest).sum(axis=(2, 3))
            dof[stack.blocks] += rest.shape[2] * (rest.shape[3] - self.layout.num_users)
        if not dof.all():
            return np.ones(energy.shape)
        logs = np.log(energy / dof + SETTINGS.noise_free)
        logs -= logs.mean(axis=1, keepdims=True)
        chance = np.expm1(1 / dof) + SETTINGS.tolerance**2
        ratio = (logs**2 / chance).sum(axis=1, keepdims=True) / (len(dof) - 1)
        is_evident = is_significant(ratio / SETTINGS.margin, (len(dof) - 1) / 2)
        return np.exp(is_evident * logs * (1 - 1 / np.maximum(ratio, 1)) / 2)


def _scaled(sources: list, scale: np.ndarray, trials: slice) -> tuple[np.ndarray, np.ndarray]:
    factor = 1 / scale[trials, None, None]
    data = np.empty((len(factor), len(sources), *sources[0].shape[1:]), dtype=complex)
    with np.errstate(all="ignore"):
        for index, source in enumerate(sources):
            np.multiply(source[trials], factor, out=data[:, index])
        outer = np.vecdot(data[:, :, None], data[:, :, :, None])
        energy = np.einsum("bkii->bk", outer).real
    for trial, index in np.argwhere(~(np.isfinite(energy) & (energy > 0))):
        checked_peak(sources[index], trials.start + trial)
        raise ValueError("data and received_pilots differ vastly in size: give both on one scale.")
    return data, outer
