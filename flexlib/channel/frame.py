"""The blocks of a frame, stacked so that one NumPy call serves them all."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.blocks import Block
from flexlib.doa.moments import checked_peak
from flexlib.support.batching import abs2, hermitian


@dataclass(frozen=True)
class Stack:
    """K blocks whose data (B, K, M, T) have one shape. `rows` (K, M) are their observations."""

    blocks: np.ndarray
    rows: np.ndarray
    data: np.ndarray


@dataclass
class Sums:
    """The normal equations of B trials: y·sᴴ (B, n, U), and s·sᴴ (B or 1, blocks, U, U)."""

    cross: np.ndarray
    gram: np.ndarray


class Layout:
    """An observation is one RF chain in one block. There are n, each with its port."""

    def __init__(self, blocks: list[Block]) -> None:
        self.sizes = [len(block.ports) for block in blocks]
        self.ports = np.concatenate([block.ports for block in blocks])
        self.blocks = np.repeat(np.arange(len(blocks)), self.sizes)
        self.pilot_gram = np.array([block.pilots @ hermitian(block.pilots) for block in blocks])
        self.num_pilots = np.array([block.pilots.shape[1] for block in blocks])
        self.lengths = np.array([0 if b.data is None else b.data.shape[2] for b in blocks])

    def weights(self, with_data: bool) -> np.ndarray:
        """Each observation's share of the symbols' energy, with a mean of 1."""
        energy = np.einsum("kuu->ku", self.pilot_gram).real.mean(axis=1) + with_data * self.lengths
        return energy[self.blocks] / energy[self.blocks].mean()

    def solve(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Least squares (B, n, U), and each entry's variance at unit noise (B or 1, n, U)."""
        inverse = np.linalg.inv(sums.gram)[:, self.blocks]
        channel = (sums.cross[:, :, None] @ inverse)[:, :, 0]
        return channel, np.einsum("bnuu->bnu", inverse).real


class Frame:
    """Some trials of `blocks`, whose received pilots were divided by `scale` and whose data not."""

    def __init__(
        self, blocks: list[Block], layout: Layout, scale: np.ndarray, trials: slice, with_data: bool
    ) -> None:
        received = [block.received_pilots[trials] for block in blocks]
        crosses = [y @ hermitian(block.pilots) for y, block in zip(received, blocks, strict=True)]
        self.pilots = Sums(np.concatenate(crosses, axis=1), layout.pilot_gram[None])
        self.pilot_energy = np.sum([abs2(y).sum(axis=(1, 2)) for y in received], axis=0)
        self.num_pilot_samples = sum(y[0].size for y in received)
        shapes: dict[tuple[int, ...], list[int]] = {}
        for index, block in enumerate(blocks):
            if with_data and block.data is not None:
                shapes.setdefault(block.data.shape[1:], []).append(index)
        starts = np.cumsum([0, *layout.sizes])
        self.stacks = [
            Stack(
                np.array(own),
                starts[own, None] + np.arange(shape[0]),
                _scaled([blocks[k].data for k in own], scale, trials),
            )
            for shape, own in shapes.items()
        ]


def _scaled(sources: list, scale: np.ndarray, trials: slice) -> np.ndarray:
    factor = 1 / scale[trials, None, None]
    data = np.empty((len(factor), len(sources), *sources[0].shape[1:]), dtype=complex)
    with np.errstate(all="ignore"):
        for index, source in enumerate(sources):
            np.multiply(source[trials], factor, out=data[:, index])
        flat = data.reshape(*data.shape[:2], -1)
        energy = np.vecdot(flat, flat).real
    for trial, index in np.argwhere(~(np.isfinite(energy) & (energy > 0))):
        checked_peak(sources[index], trials.start + trial)
        raise ValueError("data and received_pilots differ vastly in size: give both on one scale.")
    return data
