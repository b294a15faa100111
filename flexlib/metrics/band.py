"""What every score is taken on: channels (B, F, N, U), with F = 1 in a narrowband scenario."""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block, at_visited
from flexlib.support.batching import abs2


def over_band(link: Any, truth: Any) -> np.ndarray:
    """The channel of an estimate, or of the truth itself, on all of the `truth`'s subcarriers."""
    if truth.frequencies is None:
        return link.channel[..., None, :, :]
    return link.at(truth.frequencies)


def on_visited(channel: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """`at_visited`, for every subcarrier of a `channel` (B, F, N, U)."""
    by_port = at_visited(channel.swapaxes(1, 2).reshape(len(channel), channel.shape[2], -1), blocks)
    return by_port.reshape(len(channel), -1, *channel.shape[1::2]).swapaxes(1, 2)


def channel_power(truth: Any) -> np.ndarray:
    """The mean over subcarriers, ports and users."""
    return abs2(over_band(truth, truth)).mean(axis=(-3, -2, -1))
