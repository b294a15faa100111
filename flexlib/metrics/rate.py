"""The sum over the users of log2(1 + SINR), in bits a symbol, averaged over the subcarriers."""

from typing import Any

import numpy as np

from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS, Receiver, link_seconds


def rate(
    estimate: Any,
    truth: Any,
    *,
    min_spacing: float | None = None,
    ports: Any = None,
    user: int | None = None,
) -> np.ndarray:
    """Return each trial's sum rate (B,), averaged over the subcarriers, for a `Receiver`."""
    sinr = Receiver(estimate, truth, min_spacing, ports, user).sinr()
    return np.log2(1 + sinr).sum(axis=-1).mean(axis=-1)


METRIC = Metric(
    label="Sum rate (bits a symbol)",
    function=rate,
    higher_is_better=True,
    perfect=True,
    cost=link_seconds,
    qualifiers=QUALIFIERS,
)
