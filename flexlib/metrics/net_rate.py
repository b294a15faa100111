"""The rate that is left of a coherence interval after a method's pilots and port switches."""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.frame.modulation import alphabet
from flexlib.link.combining import sinr
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS, Receiver, link_seconds
from flexlib.support.checks import check_number, check_positive
from flexlib.support.method import Workload


def net_rate(
    estimate: Any,
    truth: Any,
    *,
    coherence_symbols: float | None = None,
    switch_symbols: float = 0,
    min_spacing: float | None = None,
    ports: Any = None,
    user: int | None = None,
) -> np.ndarray:
    """Return each trial's mean sum rate (B,) over an interval of T = `coherence_symbols`.

    The interval holds the method's frame, and then data on the chosen ports at the rate R::

        net rate = (Σ_b D_b·R_b + (T − P − Σ_b D_b − S·switch_symbols)·R) / T

    The frame has P pilots and S switches. Its block b has D_b data symbols, whose rate R_b is that
    on the block's own ports, and for each user at most the bits of the modulation. The net rate is
    0 if the frame and its switches outlast the interval. The other options are a `Receiver`'s.
    """
    if coherence_symbols is None:
        raise ValueError(
            "net_rate needs the option `coherence_symbols`: for how many symbols a channel lasts."
        )
    interval = check_positive("coherence_symbols", coherence_symbols)
    switch_length = check_number("switch_symbols", switch_symbols, low=0)

    receiver = Receiver(estimate, truth, min_spacing, ports, user)
    chosen = receiver.choose_ports()
    points = alphabet(truth.modulation)
    bits_per_symbol = np.inf if points is None else np.log2(len(points))
    # With OFDM, a block has a column for each subcarrier of a symbol.
    num_subcarriers = 1 if truth.frequencies is None else len(truth.frequencies)

    bits = np.zeros(len(chosen))
    symbols_left = interval - switch_length * _count_switches(truth.blocks, chosen)
    for block in truth.blocks:
        symbols_left -= block.pilots.shape[-1] / num_subcarriers
        if block.data is not None:
            num_data_symbols = block.data.shape[-1] / num_subcarriers
            block_ports = _ports_of(block, len(chosen))
            bits += num_data_symbols * _rate_on(receiver, block_ports, bits_per_symbol)
            symbols_left -= num_data_symbols
    bits += symbols_left * _rate_on(receiver, chosen, np.inf)
    # Parts of OFDM symbols add up with rounding errors.
    return np.where(symbols_left.round(6) >= 0, bits / interval, 0)


def _rate_on(receiver: Receiver, ports: np.ndarray, max_bits: float) -> np.ndarray:
    """Return the sum rate (B,) on the `ports` (B, M), with at most `max_bits` for each user."""
    rates = np.log2(1 + sinr(receiver.link(ports))[..., receiver.users])
    return np.minimum(rates, max_bits).sum(axis=-1).mean(axis=-1)


def _ports_of(block: Block, num_trials: int) -> np.ndarray:
    """Return a block's ports in each trial (B, M)."""
    return np.broadcast_to(block.ports, (num_trials, np.shape(block.ports)[-1]))


def _count_switches(blocks: list[Block], chosen: np.ndarray) -> np.ndarray:
    """Count (B,) the changes of ports: through the `blocks`, to the `chosen` (B, M), and back.

    The way back starts the next interval. A change of several chains at once is one switch.
    """
    stops = [*(_ports_of(block, len(chosen)) for block in blocks), chosen]
    num_switches = np.zeros(len(chosen))
    for before, after in zip(stops, [*stops[1:], stops[0]], strict=True):
        was_connected = (after[:, :, None] == before[:, None, :]).any(axis=2)
        num_switches += ~was_connected.all(axis=1)
    return num_switches


def _cost(work: Workload) -> float:
    """Return the CPU seconds of one subcarrier, with a combiner for each block."""
    num_blocks = work.num_visited / work.num_chains
    return link_seconds(work) + num_blocks * (5e-6 + 2e-7 * work.num_users**2)


METRIC = Metric(
    label="Net rate (bits a symbol)",
    function=net_rate,
    higher_is_better=True,
    cost=_cost,
    qualifiers={
        "coherence_symbols": ", over {} symbols",
        "switch_symbols": ", {} for a switch",
        **QUALIFIERS,
    },
)
