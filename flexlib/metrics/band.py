"""The channels that every score is taken on: (B, F, N, U), with F = 1 in a narrowband scenario.

The axes are trials, subcarriers, ports and users.
"""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block, at_visited
from flexlib.support.batching import abs2


def over_band(source: Any, truth: Any, time: float | None = None) -> np.ndarray:
    """Return the channel (B, F, N, U) of a `source` on all of the `truth`'s subcarriers.

    The `source` is an estimate, or the truth itself. With a `time`, its model is read there.
    """
    if time is not None:
        channel = source.at(truth.frequencies, times=[time])
        # Without frequencies, the one time stands where the one subcarrier belongs.
        return channel if truth.frequencies is None else channel[..., 0, :, :, :]
    if truth.frequencies is None:
        return source.channel[..., None, :, :]
    return source.at(truth.frequencies)


def on_visited(channel: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Drop the ports of a `channel` (B, F, N, U) that the `blocks` did not visit.

    If each trial visits other ports, they are set to zero instead.
    """
    num_trials, num_subcarriers, num_ports, num_users = channel.shape
    by_port = channel.swapaxes(1, 2).reshape(num_trials, num_ports, -1)
    visited = at_visited(by_port, blocks)
    return visited.reshape(num_trials, -1, num_subcarriers, num_users).swapaxes(1, 2)


def channel_power(truth: Any) -> np.ndarray:
    """Return each trial's mean channel power (B,), over subcarriers, ports and users."""
    return abs2(over_band(truth, truth)).mean(axis=(-3, -2, -1))
