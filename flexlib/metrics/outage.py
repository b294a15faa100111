"""The outage probability, which papers on fluid antennas plot."""

from typing import Any

import numpy as np

from flexlib.link.combining import sinr
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import equalised_link, link_seconds
from flexlib.support.checks import check_number


def outage(estimate: Any, truth: Any, *, threshold_db: float = 0) -> np.ndarray:
    """Return the share (B,) of a trial's users and subcarriers with an SINR below `threshold_db`.

    References
    ----------
    Wong, Shojaeifard, Tong and Zhang, "Fluid antenna systems", arXiv:2005.11561.
    """
    threshold = 10 ** (check_number("threshold_db", threshold_db, -300, 300) / 10)
    link = equalised_link(estimate, truth)
    return (sinr(link) < threshold).mean(axis=(-2, -1))


METRIC = Metric(
    label="Outage probability",
    function=outage,
    statistic="probability",
    scale="probability",
    perfect=True,
    cost=link_seconds,
    qualifier=" (SINR < {threshold_db} dB)",
)
