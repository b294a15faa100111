"""The scores of one trial, and the table of those that a study may ask for."""

from flexlib.metrics.measures import Metric
from flexlib.support.registry import Registry

METRICS: Registry[Metric] = Registry(
    "metric",
    {
        "nmse_aligned": "flexlib.metrics.aligned:METRIC",
    },
)
