"""The NMSE of the user who is estimated worst, whom a strong one hides in the plain NMSE."""

from typing import Any

import numpy as np

from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def nmse_worst_user(estimate: Any, truth: Any) -> np.ndarray:
    errors = abs2(estimate.channel - truth.channel).sum(axis=-2)
    return (errors / abs2(truth.channel).sum(axis=-2)).max(axis=-1)


METRIC = Metric(
    label="NMSE, worst user (dB)", function=nmse_worst_user, statistic="positive_mean", scale="db"
)
