"""The link that a receiver would set up from its estimate, on the true channel."""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block, visited_mask
from flexlib.metrics.band import over_band
from flexlib.support.batching import abs2, hermitian


def choose_best_ports(channel: np.ndarray, count: int) -> np.ndarray:
    """Greedily, the ports (B, count) that add most capacity.

    `channel` (B, F, N, U) is in units of the noise. A chain has one port for all subcarriers.
    """
    trials, chosen = np.arange(len(channel)), np.zeros((len(channel), 0), dtype=int)
    for _ in range(count):
        own = _on_ports(channel, chosen)
        doubt = np.linalg.inv(np.eye(channel.shape[-1]) + hermitian(own) @ own)
        news = np.vecdot(channel, channel @ doubt).real
        # On one subcarrier the logarithm changes no order, but its rounding would move ties.
        news = np.log1p(news.clip(0)).sum(axis=1) if news.shape[1] > 1 else news[:, 0]
        news[trials[:, None], chosen] = -1
        chosen = np.hstack([chosen, news.argmax(axis=1, keepdims=True)])
    return chosen


def prefer_measured(ports: np.ndarray, channel: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Where the estimate `channel` copies a visited port's value, the receiver takes that port."""
    trials, ports = np.arange(len(channel))[:, None], ports.copy()
    is_visited = visited_mask(blocks, len(channel), channel.shape[2])
    for port in ports.T[..., None]:
        twins = is_visited & (channel == _on_ports(channel, port)).all(axis=(1, 3))
        twins[trials, ports] = False
        is_copy = twins.any(axis=1, keepdims=True) & ~is_visited[trials, port]
        port[is_copy] = twins.argmax(axis=1, keepdims=True)[is_copy]
    return ports


def _on_ports(channel: np.ndarray, ports: np.ndarray) -> np.ndarray:
    return np.take_along_axis(channel, ports[:, None, :, None], axis=2)


def equalised_link(estimate: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """After an unbiased MMSE combiner: gains between users (B, F, U, U), and noises (B, F, U)."""
    unit = np.sqrt(truth.noise_variance)[:, None, None, None]
    found, true = (over_band(link, truth) / unit for link in (estimate, truth))
    ports = choose_best_ports(found, truth.blocks[0].received_pilots.shape[-2])
    ports = prefer_measured(ports, found, truth.blocks)
    believed, real = _on_ports(found, ports), _on_ports(true, ports)
    gram = hermitian(believed) @ believed + np.eye(believed.shape[-1])
    combiner = np.linalg.solve(gram, hermitian(believed))
    bias = np.einsum("...um,...mu->...u", combiner, believed).real
    combiner /= np.maximum(bias, 1e-100)[..., None]
    # A user with no estimate is not received at all.
    return combiner @ real, np.where(bias > 0, abs2(combiner).sum(axis=-1), 1)


def sinr(estimate: Any, truth: Any) -> np.ndarray:
    """Each user's signal over interference and noise after that combiner, (B, F, U)."""
    gains, noise = equalised_link(estimate, truth)
    powers, own = abs2(gains), np.eye(noise.shape[-1])
    signal, interference = (powers * own).sum(axis=-1), (powers * (1 - own)).sum(axis=-1)
    return signal / (interference + noise)
