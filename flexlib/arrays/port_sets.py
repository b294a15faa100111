"""One set of ports for the RF chains to stay on."""

import itertools
import math

from flexlib.arrays.geometry import Array
from flexlib.arrays.optimal_ports import optimal_ports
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


def choose_ports(
    array: Array, num_chains: int, kind: str, *, max_sidelobe: float = 0.9
) -> list[int]:
    """Choose one set of `num_chains` ports, ascending.

    Parameters
    ----------
    kind : {"ula", "mra", "nested", "coprime", "optimal"}
        The first four are index patterns that start at port 0. "optimal" minimises the error
        of reconstructing one path at all ports. The search is exhaustive up to 200,000 sets,
        and by exchanges from several starts beyond.
        The four patterns are for lines, and "mra" takes up to 13 chains. "optimal" also takes
        planes of up to 8 wavelengths a side, and volumes of up to 3.
    max_sidelobe : float
        For "optimal": the highest sidelobe allowed, as a share of the main lobe's amplitude.

    Raises
    ------
    ValueError
        If the pattern does not fit in the array, or no set is found under the cap.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> choose_ports(LinearArray.uniform(40), 4, "mra")
    [0, 1, 4, 6]
    """
    check_name("kind of port set", kind, PORT_SETS)
    count = check_chains(array, num_chains)
    if kind == "optimal":
        return optimal_ports(array, count, check_number("max_sidelobe", max_sidelobe, 0, 1))
    if array.dimensions > 1 and count < len(array):
        raise ValueError(
            f"{kind} is a pattern for a line. Otherwise use optimal, even, random, greedy, "
            "shuffled or sweep, or list the ports."
        )
    patterns = {"ula": _ula, "mra": _mra, "nested": _nested, "coprime": _coprime}
    ports = patterns[kind](count)
    if ports[-1] >= array.num_ports:
        raise ValueError(
            f"the {kind} pattern for {count} chains spans {ports[-1] + 1} ports, and the array "
            f"has {array.num_ports}. Use fewer chains or more ports."
        )
    return ports


def check_chains(array: Array, num_chains: int) -> int:
    """Return `num_chains` as an int, if the `array` has a port for each chain."""
    if check_count("num_chains", num_chains) > array.num_ports:
        raise ValueError(f"num_chains is {num_chains}, more than the {array.num_ports} ports.")
    return int(num_chains)


def _ula(count: int) -> list[int]:
    """Return the uniform linear array of `count` neighbouring ports."""
    return list(range(count))


def _mra(count: int) -> list[int]:
    """Return the minimum-redundancy array of `count` ports."""
    if count not in _MRA_GAPS:
        raise ValueError(
            f"minimum-redundancy arrays are tabulated up to {max(_MRA_GAPS)} chains, not {count}. "
            "Use 'nested', which has no holes either."
        )
    return list(itertools.accumulate(_MRA_GAPS[count], initial=0))


def _nested(count: int) -> list[int]:
    """Return the two-level nested array: n neighbouring ports, then the rest n + 1 apart."""
    num_dense = count // 2
    num_sparse = count - num_dense
    dense = list(range(num_dense))
    sparse = [(num_dense + 1) * step - 1 for step in range(1, num_sparse + 1)]
    return dense + sparse


def _coprime(count: int) -> list[int]:
    """Return the coprime array: q ports that are p apart, and p ports that are q apart.

    They share port 0, so ``p + q = count + 1``. Of such coprime pairs, the closest is taken.
    """
    total = count + 1
    p = max(p for p in range(1, total // 2 + 1) if math.gcd(p, total - p) == 1)
    q = total - p
    return sorted({*range(0, p * q, p), *range(0, p * q, q)})
