"""The scores of one trial, and the table of those that a study may ask for.

- `errors`: the NMSE and the angle errors, which every record has.
- `measures`: what a metric declares, and the measures of every summary.
- `band`, `receiver`: what scores are taken on, which is the channel over all subcarriers, or the
  link that a receiver sets up from its estimate. `fixed_array` has the ports of one that stays.
- Each other file holds one entry of `METRICS`, so a change reruns only the cells that use it.
"""

from flexlib.metrics.measures import Metric
from flexlib.support.registry import Registry

METRICS: Registry[Metric] = Registry(
    "metric",
    {
        "nmse_aligned": "flexlib.metrics.aligned:METRIC",
        "nmse_at": "flexlib.metrics.at_time:METRIC",
        "expected_nmse_at": "flexlib.metrics.forecast_at_time:METRIC",
        "nmse_worst_user": "flexlib.metrics.worst_user:METRIC",
        "selection_loss_db": "flexlib.metrics.selection_loss:METRIC",
        "rate": "flexlib.metrics.rate:METRIC",
        "capacity": "flexlib.metrics.capacity:METRIC",
        "net_rate": "flexlib.metrics.net_rate:METRIC",
        "ber": "flexlib.metrics.bit_errors:METRIC",
        "outage": "flexlib.metrics.outage:METRIC",
        "lowest_sinr": "flexlib.metrics.lowest_sinr:METRIC",
    },
)
