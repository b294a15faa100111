"""The shifts of direction that ports on a lattice cannot see."""

import itertools

import numpy as np

_MAX_ALIASES = 4096
# Of the whole cycles that are tried along each of two axes, and of three.
_MAX_REACH = {2: 200, 3: 25}


def lattice_aliases(coordinates: np.ndarray) -> np.ndarray:
    """The shifts (A, d), up to across the sky, that turn every port by whole cycles.

    The ports must span all d dimensions.
    """
    offsets, size = coordinates[1:] - coordinates[0], coordinates.shape[1]
    lengths, outside, basis = np.linalg.norm(offsets, axis=1), offsets, []
    for _ in range(size):  # Short offsets, each well out of the span of those before it.
        slants = np.linalg.norm(outside, axis=1) / lengths
        chosen = np.where(slants >= 0.5 * slants.max(), lengths, np.inf).argmin()
        basis.append(offsets[chosen])
        axis = outside[chosen] / np.linalg.norm(outside[chosen])
        outside = outside - np.outer(outside @ axis, axis)
    # Such a shift turns those by whole cycles, which leaves few to try.
    reaches = (min(int(2.1 * np.linalg.norm(offset)), _MAX_REACH[size]) for offset in basis)
    cycles = np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))
    shifts = np.linalg.solve(basis, cycles.T).T
    shifts = shifts[cycles.any(axis=1) & (np.linalg.norm(shifts, axis=1) < 2.1)]
    for offset in offsets:
        shifts = shifts[np.abs((shifts @ offset + 0.5) % 1 - 0.5) < 0.01]
        if not len(shifts):
            break
    return shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")[:_MAX_ALIASES]]
