"""The link that a receiver would set up from its estimate, judged on the true channel."""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block, visited_mask
from flexlib.link.combining import EqualisedLink, equalise, mmse_combiner
from flexlib.link.port_selection import break_ties, choose_best_ports, on_ports
from flexlib.metrics.band import over_band
from flexlib.support.method import Workload


def equalised_link(estimate: Any, truth: Any) -> EqualisedLink:
    """Choose ports and an MMSE combiner from the `estimate`, and apply them to the true channel.

    The receiver has as many chains as in the `truth`'s blocks. Returns gains (B, F, U, U) and noise
    powers (B, F, U).
    """
    noise_deviation = np.sqrt(truth.noise_variance)[:, None, None, None]
    estimated = over_band(estimate, truth) / noise_deviation
    true = over_band(truth, truth) / noise_deviation

    num_chains = truth.blocks[0].received_pilots.shape[-2]
    ports = choose_best_ports(estimated, num_chains)
    ports = prefer_visited(ports, estimated, truth.blocks)

    combiner = mmse_combiner(on_ports(estimated, ports))
    return equalise(combiner, on_ports(true, ports))


def link_seconds(work: Workload) -> float:
    """Return the CPU seconds of `equalised_link` for one trial and subcarrier.

    For each chain, the choice of ports inverts a matrix and rates every port.
    """
    inversion = 1e-6 + 1e-7 * work.num_users**2
    rating = work.num_ports * (4e-8 + 1e-8 * work.num_users)
    return work.num_chains * (inversion + rating)


def prefer_visited(ports: np.ndarray, estimated: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Move each of the `ports` (B, M) to the visited port whose estimate it copies, if any.

    A method such as nearest-port gives many ports one value in the `estimated` channel
    (B, F, N, U). A receiver would take the port at which it measured that value.
    """
    num_trials, _, num_ports, _ = estimated.shape
    return break_ties(ports, estimated, visited_mask(blocks, num_trials, num_ports))
