"""The rate of one transmitter, with the positions and water-filling that an estimate suggests."""

from typing import Any

import numpy as np

from flexlib.channel.result import ChannelMoments
from flexlib.link.both_ends import End, best_ports_of_ends, between
from flexlib.link.objectives import Capacity, water_filling_precoder
from flexlib.link.placement_search import best_ports
from flexlib.link.port_selection import on_ports
from flexlib.metrics.band import over_band
from flexlib.metrics.fixed_array import HALF_WAVELENGTH, fixed_ports
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS
from flexlib.support.checks import check_count, check_number
from flexlib.support.method import Workload


def capacity(
    estimate: Any,
    truth: Any,
    *,
    min_spacing: float = HALF_WAVELENGTH,
    ports: Any = None,
    num_antennas: int | None = None,
    num_transmit_antennas: int | None = None,
) -> np.ndarray:
    """Return each trial's ``log2 det(I + H·Q·Hᴴ/σ²)`` (B,), averaged over the subcarriers.

    The positions and the covariance Q, of trace 1, are the best for the estimate, whose expected
    error counts as noise. H is the true channel there, which the receiver is taken to know. Each
    end has as many antennas as chains, unless the options say otherwise. `ports` fixes the arrays.
    Without a moving transmitter, the users stand for its antennas.
    """
    min_spacing = check_number("`min_spacing`", min_spacing, low=0)
    if num_antennas is None:
        num_antennas = truth.blocks[0].received_pilots.shape[-2]
    count = check_count("`num_antennas`", num_antennas)
    receiver = End("array", truth.array.coordinates, count, min_spacing)

    if getattr(truth, "transmit_array", None) is not None:
        if num_transmit_antennas is None:
            num_transmit_antennas = truth.blocks[0].pilots.shape[-2]
        count = check_count("`num_transmit_antennas`", num_transmit_antennas)
        transmitter = End("transmit", truth.transmit_array.coordinates, count, min_spacing)
        expected, true = _at_both_ends(estimate, truth, (receiver, transmitter), ports)
    elif num_transmit_antennas is None:
        expected, true = _at_receiver(estimate, truth, receiver, ports)
    else:
        raise ValueError("`num_transmit_antennas` needs a scenario with `transmit`.")

    gains = np.linalg.svd(true @ water_filling_precoder(expected), compute_uv=False) ** 2
    return np.log1p(gains).sum(axis=-1).mean(axis=-1) / np.log(2)


def _at_receiver(
    estimate: Any, truth: Any, receiver: End, ports: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened estimate and the truth (B, F, M, U) at the receiver's antennas."""
    noise = truth.noise_variance[:, None, None, None]
    variances = getattr(estimate, "port_variances", None)
    if variances is not None:
        variances = variances[:, None] / noise
    expected = Capacity().whitened(over_band(estimate, truth) / np.sqrt(noise), variances)
    count, min_spacing = receiver.count, receiver.min_spacing
    if ports is None:
        chosen = best_ports(expected, None, receiver.coordinates, count, min_spacing, "capacity")
    else:
        chosen = np.tile(fixed_ports(truth.array, count, ports, min_spacing), (len(noise), 1))
    return on_ports(expected, chosen), on_ports(over_band(truth, truth), chosen) / np.sqrt(noise)


def _at_both_ends(
    estimate: Any, truth: Any, ends: tuple[End, End], ports: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened estimate and the truth (B, 1, M, T) between both ends' antennas."""
    goal = Capacity()
    fixed = None if ports is None else _fixed_ends(truth, ends, ports)
    variances = getattr(estimate, "port_variances", None)
    expected, true = [], []
    for trial, noise in enumerate(truth.noise_variance):
        variance = None if variances is None else variances[trial] / noise
        known = ChannelMoments(estimate.channel[trial] / np.sqrt(noise), variance)
        receive, transmit = fixed or best_ports_of_ends(known, ends, goal)[:2]
        expected.append(goal.whitened(*between(known, receive, transmit)))
        true.append(truth.channel[trial][np.ix_(receive, transmit)] / np.sqrt(noise))
    return np.array(expected)[:, None], np.array(true)[:, None]


def _fixed_ends(truth: Any, ends: tuple[End, End], ports: Any) -> list[np.ndarray]:
    """Return the ports of the fixed arrays that the name `ports` stands for, at each end."""
    if not isinstance(ports, str):
        raise ValueError("with `transmit`, a metric's `ports` fix both ends: give centred or line.")
    return [
        fixed_ports(array, end.count, ports, end.min_spacing)
        for array, end in zip((truth.array, truth.transmit_array), ends, strict=True)
    ]


def _cost(work: Workload) -> float:
    """Return the CPU seconds of one subcarrier: many quick scans of the ports, and some exact."""
    return 0.02 + 3e-4 * work.num_ports


METRIC = Metric(
    label="Capacity (bits a symbol)",
    function=capacity,
    higher_is_better=True,
    perfect=True,
    cost=_cost,
    qualifiers={"ports": QUALIFIERS["ports"]},
)
