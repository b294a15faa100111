"""The keys of an OFDM frame, and where its pilots lie."""

import math
import warnings
from typing import Any

import numpy as np

from flexlib.arrays.port_plans import count_blocks
from flexlib.simulation.fields import ScenarioFields, refuse_unused
from flexlib.simulation.random_streams import trial_generator
from flexlib.support.checks import check_count, check_number, check_positive
from flexlib.support.coded_warnings import ModelWarning

_KEYS = ("subcarrier_spacing", "pilot_spacing", "delay_spread", "delays", "block_delay")
# With one of pilots, they fill a slot of 5G.
_DATA_SYMBOLS_PER_BLOCK = 13


def check_subcarriers(scenario: ScenarioFields) -> dict[str, Any]:
    """Raises for a bad value, and returns the tidied ones."""
    count = check_count("num_subcarriers", scenario.num_subcarriers)
    if count == 1:
        refuse_unused(scenario, _KEYS, "without num_subcarriers above 1")
        return {"num_subcarriers": 1} | {key: getattr(ScenarioFields, key) for key in _KEYS}
    spacing = check_positive("subcarrier_spacing", scenario.subcarrier_spacing)
    if (comb := check_count("pilot_spacing", scenario.pilot_spacing)) > count:
        raise ValueError(
            f"pilot_spacing is {comb}, and there are only {count} subcarriers. Make it smaller."
        )
    return {"num_subcarriers": count, "subcarrier_spacing": spacing, "pilot_spacing": comb} | {
        key: check_number(key, getattr(scenario, key), 0) for key in ("delay_spread", "block_delay")
    }


def check_delays(scenario: ScenarioFields, first: float, last: float) -> None:
    """Refuses delays that outlast a symbol, and warns of those that the pilots cannot resolve."""
    first, last = first - 3 * scenario.block_delay, last + 3 * scenario.block_delay
    symbol = 1 / scenario.subcarrier_spacing
    if (longest := max(-first, last)) >= symbol:
        raise ValueError(
            f"the delays reach {longest:.3g} s, and an OFDM symbol lasts only {symbol:.3g} s. "
            "Delays are in seconds, so 100 ns is 100e-9; subcarrier_spacing is in Hz."
        )
    # They must fit in one period. Of its repeats, a receiver takes the one near 0, or just after.
    period = symbol / scenario.pilot_spacing
    if last - first > period or not -0.4 <= (first + last) / 2 / period <= 0.5:
        warnings.warn(
            f"the delays run from {1e9 * first:,.0f} to {1e9 * last:,.0f} ns and will alias: to "
            f"pilots {scenario.pilot_spacing} subcarrier(s) apart, delays repeat every "
            f"{1e9 * period:,.0f} ns. Lower pilot_spacing, subcarrier_spacing or the delays.",
            ModelWarning,
            stacklevel=4,
        )


def least_pilots(scenario: ScenarioFields) -> int:
    """How many pilot symbols a block needs to tell the users apart."""
    return math.ceil(scenario.num_users / (scenario.pilot_spacing if scenario.is_wideband else 1))


def default_frame(scenario: ScenarioFields) -> dict[str, int]:
    """The same whichever ports are chosen, so that methods are compared on one frame."""
    if not scenario.is_wideband:
        return {key: getattr(ScenarioFields, key) for key in ("num_snapshots", "num_pilots")}
    blocks = count_blocks(scenario.num_ports, scenario.num_chains, scenario.num_blocks)
    blocks = max(blocks, scenario.num_port_sets)
    return {
        "num_snapshots": _DATA_SYMBOLS_PER_BLOCK * blocks,
        "num_pilots": least_pilots(scenario) * blocks,
    }


def comb_pilots(scenario: ScenarioFields, num_symbols: int) -> np.ndarray:
    """A block's pilot symbols (U, S, K), with NaN on the elements that are on no user's comb.

    Users who share a comb differ by a row of a DFT matrix over the symbols.
    """
    codes, combs = np.divmod(np.arange(scenario.num_users), scenario.pilot_spacing)
    quarters = trial_generator(0, 0).integers(4, size=(num_symbols, scenario.num_subcarriers))
    cycles = (quarters + 0.5) / 4 + np.outer(codes, range(num_symbols))[..., None] / num_symbols
    is_own = np.arange(scenario.num_subcarriers) % scenario.pilot_spacing == combs[:, None, None]
    return np.where(is_own.any(axis=0), is_own * np.exp(2j * np.pi * cycles), np.nan)


def num_data_symbols(scenario: ScenarioFields) -> int:
    """How many each user sends in the frame."""
    if not scenario.is_wideband:
        return scenario.num_snapshots
    combs = np.arange(scenario.num_subcarriers) % scenario.pilot_spacing
    free = int((combs >= scenario.num_users).sum())
    return scenario.num_snapshots * scenario.num_subcarriers + scenario.num_pilots * free
