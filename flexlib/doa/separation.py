"""Blind separation of independent users, then a fit of each user's coherent paths.

Each user is an extremum of the kurtosis of ``wᴴy``. Its spatial signature b then gives the paths
that minimise ``‖b − Σ g·a(θ)‖²``.

M users or more cannot be separated on M ports, and are left to foc-newton-music.

References
----------
Shalvi and Weinstein, IEEE Trans. Inf. Theory 39(2), 1993. Gönen, Mendel and Doğan, IEEE Trans.
Signal Process. 45(9), 1997.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains import direction_grid
from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.arrays.response import Response
from flexlib.doa.counting import count_sources
from flexlib.doa.foc_music import difference_subspace
from flexlib.doa.moments import Moments, port_pairs
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import Peaks, newton_search
from flexlib.doa.subspace import Subspace
from flexlib.fitting.paths import PathFitter, Signatures, max_identifiable_paths
from flexlib.support.batching import hermitian

# Gaussian noise gives the whitened cumulant matrix eigenvalues up to about 2.5·M/√T.
_GAUSSIAN_LIMIT = 3.2
# Floors for the covariance's eigenvalues, which are zero without noise: in general, and where the
# whole space is whitened.
_MIN_EIGENVALUE = 1e-11
_MIN_WHITENED_EIGENVALUE = 1e-5
# The power iteration. Its orthogonal stage only gives a start, and so may be coarse.
_MAX_ITERATIONS = 100
_ORTHOGONAL_TOLERANCE = 1e-4
_FREE_TOLERANCE = 1e-10
# A freed column that keeps less overlap with its start has gone to another user.
_MIN_OVERLAP = 0.9


class _UserGroup(NamedTuple):
    """The n trials that have the same number U of users, and those users' signatures (n·U, M)."""

    trials: np.ndarray
    signatures: Signatures


class _PathChoice(NamedTuple):
    """The sines (n, paths) of some paths in each of n rows, and the cost (n,) of their fit."""

    sines: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class Separation:
    """The users of B trials. Crowded trials have too many to separate, and keep their subspace."""

    array: Array
    num_trials: int
    groups: list[_UserGroup]
    crowded_trials: np.ndarray
    crowded_subspace: Subspace | None


def separation_capacity(array: Array) -> int:
    """Return the most paths: those of M − 1 users, within what the co-array can resolve."""
    by_users = (array.num_ports - 1) * max_identifiable_paths(array.num_ports)
    return min(by_users, array.degrees_of_freedom())


def separate_users(moments: Moments, array: Array, num_sources: int) -> Separation:
    """Count the users that share `num_sources` paths, and estimate their spatial signatures."""
    num_ports, num_snapshots = array.num_ports, moments.num_snapshots
    fewest_users = math.ceil(num_sources / max_identifiable_paths(num_ports))
    num_users = np.clip(count_sources(moments.covariance, num_snapshots), fewest_users, num_sources)
    eigenvalues, eigenvectors = np.linalg.eigh(moments.covariance)
    eigenvalues = np.maximum(eigenvalues, _MIN_EIGENVALUE)
    pair_numbers = port_pairs(num_ports).numbers
    tensor = moments.pair_cumulants()[:, pair_numbers[:, :, None, None], pair_numbers]

    is_crowded = np.zeros(len(num_users), dtype=bool)
    if num_sources >= num_ports:
        is_crowded = _are_crowded(tensor, eigenvalues, eigenvectors, num_snapshots)

    groups = []
    for count in np.unique(num_users[~is_crowded]):
        trials = np.flatnonzero((num_users == count) & ~is_crowded)
        noise = eigenvalues[trials, :-count].mean(axis=1, keepdims=True)
        powers = np.maximum(eigenvalues[trials, -count:] - noise, noise / np.sqrt(num_snapshots))
        values = _estimate_signatures(tensor[trials], eigenvectors[trials, :, -count:], powers)
        precision = np.broadcast_to(np.repeat(num_snapshots / noise, count, axis=0), values.shape)
        groups.append(_UserGroup(trials, Signatures(values, precision)))

    crowded_trials = np.flatnonzero(is_crowded)
    subspace = None
    if crowded_trials.size:
        subspace = difference_subspace(moments.take(crowded_trials), array, num_sources)
    return Separation(array, len(num_users), groups, crowded_trials, subspace)


def _are_crowded(
    tensor: np.ndarray, eigenvalues: np.ndarray, eigenvectors: np.ndarray, num_snapshots: int
) -> np.ndarray:
    """Flag the trials (B,) with at least M users, from their cumulants and their covariance.

    Each user adds one to the rank of the cumulants, also beyond the covariance's M − 1.
    """
    num_ports = eigenvalues.shape[1]
    amplitudes = np.sqrt(eigenvalues.clip(_MIN_WHITENED_EIGENVALUE))
    whitened = _transform(tensor, hermitian(eigenvectors / amplitudes[:, None]))
    strengths = np.sort(np.abs(np.linalg.eigvalsh(_as_matrix(whitened))), axis=1)
    return strengths[:, -num_ports] > _GAUSSIAN_LIMIT * num_ports / np.sqrt(num_snapshots)


def _estimate_signatures(tensor: np.ndarray, basis: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the signatures (n·U, M), from the signal subspace's `basis` (n, M, U) and `powers`."""
    amplitudes = np.sqrt(powers)[:, None]
    whitened = _transform(tensor, hermitian(basis / amplitudes))
    unmixing = _unmix(whitened)
    signatures = (basis * amplitudes) @ np.linalg.pinv(hermitian(unmixing))
    return signatures.swapaxes(1, 2).reshape(-1, basis.shape[1])


def _transform(tensor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Convert cum(y_a, y_b, y_c*, y_d*), (B, M, M, M, M), to that of ``matrix @ y``."""
    # Each round transforms the first of the four axes, and moves it to the end.
    for factor in (matrix, matrix, matrix.conj(), matrix.conj()):
        other_axes = tensor.shape[2:]
        flat = tensor.reshape(*tensor.shape[:2], -1).swapaxes(1, 2)
        tensor = (flat @ factor.swapaxes(1, 2)).reshape(len(tensor), *other_axes, -1)
    return tensor


def _as_matrix(tensor: np.ndarray) -> np.ndarray:
    """Arrange a cumulant tensor as the cumulant matrix (B, M², M²) of ``y ⊗ conj(y)``."""
    return tensor.transpose(0, 1, 3, 4, 2).reshape(len(tensor), tensor.shape[1] ** 2, -1)


def _unmix(tensor: np.ndarray) -> np.ndarray:
    """Return columns w (n, U, U) such that each ``wᴴz`` is one user, for whitened signals z."""
    num_trials, num_users = tensor.shape[:2]
    # Contracted with any generic Hermitian matrix, the tensor has the users as its eigenvectors.
    signs = np.sign(np.arange(num_users)[:, None] - np.arange(num_users))
    generic = np.diag(np.linspace(1, 3, num_users)) + 0.3j * signs
    contracted = (_as_matrix(tensor) @ generic.ravel()).reshape(num_trials, num_users, num_users)
    start = np.linalg.eigh(contracted)[1]
    orthogonal = _power_iteration(tensor, start, orthogonal=True)
    # Finite samples of independent users are slightly correlated, so the true directions are not
    # quite orthogonal. Letting each go to its own extremum of the kurtosis removes that floor.
    free = _power_iteration(tensor, orthogonal, orthogonal=False)
    has_stayed = np.abs(np.vecdot(free.mT, orthogonal.mT)).min(axis=1) > _MIN_OVERLAP
    return np.where(has_stayed[:, None, None], free, orthogonal)


def _power_iteration(tensor: np.ndarray, start: np.ndarray, orthogonal: bool) -> np.ndarray:
    """Iterate ``w_a ← Σ cum(z_a, z_b, z_c*, z_d*)·conj(w_b)·w_c·w_d`` on each column of `start`.

    The fixed points are extrema of the kurtosis. After each step the columns (n, U, U) are made
    orthonormal if `orthogonal`, and otherwise only normalised.
    """
    num_trials, num_users = start.shape[:2]
    tolerance = _ORTHOGONAL_TOLERANCE if orthogonal else _FREE_TOLERANCE
    flat_tensor = tensor.reshape(num_trials, num_users, -1)
    columns = start.copy()
    active = np.arange(num_trials)
    for _ in range(_MAX_ITERATIONS):
        old = columns[active]
        cubes = old.conj()[:, :, None, None] * old[:, None, :, None] * old[:, None, None]
        new = flat_tensor[active] @ cubes.reshape(len(active), -1, num_users)
        if orthogonal:
            left, _, right = np.linalg.svd(new)
            new = left @ right
        else:
            norms = np.linalg.norm(new, axis=1, keepdims=True)
            new = np.where(norms > 0, new / np.where(norms > 0, norms, 1), old)
        columns[active] = new
        # A column's phase is arbitrary, so only its move away from the old one's span counts.
        change = np.linalg.norm(new - old * np.vecdot(old.mT, new.mT)[:, None], axis=1)
        active = active[change.max(axis=1) > tolerance]
        if not active.size:
            break
    return columns


def fit_user_paths(separation: Separation, num_sources: int, sector: Sector) -> Peaks:
    """Share `num_sources` paths among the users so that their signatures are fitted best."""
    array = separation.array
    response = Response((array.positions - array.positions.mean())[:, None])
    fitter = PathFitter(response, direction_grid(sector, array))
    sines = np.full((separation.num_trials, num_sources), np.nan)
    for trials, signatures in separation.groups:
        num_users = len(signatures.values) // len(trials)
        # Every other user keeps at least one path.
        max_paths = min(num_sources - num_users + 1, max_identifiable_paths(array.num_ports))
        fits = _fit_each_path_count(fitter, signatures, max_paths)
        sines[trials] = _share_paths(fits, num_users, num_sources)
    if separation.crowded_subspace is not None:
        peaks = newton_search(separation.crowded_subspace, num_sources, sector)
        sines[separation.crowded_trials] = peaks.directions[..., 0]
    # A path that is pinned to an edge of the range comes from outside it.
    edges = [edge for edge in sector.sines if abs(edge) < 1 and not sector.wraps]
    return Peaks(np.where(np.isin(sines, edges), np.nan, sines)[..., None])


def _fit_each_path_count(
    fitter: PathFitter, signatures: Signatures, max_paths: int
) -> list[_PathChoice]:
    """Return the best fit of every signature by 1 path, by 2, and so on up to `max_paths`."""
    beam = fitter.empty_beam(len(signatures.values))
    fits = []
    for _ in range(max_paths):
        beam, costs = fitter.grow(signatures, *fitter.propose(signatures, beam))
        fits.append(_PathChoice(beam[:, 0, :, 0], costs[:, 0]))
    return fits


def _share_paths(fits: list[_PathChoice], num_users: int, num_paths: int) -> np.ndarray:
    """Pick one of the `fits` for each user, with `num_paths` in all and the least total cost.

    This is dynamic programming over the users. Returns the sines (trials, num_paths).
    """
    num_trials = len(fits[0].cost) // num_users
    # The best choice for the users so far, by the number of paths that they take together.
    best = {0: _PathChoice(np.zeros((num_trials, 0)), np.zeros(num_trials))}
    for user in range(num_users):
        rows = slice(user, None, num_users)
        extended: dict[int, _PathChoice] = {}
        for num_taken, choice in best.items():
            for fit in fits[: num_paths - num_taken]:
                sines = np.hstack([choice.sines, fit.sines[rows]])
                candidate = _PathChoice(sines, choice.cost + fit.cost[rows])
                count = sines.shape[1]
                extended[count] = _cheaper(extended.get(count, candidate), candidate)
        best = extended
    return best[num_paths].sines


def _cheaper(first: _PathChoice, second: _PathChoice) -> _PathChoice:
    """Return in each row the choice that costs less, or the `first` in a tie."""
    sines = np.where((second.cost < first.cost)[:, None], second.sines, first.sines)
    return _PathChoice(sines, np.minimum(second.cost, first.cost))


METHOD = Pipeline(
    name="foc-separation",
    order=4,
    decompose=separate_users,
    extract=fit_user_paths,
    capacity=separation_capacity,
    countable=False,
    pools=False,  # A user's signature changes with the gains of its paths.
    arrays=("line",),
    seconds_per_path=1e-2,
).entry("blind separation of users, then each user's coherent paths")
