"""The sum over the users of log2(1 + SINR), in bits a symbol, averaged over the subcarriers."""

from typing import Any

import numpy as np

from flexlib.metrics.link import equalised_link
from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def rate(estimate: Any, truth: Any) -> np.ndarray:
    gains, noise = equalised_link(estimate, truth)
    powers, own = abs2(gains), np.eye(noise.shape[-1])
    signal, interference = (powers * own).sum(axis=-1), (powers * (1 - own)).sum(axis=-1)
    return np.log2(1 + signal / (interference + noise)).sum(axis=-1).mean(axis=-1)


METRIC = Metric(
    label="Sum rate (bits a symbol)", function=rate, higher_is_better=True, perfect=True
)
