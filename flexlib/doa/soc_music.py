"""The paper's MUSIC on the covariance: Algorithm 1 of arXiv:2604.27626, and its grid twin.

It minimises ``aᴴ(I − E·Eᴴ)a`` over the steering vectors a, where E spans the covariance's signals.

Both are assembled from shared steps, at the end of this file. The rest is a shortcut for one
unchecked trial on a short line, where NumPy's calls cost more than their arithmetic. It takes the
steps of `newton_search` in plain floats and tuples, and leaves anything unusual to that function.

References
----------
Schmidt, IEEE Trans. Antennas Propag. 34(3), 1986.
"""

import cmath
import math
from itertools import pairwise

import numpy as np

from flexlib.arrays.domains import domain_of
from flexlib.arrays.geometry import Array
from flexlib.doa.newton import MIN_CURVATURE, MIN_SQUARED_COSINE
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.result import DoaEstimate
from flexlib.doa.search import (
    MAX_ITERATIONS,
    MIN_RISE,
    TOLERANCE_DEG,
    grid_search,
    newton_search,
    search_mesh,
)
from flexlib.doa.subspace import PolynomialCost, Subspace, covariance_subspace
from flexlib.support.batching import STAGES
from flexlib.support.sharing import cpu_time

# With more ports, the arithmetic outweighs the calls.
_MAX_SHORTCUT_PORTS = 12
# An antenna with a smaller share of the total power may be dead.
_MIN_POWER_SHARE = 1e-7
_TOLERANCE = math.radians(TOLERANCE_DEG)


def single_trial_newton_music(y: np.ndarray, array: Array, num_sources: int) -> DoaEstimate | None:
    """Estimate the angles of snapshots `y` (M, T), or return None if the case is not a plain one.

    The result's `seconds` are all put down to the extraction.
    """
    start_time = cpu_time()
    num_ports, num_snapshots = y.shape
    if array.dimensions > 1 or num_ports > min(_MAX_SHORTCUT_PORTS, num_snapshots):
        return None
    if not 0 < num_sources < num_ports:
        return None
    subspace = _signal_subspace(y, array, num_sources)
    if subspace is None:
        return None

    domain = domain_of(array, None)
    cost = PolynomialCost(subspace)
    mesh, grid_points = search_mesh(subspace, domain, None, domain.steps_deg.before_newton)
    starts = _promising_starts(cost.on_mesh(mesh, slice(None))[0], num_sources, num_ports)
    if starts is None:
        return None
    terms = list(zip(cost.coefficients[0].tolist(), cost.exponents.tolist(), strict=True))
    mesh_sines = mesh.axes[0]
    minima = [_descend(terms, *mesh_sines[start - 1 : start + 2].tolist()) for start in starts]
    for (_, sine, _), (_, next_sine, _) in pairwise(minima):
        if next_sine - sine <= _TOLERANCE:  # Two starts have merged.
            return None

    sines = [sine for _, sine, _ in sorted(minima)[:num_sources]]
    if max(map(abs, sines)) >= 1 or domain.aliasing:
        sines = domain.confine(np.array(sines)).tolist()
    angles_deg = np.array([math.degrees(math.asin(sine)) for sine in sorted(sines)])
    iterations = np.array(max(num_steps for _, _, num_steps in minima))
    seconds = dict.fromkeys(STAGES, 0.0)
    seconds["extraction"] = cpu_time() - start_time
    no_warnings = np.array("", dtype=object)
    return DoaEstimate(
        angles_deg, np.array(num_sources), iterations, grid_points, seconds, no_warnings
    )


def _signal_subspace(y: np.ndarray, array: Array, num_sources: int) -> Subspace | None:
    """Return the subspace of `y` (M, T), or None for a dead antenna, NaN or an extreme scale."""
    y = np.ascontiguousarray(y, dtype=complex)
    with np.errstate(all="ignore"):
        gram = np.vecdot(y, y[:, None])
    powers = gram.diagonal().real.tolist()
    if not 1e-100 < _MIN_POWER_SHARE * sum(powers) < min(powers) < 1e100:
        return None
    eigenvectors = np.linalg.eigh(gram)[1]
    return Subspace(array.coordinates, eigenvectors[None, :, -num_sources:], len(y))


def _promising_starts(costs: np.ndarray, num_sources: int, norm: float) -> list[int] | None:
    """Return the ascending indices of the troughs in `costs` (G,) that may be the sources.

    Returns None if there are too few troughs, or if one is so faint that it may be rounding.
    """
    is_falling = costs[1:] < costs[:-1]
    troughs = []
    for previous in (is_falling[:-1] > is_falling[1:]).nonzero()[0].tolist():
        before, cost, after = costs[previous : previous + 3].tolist()
        rise = max(before, after) - cost
        if rise < MIN_RISE * norm:
            return None
        troughs.append((cost, rise, previous + 1))
    if len(troughs) < num_sources:
        return None
    cutoff, _, _ = sorted(troughs)[num_sources - 1]
    return [index for cost, rise, index in troughs if cost - rise / 2 <= cutoff]


def _descend(
    terms: list[tuple[complex, complex]], low: float, sine: float, high: float
) -> tuple[float, float, int]:
    """Take Newton's steps from `sine` to the minimum between `low` and `high`.

    `terms` are the coefficients and exponents of a `PolynomialCost`. Returns the cost less its
    constant, the sine and the number of steps, so that results sort by their depth.
    """
    num_steps = 0
    is_moving = True
    while is_moving and num_steps < MAX_ITERATIONS:
        value = gradient = curvature = 0j
        for coefficient, exponent in terms:
            term = coefficient * cmath.exp(exponent * sine)
            derivative = term * exponent
            value += term
            gradient += derivative
            curvature += derivative * exponent
        if gradient.real < 0:
            low = sine
        elif gradient.real > 0:
            high = sine
        target = sine - gradient.real / max(curvature.real, MIN_CURVATURE)
        if not low <= target <= high:
            target = (low + high) / 2
        cosine = math.sqrt(max(1 - sine * sine, MIN_SQUARED_COSINE))
        is_moving = abs(target - sine) > _TOLERANCE * cosine
        sine = target
        num_steps += 1
    return value.real, sine, num_steps


GRID = Pipeline(
    name="soc-music",
    order=2,
    decompose=covariance_subspace,
    extract=grid_search,
    in_paper=True,
).entry("covariance, dense grid")

NEWTON = Pipeline(
    name="soc-newton-music",
    order=2,
    decompose=covariance_subspace,
    extract=newton_search,
    in_paper=True,
    shortcut=single_trial_newton_music,
).entry("covariance, Newton refinement")
