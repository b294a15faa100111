"""What it costs a user to pick its one best port from the estimate."""

from typing import Any

import numpy as np

from flexlib.metrics.band import over_band
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import prefer_visited
from flexlib.support.batching import abs2
from flexlib.support.method import Workload

# A port without any gain costs 300 dB, not infinity.
_SMALLEST_SHARE = 1e-30


def selection_loss_db(estimate: Any, truth: Any) -> np.ndarray:
    """Return the best port's true gain over that of the port picked (B,), in dB.

    A port's gain is its mean power over the subcarriers. The users' losses are averaged in dB.
    """
    estimated = over_band(estimate, truth)
    estimated_gains = abs2(estimated).mean(axis=-3)
    true_gains = abs2(over_band(truth, truth)).mean(axis=-3)

    strongest = estimated_gains.argmax(axis=-2, keepdims=True)
    users = range(estimated.shape[-1])
    picked = np.dstack([prefer_visited(strongest[..., u], estimated, truth.blocks) for u in users])

    picked_gains = np.take_along_axis(true_gains, picked, axis=-2)
    best_gains = true_gains.max(axis=-2, keepdims=True)
    shares = np.maximum(picked_gains / best_gains, _SMALLEST_SHARE)
    losses_db = 10 * np.log10(1 / shares)
    return losses_db.mean(axis=(-2, -1))


def _cost(work: Workload) -> float:
    """Return the CPU seconds of one subcarrier: each user's pick is compared with every port."""
    return work.num_ports * work.num_users * (4e-8 + 5e-9 * work.num_users)


METRIC = Metric(label="Selection loss (dB)", function=selection_loss_db, cost=_cost)
