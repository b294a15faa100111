"""Plans of several port sets, one for each block of a frame.

Most plans take two steps: they pick the ports to visit, and then deal them to blocks and chains.
Their shuffles come from ``RandomState(0)``, whose stream NumPy has frozen, so a plan never changes.
"""

import math

import numpy as np

from flexlib.arrays.geometry import Array, check_array
from flexlib.arrays.port_sets import PORT_SETS, check_chains, choose_ports
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_name

# These visit `num_blocks` sets. The others have a length of their own.
BUDGETED_PLANS = ("even", "random", "greedy")
PORT_PLANS = (*PORT_SETS, "sweep", "hopping", "shuffled", "anchored", *BUDGETED_PLANS)
MAX_BLOCKS = 4096

# So many ways to deal the ports are tried.
_NUM_DEALS = 32
# In judging a deal: how much more a drift of the position with time counts than a chain's offset.
_DRIFT_WEIGHT = 30
# The noise variance that "greedy" plans for. It is fixed, so that every SNR sees the same ports.
_GREEDY_NOISE = 0.01
_MAX_GREEDY_PORTS = 2048
_LLOYD_ITERATIONS = 30
# Limits the memory of the search for nearest centres.
_DISTANCES_PER_PIECE = 2**20
# Values are rounded before they are compared, so that rounding errors do not break their ties.
# Squared distances have larger errors.
_TIE_DECIMALS = 9
_SQUARED_TIE_DECIMALS = 7


def port_plan(
    array: Array, num_chains: int, kind: str, num_blocks: int | None = None, *, seed: int = 0
) -> list[list[int]]:
    """Return the ports of each block, in the order of the RF chains.

    Parameters
    ----------
    kind : str
        "shuffled" visits every port, with each chain ranging over the whole aperture.
        "even" spreads ``num_blocks · num_chains`` ports evenly, "random" draws them from `seed`,
        and "greedy" takes each next port where the LMMSE error under isotropic scattering is
        largest. On a plane, "even" scatters the ports, since a coarse grid would alias. A study
        draws "random" anew for each trial, so its trials run one at a time.
        "anchored" keeps chain 0 on a central port, as a reference for each block's gain, while
        the other chains move as in "even".
        Also "sweep", "hopping", or a kind of `choose_ports`, which gives one set.
    num_blocks : int, optional
        By default as many as it takes to visit every port. For the kinds with a length of their
        own it is only a limit.

    Raises
    ------
    ValueError
        For an unknown kind, or a plan that does not fit the array or `num_blocks`.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> sorted(sum(port_plan(LinearArray.uniform(16), 2, "even", num_blocks=2), []))
    [0, 5, 10, 15]
    """
    check_array(array)
    check_name("choice of ports", kind, PORT_PLANS)
    num_chains = check_chains(array, num_chains)
    if kind == "anchored":
        return _anchored_plan(array, num_chains, num_blocks)
    num_blocks = count_blocks(len(array), num_chains, num_blocks)
    if kind in PORT_SETS:
        return [choose_ports(array, num_chains, kind)]
    if kind == "random":
        generator = np.random.default_rng(seed)
        return random_plan(len(array), num_chains, num_blocks, generator).tolist()
    if kind in ("even", "greedy"):
        num_visited = min(num_blocks * num_chains, len(array))
        pick_ports = _greedy_ports if kind == "greedy" else even_ports
        return _deal(array, pick_ports(array, num_visited), num_chains, num_blocks)

    # The remaining kinds visit every port.
    needed = math.ceil(len(array) / num_chains)
    if needed > num_blocks:
        raise ValueError(
            f"{kind} takes {needed} blocks to visit every port, and num_blocks is {num_blocks}. "
            "Use the plan even, or drop num_blocks."
        )
    if kind == "shuffled":
        return _deal(array, np.arange(len(array)), num_chains, num_blocks)
    if kind == "sweep":
        return sweep_plan(array, num_chains)
    return hopping_plan(array, num_chains)


def count_blocks(num_ports: int, num_chains: int, num_blocks: int | None) -> int:
    """Return the checked `num_blocks`, or by default as many as it takes to visit every port."""
    if num_blocks is None:
        return math.ceil(num_ports / num_chains)
    if check_count("num_blocks", num_blocks) > MAX_BLOCKS:
        raise ValueError(f"num_blocks is {num_blocks:,}, and the limit is {MAX_BLOCKS:,}.")
    return int(num_blocks)


def random_plan(
    num_ports: int, num_chains: int, num_blocks: int, generator: np.random.Generator
) -> np.ndarray:
    """Draw ports (num_blocks, num_chains), and repeat none before all were visited once."""
    return np.resize(generator.permutation(num_ports), (num_blocks, num_chains))


def sweep_plan(array: Array, num_chains: int) -> list[list[int]]:
    """Return sets of neighbouring ports that cover the array; the last one overlaps if it must.

    >>> from flexlib import LinearArray
    >>> sweep_plan(LinearArray.uniform(7), 3)
    [[0, 1, 2], [3, 4, 5], [4, 5, 6]]
    """
    count = check_chains(array, num_chains)
    last_start = array.num_ports - count
    starts = [min(start, last_start) for start in range(0, array.num_ports, count)]
    return [list(range(start, start + count)) for start in starts]


def hopping_plan(array: Array, num_chains: int) -> list[list[int]]:
    """Return as few sets as `sweep_plan`, covering the array, but each spread over the aperture.

    Each chain visits its own stretch of ports in a fixed, shuffled order. With equal strides,
    two users who look alike on one set would look alike on all of them.
    """
    count = check_chains(array, num_chains)
    num_blocks = math.ceil(array.num_ports / count)
    stretches = _stretches(array, np.arange(len(array)), count)
    plan = _shuffled_visits(stretches, num_blocks, np.random.RandomState(0))
    return np.sort(plan).tolist()


def _anchored_plan(array: Array, num_chains: int, num_blocks: int | None) -> list[list[int]]:
    """Keep chain 0 on the most central of evenly spread ports, and deal the rest to the others."""
    if num_chains < 2:
        raise ValueError(
            "anchored keeps one RF chain on one port, so it needs a second chain to move. With "
            "one chain, use shuffled or even."
        )
    num_moving = num_chains - 1
    num_blocks = count_blocks(len(array) - 1, num_moving, num_blocks)
    ports = even_ports(array, min(num_blocks * num_moving + 1, len(array)))

    positions = array.coordinates[ports]
    squared_distances = ((positions - positions.mean(axis=0)) ** 2).sum(axis=1)
    anchor = int(ports[squared_distances.round(_TIE_DECIMALS).argmin()])

    moving_plan = _deal(array, ports[ports != anchor], num_moving, num_blocks)
    return [[anchor, *moving] for moving in moving_plan]


# Picking the ports to visit, where not all can be.


def even_ports(array: Array, count: int) -> np.ndarray:
    """Return `count` ports, ascending: for each of the `_even_targets`, the nearest free one."""
    if count == len(array):
        return np.arange(count)
    is_taken = np.zeros(len(array), dtype=bool)
    for target in _even_targets(array, count):
        distances = np.linalg.norm(array.coordinates - target, axis=1).round(_TIE_DECIMALS)
        distances[is_taken] = np.inf
        is_taken[distances.argmin()] = True
    return np.flatnonzero(is_taken)


def _even_targets(array: Array, count: int) -> np.ndarray:
    """Return `count` positions (count, d) that cover the array evenly, from edge to edge."""
    low = array.coordinates.min(axis=0)
    high = array.coordinates.max(axis=0)
    if count == 1:
        return np.array([(low + high) / 2])
    if array.dimensions == 1:
        return np.linspace(low, high, count)
    centres = _lloyd_centres(array.coordinates, count)
    spans = np.ptp(centres, axis=0) + 1e-12  # The ports may have no extent along an axis.
    fractions = (centres - centres.min(axis=0)) / spans
    return low + fractions * (high - low)


def _lloyd_centres(coordinates: np.ndarray, count: int) -> np.ndarray:
    """Return the centres (count, d) of clusters of the ports, by Lloyd's algorithm.

    From a random start they end up even, but on no grid, which would alias.
    """
    first_ports = np.random.RandomState(0).permutation(len(coordinates))[:count]
    centres = coordinates[first_ports]
    for _ in range(_LLOYD_ITERATIONS):
        clusters, squared_distances = _nearest_centres(coordinates, centres)
        sizes = np.bincount(clusters, minlength=count)
        if sizes.max() > 2 * sizes.min():
            # The centre of the smallest cluster moves into the largest hole.
            centres[sizes.argmin()] = coordinates[squared_distances.argmax()]
            clusters, _ = _nearest_centres(coordinates, centres)
            sizes = np.bincount(clusters, minlength=count)
        sums = np.transpose([np.bincount(clusters, axis, count) for axis in coordinates.T])
        means = sums / sizes.clip(1)[:, None]
        centres = np.where(sizes[:, None] > 0, means, centres)
    return centres


def _nearest_centres(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index (N,) of each point's nearest centre, and its squared distance (N,)."""
    nearest = np.empty(len(points), dtype=int)
    for part in slices(len(points), _DISTANCES_PER_PIECE // len(centres)):
        # The squared distance less the point's squared norm, which is the same for all centres.
        costs = (centres**2).sum(axis=1) - 2 * points[part] @ centres.T
        nearest[part] = costs.round(_SQUARED_TIE_DECIMALS).argmin(axis=1)
    squared_distances = ((points - centres[nearest]) ** 2).sum(axis=1)
    return nearest, squared_distances.round(_SQUARED_TIE_DECIMALS)


def _greedy_ports(array: Array, count: int) -> np.ndarray:
    """Return `count` ports, each with the largest posterior variance given those before it.

    They are the pivots of a Cholesky factorisation of the isotropic covariance plus noise.
    """
    if count == len(array):
        return np.arange(count)
    if count > _MAX_GREEDY_PORTS:
        raise ValueError(f"greedy picks at most {_MAX_GREEDY_PORTS} ports, not {count}. Use even.")
    variances = np.ones(len(array))
    factors = np.zeros((count, len(array)))
    ports = np.zeros(count, dtype=int)
    for step in range(count):
        port = variances.round(_TIE_DECIMALS).argmax()
        ports[step] = port
        prior_covariance = array.isotropic_covariance([port])[:, 0]
        posterior_covariance = prior_covariance - factors[:step, port] @ factors[:step]
        factors[step] = posterior_covariance / math.sqrt(variances[port] + _GREEDY_NOISE)
        variances -= factors[step] ** 2
        variances[port] = -np.inf  # No port is picked twice.
    return ports


# Dealing the ports to blocks and chains.


def _deal(array: Array, ports: np.ndarray, num_chains: int, num_blocks: int) -> list[list[int]]:
    """Deal the `ports` so that each block, and each chain, ranges over the whole aperture.

    A chain that kept to one stretch would confuse its gain with the channel there, and ports that
    advanced with time would confuse a frequency offset with an angle. Of several shuffles, the
    one is taken in which position says least about the time and the chain.
    """
    shuffler = np.random.RandomState(0)
    stretches = _stretches(array, ports, num_chains)
    centre = array.coordinates[ports].mean(axis=0)
    plans = (_random_deal(stretches, num_blocks, shuffler) for _ in range(_NUM_DEALS))
    best = min(plans, key=lambda plan: _confounding(array.coordinates[plan] - centre))
    return best.tolist()


def _stretches(array: Array, ports: np.ndarray, count: int) -> list[np.ndarray]:
    """Split `ports` into `count` compact groups of nearly equal size, across the longest side."""
    positions = array.coordinates[ports].round(_TIE_DECIMALS)
    longest_axis = np.ptp(positions, axis=0).argmax()
    ports = ports[np.argsort(positions[:, longest_axis], kind="stable")]
    if count == 1:
        return [ports]
    num_before = count // 2
    cut = sum(len(group) for group in np.array_split(ports, count)[:num_before])
    before = _stretches(array, ports[:cut], num_before)
    after = _stretches(array, ports[cut:], count - num_before)
    return before + after


def _shuffled_visits(
    stretches: list[np.ndarray], num_blocks: int, shuffler: np.random.RandomState
) -> np.ndarray:
    """Return a plan (blocks, chains) in which chain c visits stretch c in a shuffled order."""
    visits = [np.resize(shuffler.permutation(stretch), num_blocks) for stretch in stretches]
    return np.transpose(visits)


def _random_deal(
    stretches: list[np.ndarray], num_blocks: int, shuffler: np.random.RandomState
) -> np.ndarray:
    """Return a plan (blocks, chains) in which each block has one port of each stretch.

    With M chains, each run of M blocks is a random Latin square: each chain gets each stretch once.
    """
    num_chains = len(stretches)
    plan = _shuffled_visits(stretches, num_blocks, shuffler)
    for block in range(num_blocks):
        row = block % num_chains
        if row == 0:
            # Shuffle the columns, the rows and the entries of the square (row + column) mod M.
            columns = shuffler.permutation(num_chains)
            rows = shuffler.permutation(num_chains)
            entries = shuffler.permutation(num_chains)
        stretch_of_chain = entries[(columns + rows[row]) % num_chains]
        plan[block] = plan[block, stretch_of_chain]
    return plan


def _confounding(offsets: np.ndarray) -> float:
    """Return how much a plan's positions say about the time and the chain. Lower is better.

    `offsets` (blocks, chains, d) are the positions from the centre of the visited ports.
    """
    num_blocks = len(offsets)
    times = np.linspace(-1, 1, num_blocks)
    drift = times @ offsets.mean(axis=1) / num_blocks
    chain_offsets = offsets.mean(axis=0)
    total = _DRIFT_WEIGHT * (drift**2).sum() + (chain_offsets**2).sum()
    return round(float(total), _TIE_DECIMALS)
