"""What channel estimators take."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, check_ports
from flexlib.frame.columns import (
    check_distinct,
    checked_column,
    checked_known_symbols,
    columns_of_grid,
    without_rounding,
)
from flexlib.support.checks import as_numbers, as_samples, check_rows
from flexlib.support.masks import masked_columns

_PILOT_FIELDS = {"pilots", "received_pilots", "pilot_times", "pilot_frequencies"}
_DATA_FIELDS = {"data", "known_symbols", "data_times", "data_frequencies"}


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
    ) -> None:
        self.ports: Any = _checked_ports(ports)
        self.pilots = _checked_pilots(pilots)
        received, pilot_mask = as_samples("received_pilots", received_pilots)
        self.received_pilots = received.astype(complex)
        samples, data_mask = (None, None) if data is None else as_samples("data", data)
        self.data: np.ndarray | None = samples
        *trials, num_chains = np.shape(self.ports)
        check_rows("received_pilots", received.shape, num_chains)
        if trials and tuple(trials) != received.shape[:-2]:
            raise ValueError(
                f"ports has the shape {np.shape(self.ports)}. Give one list of ports, or one for "
                f"each of the trials {received.shape[:-2]}."
            )
        if received.shape[-1] != self.pilots.shape[1]:
            raise ValueError(
                f"received_pilots has {received.shape[-1]} columns and pilots has "
                f"{self.pilots.shape[1]}: both need one column a pilot symbol."
            )
        if not np.isfinite(received).all():
            raise ValueError("received_pilots holds NaN or infinity. Drop those pilot symbols.")
        if pilot_mask is None and not received.any(axis=(-2, -1)).all():
            raise ValueError("received_pilots is all zero: there is no signal to estimate.")
        if self.data is not None:
            check_rows("data", self.data.shape, num_chains)
            if self.data.shape[:-2] != received.shape[:-2]:
                raise ValueError(
                    f"data has the leading axes {self.data.shape[:-2]} and received_pilots has "
                    f"{received.shape[:-2]}: both must hold the same trials."
                )
        if known_symbols is not None:
            known = checked_known_symbols(known_symbols, len(self.pilots), self.data)
            if not np.isnan(known).all():
                self.known_symbols = known
        coordinates = {
            "frequencies": (pilot_frequencies, data_frequencies),
            "times": (pilot_times, data_times),
        }
        for kind, (of_pilots, of_data) in coordinates.items():
            if of_pilots is not None or of_data is not None:
                vars(self)[f"pilot_{kind}"] = checked_column("pilot", kind, of_pilots, self.pilots)
                if self.data is not None or of_data is not None:
                    vars(self)[f"data_{kind}"] = checked_column("data", kind, of_data, self.data)
        if self.pilot_times is not None:
            _check_distinct([self], "Give each pilot and each data symbol a time of its own.")
        if pilot_mask is not None or data_mask is not None:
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
        """A block of S OFDM symbols on K subcarriers.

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
        """The block of one trial, or of several."""
        if self.received_pilots.ndim == 2:
            raise IndexError("this block has no axis of trials.")
        block = map_samples(self, lambda samples: samples[trials])
        if has_varying_ports(self):
            ports = self.ports[trials]
            block.ports = tuple(ports.ravel().tolist()) if ports.size == ports.shape[-1] else ports
        return block

    def __repr__(self) -> str:
        data = None if self.data is None else self.data.shape
        ports = np.array(self.ports).tolist()
        return f"Block(ports={ports}, data shape {data}, pilots {self.pilots.shape})"


def changed(block: Block, **fields: Any) -> Block:
    """A copy with other `fields`, which are not checked again."""
    result = copy.copy(block)
    vars(result).update(fields)
    return result


def without_columns(block: Block, is_dropped: np.ndarray) -> Block:
    """Return a copy without some columns. `is_dropped` flags the pilots, and then any data."""
    num_pilots = block.pilots.shape[1]
    parts = [(_PILOT_FIELDS, is_dropped[:num_pilots]), (_DATA_FIELDS, is_dropped[num_pilots:])]
    result = copy.copy(block)
    fields = vars(result)
    for names, flags in parts:
        if flags.any():
            fields.update({name: fields[name][..., ~flags] for name in names & fields.keys()})
    if result.data is not None and not result.data.shape[-1]:
        for name in _DATA_FIELDS:
            fields.pop(name, None)
        result.data = None
    return result


def _without_masked(
    block: Block, pilot_mask: np.ndarray | None, data_mask: np.ndarray | None
) -> Block:
    """Leave out the symbols of which a sample is masked."""
    masks = [
        np.zeros(samples.shape, dtype=bool) if mask is None else mask
        for samples, mask in [(block.received_pilots, pilot_mask), (block.data, data_mask)]
        if samples is not None
    ]
    rest = without_columns(block, masked_columns("the samples", np.concatenate(masks, axis=-1)))
    has_signal = rest.received_pilots.any(axis=(-2, -1)).all()
    if not has_signal or np.linalg.matrix_rank(rest.pilots, rtol=1e-7) < len(rest.pilots):
        raise ValueError(
            "the mask of the samples leaves too few pilots to estimate each user. A symbol is left "
            "out if any chain's sample of it is masked, unless all that chain's samples are."
        )
    return rest


def map_samples(block: Block, change: Callable[[np.ndarray], np.ndarray]) -> Block:
    data = None if block.data is None else change(block.data)
    return changed(block, received_pilots=change(block.received_pilots), data=data)


def normalised(blocks: list[Block]) -> tuple[list[Block], np.ndarray]:
    """The blocks with their received pilots, but not their data, scaled to 1; and the scales."""
    scale = np.max([np.abs(b.received_pilots).max(axis=(1, 2)) for b in blocks], axis=0)
    divisor = scale[:, None, None]
    return [changed(b, received_pilots=b.received_pilots / divisor) for b in blocks], scale


def has_varying_ports(block: Block) -> bool:
    return isinstance(block.ports, np.ndarray)


def visited_ports(blocks: list[Block]) -> np.ndarray:
    return np.array(sorted({port for block in blocks for port in block.ports}))


def at_visited(channel: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """`channel` (B, N, U) without the ports that were not visited, or with zeros there."""
    if not any(map(has_varying_ports, blocks)):
        return channel[:, visited_ports(blocks)]
    return channel * visited_mask(blocks, *channel.shape[:2])[..., None]


def visited_mask(blocks: list[Block], num_trials: int, num_ports: int) -> np.ndarray:
    visited = np.zeros((num_trials, num_ports), dtype=bool)
    for block in blocks:
        visited[np.arange(num_trials)[:, None], block.ports] = True
    return visited


def as_batch(blocks: Block | Sequence[Block], array: Array) -> tuple[list[Block], tuple[int, ...]]:
    """The checked blocks with their trials on one axis, and the shape that it stands for."""
    check_array(array)
    listed = [blocks] if isinstance(blocks, Block) else list(blocks)
    if not listed or not all(isinstance(block, Block) for block in listed):
        raise ValueError("blocks must be a list of at least one flexlib.Block.")
    shape, num_users = listed[0].received_pilots.shape[:-2], len(listed[0].pilots)
    for index, block in enumerate(listed):
        if (last := int(np.max(block.ports))) >= len(array):
            check_ports([last], len(array))
        if (block.received_pilots.shape[:-2], len(block.pilots)) != (shape, num_users):
            raise ValueError(
                f"block {index} has {len(block.pilots)} users and trials of shape "
                f"{block.received_pilots.shape[:-2]}, but block 0 has {num_users} and {shape}. "
                "All blocks must agree."
            )
    for kind in ("times", "frequencies"):
        if len({getattr(block, f"pilot_{kind}") is None for block in listed}) > 1:
            raise ValueError(
                f"some blocks have {kind} and others not. Give them for all, or for none."
            )
    if listed[0].pilot_times is not None and len(listed) > 1:
        _check_distinct(listed, "Count all blocks on one clock, and not each from its own start.")
    batch = [map_samples(b, lambda x: x.reshape(-1, *x.shape[-2:])) for b in listed]
    for block in filter(has_varying_ports, batch):
        block.ports = block.ports.reshape(-1, block.ports.shape[-1])
    return batch, shape


def _check_distinct(blocks: list[Block], mend: str) -> None:
    times, frequencies = (_joined(blocks, kind) for kind in ("times", "frequencies"))
    check_distinct(times, frequencies if frequencies.size else 0 * times, mend)


def _joined(blocks: list[Block], kind: str) -> np.ndarray:
    parts = (getattr(block, f"{part}_{kind}") for block in blocks for part in ("pilot", "data"))
    return np.concatenate([[], *(values for values in parts if values is not None)])


def frequencies_of(blocks: list[Block]) -> np.ndarray:
    """The subcarriers that the blocks use, ascending; none if they have no frequencies."""
    return np.unique(_joined(blocks, "frequencies"))


def is_wideband(blocks: list[Block]) -> bool:
    return blocks[0].pilot_frequencies is not None and len(frequencies_of(blocks)) > 1


def _checked_ports(ports: ArrayLike) -> tuple[int, ...] | np.ndarray:
    values = as_numbers("ports", ports)
    if values.ndim < 2 or not values.size:
        return check_ports(ports)
    return np.reshape(
        [check_ports(row) for row in values.reshape(-1, values.shape[-1])], values.shape
    )


def _checked_pilots(pilots: ArrayLike) -> np.ndarray:
    values = np.atleast_2d(as_numbers("pilots", pilots).astype(complex))
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"pilots must have shape (users, pilot symbols), not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("pilots holds NaN or infinity.")
    values = without_rounding(values)
    num_users, length = values.shape
    if length < num_users:
        raise ValueError(
            f"too few pilots: {length} symbols cannot tell {num_users} users apart. Each block "
            "needs at least one for each user; or, if pilots is transposed, pass pilots.T."
        )
    if (rank := np.linalg.matrix_rank(values, rtol=1e-7)) < num_users:
        raise ValueError(
            f"pilots is rank-deficient: rank {rank} for {num_users} users. Give the users "
            "linearly independent rows, best orthogonal ones."
        )
    return values
