"""One set of ports for the RF chains to stay on."""

import itertools
import math

import numpy as np

from flexlib.arrays.linear import LinearArray, lattice_pitch, steer
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_name, check_number

PORT_SETS = ("ula", "mra", "nested", "coprime", "optimal")

# Gaps of the longest arrays whose difference co-array has no hole, by number of ports.
_MRA_GAPS = {
    1: (),
    2: (1,),
    3: (1, 2),
    4: (1, 3, 2),
    5: (1, 3, 3, 2),
    6: (1, 5, 3, 2, 2),
    7: (1, 3, 6, 2, 3, 2),
    8: (1, 3, 6, 6, 2, 3, 2),
    9: (1, 3, 6, 6, 6, 2, 3, 2),
    10: (1, 2, 3, 7, 7, 7, 4, 4, 1),
    11: (1, 2, 3, 7, 7, 7, 7, 4, 4, 1),
    12: (1, 2, 3, 7, 7, 7, 7, 7, 4, 4, 1),
    13: (1, 1, 6, 7, 1, 10, 10, 10, 3, 4, 2, 3),
}
_MAX_ENUMERATED = 200_000


def choose_ports(
    array: LinearArray, num_chains: int, kind: str, *, max_sidelobe: float = 0.9
) -> list[int]:
    """One set of `num_chains` ports, ascending.

    Parameters
    ----------
    kind : {"ula", "mra", "nested", "coprime", "optimal"}
        The first four are index patterns that start at port 0. "optimal" minimises the error
        of reconstructing one path at all ports. The search is exhaustive up to 200,000 sets,
        and by exchanges from several starts beyond.
    max_sidelobe : float
        For "optimal": the highest sidelobe allowed, as a share of the main lobe's amplitude.

    Raises
    ------
    ValueError
        If the pattern does not fit in the array, or no set is found under the cap.

    Examples
    --------
    >>> choose_ports(LinearArray.uniform(40), 4, "mra")
    [0, 1, 4, 6]
    """
    check_name("kind of port set", kind, PORT_SETS)
    count = check_chains(array, num_chains)
    if kind == "optimal":
        return _optimal(array, count, check_number("max_sidelobe", max_sidelobe, 0, 1))
    ports = {"ula": _ula, "mra": _mra, "nested": _nested, "coprime": _coprime}[kind](count)
    if ports[-1] >= array.num_ports:
        raise ValueError(
            f"the {kind} pattern for {count} chains spans {ports[-1] + 1} ports, and the array "
            f"has {array.num_ports}. Use fewer chains or more ports."
        )
    return ports


def check_chains(array: LinearArray, num_chains: int) -> int:
    if check_count("num_chains", num_chains) > array.num_ports:
        raise ValueError(f"num_chains is {num_chains}, more than the {array.num_ports} ports.")
    return int(num_chains)


def _ula(count: int) -> list[int]:
    return list(range(count))


def _mra(count: int) -> list[int]:
    if count not in _MRA_GAPS:
        raise ValueError(
            f"minimum-redundancy arrays are tabulated up to {max(_MRA_GAPS)} chains, not {count}. "
            "Use 'nested', which has no holes either."
        )
    return list(itertools.accumulate(_MRA_GAPS[count], initial=0))


def _nested(count: int) -> list[int]:
    dense = count // 2
    return [*range(dense), *((dense + 1) * step - 1 for step in range(1, count - dense + 1))]


def _coprime(count: int) -> list[int]:
    pairs = ((p, count + 1 - p) for p in range((count + 1) // 2, 0, -1))
    p, q = next(pair for pair in pairs if math.gcd(*pair) == 1)
    return sorted({*range(0, p * q, p), *range(0, p * q, q)})


def _extrapolation_error(positions: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The part of one path's NMSE bound that depends on the ports: the angle error's lever."""
    chosen = positions[sets]
    return (positions.var() + (positions.mean() - chosen.mean(axis=1)) ** 2) / chosen.var(axis=1)


def _sidelobes(array: LinearArray, sets: np.ndarray) -> np.ndarray:
    """Each set's highest beam amplitude beyond the first minimum of its main lobe."""
    pitch = lattice_pitch(array.positions, finest=0.25)
    # On a lattice the pattern repeats whatever the ports, and mirrors about half a period.
    reach = 2.0 if pitch is None else min(2.0, 0.5 / pitch)
    beams = steer(array.positions, np.linspace(0, reach, int(48 * reach * array.aperture) + 64))
    levels = np.empty(len(sets))
    for part in slices(len(sets), 2**18 // beams.shape[1]):
        pattern = np.abs(sum(beams[ports] for ports in sets[part].T)) / sets.shape[1]
        beyond = np.logical_or.accumulate(np.diff(pattern) > 0, axis=1)
        levels[part] = (pattern[:, 1:] * beyond).max(axis=1)
    return levels


def _best_under_cap(array: LinearArray, sets: np.ndarray, cap: float) -> tuple[tuple, np.ndarray]:
    """The best of `sets` and its rank: (sidelobe above the cap, error), lower being better."""
    errors = np.round(_extrapolation_error(array.positions, sets), 12)
    order = np.argsort(errors, kind="stable")
    best = ((math.inf, math.inf), sets[0])
    for part in slices(len(sets), 256):
        excess = np.maximum(_sidelobes(array, sets[order[part]]) - cap, 0)
        index = order[part][excess.argmin()]
        if (excess.min(), errors[index]) < best[0]:
            best = ((excess.min(), errors[index]), sets[index])
        if excess.min() == 0:
            break
    return best


def _exchange(array: LinearArray, ports: np.ndarray, cap: float) -> tuple[tuple, np.ndarray]:
    """Move one port at a time until no move helps."""
    rank: tuple = (math.inf, math.inf)
    while True:
        free = np.setdiff1d(np.arange(array.num_ports), ports)
        moves = np.tile(ports, (len(ports), len(free), 1))
        for chain in range(len(ports)):
            moves[chain, :, chain] = free
        new_rank, moved = _best_under_cap(array, moves.reshape(-1, len(ports)), cap)
        if new_rank >= rank:
            return rank, ports
        rank, ports = new_rank, moved


def _optimal(array: LinearArray, count: int, cap: float) -> list[int]:
    check_count("num_chains, for an optimal set,", count, minimum=2)
    if math.comb(array.num_ports, count) <= _MAX_ENUMERATED:
        sets = np.array(list(itertools.combinations(range(array.num_ports), count)))
        (excess, _), ports = _best_under_cap(array, sets, cap)
    else:
        shuffler = np.random.RandomState(0)
        starts = (shuffler.permutation(array.num_ports)[:count] for _ in range(8))
        ends = (_exchange(array, start, cap) for start in starts)
        (excess, _), ports = min(ends, key=lambda end: end[0])
    if excess > 0:
        raise ValueError(
            f"found no set of {count} ports with sidelobes under {cap:g}; the lowest is "
            f"{cap + excess:.3f}. Raise max_sidelobe or use more chains."
        )
    return sorted(ports.tolist())
