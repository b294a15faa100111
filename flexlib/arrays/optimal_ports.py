"""The one set of ports from which a single path is reconstructed best."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch
from flexlib.arrays.planar import array_of
from flexlib.arrays.steering import phasor, steer
from flexlib.support.batching import slices
from flexlib.support.checks import check_count

_MAX_ENUMERATED = 200_000
_MAX_PLANE, _MAX_VOLUME = 8, 3
_Sidelobes = Callable[[np.ndarray], np.ndarray]


def _extrapolation_error(coordinates: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The part of one path's NMSE bound that depends on the ports: the angle error's lever."""
    centres = coordinates[sets].mean(axis=1)
    chosen, every = coordinates[sets] - centres[:, None], coordinates - coordinates.mean(axis=0)
    offsets = (coordinates.mean(axis=0) - centres)[..., None]
    spread = chosen.mT @ chosen / sets.shape[1] + 1e-15 * np.eye(coordinates.shape[1])
    is_flat = np.linalg.eigvalsh(spread)[:, 0] < 1e-9
    spread[is_flat] = 1e-9 * np.eye(coordinates.shape[1])
    return np.einsum(
        "sii->s", np.linalg.solve(spread, every.T @ every / len(every) + offsets @ offsets.mT)
    )


def _line_sidelobes(array: Array) -> _Sidelobes:
    """Each set's highest beam amplitude beyond the first minimum of its main lobe."""
    pitch = lattice_pitch(array.positions, finest=0.25)
    # On a lattice the pattern repeats whatever the ports, and mirrors about half a period.
    reach = 2.0 if pitch is None else min(2.0, 0.5 / pitch)
    shifts = np.linspace(0, reach, int(48 * reach * array.aperture) + 64)
    beams = steer(array.coordinates, shifts[:, None])

    def level(ports: np.ndarray) -> np.ndarray:
        pattern = np.abs(sum(beams[chain] for chain in ports.T)) / ports.shape[1]
        beyond = np.logical_or.accumulate(np.diff(pattern) > 0, axis=1)
        return (pattern[:, 1:] * beyond).max(axis=1)

    return lambda sets: np.concatenate(
        [level(sets[k]) for k in slices(len(sets), 2**18 // len(shifts))]
    )


def _plane_sidelobes(array: Array) -> _Sidelobes:
    """Each set's highest peak, apart from those that all ports together have too."""
    if array.aperture > _MAX_PLANE:
        raise ValueError(
            f"optimal takes planes of up to {_MAX_PLANE} wavelengths a side. Use even."
        )
    step = 1 / (10 * array.aperture + 4)
    across, up = np.arange(-2 - step, 2 + 2 * step, step), np.arange(-step, 2 + 2 * step, step)
    first, second = (
        phasor(np.outer(x, shifts))
        for x, shifts in zip(array.coordinates.T, (across, up), strict=True)
    )
    counts = (np.hypot(across[:, None], up) <= 2) & (np.abs(first.T @ second) < 0.7 * len(array))

    def level(ports: np.ndarray) -> np.ndarray:
        pattern = np.abs(first[ports].mT @ second[ports])
        inner = pattern[:, 1:-1, 1:-1]
        is_peak = (inner >= np.maximum(pattern[:, :-2, 1:-1], pattern[:, 2:, 1:-1])) & counts[
            1:-1, 1:-1
        ]
        is_peak &= inner >= np.maximum(pattern[:, 1:-1, :-2], pattern[:, 1:-1, 2:])
        return (inner * is_peak).max(axis=(1, 2)).round(9) / ports.shape[1]

    return lambda sets: np.concatenate(
        [level(sets[k]) for k in slices(len(sets), 2**17 // counts.size)]
    )


def _volume_sidelobes(array: Array) -> _Sidelobes:
    """As on a plane. Two directions may differ by any vector up to 2 long."""
    if array.aperture > _MAX_VOLUME:
        raise ValueError(
            f"optimal takes volumes of up to {_MAX_VOLUME} wavelengths a side. Use even."
        )
    step = 1 / (4 * array.aperture + 3)
    whole, half = np.arange(-2 - step, 2 + 2 * step, step), np.arange(-step, 2 + 2 * step, step)
    shifts = np.stack(np.meshgrid(whole, whole, half, indexing="ij"), axis=-1)
    beams = steer(array.coordinates, shifts.reshape(-1, 3)).astype(np.complex64)
    beams, inner = beams.reshape(-1, *shifts.shape[:3]), np.s_[..., 1:-1, 1:-1, 1:-1]
    counts = (np.linalg.norm(shifts, axis=-1) <= 2) & (np.abs(beams.mean(axis=0)) < 0.7)

    def level(ports: np.ndarray) -> float:
        pattern = np.abs(beams[ports].mean(axis=0))
        around = [np.roll(pattern, move, axis)[inner] for move in (-1, 1) for axis in range(3)]
        return round(
            float((pattern * counts)[inner][pattern[inner] >= np.max(around, 0)].max(initial=0)), 6
        )

    return lambda sets: np.array([level(ports) for ports in sets])


def _best_under_cap(
    array: Array, sets: np.ndarray, excess_of: _Sidelobes
) -> tuple[tuple, np.ndarray]:
    """The best of `sets` and its rank: (sidelobe above the cap, error), lower being better."""
    errors = np.round(_extrapolation_error(array.coordinates, sets), 12)
    order = np.argsort(errors, kind="stable")
    best = ((math.inf, math.inf), sets[0])
    for part in slices(len(sets), 64):
        excess = excess_of(sets[order[part]])
        index = order[part][excess.argmin()]
        if (excess.min(), errors[index]) < best[0]:
            best = ((excess.min(), errors[index]), sets[index])
        if excess.min() == 0:
            break
    return best


def _exchange(array: Array, ports: np.ndarray, excess_of: _Sidelobes) -> tuple[tuple, np.ndarray]:
    """Move one port at a time until no move helps."""
    rank: tuple = (math.inf, math.inf)
    while True:
        free = np.setdiff1d(np.arange(array.num_ports), ports)
        moves = np.tile(ports, (len(ports), len(free), 1))
        for chain in range(len(ports)):
            moves[chain, :, chain] = free
        new_rank, moved = _best_under_cap(array, moves.reshape(-1, len(ports)), excess_of)
        if new_rank >= rank:
            return rank, ports
        rank, ports = new_rank, moved


def optimal_ports(array: Array, count: int, cap: float) -> list[int]:
    if array.dimensions == 3 and len(axes := array.principal_axes) < 3:
        places = array.coordinates @ axes.T
        array = array_of(places if len(axes) == 2 else places.ravel())
    check_count("num_chains, for an optimal set,", count, minimum=1 + array.dimensions)
    sidelobes = (_line_sidelobes, _plane_sidelobes, _volume_sidelobes)[array.dimensions - 1](array)

    def excess_of(sets: np.ndarray) -> np.ndarray:
        return np.maximum(sidelobes(sets) - cap, 0)

    if math.comb(array.num_ports, count) <= _MAX_ENUMERATED:
        sets = np.array(list(itertools.combinations(range(array.num_ports), count)))
        (excess, _), ports = _best_under_cap(array, sets, excess_of)
    else:
        shuffler = np.random.RandomState(0)
        starts = (shuffler.permutation(array.num_ports)[:count] for _ in range(8))
        ends = (_exchange(array, start, excess_of) for start in starts)
        (excess, _), ports = min(ends, key=lambda end: end[0])
    if excess > 0:
        raise ValueError(
            f"found no set of {count} ports with sidelobes under {cap:g}; the lowest is "
            f"{cap + excess:.3f}. Raise max_sidelobe or use more chains."
        )
    return sorted(ports.tolist())
