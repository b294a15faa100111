"""The lowest SINR among the users and subcarriers. Its CDF is the outage against the threshold."""

from typing import Any

import numpy as np

from flexlib.link.combining import sinr
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import equalised_link, link_seconds


def lowest_sinr(estimate: Any, truth: Any) -> np.ndarray:
    """Return each trial's lowest SINR (B,), as a ratio of powers."""
    link = equalised_link(estimate, truth)
    return sinr(link).min(axis=(-2, -1))


METRIC = Metric(
    label="Lowest SINR (dB)",
    function=lowest_sinr,
    statistic="positive_mean",
    scale="db",
    higher_is_better=True,
    perfect=True,
    cost=link_seconds,
)
