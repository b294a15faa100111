"""The placements that keep a least spacing between the antennas, whatever the channel.

On a line, what fits is known exactly. Elsewhere it is a packing problem, which is searched.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION

# Number of placements drawn as starts for the search.
_NUM_PLACEMENTS = 48
# Moves per antenna after which crowded antennas spread no further.
_SPREADING_ROUNDS = 8
# A sum of squared overlaps below this is rounding.
_NO_OVERLAP = 1e-13
# The spacing that would fit is found to a thousandth of the one that was asked for.
_BISECTIONS = 10


def distances(coordinates: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the distances (..., K, N) from `points` (..., K, d) to `coordinates` (..., N, d)."""
    offsets = [
        points[..., :, None, axis] - coordinates[..., None, :, axis]
        for axis in range(points.shape[-1])
    ]
    return abs(offsets[0]) if len(offsets) == 1 else np.sqrt(sum(x**2 for x in offsets))


def is_free(coordinates: np.ndarray, antennas: np.ndarray, min_spacing: float) -> np.ndarray:
    """Tell which `coordinates` (..., N, d) are far enough from all `antennas` (..., K, d)."""
    nearest = distances(coordinates, antennas).min(axis=-2, initial=np.inf)
    return nearest >= _least_distance(min_spacing)


def keeps_spacing(antennas: np.ndarray, min_spacing: float) -> np.ndarray:
    """Tell (...) whether the `antennas` (..., M, d) of each placement are far enough apart."""
    is_too_near = distances(antennas, antennas) < _least_distance(min_spacing)
    return is_too_near.sum(axis=(-2, -1)) == antennas.shape[-2]  # Each is near itself.


def _least_distance(min_spacing: float) -> float:
    """Return `min_spacing` less a rounding tolerance, but above 0 so that no antennas coincide."""
    return max(min_spacing - SAME_POSITION, SAME_POSITION / 2)


def along_line(coordinates: np.ndarray) -> np.ndarray | None:
    """Return the positions (N,) of `coordinates` (N, d) along their line, or None without one."""
    if coordinates.shape[1] == 1:
        return coordinates[:, 0]
    centred = coordinates - coordinates.mean(axis=0)
    rotated = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors
    return rotated[:, -1] if abs(rotated[:, :-1]).max() < SAME_POSITION else None


def best_on_line(
    scores: np.ndarray, positions: np.ndarray, count: int, min_spacing: float
) -> np.ndarray:
    """Return the spaced ports (B, count) with the largest sum of `scores` (B, N), exactly.

    By dynamic programming: the best sum of m antennas that ends at a port is its score, plus the
    best sum of m − 1 that ends at least `min_spacing` before it. A placement must exist.
    """
    order = np.argsort(positions)
    ascending = positions[order]
    num_before = np.searchsorted(ascending, ascending - _least_distance(min_spacing), "right")
    sums = [scores[:, order]]
    for _ in range(count - 1):
        best_so_far = np.maximum.accumulate(sums[-1], axis=1)
        sums.append(sums[0] + np.where(num_before > 0, best_so_far[:, num_before - 1], -np.inf))

    ports = np.empty((len(scores), count), dtype=int)
    limit = np.full(len(scores), len(order))
    for antenna in reversed(range(count)):
        is_allowed = np.arange(len(order)) < limit[:, None]
        ports[:, antenna] = np.where(is_allowed, sums[antenna], -np.inf).argmax(axis=1)
        limit = num_before[ports[:, antenna]]
    return order[ports]


def fits(coordinates: np.ndarray, count: int, min_spacing: float) -> bool:
    """Tell whether a placement of `count` antennas is found on `coordinates` (N, d)."""
    if count > len(coordinates):
        return False
    return next(_placements(coordinates, count, min_spacing), None) is not None


def check_spacing(coordinates: np.ndarray, count: int, min_spacing: float) -> None:
    """Refuse `count` antennas that do not fit on `coordinates` (N, d), and say what would."""
    spaced_placements(coordinates, count, min_spacing)


def spaced_placements(coordinates: np.ndarray, count: int, min_spacing: float) -> np.ndarray:
    """Return varied placements (S, count) that keep the spacing, the same ones in every call.

    Raises
    ------
    ValueError
        If there is none.
    """
    as_bytes = np.asarray(coordinates, dtype=float).tobytes()
    return _cached_placements(as_bytes, len(coordinates), count, min_spacing)


@lru_cache(maxsize=16)
def _cached_placements(as_bytes: bytes, size: int, count: int, min_spacing: float) -> np.ndarray:
    coordinates = np.frombuffer(as_bytes).reshape(size, -1)
    if count > size:
        raise ValueError(f"{count} antennas do not fit on {size} ports: use at most {size}.")
    # The random ones go first, since they differ most.
    placements = np.array(list(_placements(coordinates, count, min_spacing)))[::-1]
    if len(placements) == 0:
        raise ValueError(_what_would_fit(coordinates, count, min_spacing))
    _, first = np.unique(np.sort(placements), axis=0, return_index=True)
    return placements[np.sort(first)[:_NUM_PLACEMENTS]]


def _placements(coordinates: np.ndarray, count: int, min_spacing: float) -> Iterator[np.ndarray]:
    """Yield placements (count,) that keep the spacing: densely packed, and then random ones."""
    generator = np.random.default_rng(0)
    scores = generator.random((_NUM_PLACEMENTS, len(coordinates)))
    line = along_line(coordinates)
    if line is not None:
        if len(_first_fit(coordinates, line.argsort(), count, min_spacing)) == count:
            yield from best_on_line(scores, line, count, min_spacing)
        return
    for order in _packing_orders(coordinates, scores.argmax(axis=1)):
        ports = _first_fit(coordinates, order, count, min_spacing)
        if len(ports) == count:
            yield ports
    yield from _spread(coordinates, scores.argsort()[:, :count], min_spacing)


def _packing_orders(coordinates: np.ndarray, centres: np.ndarray) -> Iterator[np.ndarray]:
    """Yield orders that pack densely: by rows, from the rim inwards, and out from `centres`."""
    for axes in permutations(coordinates.T):
        yield np.lexsort(axes)
    yield np.argsort(-np.linalg.norm(coordinates - coordinates.mean(axis=0), axis=1))
    yield from distances(coordinates, coordinates[centres]).argsort()


def _first_fit(
    coordinates: np.ndarray, order: np.ndarray, count: int, min_spacing: float
) -> np.ndarray:
    """Take each port in this `order` that keeps the spacing, until there are `count`."""
    ports: list[int] = []
    while len(order) and len(ports) < count:
        ports.append(order[0])
        order = order[is_free(coordinates[order], coordinates[order[:1]], min_spacing)]
    return np.array(ports)


def _spread(coordinates: np.ndarray, ports: np.ndarray, min_spacing: float) -> np.ndarray:
    """Move crowded antennas at `ports` (S, M) apart, and return the placements where that worked.

    In turn, each antenna that is too near another goes to the port with the least overlap.
    """

    def overlap(antennas: np.ndarray) -> np.ndarray:
        shortfall = _least_distance(min_spacing) - distances(coordinates, coordinates[antennas])
        return np.maximum(shortfall, 0) ** 2

    count = ports.shape[1]
    total = np.sum([overlap(antennas) for antennas in ports.T], axis=0)
    active = np.arange(len(ports))
    for _ in range(_SPREADING_ROUNDS):
        before = ports.copy()
        for antenna in range(count):
            of_others = total[active] - overlap(ports[active, antenna])
            current_overlap = of_others[np.arange(len(active)), ports[active, antenna]]
            does_move = current_overlap > of_others.min(axis=1) + _NO_OVERLAP
            moving = active[does_move]
            ports[moving, antenna] = of_others[does_move].argmin(axis=1)
            total[moving] = of_others[does_move] + overlap(ports[moving, antenna])
        active = np.flatnonzero((ports != before).any(axis=1))
    return ports[keeps_spacing(coordinates[ports], min_spacing)]


def _what_would_fit(coordinates: np.ndarray, count: int, min_spacing: float) -> str:
    """Say how many antennas fit at this spacing, and at which spacing all of them do."""

    def find(number: int, spacing: float) -> np.ndarray | None:
        return next(_placements(coordinates, number, spacing), None)

    most, too_many = 1, count
    while too_many - most > 1:
        middle = (most + too_many) // 2
        if find(middle, min_spacing) is None:
            too_many = middle
        else:
            most = middle

    widest = 0.0
    too_wide = min(min_spacing, 2 * float(np.linalg.norm(np.ptp(coordinates, axis=0))))
    for _ in range(_BISECTIONS):
        halfway = (widest + too_wide) / 2
        ports = find(count, halfway)
        if ports is None:
            too_wide = halfway
        else:
            gaps = distances(coordinates[ports], coordinates[ports])[np.triu_indices(count, 1)]
            widest = gaps.min()
    # Round down, so that the printed spacing fits too.
    widest = math.floor(1000 * (widest + SAME_POSITION / 2)) / 1000

    finding = "no room was found" if along_line(coordinates) is None else "there is no room"
    return (
        f"{finding} on these ports for {count} antennas with a `min_spacing` of {min_spacing:g} "
        f"wavelengths. {most} would fit at that spacing, and {count} at a spacing of {widest:g}."
    )
