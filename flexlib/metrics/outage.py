"""The outage probability, which papers on fluid antennas plot."""

from typing import Any

import numpy as np

from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS, Receiver, link_seconds
from flexlib.support.checks import check_number


def outage(
    estimate: Any,
    truth: Any,
    *,
    threshold_db: float = 0,
    min_spacing: float | None = None,
    ports: Any = None,
    user: int | None = None,
) -> np.ndarray:
    """Return the share (B,) of a trial's users and subcarriers with an SINR below `threshold_db`.

    The other options are a `Receiver`'s. With `user` and one chain, this is slow FAMA's outage.

    References
    ----------
    Wong, Shojaeifard, Tong and Zhang, "Fluid antenna systems", arXiv:2005.11561.
    """
    threshold = 10 ** (check_number("threshold_db", threshold_db, -300, 300) / 10)
    sinr = Receiver(estimate, truth, min_spacing, ports, user).sinr()
    return (sinr < threshold).mean(axis=(-2, -1))


METRIC = Metric(
    label="Outage probability",
    function=outage,
    statistic="probability",
    scale="probability",
    perfect=True,
    cost=link_seconds,
    qualifiers={"threshold_db": " (SINR < {} dB)", **QUALIFIERS},
)
