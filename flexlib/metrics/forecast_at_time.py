"""A method's own forecast of its NMSE at another time than the middle of the frame."""

from typing import Any

import numpy as np

from flexlib.metrics.measures import Metric
from flexlib.support.batching import abs2
from flexlib.support.checks import check_number


def expected_nmse_at(estimate: Any, truth: Any, *, time: float = 0.0) -> np.ndarray:
    """Return the forecast (B,) of `nmse_at`, or NaN from a method that has none for that `time`.

    It is ``v/(‖ĥ‖² + v)``, for the posterior mean ĥ and the sum v of its variances.
    """
    time = check_number("time", time)
    no_forecast = np.full(len(estimate.channel), np.nan)
    if estimate.model is None:
        return no_forecast
    mean, variance = estimate.moments_at(truth.frequencies, times=[time])
    if variance is None:
        return no_forecast
    within_trial = tuple(range(1, mean.ndim))
    error = variance.sum(axis=within_trial)
    return error / (abs2(mean).sum(axis=within_trial) + error)


METRIC = Metric(
    label="Expected NMSE at the given time (dB)",
    function=expected_nmse_at,
    statistic="positive_mean",
    scale="db",
)
