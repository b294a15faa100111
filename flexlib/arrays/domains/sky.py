"""What the domains with both azimuth and elevation share: even directions, aliases and repeats."""

import itertools
import math

import numpy as np

# The lowest and the highest angle, in degrees.
AngleRange = tuple[float, float]

# Two directions differ by at most 2. A shift shorter than this joins two that are not both on the
# very edge of the sky.
LONGEST_VISIBLE_SHIFT = 2 - 1e-6
# Somewhat longer aliases are listed too, since noise pushes a minimum beyond that edge.
_LONGEST_ALIAS = 2.1
# A shift is an alias if it turns each port by whole cycles to within this.
_CYCLE_TOLERANCE = 0.01
_MAX_ALIASES = 4096
# The most whole cycles that are tried along each axis, in two dimensions and in three.
_MAX_CYCLES = {2: 200, 3: 25}

_POINTS_PER_BEAM = 4
_FEW_PORTS = 12
_GOLDEN_RATIO_FRACTION = (math.sqrt(5) - 1) / 2
# In direction cosines. Minima that are closer are one source, however precise the search is.
_SAME_MINIMUM = 1e-5


def points_per_beam(num_ports: int) -> int:
    """Return how many points a `DirectionGrid` has across one beam, along each axis."""
    if num_ports <= _FEW_PORTS:
        # Few ports have high sidelobes, which a coarse grid would rank above the main lobe.
        return 2 * _POINTS_PER_BEAM
    return _POINTS_PER_BEAM


def scattering_density(visited_aperture: float, aperture: float) -> float:
    """Return how many directions to a steradian stand for isotropic scattering."""
    per_radian_for_a_path = 2.5 * visited_aperture + 2
    per_radian_for_the_covariance = 1.5 * aperture + 3
    return max(per_radian_for_a_path, per_radian_for_the_covariance) ** 2


def fibonacci_lattice(
    azimuths: AngleRange, elevations: AngleRange, per_steradian: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return azimuths (G,) and elevations (G,) in those ranges that are even on the sphere.

    The sines of the elevations are evenly spaced, and the azimuths advance by the golden ratio.
    """
    left, right = azimuths
    low_sine, high_sine = np.sin(np.radians(elevations))
    count = math.ceil(per_steradian * math.radians(right - left) * (high_sine - low_sine))
    steps = np.arange(count) + 0.5
    sines = low_sine + (high_sine - low_sine) * steps / count
    azimuth_fractions = steps * _GOLDEN_RATIO_FRACTION % 1
    return left + (right - left) * azimuth_fractions, np.degrees(np.arcsin(sines))


def lattice_aliases(coordinates: np.ndarray) -> np.ndarray:
    """Return the shifts of direction (A, d) that turn every port by whole cycles, shortest first.

    The ports at `coordinates` (N, d) cannot see such a shift. They must span all d dimensions.
    """
    offsets = coordinates[1:] - coordinates[0]
    shifts = _whole_cycle_shifts(_short_basis(offsets))
    for offset in offsets:
        cycles_from_whole = np.abs((shifts @ offset + 0.5) % 1 - 0.5)
        shifts = shifts[cycles_from_whole < _CYCLE_TOLERANCE]
        if not len(shifts):
            break
    shortest_first = np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")
    return shifts[shortest_first[:_MAX_ALIASES]]


def _short_basis(offsets: np.ndarray) -> list[np.ndarray]:
    """Pick d short ones of the `offsets` (n, d), each well out of the span of those before it."""
    lengths = np.linalg.norm(offsets, axis=1)
    residuals = offsets  # Their parts outside the span so far.
    basis = []
    for _ in range(offsets.shape[1]):
        sines_to_span = np.linalg.norm(residuals, axis=1) / lengths
        is_well_outside = sines_to_span >= 0.5 * sines_to_span.max()
        chosen = np.where(is_well_outside, lengths, np.inf).argmin()
        basis.append(offsets[chosen])
        new_axis = residuals[chosen] / np.linalg.norm(residuals[chosen])
        residuals = residuals - np.outer(residuals @ new_axis, new_axis)
    return basis


def _whole_cycle_shifts(basis: list[np.ndarray]) -> np.ndarray:
    """Return the nonzero shifts (A, d) that turn each offset of the `basis` by whole cycles.

    Every alias is among them, and a short basis leaves few to try.
    """
    cycle_ranges = []
    for offset in basis:
        most_cycles = min(int(_LONGEST_ALIAS * np.linalg.norm(offset)), _MAX_CYCLES[len(basis)])
        cycle_ranges.append(range(-most_cycles, most_cycles + 1))
    cycles = np.array(list(itertools.product(*cycle_ranges)))
    shifts = np.linalg.solve(basis, cycles.T).T
    is_nonzero = cycles.any(axis=1)
    return shifts[is_nonzero & (np.linalg.norm(shifts, axis=1) < _LONGEST_ALIAS)]


def repeat_distance(tolerance: float, at_least: float = _SAME_MINIMUM) -> float:
    """Return the distance within which two minima, each found to a `tolerance`, are one source."""
    return max(10 * tolerance, at_least)


def distinct_minima(trials: np.ndarray, directions: np.ndarray, distance: float) -> np.ndarray:
    """Flag the minima that are at least `distance` from all earlier ones of their trial.

    `directions` is (n, d), and `trials` (n,) is the trial of each, in ascending order.
    """
    is_distinct = np.ones(len(trials), dtype=bool)
    most_per_trial = np.bincount(trials).max(initial=0)
    for lag in range(1, most_per_trial):
        is_near = np.abs(directions[lag:] - directions[:-lag]).max(axis=1) < distance
        is_same_trial = trials[lag:] == trials[:-lag]
        is_distinct[lag:] &= ~(is_near & is_same_trial)
    return is_distinct
