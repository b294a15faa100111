"""Least squares from the pilots, for each pair of a receive port and a transmit port."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from flexlib.fitting.levels import NoiseSamples
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, hermitian


class PairVisits(NamedTuple):
    """Least squares within each block, with an entry for each of the v visits of a pair.

    `values` are (B, v), and the rest (v,). `residuals` (B, r) are what is left of the pilots.
    """

    ports: np.ndarray
    transmit_ports: np.ndarray
    values: np.ndarray
    precision: np.ndarray
    residuals: np.ndarray


class PairObservations:
    """What narrowband blocks show of the n distinct pairs of ports that they visit.

    A block receives ``Y = H·S + noise``, for the pilots S of its transmit ports. Least squares
    gives its part of H, and the visits of a pair are averaged by their precisions. The blocks have
    one axis of B trials, which share their ports.

    Attributes
    ----------
    ports, transmit_ports : ndarray, shape (n,)
        The pairs, in ascending order of the receive port and then of the transmit port.
    values : ndarray, shape (B, n)
        The channel at each pair, divided by `scale`.
    precision : ndarray, shape (n,)
        The inverse of each value's variance, if a sample divided by `scale` has unit noise.
    spare : NoiseSamples
        The energy (B,) of the noise that spare pilots and revisits show, divided by ``scale²``, and
        its degrees of freedom. Those are 0 with one pilot for each pair.
    scale : ndarray, shape (B,)
        The magnitude of each trial's largest received pilot.
    """

    def __init__(self, blocks: list[Block]) -> None:
        visits = _visits(blocks)
        samples = np.hstack([b.received_pilots.reshape(len(visits.values), -1) for b in blocks])
        self.scale: np.ndarray = np.abs(samples).max(axis=1)
        values = visits.values / self.scale[:, None]

        stride = visits.transmit_ports.max() + 1
        keys, pair_of_visit = np.unique(
            visits.ports * stride + visits.transmit_ports, return_inverse=True
        )
        self.ports: np.ndarray = keys // stride
        self.transmit_ports: np.ndarray = keys % stride
        self.precision: np.ndarray = np.bincount(pair_of_visit, visits.precision)
        sums = np.zeros((len(values), len(keys)), dtype=complex)
        np.add.at(sums.T, pair_of_visit, (values * visits.precision).T)
        self.values: np.ndarray = sums / self.precision

        within_blocks = abs2(visits.residuals / self.scale[:, None]).sum(axis=1)
        is_revisited = np.bincount(pair_of_visit)[pair_of_visit] > 1
        deviations = values - self.values[:, pair_of_visit]
        between_blocks = abs2(deviations) @ (visits.precision * is_revisited)
        self.spare = NoiseSamples(within_blocks + between_blocks, samples.shape[1] - len(keys))


def _visits(blocks: list[Block]) -> PairVisits:
    """Solve all blocks. They may be hundreds, so those of one shape are solved together."""
    by_shape = defaultdict(list)
    for block in blocks:
        by_shape[len(block.ports), block.pilots.shape].append(block)
    parts = [_visits_of_alike(alike) for alike in by_shape.values()]
    return PairVisits(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _visits_of_alike(blocks: list[Block]) -> PairVisits:
    """Solve `blocks` that agree in their numbers of chains at each end, and of pilots."""
    received = np.stack([block.received_pilots for block in blocks], axis=1)
    pilots = np.array([block.pilots for block in blocks])
    inverse_gram = np.linalg.inv(pilots @ hermitian(pilots))
    values = received @ hermitian(pilots) @ inverse_gram
    residuals = received - values @ pilots
    num_senders, num_pilots = pilots.shape[1:]
    if num_pilots == num_senders:
        residuals = residuals[..., :0]  # They are only rounding errors.

    ports, transmit_ports, precision = np.broadcast_arrays(
        np.array([block.ports for block in blocks])[:, :, None],
        np.array([block.transmit_ports for block in blocks])[:, None],
        1 / np.diagonal(inverse_gram, axis1=1, axis2=2).real[:, None],
    )
    return PairVisits(
        ports=ports.ravel(),
        transmit_ports=transmit_ports.ravel(),
        values=values.reshape(len(values), -1),
        precision=precision.ravel(),
        residuals=residuals.reshape(len(values), -1),
    )
