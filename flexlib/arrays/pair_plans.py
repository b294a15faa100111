"""Plans for a link whose antennas move at both ends: each block's ports at each of them."""

import math
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION, Array
from flexlib.arrays.port_plans import count_blocks, even_ports

PAIR_PLANS = ("random", "even", "edges", "corners")

# "edges" ends with at least so many scattered pairs, which tie the two ends' paths together.
_MIN_FURTHER_PAIRS = 5
_NUM_CORNERS = {"line": 2, "plane": 4}

_Shuffler = np.random.Generator | np.random.RandomState


class LinkEnd(NamedTuple):
    """The ports of a receiver or a transmitter, and how many of them it can use at once."""

    array: Array
    num_chains: int


class PairPlan(NamedTuple):
    """The ports (..., blocks, chains) of the receiver, and those of the transmitter."""

    ports: np.ndarray
    transmit_ports: np.ndarray


def pair_plan(
    receiver: LinkEnd, transmitter: LinkEnd, kind: str, num_blocks: int | None
) -> PairPlan:
    """Return the plan "even", "edges" or "corners", which is the same in every call."""
    if kind == "edges":
        return _edge_plan(receiver, transmitter, num_blocks)
    if kind == "corners":
        return _corner_plan(receiver, transmitter, num_blocks)
    return _even_pairs(receiver, transmitter, count_pair_blocks(receiver, transmitter, num_blocks))


def count_pair_blocks(receiver: LinkEnd, transmitter: LinkEnd, num_blocks: int | None) -> int:
    """Return the checked `num_blocks`, or by default enough to visit every port of each end."""
    ends = (receiver, transmitter)
    return max(count_blocks(len(end.array), end.num_chains, num_blocks) for end in ends)


def random_pairs(
    receiver: LinkEnd, transmitter: LinkEnd, num_blocks: int, generator: np.random.Generator
) -> PairPlan:
    """Draw each end's ports independently of the other's."""
    plans = [
        _shuffled_rounds(np.arange(len(end.array)), end.num_chains, num_blocks, generator)
        for end in (receiver, transmitter)
    ]
    return PairPlan(*plans)


def _even_pairs(receiver: LinkEnd, transmitter: LinkEnd, num_blocks: int) -> PairPlan:
    """Pair evenly spread ports of the two ends by a fixed shuffle."""
    shuffler = np.random.RandomState(0)
    plans = []
    for array, num_chains in (receiver, transmitter):
        ports = even_ports(array, min(num_blocks * num_chains, len(array)))
        plans.append(_shuffled_rounds(ports, num_chains, num_blocks, shuffler))
    return PairPlan(*plans)


def _shuffled_rounds(
    ports: np.ndarray, num_chains: int, num_blocks: int, shuffler: _Shuffler
) -> np.ndarray:
    """Return a plan (blocks, chains) that visits the `ports` round after round.

    Each round has a new order, or else two ends of equal size would repeat their pairs.
    """
    blocks_per_round = math.ceil(len(ports) / num_chains)
    rounds = [
        np.resize(shuffler.permutation(ports), (blocks_per_round, num_chains))
        for _ in range(math.ceil(num_blocks / blocks_per_round))
    ]
    return np.concatenate(rounds)[:num_blocks]


def _edge_plan(receiver: LinkEnd, transmitter: LinkEnd, num_blocks: int | None) -> PairPlan:
    """Move each end along its edge while the other rests at its centre, and add scattered pairs.

    This is the plan of STRCS: Ma, Zhu and Zhang, arXiv:2306.04333.
    """
    ends = (receiver, transmitter)
    if any(end.num_chains > 1 for end in ends):
        raise ValueError(
            "the plan edges moves one antenna at each end. Set num_chains to 1 at both, or use "
            "random, even or corners."
        )
    edges = [_edge_ports(end.array) for end in ends]
    num_on_edges = len(edges[0]) + len(edges[1])
    if num_blocks is None:
        num_blocks = num_on_edges + _MIN_FURTHER_PAIRS
    budget = num_blocks - _MIN_FURTHER_PAIRS
    if budget < num_on_edges:
        edges = [_thinned(edge, len(edge) * budget // num_on_edges) for edge in edges]
    if not all(len(edge) for edge in edges):
        raise ValueError(
            f"num_blocks is {num_blocks}, too few for the plan edges, which visits both edges and "
            f"{_MIN_FURTHER_PAIRS} further pairs. Raise it, or use random."
        )
    centres = [even_ports(end.array, 1) for end in ends]
    sweeps = _one_end_at_a_time([edge[:, None] for edge in edges], centres)
    further = _even_pairs(receiver, transmitter, num_blocks - len(sweeps.ports))
    return PairPlan(*(np.concatenate(parts) for parts in zip(sweeps, further, strict=True)))


def _edge_ports(array: Array) -> np.ndarray:
    """Return the ports on the box around a plane, in order round it; or all those of a line."""
    offsets = array.coordinates - array.coordinates.min(axis=0) - array.extents / 2
    if array.dimensions == 1:
        return offsets[:, 0].argsort()
    is_on_edge = (np.abs(offsets) > array.extents / 2 - SAME_POSITION).any(axis=1)
    ports = np.flatnonzero(is_on_edge)
    bearings = np.arctan2(offsets[ports, 1], offsets[ports, 0])
    return ports[bearings.argsort(kind="stable")]


def _thinned(ports: np.ndarray, count: int) -> np.ndarray:
    """Return `count` of the `ports`, at even steps."""
    return ports[np.arange(count) * len(ports) // max(count, 1)]


def _corner_plan(receiver: LinkEnd, transmitter: LinkEnd, num_blocks: int | None) -> PairPlan:
    """Sweep the first half of each end's axes while the other end's chains rest on its corners.

    This is the plan of R. Zhang et al., IEEE Wireless Commun. Lett. 13(11), 2024.
    """
    sweeps, corners = [], []
    for array, num_chains in (receiver, transmitter):
        corners.append(_corner_ports(array))
        if num_chains != _NUM_CORNERS[array.geometry] or num_chains != len(corners[-1]):
            raise ValueError(
                "the plan corners needs a port and a chain for each corner of each end: "
                "num_chains is 4 on a plane, and 2 on a line. Set it, or use random or even."
            )
        offsets = array.coordinates - array.coordinates.min(axis=0)
        ports = np.flatnonzero((offsets < array.extents / 2 + SAME_POSITION).all(axis=1))
        if len(ports) < num_chains:
            raise ValueError("the plan corners needs more ports at each end. Use random or even.")
        sweeps.append(np.resize(ports, (math.ceil(len(ports) / num_chains), num_chains)))
    plan = _one_end_at_a_time(sweeps, corners)
    if num_blocks is not None and num_blocks < len(plan.ports):
        raise ValueError(
            f"corners takes {len(plan.ports)} blocks, and num_blocks is {num_blocks}. Use the plan "
            "even, or drop num_blocks."
        )
    return plan


def _corner_ports(array: Array) -> np.ndarray:
    """Return the distinct ports that are nearest to the corners of the box around the `array`."""
    steps = np.array(list(np.ndindex((2,) * array.dimensions)))
    corners = array.coordinates.min(axis=0) + steps * array.extents
    distances = np.linalg.norm(array.coordinates - corners[:, None], axis=2)
    return np.unique(distances.argmin(axis=1))


def _one_end_at_a_time(sweeps: list[np.ndarray], resting: list[np.ndarray]) -> PairPlan:
    """Let the transmitter make its sweep, and then the receiver, while the other end rests.

    The `sweeps` (blocks, chains) and the `resting` ports (chains,) list the receiver's first.
    """
    receive_sweep, transmit_sweep = sweeps
    receiver_at_rest = np.tile(resting[0], (len(transmit_sweep), 1))
    transmitter_at_rest = np.tile(resting[1], (len(receive_sweep), 1))
    return PairPlan(
        np.concatenate([receiver_at_rest, receive_sweep]),
        np.concatenate([transmit_sweep, transmitter_at_rest]),
    )
