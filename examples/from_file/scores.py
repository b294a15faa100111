"""A metric of one's own: one number for one trial."""

from typing import Any

import numpy as np


def peak_error(estimate: Any, truth: Any) -> float:
    """The largest error at any port, over the channel's RMS size."""
    size = np.sqrt(np.mean(np.abs(truth.channel) ** 2))
    return float(np.abs(estimate.channel - truth.channel).max() / size)
