"""The link that a receiver would set up from its estimate, on the true channel."""

from typing import Any

import numpy as np

from flexlib.support.batching import abs2, hermitian


def choose_best_ports(channel: np.ndarray, count: int) -> np.ndarray:
    """Greedily, the ports (B, count) that add most capacity. `channel` is in units of the noise."""
    trials, chosen = np.arange(len(channel)), np.zeros((len(channel), 0), dtype=int)
    for _ in range(count):
        own = channel[trials[:, None], chosen]
        doubt = np.linalg.inv(np.eye(channel.shape[2]) + hermitian(own) @ own)
        news = np.vecdot(channel, channel @ doubt).real
        news[trials[:, None], chosen] = -1
        chosen = np.hstack([chosen, news.argmax(axis=1, keepdims=True)])
    return chosen


def equalised_link(estimate: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """After an unbiased MMSE combiner: the gains between users (B, U, U), and noises (B, U)."""
    unit = np.sqrt(truth.noise_variance)[:, None, None]
    ports = choose_best_ports(estimate.channel / unit, truth.blocks[0].received_pilots.shape[-2])
    believed, real = (
        np.take_along_axis(x.channel, ports[..., None], 1) / unit for x in (estimate, truth)
    )
    gram = hermitian(believed) @ believed + np.eye(believed.shape[2])
    combiner = np.linalg.solve(gram, hermitian(believed))
    bias = np.einsum("bum,bmu->bu", combiner, believed).real
    combiner /= np.maximum(bias, 1e-100)[..., None]
    # A user with no estimate is not received at all.
    return combiner @ real, np.where(bias > 0, abs2(combiner).sum(axis=2), 1)
