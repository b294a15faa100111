"""Newton's MUSIC for one trial on a short line, in plain floats.

At this size NumPy's calls cost more than their arithmetic. The steps are those of `newton_search`,
which takes over wherever anything is out of the ordinary.
"""

import cmath
import math
from itertools import pairwise

import numpy as np

from flexlib.arrays.domains import domain_of
from flexlib.arrays.geometry import Array
from flexlib.doa.cost import PolynomialCost
from flexlib.doa.result import DoaEstimate
from flexlib.doa.search import MAX_ITERATIONS, TOLERANCE_DEG, search_mesh
from flexlib.doa.subspace import Subspace
from flexlib.support.batching import STAGES
from flexlib.support.sharing import cpu_time

_MOST_PORTS = 12
_TOLERANCE = math.radians(TOLERANCE_DEG)


def lone_newton_music(y: np.ndarray, array: Array, count: int) -> DoaEstimate | None:
    """Of snapshots (M, T), or None. Its `seconds` are all put down to the extraction."""
    size, start = len(y), cpu_time()
    if array.dimensions > 1 or not 0 < count < size <= min(_MOST_PORTS, y.shape[1]):
        return None
    y = np.ascontiguousarray(y, dtype=complex)
    with np.errstate(all="ignore"):
        gram = np.vecdot(y, y[:, None])
    powers = gram.diagonal().real.tolist()
    # Dead antennas, NaN and extreme scales all show here.
    if not 1e-100 < 1e-7 * sum(powers) < min(powers) < 1e100:
        return None
    subspace = Subspace(array.coordinates, np.linalg.eigh(gram)[1][None, :, -count:], size)
    domain, cost = domain_of(array, None), PolynomialCost(subspace)
    mesh, grid_points = search_mesh(subspace, domain, None, domain.steps_deg[1])
    values = cost.on_mesh(mesh, slice(None))[0]
    falls = values[1:] < values[:-1]
    troughs = []
    for at in (falls[:-1] > falls[1:]).nonzero()[0].tolist():
        before, depth, after = values[at : at + 3].tolist()
        troughs.append((depth, max(before, after) - depth, at))
    if len(troughs) < count or min(rise for _, rise, _ in troughs) < 1e-12 * size:
        return None
    bar = sorted(troughs)[count - 1][0]
    terms = list(zip(cost.coefficients[0].tolist(), cost.rates.tolist(), strict=True))
    floors = [
        _floor(terms, *mesh.axes[0][at : at + 3].tolist())
        for depth, rise, at in troughs
        if depth - rise / 2 <= bar
    ]
    sines = [sine for _, sine, _ in sorted(floors)[:count]]
    if any(b[1] - a[1] <= _TOLERANCE for a, b in pairwise(floors)):
        return None
    if max(map(abs, sines)) >= 1 or domain.aliasing:
        sines = domain.confine(np.array(sines)).tolist()
    return DoaEstimate(
        np.array([math.degrees(math.asin(sine)) for sine in sorted(sines)]),
        np.array(count),
        np.array(max(steps for _, _, steps in floors)),
        grid_points,
        dict.fromkeys(STAGES, 0.0) | {"extraction": cpu_time() - start},
        np.array("", dtype=object),
    )


def _floor(
    terms: list[tuple[complex, complex]], low: float, here: float, high: float
) -> tuple[float, float, int]:
    """The cost less its constant, the sine and the steps taken, at the minimum in a bracket."""
    steps, is_moving = 0, True
    while is_moving and steps < MAX_ITERATIONS:
        value = slope = bend = 0j
        for coefficient, rate in terms:
            term = coefficient * cmath.exp(rate * here)
            value, slope, bend = value + term, slope + term * rate, bend + term * rate * rate
        low, high = here if slope.real < 0 else low, here if slope.real > 0 else high
        target = here - slope.real / max(bend.real, 1e-100)
        if not low <= target <= high:
            target = (low + high) / 2
        is_moving = abs(target - here) > _TOLERANCE * math.sqrt(max(1 - here * here, 1e-8))
        here, steps = target, steps + 1
    return value.real, here, steps
