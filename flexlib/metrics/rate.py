"""The sum over the users of log2(1 + SINR), in bits a symbol, averaged over the subcarriers."""

from typing import Any

import numpy as np

from flexlib.link.combining import sum_rate
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import equalised_link, link_seconds


def rate(estimate: Any, truth: Any) -> np.ndarray:
    """Return each trial's sum rate (B,), averaged over the subcarriers."""
    link = equalised_link(estimate, truth)
    return sum_rate(link).mean(axis=-1)


METRIC = Metric(
    label="Sum rate (bits a symbol)",
    function=rate,
    higher_is_better=True,
    perfect=True,
    cost=link_seconds,
)
