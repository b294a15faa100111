"""A block's pilots and data as one list of resource elements, which the checks work on."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2


class Elements:
    """The n columns of a `block` with one axis of B trials: its pilots, and then its data.

    With `num_probed`, the data are not among them, and only so many are read to judge the chains.
    The samples are divided by `scale` (B,), so that their powers cannot overflow.

    Attributes
    ----------
    chains : ndarray, shape (M,)
        The numbers that the block's rows had before any was left out.
    samples : ndarray, shape (B, M, n)
    probe : ndarray, shape (B, M, n or more)
        The samples, followed by some data even if the data are not to be judged.
    is_pilot : ndarray, shape (n,)
    energies : ndarray, shape (U, n)
        What each user sent on each element. That of a data symbol is 1.
    frequencies : ndarray, shape (n,), or None
        None for a block on one subcarrier.
    times : ndarray, shape (n,), or None
    """

    def __init__(
        self, block: Block, chains: np.ndarray, scale: np.ndarray, num_probed: int | None
    ) -> None:
        self.block = block
        self.chains = chains
        num_users, num_pilots = block.pilots.shape
        parts = [block.received_pilots]
        num_data = 0
        if block.data is not None:
            parts.append(block.data[..., :num_probed])
            num_data = block.data.shape[-1] if num_probed is None else 0
        self.probe = np.ascontiguousarray(np.concatenate(parts, axis=2))
        self.probe.view(float)[:] *= 1 / scale[:, None, None]
        self.samples = self.probe[..., : num_pilots + num_data]
        self.is_pilot = np.arange(num_pilots + num_data) < num_pilots
        of_data = np.ones((num_users, num_data))
        if num_data and block.known_symbols is not None:
            of_data = np.nan_to_num(abs2(block.known_symbols), nan=1)
        self.energies = np.hstack([abs2(block.pilots), of_data])
        self.times = self._joined(block.pilot_times, block.data_times)
        frequencies = self._joined(block.pilot_frequencies, block.data_frequencies)
        self.frequencies = frequencies if frequencies is not None and np.ptp(frequencies) else None

    @cached_property
    def chain_powers(self) -> np.ndarray:
        """The mean power (B, M) of each chain."""
        return np.vecdot(self.probe, self.probe).real / self.probe.shape[2]

    @cached_property
    def powers(self) -> np.ndarray:
        """The mean power (B, n) of each element."""
        return abs2(self.samples).mean(axis=1)

    @cached_property
    def symbols(self) -> np.ndarray:
        """The number (n,) of each element's symbol.

        Without times, an OFDM symbol ends where its subcarriers start again.
        """
        if self.frequencies is None:
            return np.arange(len(self.is_pilot))
        if self.times is not None:
            return np.unique(self.times, return_inverse=True)[1]
        steps = np.sign(np.diff(self.frequencies))
        is_last = (steps != (1 if steps.sum() >= 0 else -1)) | np.diff(self.is_pilot)
        return np.append(0, np.cumsum(is_last))

    @cached_property
    def pilot_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """A label (Tp,) that pilots share if they differ only by a factor; and that factor (Tp,).

        Pilots with one label show the same mixture of the users' channels. Silence has −1.
        """
        pilots = self.block.pilots
        is_sent = pilots.any(axis=0)
        factors = pilots[(pilots != 0).argmax(axis=0), np.arange(pilots.shape[1])]
        factors = np.where(is_sent, factors, 1)
        directions = np.ascontiguousarray((pilots / factors).T).view(float).round(4)
        return np.where(is_sent, labels_of(*directions.T), -1), factors

    @cached_property
    def pattern(self) -> tuple[object, ...]:
        """A key that blocks share if they sent the same, with the same timing."""
        lags = None if self.times is None else self.times - self.times[0]
        parts = (self.block.pilots, self.energies, self.frequencies, lags)
        return self.samples.shape, *(None if x is None else x.tobytes() for x in parts)

    def name_symbols(self, is_named: np.ndarray) -> str:
        """Name the symbols of the elements that are flagged in `is_named` (n,)."""
        if self.times is not None:
            return f"the symbol(s) at time {listed(self.times[is_named])}"
        names = []
        for part, is_own in [("pilot", self.is_pilot), ("data", ~self.is_pilot)]:
            if (is_own & is_named).any():
                numbers = self.symbols[is_own & is_named] - self.symbols[is_own].min()
                names.append(f"{part} symbol(s) {listed(numbers)}")
        return " and ".join(names) + ", counting from 0"

    def _joined(
        self, of_pilots: np.ndarray | None, of_data: np.ndarray | None
    ) -> np.ndarray | None:
        if of_pilots is None or of_data is None or self.is_pilot.all():
            return of_pilots
        return np.concatenate([of_pilots, of_data])


def for_each_block(
    frame: list[Elements], judge: Callable[[Elements], np.ndarray]
) -> list[np.ndarray]:
    """Return what `judge` makes of each block's `samples`, with the trials on its first axis.

    Blocks of one pattern are judged in one call, as if they were further trials.
    """
    alike: dict[tuple[object, ...], list[int]] = {}
    for index, elements in enumerate(frame):
        alike.setdefault(elements.pattern, []).append(index)
    results: dict[int, np.ndarray] = {}
    for indices in alike.values():
        stacked = frame[indices[0]]
        if len(indices) > 1:
            stacked = copy.copy(stacked)
            stacked.samples = np.concatenate([frame[index].samples for index in indices])
            stacked.powers = np.concatenate([frame[index].powers for index in indices])
        results.update(zip(indices, np.split(judge(stacked), len(indices)), strict=True))
    return [results[index] for index in range(len(frame))]


def labels_of(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of `keys`, each (n,), from 0 and in ascending order."""
    table = np.array(keys, dtype=float)
    order = np.lexsort(table[::-1])
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.append(0, np.cumsum(np.diff(table[:, order]).any(axis=0)))
    return labels


def sums_by(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum `values` (..., n) over each of the `labels` (n,), which count from 0 without a gap."""
    order = np.argsort(labels, kind="stable")
    firsts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.add.reduceat(values[..., order], firsts, axis=-1)


def listed(numbers: np.ndarray) -> str:
    """List the first few distinct `numbers` for a message."""
    distinct = np.unique(numbers)
    shown = ", ".join(f"{number:.10g}" for number in distinct[:6])
    return shown if len(distinct) <= 6 else f"{shown} and {len(distinct) - 6} more"
