"""Where a frame's pilots and data lie in time and frequency, and the checks of the keys for it.

A narrowband frame has a single subcarrier, and so a single comb that all users share.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.port_plans import count_blocks
from flexlib.simulation.keys import (
    KEYS,
    ScenarioFields,
    Trait,
    check_ranges,
    keys_with,
    refuse_unused,
)
from flexlib.simulation.random_streams import trial_generator
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import ModelWarning, coded, warn

# With one pilot symbol, they fill a slot of 5G.
_OFDM_DATA_SYMBOLS_PER_BLOCK = 13
# A block's timing error is normal, and hardly ever beyond this many standard deviations.
_BLOCK_DELAY_DEVIATIONS = 3
# Of the delays' repeats, a receiver takes the one whose middle is in this part of a period.
_EARLIEST_MIDDLE = -0.4
_LATEST_MIDDLE = 0.5


def check_subcarriers(scenario: ScenarioFields) -> dict[str, Any]:
    """Check the keys that only OFDM reads, and return their tidied values."""
    ofdm_keys = keys_with(Trait.OFDM)
    if not scenario.is_wideband:
        refuse_unused(scenario, ofdm_keys, "without num_subcarriers above 1")
        return {name: KEYS[name].default for name in ofdm_keys}
    pilot_spacing = check_count("pilot_spacing", scenario.pilot_spacing)
    if pilot_spacing > scenario.num_subcarriers:
        raise ValueError(
            f"pilot_spacing is {pilot_spacing}, and there are only {scenario.num_subcarriers} "
            "subcarriers. Make it smaller."
        )
    return check_ranges(scenario, ofdm_keys)


def check_delays(scenario: ScenarioFields, first: float, last: float) -> None:
    """Refuse delays that outlast a symbol, and warn of those that the pilots cannot resolve.

    `first` and `last` are the channel's delays in seconds, without the blocks' timing errors.
    """
    first -= _BLOCK_DELAY_DEVIATIONS * scenario.block_delay
    last += _BLOCK_DELAY_DEVIATIONS * scenario.block_delay
    symbol_duration = 1 / scenario.subcarrier_spacing
    longest = max(-first, last)
    if longest >= symbol_duration:
        raise ValueError(
            f"the delays reach {longest:.3g} s, and an OFDM symbol lasts only "
            f"{symbol_duration:.3g} s. Delays are in seconds, so 100 ns is 100e-9; "
            "subcarrier_spacing is in Hz."
        )
    period = symbol_duration / scenario.pilot_spacing
    middle = (first + last) / 2 / period
    if last - first > period or not _EARLIEST_MIDDLE <= middle <= _LATEST_MIDDLE:
        message = (
            f"the delays run from {1e9 * first:,.0f} to {1e9 * last:,.0f} ns and will alias: to "
            f"pilots {scenario.pilot_spacing} subcarrier(s) apart, delays repeat every "
            f"{1e9 * period:,.0f} ns. Lower pilot_spacing, subcarrier_spacing or the delays."
        )
        warn(coded("delay-aliasing", message), ModelWarning)


def check_frame_length(scenario: ScenarioFields) -> dict[str, int]:
    """Return `num_snapshots` and `num_pilots`, as given or by default, if all blocks get enough."""
    num_snapshots, num_pilots = _default_frame_length(scenario)
    if scenario.num_snapshots is not None:
        num_snapshots = scenario.num_snapshots
    if scenario.num_pilots is not None:
        num_pilots = scenario.num_pilots
    num_blocks = scenario.num_port_sets
    num_snapshots = check_count("num_snapshots", num_snapshots, minimum=num_blocks)
    num_pilots = check_count("num_pilots", num_pilots)
    min_pilots = num_blocks * _min_pilots_per_block(scenario)
    if num_pilots < min_pilots:
        raise ValueError(
            f"num_pilots is {num_pilots}, too few pilots: {scenario.num_users} users on "
            f"{num_blocks} port set(s) need at least {min_pilots}."
        )
    return {"num_snapshots": num_snapshots, "num_pilots": num_pilots}


def _default_frame_length(scenario: ScenarioFields) -> tuple[int, int]:
    """Return the default numbers of data symbols and of pilot symbols.

    They are the same whichever ports are chosen, so that methods are compared on one frame.
    """
    if not scenario.is_wideband:
        return KEYS["num_snapshots"].default, KEYS["num_pilots"].default
    num_blocks = count_blocks(scenario.num_ports, scenario.num_chains, scenario.num_blocks)
    num_blocks = max(num_blocks, scenario.num_port_sets)
    return _OFDM_DATA_SYMBOLS_PER_BLOCK * num_blocks, _min_pilots_per_block(scenario) * num_blocks


def _min_pilots_per_block(scenario: ScenarioFields) -> int:
    """Return how many pilot symbols a block needs to tell apart the users who share a comb."""
    num_combs = min(scenario.pilot_spacing, scenario.num_subcarriers)
    return math.ceil(scenario.num_users / num_combs)


def count_data_elements(scenario: ScenarioFields, num_pilots: int, num_snapshots: int) -> int:
    """Return how many data values a user sends in so many pilot symbols and data symbols.

    In a pilot symbol, the subcarriers on no user's comb carry data.
    """
    num_cycles, num_left_over = divmod(scenario.num_subcarriers, scenario.pilot_spacing)
    num_pilot_subcarriers = num_cycles * min(scenario.num_users, scenario.pilot_spacing)
    num_pilot_subcarriers += min(scenario.num_users, num_left_over)
    num_free_subcarriers = scenario.num_subcarriers - num_pilot_subcarriers
    return num_snapshots * scenario.num_subcarriers + num_pilots * num_free_subcarriers


class BlockSchedule(NamedTuple):
    """The S symbols of one block.

    `pilot_share` and `data_share` are its parts of the frame's pilot symbols and data symbols.
    `times` (S,) count symbols from the middle of the frame, and `is_pilot` (S,) marks the pilots.
    """

    pilot_share: slice
    data_share: slice
    times: np.ndarray
    is_pilot: np.ndarray

    @property
    def num_pilots(self) -> int:
        return self.pilot_share.stop - self.pilot_share.start

    @property
    def has_data(self) -> bool:
        return self.data_share.stop > self.data_share.start


def schedule_blocks(num_pilots: int, num_snapshots: int, num_blocks: int) -> list[BlockSchedule]:
    """Share a frame's symbols evenly among its blocks, with the pilots in the middle of each."""
    frame_length = num_pilots + num_snapshots
    frame_times = np.arange(frame_length) - (frame_length - 1) / 2
    schedules = []
    for block in range(num_blocks):
        pilots = _even_share(num_pilots, block, num_blocks)
        data = _even_share(num_snapshots, block, num_blocks)
        times = frame_times[pilots.start + data.start : pilots.stop + data.stop]
        first_pilot = (data.stop - data.start) // 2
        is_pilot = np.zeros(len(times), dtype=bool)
        is_pilot[first_pilot : first_pilot + pilots.stop - pilots.start] = True
        schedules.append(BlockSchedule(pilots, data, times, is_pilot))
    return schedules


def _even_share(total: int, block: int, num_blocks: int) -> slice:
    """Return a block's part of `total` symbols. The parts' lengths differ by at most 1."""
    return slice(total * block // num_blocks, total * (block + 1) // num_blocks)


def orthogonal_pilots(num_users: int, length: int) -> np.ndarray:
    """Return narrowband pilots (U, length) of unit modulus: the first rows of a DFT matrix."""
    return np.exp(2j * np.pi * np.outer(np.arange(num_users), np.arange(length)) / length)


def comb_pilots(scenario: ScenarioFields, num_symbols: int) -> np.ndarray:
    """Return a block's OFDM pilot symbols (users, symbols, subcarriers).

    They are fixed pseudo-random QPSK on a user's comb, 0 on the other users' combs, and NaN on the
    rest. Users who share a comb differ by a row of a DFT matrix over the symbols.
    """
    dft_rows, user_combs = np.divmod(np.arange(scenario.num_users), scenario.pilot_spacing)
    quadrants = trial_generator(0, 0).integers(4, size=(num_symbols, scenario.num_subcarriers))
    qpsk_cycles = (quadrants + 0.5) / 4
    dft_cycles = np.outer(dft_rows, range(num_symbols))[..., None] / num_symbols
    pilots = np.exp(2j * np.pi * (qpsk_cycles + dft_cycles))

    subcarrier_combs = np.arange(scenario.num_subcarriers) % scenario.pilot_spacing
    is_on_comb = subcarrier_combs == user_combs[:, None, None]
    return np.where(is_on_comb.any(axis=0), is_on_comb * pilots, np.nan)
