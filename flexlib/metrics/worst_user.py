"""The NMSE of the user who is estimated worst, whom a strong one hides in the plain NMSE."""

from typing import Any

import numpy as np

from flexlib.metrics.band import over_band
from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def nmse_worst_user(estimate: Any, truth: Any) -> np.ndarray:
    """Return the largest of the users' NMSEs (B,), each over all subcarriers and ports."""
    true = over_band(truth, truth)
    error_energy = abs2(over_band(estimate, truth) - true).sum(axis=(-3, -2))
    true_energy = abs2(true).sum(axis=(-3, -2))
    return (error_energy / true_energy).max(axis=-1)


METRIC = Metric(
    label="NMSE, worst user (dB)", function=nmse_worst_user, statistic="positive_mean", scale="db"
)
