"""The NMSE that is left after the one complex factor that no receiver can know."""

from typing import Any

import numpy as np

from flexlib.metrics.errors import nmse
from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def nmse_aligned(estimate: Any, truth: Any) -> np.ndarray:
    axes = (-2, -1)
    overlap = (estimate.channel.conj() * truth.channel).sum(axes, keepdims=True)
    energy = abs2(estimate.channel).sum(axes, keepdims=True)
    return nmse(estimate.channel * (overlap / np.where(energy > 0, energy, 1)), truth.channel)


METRIC = Metric(
    label="NMSE, aligned (dB)", function=nmse_aligned, statistic="positive_mean", scale="db"
)
