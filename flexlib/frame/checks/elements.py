"""What a check takes and returns, and the helpers that the checks share.

A check takes a frame as a list of `Elements`, one for each block, and returns `Faults`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.frame.columns import separates_users
from flexlib.support.batching import abs2

# Pilots are multiples of each other if their ratios between the users agree to so many decimals.
_MIXTURE_DECIMALS = 4
# A message names at most so many numbers and blocks, to stay readable.
_MOST_NAMED_NUMBERS = 6
_MOST_NAMED_BLOCKS = 3


class PilotMixtures(NamedTuple):
    """Which mixture of the users' channels each of a block's pilots shows.

    Attributes
    ----------
    labels : ndarray, shape (Tp,)
        Columns of the pilots share a label if they differ only by a factor. Silence has −1.
    factors : ndarray, shape (Tp,)
        That factor, which is the symbol of the first user who sends. Silence has 1.
    """

    labels: np.ndarray
    factors: np.ndarray


class Elements:
    """A block's pilots, and then its data, as one list of n resource elements in B trials.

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
    is_wideband : bool
        Whether the elements lie on several subcarriers.
    frequencies : ndarray, shape (n,)
        In Hz. A block without frequencies lies on the carrier, at 0.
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
        num_elements = num_pilots + num_data

        self.probe = np.ascontiguousarray(np.concatenate(parts, axis=2))
        # Scaling the real and imaginary parts is faster than a complex division.
        self.probe.view(float)[:] *= 1 / scale[:, None, None]
        self.samples = self.probe[..., :num_elements]
        self.is_pilot = np.arange(num_elements) < num_pilots

        data_energies = np.ones((num_users, num_data))
        if num_data and block.known_symbols is not None:
            data_energies = np.nan_to_num(abs2(block.known_symbols), nan=1)
        self.energies = np.hstack([abs2(block.pilots), data_energies])

        self.times = self._joined(block.pilot_times, block.data_times)
        frequencies = self._joined(block.pilot_frequencies, block.data_frequencies)
        self.frequencies = np.zeros(num_elements) if frequencies is None else frequencies
        self.is_wideband = frequencies is not None and bool(np.ptp(frequencies) > 0)

    @cached_property
    def chain_powers(self) -> np.ndarray:
        """Return the mean power (B, M) of each chain."""
        return np.vecdot(self.probe, self.probe).real / self.probe.shape[2]

    @cached_property
    def powers(self) -> np.ndarray:
        """Return the mean power (B, n) of each element."""
        return abs2(self.samples).mean(axis=1)

    @cached_property
    def symbols(self) -> np.ndarray:
        """Return the number (n,) of each element's symbol.

        Without times, an OFDM symbol ends where its subcarriers start again.
        """
        if not self.is_wideband:
            return np.arange(len(self.is_pilot))
        if self.times is not None:
            return np.unique(self.times, return_inverse=True)[1]
        step_signs = np.sign(np.diff(self.frequencies))
        usual_sign = 1 if step_signs.sum() >= 0 else -1
        is_last_pilot = np.diff(self.is_pilot)
        ends_symbol = (step_signs != usual_sign) | is_last_pilot
        return np.append(0, np.cumsum(ends_symbol))

    @cached_property
    def pilot_mixtures(self) -> PilotMixtures:
        """Label the pilots that show the same mixture of the users' channels."""
        pilots = self.block.pilots
        is_sent = pilots.any(axis=0)
        first_senders = (pilots != 0).argmax(axis=0)
        first_symbols = pilots[first_senders, np.arange(pilots.shape[1])]
        factors = np.where(is_sent, first_symbols, 1)
        mixtures = np.ascontiguousarray((pilots / factors).T)
        real_and_imaginary = mixtures.view(float).round(_MIXTURE_DECIMALS)
        labels = labels_of(*real_and_imaginary.T)
        return PilotMixtures(np.where(is_sent, labels, -1), factors)

    @cached_property
    def pattern(self) -> tuple[object, ...]:
        """Return a key that blocks share if they sent the same, with the same timing."""
        lags = None if self.times is None else (self.times - self.times[0]).tobytes()
        sent = (self.block.pilots.tobytes(), self.energies.tobytes())
        return self.samples.shape, sent, self.frequencies.tobytes(), lags

    def name_symbols(self, is_named: np.ndarray) -> str:
        """Name the symbols of the elements that are flagged in `is_named` (n,)."""
        if self.times is not None:
            return f"the symbol(s) at time {name_numbers(self.times[is_named])}"
        names = []
        for part, is_in_part in [("pilot", self.is_pilot), ("data", ~self.is_pilot)]:
            named_symbols = self.symbols[is_in_part & is_named]
            if named_symbols.size:
                first_symbol = self.symbols[is_in_part].min()
                names.append(f"{part} symbol(s) {name_numbers(named_symbols - first_symbol)}")
        return " and ".join(names) + ", counting from 0"

    def _joined(
        self, of_pilots: np.ndarray | None, of_data: np.ndarray | None
    ) -> np.ndarray | None:
        """Join the pilots' coordinates with the data's, if the data are among the elements."""
        if of_pilots is None or of_data is None or self.is_pilot.all():
            return of_pilots
        return np.concatenate([of_pilots, of_data])


@dataclass(frozen=True)
class Faults:
    """The chains or the elements that a check would leave out, in each of B trials.

    Attributes
    ----------
    marks : list of ndarray
        Flags for each block: (B, M) if they are `of_chains`, and otherwise (B, n).
    describe : callable
        Takes one trial's marks, and a sentence that says whether they were left out. Returns a
        coded warning that names them and their likely cause, and ends with that sentence.
    are_empty : bool
        Whether the marked samples hold nothing at all, so that leaving them out loses nothing.
    """

    marks: list[np.ndarray]
    describe: Callable[[list[np.ndarray], str], str]
    of_chains: bool = False
    are_empty: bool = False


def can_estimate(block: Block) -> bool:
    """Tell whether what remains of a block still tells its users apart."""
    return block.received_pilots.size > 0 and separates_users(block.pilots)


def for_each_block(
    frame: list[Elements], judge: Callable[[Elements], np.ndarray]
) -> list[np.ndarray]:
    """Return what `judge` makes of each block's `samples`, with the trials on its first axis.

    Blocks of one pattern are judged in one call, as if they were further trials. So of what was
    received, `judge` may read only `samples` and `powers`.
    """
    indices_by_pattern: dict[tuple[object, ...], list[int]] = {}
    for index, elements in enumerate(frame):
        indices_by_pattern.setdefault(elements.pattern, []).append(index)
    results: dict[int, np.ndarray] = {}
    for indices in indices_by_pattern.values():
        stacked = frame[indices[0]]
        if len(indices) > 1:
            stacked = copy.copy(stacked)
            stacked.samples = np.concatenate([frame[index].samples for index in indices])
            stacked.powers = np.concatenate([frame[index].powers for index in indices])
        by_block = np.split(judge(stacked), len(indices))
        results.update(zip(indices, by_block, strict=True))
    return [results[index] for index in range(len(frame))]


def labels_of(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of `keys`, each (n,), from 0 and in ascending order."""
    table = np.array(keys, dtype=float)
    order = np.lexsort(table[::-1])
    differs_from_previous = np.diff(table[:, order]).any(axis=0)
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.append(0, np.cumsum(differs_from_previous))
    return labels


def sums_by(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum `values` (..., n) over each of the `labels` (n,), which count from 0 without a gap."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.add.reduceat(values[..., order], starts, axis=-1)


def name_numbers(numbers: np.ndarray) -> str:
    """List the first few distinct `numbers` for a message."""
    distinct = np.unique(numbers)
    shown = ", ".join(f"{number:.10g}" for number in distinct[:_MOST_NAMED_NUMBERS])
    num_hidden = len(distinct) - _MOST_NAMED_NUMBERS
    return f"{shown} and {num_hidden} more" if num_hidden > 0 else shown


def name_by_block(
    frame: list[Elements], marks: list[np.ndarray], name: Callable[[Elements, np.ndarray], str]
) -> str:
    """Say what one trial's `marks` flag in the first few blocks. `name` does so for one block."""
    if len(frame) == 1:
        return name(frame[0], marks[0])
    marked_blocks = [index for index, is_marked in enumerate(marks) if is_marked.any()]
    names = [
        f"in block {index}, {name(frame[index], marks[index])}"
        for index in marked_blocks[:_MOST_NAMED_BLOCKS]
    ]
    if len(marked_blocks) > _MOST_NAMED_BLOCKS:
        names.append("and more in later blocks")
    return "; ".join(names)
