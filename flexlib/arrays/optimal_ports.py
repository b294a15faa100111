"""The one set of ports from which a single path is reconstructed best.

The error is least for ports at the array's edges, but those have high sidelobes, which make an
estimator take a wrong direction. So the search minimises the error under a cap on the sidelobes.

A beam pattern here is ``|mean over the ports of exp(2j·π·position·shift)|``, where the shift is the
difference of two directions. It is symmetric, so half of the shifts suffice.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import lattice_pitch
from flexlib.arrays.planar import array_of
from flexlib.arrays.steering import phasor, steer
from flexlib.support.batching import slices
from flexlib.support.checks import check_count

# Up to so many sets are all tried. Beyond, ports are exchanged from a few random starts.
_MAX_ENUMERATED = 200_000
_NUM_STARTS = 8
# Sidelobes are costly, so they are worked out for only so many of the best sets at a time.
_SETS_PER_ROUND = 64
# In wavelengths a side. Larger arrays have too many shifts to search.
_MAX_PLANE_APERTURE = 8
_MAX_VOLUME_APERTURE = 3
# Two unit vectors differ by at most this.
_MAX_SHIFT = 2.0
# Where the pattern of all ports reaches this, it has its main lobe or an alias, as every set does.
_UNAVOIDABLE_LEVEL = 0.7
# These limit the memory of the patterns.
_LINE_VALUES_PER_PIECE = 2**18
_PLANE_VALUES_PER_PIECE = 2**17
# Ports whose positions vary less than this along some axis cannot see a direction along it.
_FLAT_VARIANCE = 1e-9

# Gives a number (S,) for each of S sets of ports (S, M).
_SetFunction = Callable[[np.ndarray], np.ndarray]


class _RankedSet(NamedTuple):
    """A set of `ports`, the `excess` of its sidelobes over the cap, and its `error`."""

    excess: float
    error: float
    ports: np.ndarray

    @property
    def rank(self) -> tuple[float, float]:
        """Return the key by which sets are compared. Lower is better, and the cap comes first."""
        return self.excess, self.error


def optimal_ports(array: Array, count: int, cap: float) -> list[int]:
    """Return the `count` ports, ascending, with the least error and no sidelobe above `cap`."""
    array = _in_fewest_dimensions(array)
    check_count("num_chains, for an optimal set,", count, minimum=1 + array.dimensions)
    sidelobe_finders = {1: _line_sidelobes, 2: _plane_sidelobes, 3: _volume_sidelobes}
    sidelobes_of = sidelobe_finders[array.dimensions](array)

    def excess_of(sets: np.ndarray) -> np.ndarray:
        return np.maximum(sidelobes_of(sets) - cap, 0)

    if math.comb(array.num_ports, count) <= _MAX_ENUMERATED:
        all_sets = np.array(list(itertools.combinations(range(array.num_ports), count)))
        best = _best_under_cap(array, all_sets, excess_of)
    else:
        shuffler = np.random.RandomState(0)  # Its stream is frozen, so the set never changes.
        starts = [shuffler.permutation(array.num_ports)[:count] for _ in range(_NUM_STARTS)]
        local_optima = [_exchange_ports(array, start, excess_of) for start in starts]
        best = min(local_optima, key=lambda optimum: optimum.rank)
    if best.excess > 0:
        raise ValueError(
            f"found no set of {count} ports with sidelobes under {cap:g}; the lowest is "
            f"{cap + best.excess:.3f}. Raise max_sidelobe or use more chains."
        )
    return sorted(best.ports.tolist())


def _in_fewest_dimensions(array: Array) -> Array:
    """Describe ports in space as a plane or a line, if they span no more than that."""
    if array.dimensions < 3 or len(array.principal_axes) == 3:
        return array
    positions = array.coordinates @ array.principal_axes.T
    is_plane = len(array.principal_axes) == 2
    return array_of(positions if is_plane else positions.ravel())


def _best_under_cap(array: Array, sets: np.ndarray, excess_of: _SetFunction) -> _RankedSet:
    """Return the best of `sets` (S, M). They are tried by rising error, until one keeps the cap."""
    errors = np.round(_extrapolation_error(array.coordinates, sets), 12)  # Mirror images tie.
    by_error = np.argsort(errors, kind="stable")
    best = _RankedSet(math.inf, math.inf, sets[0])
    for part in slices(len(sets), _SETS_PER_ROUND):
        indices = by_error[part]
        excess = excess_of(sets[indices])
        index = indices[excess.argmin()]
        candidate = _RankedSet(excess.min(), errors[index], sets[index])
        if candidate.rank < best.rank:
            best = candidate
        if candidate.excess == 0:
            break
    return best


def _exchange_ports(array: Array, ports: np.ndarray, excess_of: _SetFunction) -> _RankedSet:
    """Improve the `ports` by moving one chain at a time to a free port, until no move helps."""
    num_chains = len(ports)
    best = _RankedSet(math.inf, math.inf, ports)
    while True:
        free_ports = np.setdiff1d(np.arange(array.num_ports), best.ports)
        moved_sets = np.tile(best.ports, (num_chains, len(free_ports), 1))
        for chain in range(num_chains):
            moved_sets[chain, :, chain] = free_ports
        candidate = _best_under_cap(array, moved_sets.reshape(-1, num_chains), excess_of)
        if candidate.rank >= best.rank:
            return best
        best = candidate


def _extrapolation_error(coordinates: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return the part (S,) of one path's NMSE bound that depends on the `sets` of ports (S, M).

    It is ``tr(C⁻¹·Q)``. The direction's error is proportional to C⁻¹, where C is the covariance of
    a set's positions. It becomes a phase error that grows with the distance from the set's centre,
    and Q is the second moment of all positions about that centre.
    """
    identity = np.eye(coordinates.shape[1])
    set_centres = coordinates[sets].mean(axis=1)
    set_offsets = coordinates[sets] - set_centres[:, None]
    set_covariances = set_offsets.mT @ set_offsets / sets.shape[1] + 1e-15 * identity
    is_flat = np.linalg.eigvalsh(set_covariances)[:, 0] < _FLAT_VARIANCE
    set_covariances[is_flat] = _FLAT_VARIANCE * identity  # Their error is huge, but finite.

    array_centre = coordinates.mean(axis=0)
    array_offsets = coordinates - array_centre
    array_covariance = array_offsets.T @ array_offsets / len(coordinates)
    centre_shifts = (array_centre - set_centres)[..., None]
    second_moments = array_covariance + centre_shifts @ centre_shifts.mT
    return np.einsum("sii->s", np.linalg.solve(set_covariances, second_moments))


def _line_sidelobes(array: Array) -> _SetFunction:
    """Return a function for each set's highest amplitude beyond its pattern's first minimum."""
    # On a lattice the pattern repeats whatever the ports, and mirrors about half a period. For a
    # pitch below a quarter wavelength, that lies beyond all shifts.
    pitch = lattice_pitch(array.positions, finest=0.25)
    max_shift = _MAX_SHIFT if pitch is None else min(_MAX_SHIFT, 0.5 / pitch)
    # A lobe is at least 1/aperture wide. It gets 48 points, and a short array some more.
    num_shifts = int(48 * max_shift * array.aperture) + 64
    waves = steer(array.coordinates, np.linspace(0, max_shift, num_shifts)[:, None])

    def highest_sidelobes(sets: np.ndarray) -> np.ndarray:
        patterns = np.abs(sum(waves[ports] for ports in sets.T)) / sets.shape[1]
        is_past_main_lobe = np.logical_or.accumulate(np.diff(patterns) > 0, axis=1)
        return np.where(is_past_main_lobe, patterns[:, 1:], 0).max(axis=1)

    return _in_pieces(highest_sidelobes, _LINE_VALUES_PER_PIECE // num_shifts)


def _plane_sidelobes(array: Array) -> _SetFunction:
    """Return a function for each set's highest peak, but for those that all ports have too."""
    if array.aperture > _MAX_PLANE_APERTURE:
        raise ValueError(
            f"optimal takes planes of up to {_MAX_PLANE_APERTURE} wavelengths a side. Use even."
        )
    # A lobe gets 10 points along each axis, and a small array some more.
    x_shifts, y_shifts = _shift_axes(step=1 / (10 * array.aperture + 4))
    x_waves = phasor(np.outer(array.coordinates[:, 0], x_shifts))
    y_waves = phasor(np.outer(array.coordinates[:, 1], y_shifts))
    is_possible = np.hypot(x_shifts[:, None], y_shifts) <= _MAX_SHIFT
    is_avoidable = np.abs(x_waves.T @ y_waves) < _UNAVOIDABLE_LEVEL * len(array)
    is_searched = is_possible & is_avoidable

    def highest_sidelobes(sets: np.ndarray) -> np.ndarray:
        patterns = np.abs(x_waves[sets].mT @ y_waves[sets])
        inner = patterns[:, 1:-1, 1:-1]
        is_peak_in_x = inner >= np.maximum(patterns[:, :-2, 1:-1], patterns[:, 2:, 1:-1])
        is_peak_in_y = inner >= np.maximum(patterns[:, 1:-1, :-2], patterns[:, 1:-1, 2:])
        is_sidelobe = is_peak_in_x & is_peak_in_y & is_searched[1:-1, 1:-1]
        highest = (inner * is_sidelobe).max(axis=(1, 2))
        return highest.round(9) / sets.shape[1]  # Mirror images tie.

    return _in_pieces(highest_sidelobes, _PLANE_VALUES_PER_PIECE // is_searched.size)


def _volume_sidelobes(array: Array) -> _SetFunction:
    """Return a function for each set's highest peak in space, chosen as on a plane."""
    if array.aperture > _MAX_VOLUME_APERTURE:
        raise ValueError(
            f"optimal takes volumes of up to {_MAX_VOLUME_APERTURE} wavelengths a side. Use even."
        )
    # A lobe gets only 4 points along each axis, in single precision, as there are three axes.
    whole_axis, half_axis = _shift_axes(step=1 / (4 * array.aperture + 3))
    shifts = np.stack(np.meshgrid(whole_axis, whole_axis, half_axis, indexing="ij"), axis=-1)
    waves = steer(array.coordinates, shifts.reshape(-1, 3)).astype(np.complex64)
    waves = waves.reshape(-1, *shifts.shape[:3])
    is_possible = np.linalg.norm(shifts, axis=-1) <= _MAX_SHIFT
    is_avoidable = np.abs(waves.mean(axis=0)) < _UNAVOIDABLE_LEVEL
    inner = np.s_[1:-1, 1:-1, 1:-1]
    is_searched = (is_possible & is_avoidable)[inner]

    def highest_sidelobe(ports: np.ndarray) -> float:
        pattern = np.abs(waves[ports].mean(axis=0))
        neighbours = [np.roll(pattern, move, axis)[inner] for move in (-1, 1) for axis in range(3)]
        is_peak = pattern[inner] >= np.max(neighbours, axis=0)
        highest = pattern[inner][is_peak & is_searched].max(initial=0)
        return round(float(highest), 6)  # Mirror images tie.

    return lambda sets: np.array([highest_sidelobe(ports) for ports in sets])


def _shift_axes(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return all shifts along one axis, and those from 0 on. Each has a neighbour at both ends."""
    stop = _MAX_SHIFT + 2 * step
    return np.arange(-_MAX_SHIFT - step, stop, step), np.arange(-step, stop, step)


def _in_pieces(function: _SetFunction, sets_per_piece: int) -> _SetFunction:
    """Return a version of `function` that takes its sets a few at a time, to save memory."""

    def piecewise(sets: np.ndarray) -> np.ndarray:
        return np.concatenate([function(sets[part]) for part in slices(len(sets), sets_per_piece)])

    return piecewise
