"""The blocks that channel estimators take, and the functions that copy, cut and batch them.

A block's columns are its snapshots: one for each symbol, or with OFDM for each resource element.
Shapes count B trials, N ports of the array, M chains, U users, Tp pilots and T data snapshots.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, check_ports
from flexlib.frame.columns import (
    check_distinct,
    check_received_shapes,
    checked_coordinates,
    checked_known_symbols,
    checked_pilots,
    checked_ports,
    checked_transmit_ports,
    columns_of_grid,
    separates_users,
)
from flexlib.support.checks import as_samples, check_rows, masked_columns

# The attributes of a block whose last axis runs over its pilots, and over its data.
_PILOT_FIELDS = {"pilots", "received_pilots", "pilot_times", "pilot_frequencies"}
_DATA_FIELDS = {"data", "known_symbols", "data_times", "data_frequencies"}
# Those that list ports, at the two ends of the link.
_PORT_FIELDS = ("ports", "transmit_ports")


class Block:
    """What the RF chains received while they stayed on one set of ports.

    Parameters
    ----------
    ports : sequence of int, length M
        Indices into the full array, from 0, in the order of the rows below. Where each trial
        has ports of its own, an array of shape (..., M).
    data : array_like, shape (..., M, T), optional
        Snapshots of unknown data symbols. Leading axes are trials.
    pilots : array_like, shape (U, Tp), or (Tp,) for one user
        The known symbols of U users, with linearly independent rows. They are on the scale of
        the data symbols, which have unit mean power.
    received_pilots : array_like, shape (..., M, Tp)
    pilot_times, data_times : array_like, shapes (Tp,) and (T,), optional
        When each symbol was sent, in symbols, on one clock for all blocks. With them `data-aided`
        follows a turning phase, and returns the channel at time 0.
    pilot_frequencies, data_frequencies : array_like, shapes (Tp,) and (T,), optional
        For OFDM: each symbol's subcarrier, in Hz from the carrier. A user who is silent there has
        the pilot 0, and times then count OFDM symbols. `from_grid` fills these in.
    known_symbols : array_like, shape (U, T), optional
        For data snapshots in which only some users send data: NaN for those users, and for the
        others the pilot that they sent, or 0 if they were silent. By default all users send data.
    transmit_ports : sequence of int, length U, optional
        If the transmitter's antennas move too: indices into its array, one for each row of
        `pilots`. Where each trial has its own, an array of shape (..., U).

    Raises
    ------
    ValueError
        For repeated ports, shapes that disagree, too few or rank-deficient pilots, received
        pilots that hold NaN or are all zero, or times that are not finite or repeat.

    Notes
    -----
    A pilot that is 80 dB below its user's strongest is taken for a rounding error, and set to 0.
    The samples may be masked arrays. A symbol with a masked sample is left out, and a chain that is
    masked throughout counts as dead. `estimate_channel` makes the other checks of a frame.
    """

    # Not set on a block without them, so that np.savez(path, **vars(block)) pickles nothing.
    pilot_times: np.ndarray | None = None
    data_times: np.ndarray | None = None
    pilot_frequencies: np.ndarray | None = None
    data_frequencies: np.ndarray | None = None
    known_symbols: np.ndarray | None = None
    transmit_ports: Any = None

    def __init__(
        self,
        *,
        ports: ArrayLike,
        data: ArrayLike | None = None,
        pilots: ArrayLike,
        received_pilots: ArrayLike,
        pilot_times: ArrayLike | None = None,
        data_times: ArrayLike | None = None,
        pilot_frequencies: ArrayLike | None = None,
        data_frequencies: ArrayLike | None = None,
        known_symbols: ArrayLike | None = None,
        transmit_ports: ArrayLike | None = None,
    ) -> None:
        self.ports: Any = checked_ports(ports)
        self.pilots = checked_pilots(pilots, "user" if transmit_ports is None else "transmit port")
        pilot_samples, pilot_mask = as_samples("received_pilots", received_pilots)
        self.received_pilots = pilot_samples.astype(complex)
        self.data: np.ndarray | None = None
        data_mask = None
        if data is not None:
            self.data, data_mask = as_samples("data", data)
        check_received_shapes(pilot_samples.shape, np.shape(self.ports), self.pilots.shape)
        _check_samples(self, has_masked_pilots=pilot_mask is not None)

        if transmit_ports is not None:
            self.transmit_ports = checked_transmit_ports(
                transmit_ports, len(self.pilots), pilot_samples.shape[:-2]
            )
        if known_symbols is not None:
            symbols = checked_known_symbols(known_symbols, len(self.pilots), self.data)
            if not np.isnan(symbols).all():
                self.known_symbols = symbols
        _set_coordinates(self, "frequencies", pilot_frequencies, data_frequencies)
        _set_coordinates(self, "times", pilot_times, data_times)
        if self.pilot_times is not None:
            _check_times([self], "Give each pilot and each data symbol a time of its own.")

        if pilot_mask is not None or data_mask is not None:
            # The whole dictionary is replaced, since the data's attributes may go altogether.
            self.__dict__ = vars(_without_masked(self, pilot_mask, data_mask))

    @classmethod
    def from_grid(
        cls,
        *,
        ports: ArrayLike,
        received: ArrayLike,
        pilots: ArrayLike,
        frequencies: ArrayLike,
        times: ArrayLike | None = None,
    ) -> "Block":
        """Make a block of S OFDM symbols on K subcarriers.

        Parameters
        ----------
        received : array_like, shape (..., M, S, K)
        pilots : array_like, shape (U, S, K), or (S, K) for one user
            What each user sent: a pilot, 0 if nothing, or NaN for data. An element on which any
            user sends data counts as data, with the others' symbols in `known_symbols`. Elements
            on which nobody sent, such as guard bands, are left out.
        frequencies : array_like, shape (K,)
            In Hz from the carrier, in any order and with any gaps.
        times : array_like, shape (S,), optional
            In OFDM symbols, on one clock for all blocks.

        Examples
        --------
        >>> pilots = np.full((1, 14, 64), np.nan)
        >>> pilots[0, 2, ::4] = 1
        >>> Block.from_grid(ports=[0, 5], received=np.ones((2, 14, 64)), pilots=pilots,
        ...                 frequencies=30e3 * np.arange(-32, 32))
        Block(ports=[0, 5], data shape (2, 880), pilots (1, 16))
        """
        return cls(ports=ports, **columns_of_grid(received, pilots, frequencies, times))

    def __getitem__(self, trials: int | slice | np.ndarray) -> "Block":
        """Return the block of one trial, or of several."""
        if self.received_pilots.ndim == 2:
            raise IndexError("this block has no axis of trials.")
        block = map_samples(self, lambda samples: samples[trials])
        for name in _varying_port_fields(self):
            ports = getattr(self, name)[trials]
            is_one_trial = ports.size == ports.shape[-1]
            setattr(block, name, tuple(ports.ravel().tolist()) if is_one_trial else ports)
        return block

    def __repr__(self) -> str:
        data = None if self.data is None else self.data.shape
        ports = f"ports={np.array(self.ports).tolist()}"
        if self.transmit_ports is not None:
            ports += f", transmit_ports={np.array(self.transmit_ports).tolist()}"
        return f"Block({ports}, data shape {data}, pilots {self.pilots.shape})"


def _check_samples(block: Block, has_masked_pilots: bool) -> None:
    """Refuse received pilots that hold no signal, and data whose shape disagrees with theirs."""
    received = block.received_pilots
    if not np.isfinite(received).all():
        raise ValueError("received_pilots holds NaN or infinity. Drop those pilot symbols.")
    # Masked samples read as zeros, and have a message of their own.
    if not has_masked_pilots and not _has_signal(block):
        raise ValueError("received_pilots is all zero: there is no signal to estimate.")
    if block.data is None:
        return
    check_rows("data", block.data.shape, received.shape[-2])
    if block.data.shape[:-2] != received.shape[:-2]:
        raise ValueError(
            f"data has the leading axes {block.data.shape[:-2]} and received_pilots has "
            f"{received.shape[:-2]}: both must hold the same trials."
        )


def _has_signal(block: Block) -> bool:
    """Tell whether every trial has a received pilot that is not zero."""
    return bool(block.received_pilots.any(axis=(-2, -1)).all())


def _set_coordinates(
    block: Block, kind: str, of_pilots: ArrayLike | None, of_data: ArrayLike | None
) -> None:
    """Check and set the "times" or the "frequencies" of a new block, if any are given."""
    if of_pilots is None and of_data is None:
        return
    setattr(block, f"pilot_{kind}", checked_coordinates("pilot", kind, of_pilots, block.pilots))
    if block.data is not None or of_data is not None:
        setattr(block, f"data_{kind}", checked_coordinates("data", kind, of_data, block.data))


def _without_masked(
    block: Block, pilot_mask: np.ndarray | None, data_mask: np.ndarray | None
) -> Block:
    """Leave out the symbols of which a sample is masked. A mask of None hides nothing."""
    masks = []
    for samples, mask in [(block.received_pilots, pilot_mask), (block.data, data_mask)]:
        if samples is not None:
            masks.append(np.zeros(samples.shape, dtype=bool) if mask is None else mask)
    is_masked = masked_columns("the samples", np.concatenate(masks, axis=-1))
    remaining = without_columns(block, is_masked)
    if not _has_signal(remaining) or not separates_users(remaining.pilots):
        raise ValueError(
            "the mask of the samples leaves too few pilots to estimate each user. A symbol is left "
            "out if any chain's sample of it is masked, unless all that chain's samples are."
        )
    return remaining


def with_fields(block: Block, **fields: Any) -> Block:
    """Return a copy with other `fields`, which are not checked again."""
    result = copy.copy(block)
    vars(result).update(fields)
    return result


def map_samples(block: Block, change: Callable[[np.ndarray], np.ndarray]) -> Block:
    """Return a copy with `change` applied to the received pilots, and to any data."""
    data = None if block.data is None else change(block.data)
    return with_fields(block, received_pilots=change(block.received_pilots), data=data)


def without_columns(block: Block, is_dropped: np.ndarray) -> Block:
    """Return a copy without some columns. `is_dropped` flags the pilots, and then any data."""
    num_pilots = block.pilots.shape[1]
    parts = [(_PILOT_FIELDS, is_dropped[:num_pilots]), (_DATA_FIELDS, is_dropped[num_pilots:])]
    result = copy.copy(block)
    fields = vars(result)
    for names, flags in parts:
        if flags.any():
            for name in names & fields.keys():
                fields[name] = fields[name][..., ~flags]
    if result.data is not None and result.data.shape[-1] == 0:
        for name in _DATA_FIELDS:
            fields.pop(name, None)
        result.data = None
    return result


def peak_amplitudes(blocks: list[Block]) -> np.ndarray:
    """Return the magnitude (B,) of each trial's largest received pilot."""
    by_block = [np.abs(block.received_pilots).max(axis=(1, 2)) for block in blocks]
    return np.max(by_block, axis=0)


def normalised(blocks: list[Block]) -> tuple[list[Block], np.ndarray]:
    """Scale the received pilots, but not the data, to a peak of 1. The former peaks (B,) follow."""
    peaks = peak_amplitudes(blocks)
    divisor = peaks[:, None, None]
    scaled = [
        with_fields(block, received_pilots=block.received_pilots / divisor) for block in blocks
    ]
    return scaled, peaks


def has_varying_ports(block: Block) -> bool:
    """Tell whether each trial has ports of its own, at either end."""
    return isinstance(block.ports, np.ndarray) or isinstance(block.transmit_ports, np.ndarray)


def _varying_port_fields(block: Block) -> list[str]:
    """Name the attributes that hold ports for each trial. Those that all share are a tuple."""
    return [name for name in _PORT_FIELDS if isinstance(getattr(block, name), np.ndarray)]


def visited_ports(blocks: list[Block]) -> np.ndarray:
    """Return the ports of all blocks in ascending order. The trials must share their ports."""
    return np.array(sorted({port for block in blocks for port in block.ports}))


def visited_transmit_ports(blocks: list[Block]) -> np.ndarray:
    """Return the transmit ports of all blocks in ascending order. The trials must share them."""
    return np.array(sorted({port for block in blocks for port in block.transmit_ports}))


def visited_mask(blocks: list[Block], num_trials: int, num_ports: int) -> np.ndarray:
    """Flag (B, N) the ports that each trial visited."""
    is_visited = np.zeros((num_trials, num_ports), dtype=bool)
    for block in blocks:
        is_visited[np.arange(num_trials)[:, None], block.ports] = True
    return is_visited


def at_visited(channel: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Return a `channel` (B, N, U) at the visited ports alone.

    If the trials differ in their ports, the shape stays, and the other ports are set to zero.
    """
    if not any(map(has_varying_ports, blocks)):
        return channel[:, visited_ports(blocks)]
    num_trials, num_ports = channel.shape[:2]
    return channel * visited_mask(blocks, num_trials, num_ports)[..., None]


def count_users(block: Block) -> int:
    """Count a block's users. Transmit ports all belong to one, however many they are."""
    return len(block.pilots) if block.transmit_ports is None else 1


def pilot_frequencies_of(block: Block) -> np.ndarray:
    """Return the frequency (Tp,) of each pilot. A block without frequencies lies on the carrier."""
    if block.pilot_frequencies is None:
        return np.zeros(block.pilots.shape[1])
    return block.pilot_frequencies


def frequencies_of(blocks: list[Block]) -> np.ndarray:
    """Return the subcarriers that the blocks use, ascending; none if they have no frequencies."""
    return np.unique(_all_coordinates(blocks, "frequencies"))


def is_wideband(blocks: list[Block]) -> bool:
    """Tell whether the blocks use more than one subcarrier."""
    return blocks[0].pilot_frequencies is not None and len(frequencies_of(blocks)) > 1


def as_batch(blocks: Block | Sequence[Block], array: Array) -> tuple[list[Block], tuple[int, ...]]:
    """Check that the blocks form a frame on the `array`, and put their trials on one axis.

    Returns the blocks, and the shape that their trials had.
    """
    check_array(array)
    frame = [blocks] if isinstance(blocks, Block) else list(blocks)
    if not frame or not all(isinstance(block, Block) for block in frame):
        raise ValueError("blocks must be a list of at least one flexlib.Block.")
    _check_frame(frame, len(array))
    trials_shape = frame[0].received_pilots.shape[:-2]
    return [_with_one_axis_of_trials(block) for block in frame], trials_shape


def _check_frame(blocks: list[Block], num_ports: int) -> None:
    """Refuse ports beyond the array, and blocks that differ in users, trials or coordinates."""
    trials_shape = blocks[0].received_pilots.shape[:-2]
    num_users = count_users(blocks[0])
    if len({block.transmit_ports is None for block in blocks}) > 1:
        raise ValueError(
            "some blocks have `transmit_ports` and others not. Give them for all, or for none."
        )
    for index, block in enumerate(blocks):
        highest_port = int(np.max(block.ports))
        if highest_port >= num_ports:
            check_ports([highest_port], num_ports)  # It raises the usual error.
        if block.received_pilots.shape[:-2] != trials_shape or count_users(block) != num_users:
            raise ValueError(
                f"block {index} has {count_users(block)} users and trials of shape "
                f"{block.received_pilots.shape[:-2]}, but block 0 has {num_users} and "
                f"{trials_shape}. All blocks must agree."
            )
    for kind in ("times", "frequencies"):
        are_given = [getattr(block, f"pilot_{kind}") is not None for block in blocks]
        if any(are_given) and not all(are_given):
            raise ValueError(
                f"some blocks have {kind} and others not. Give them for all, or for none."
            )
    if blocks[0].pilot_times is not None and len(blocks) > 1:
        _check_times(blocks, "Count all blocks on one clock, and not each from its own start.")


def _with_one_axis_of_trials(block: Block) -> Block:
    result = map_samples(block, lambda samples: samples.reshape(-1, *samples.shape[-2:]))
    for name in _varying_port_fields(block):
        ports = getattr(block, name)
        setattr(result, name, ports.reshape(-1, ports.shape[-1]))
    return result


def _check_times(blocks: list[Block], advice: str) -> None:
    """Refuse times that repeat on a subcarrier, with this `advice`, or that are in seconds."""
    times = _all_coordinates(blocks, "times")
    frequencies = _all_coordinates(blocks, "frequencies")
    if not frequencies.size:
        frequencies = np.zeros(len(times))
    check_distinct(times, frequencies, advice)


def _all_coordinates(blocks: list[Block], kind: str) -> np.ndarray:
    """Join the "times" or the "frequencies" of all columns. Blocks without any add nothing."""
    parts = [np.zeros(0)]
    for block in blocks:
        for name in (f"pilot_{kind}", f"data_{kind}"):
            values = getattr(block, name)
            if values is not None:
                parts.append(values)
    return np.concatenate(parts)
