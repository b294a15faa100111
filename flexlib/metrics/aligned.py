"""The NMSE that is left after the one complex factor that no receiver can know."""

from typing import Any

import numpy as np

from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def nmse_aligned(estimate: Any, truth: Any) -> np.ndarray:
    found, true, axes = over_band(estimate, truth), over_band(truth, truth), (-3, -2, -1)
    overlap = (found.conj() * true).sum(axes, keepdims=True)
    energy = abs2(found).sum(axes, keepdims=True)
    return nmse(found * (overlap / np.where(energy > 0, energy, 1)), true, wideband=True)


METRIC = Metric(
    label="NMSE, aligned (dB)", function=nmse_aligned, statistic="positive_mean", scale="db"
)
