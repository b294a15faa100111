"""The NMSE at another time than the middle of the frame, such as when the estimate is used."""

from typing import Any

import numpy as np

from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.metrics.measures import Metric
from flexlib.support.checks import check_flag, check_number


def nmse_at(estimate: Any, truth: Any, *, time: float = 0.0, held: bool = False) -> np.ndarray:
    """Return the NMSE (B,) over all ports and subcarriers at a `time`, in symbols.

    The estimate's model is read at that time. If it has none, or with `held`, the estimate for
    time 0 stands in.
    """
    time = check_number("time", time)
    if check_flag("held", held) or estimate.model is None:
        estimated = over_band(estimate, truth)
    else:
        estimated = over_band(estimate, truth, time)
    return nmse(estimated, over_band(truth, truth, time), wideband=True)


METRIC = Metric(
    label="NMSE at the given time (dB)", function=nmse_at, statistic="positive_mean", scale="db"
)
