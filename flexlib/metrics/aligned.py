"""The NMSE that is left after the one complex factor that no receiver can know."""

from typing import Any

import numpy as np

from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2


def nmse_aligned(estimate: Any, truth: Any) -> np.ndarray:
    """Return the NMSE (B,) of ``c·Ĥ``, with each trial's least-squares factor ``c = ĤᴴH/‖Ĥ‖²``."""
    estimated = over_band(estimate, truth)
    true = over_band(truth, truth)
    within_trial = (-3, -2, -1)
    overlap = (estimated.conj() * true).sum(within_trial, keepdims=True)
    energy = abs2(estimated).sum(within_trial, keepdims=True)
    factor = overlap / np.where(energy > 0, energy, 1)
    return nmse(estimated * factor, true, wideband=True)


METRIC = Metric(
    label="NMSE, aligned (dB)", function=nmse_aligned, statistic="positive_mean", scale="db"
)
