"""The lowest SINR among the users and subcarriers. Its CDF is the outage against the threshold."""

from typing import Any

import numpy as np

from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS, Receiver, link_seconds


def lowest_sinr(
    estimate: Any,
    truth: Any,
    *,
    min_spacing: float | None = None,
    ports: Any = None,
    user: int | None = None,
) -> np.ndarray:
    """Return each trial's lowest SINR (B,), as a ratio of powers, for a `Receiver`."""
    sinr = Receiver(estimate, truth, min_spacing, ports, user).sinr()
    return sinr.min(axis=(-2, -1))


METRIC = Metric(
    label="Lowest SINR (dB)",
    function=lowest_sinr,
    statistic="positive_mean",
    scale="db",
    higher_is_better=True,
    perfect=True,
    cost=link_seconds,
    qualifiers=QUALIFIERS,
)
