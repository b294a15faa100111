"""The paper's two stages: blind sensing from the data, then gain calibration from the pilots.

Sensing finds the paths' directions. Calibration gives the paths to users, and fits their gains.

Path k has the steering vector a_k, and belongs to the user u_k, its owner, whose pilots are the row
s_u. A block then receives ``Y = Σ_k g_k·a_k·s_{u_k} + noise``. For given owners, the gains g follow
by least squares, and the owners that explain the most energy are chosen. Shapes count B trials, K
paths and U users.

References
----------
Cao et al., arXiv:2604.27626, Section II-C.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import steer
from flexlib.channel.path_model import PlaneWaveModel
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.reuse import (
    PilotResidual,
    SensingMemory,
    earlier_frames,
    has_directions,
    memory_of,
    reuse_warnings,
)
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.result import DoaEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.assignment import best_assignment
from flexlib.support.batching import Stopwatch, abs2, hermitian
from flexlib.support.checks import check_count
from flexlib.support.coded_warnings import coded, list_warnings, warn
from flexlib.support.method import Method

# Port sets have the same shape if their offsets, in wavelengths, agree to so many decimals.
_SHAPE_DECIMALS = 9
# Up to so many choices of owners are all tried. Beyond, a local search saves time.
_MAX_ENUMERATED = 1024
# Pilots whose correlation is below this share of their energy are orthogonal but for rounding.
_ORTHOGONALITY_TOLERANCE = 1e-9
# This share of the diagonal is added to it, which keeps missed and coinciding paths solvable.
_DIAGONAL_LOADING = 1e-13
# The first guess does not separate paths along eigenvalues below this share of the largest.
_UNMIXING_TOLERANCE = 1e-6
# A move must explain more by this share, so that rounding cannot keep the search going.
_LEAST_IMPROVEMENT = 1e-11
# Paths change their owners if that explains this many times the noise variance more of the pilots.
_HANDOVER_EVIDENCE = 10
_NO_DATA = (
    "sensing needs data snapshots, and no block has any. Pass Block(data=...), or use a method "
    "that works from pilots alone, such as ls-sweep. Or reuse the angles of an earlier `prior`."
)
_NO_DIRECTIONS = (
    "no block has data, and the `prior` has no angles to reuse. Pass Block(data=...), or take the "
    "prior from a method that finds paths, such as this one."
)


def sense_and_calibrate(
    method: Method, blocks: list[Block], array: Array, /, **options: Any
) -> ChannelEstimate:
    """Find the directions with a DOA `method`, and then their users and gains from the pilots.

    The blocks have one axis of trials. Unless `num_sources` is given, each user has one path. With
    a `prior`, data refine its directions. Without enough data to find any, they are reused.
    """
    prior = options.pop("prior", None)
    num_sources = options.pop("num_sources", len(blocks[0].pilots))
    sensing_data = _sensing_data(blocks, array)
    if (
        prior is not None
        and has_directions(prior)
        and not _can_sense(method, sensing_data, num_sources)
    ):
        return _reuse_directions(blocks, array, prior)
    if sensing_data is None:
        raise ValueError(_NO_DATA if prior is None else _NO_DIRECTIONS)

    snapshots, subarray = sensing_data
    if isinstance(method.function, Pipeline):
        earlier = earlier_frames(prior, array)
        doa, statistics = method.function.refine(snapshots, subarray, num_sources, options, earlier)
    else:
        doa = DoaEstimate.of(method.function(snapshots, subarray, num_sources, **options))
        statistics = None
    estimate, residual = _calibrate(blocks, array, doa)

    seconds = {**doa.seconds, "calibration": estimate.seconds["calibration"]}
    warnings = list_warnings(len(estimate.channel), pilot_warnings(blocks))
    if doa.warnings is not None:
        warnings = warnings + doa.warnings
    memory = SensingMemory(residual, statistics)
    return replace(estimate, seconds=seconds, doa=doa, warnings=warnings, memory=memory)


def _can_sense(method: Method, data: tuple[np.ndarray, Array] | None, num_sources: Any) -> bool:
    """Tell whether there are `data`, with enough ports and snapshots for the `method`."""
    if data is None or not isinstance(method.function, Pipeline):
        return data is not None
    snapshots, subarray = data
    count = 1 if isinstance(num_sources, str) else check_count("num_sources", num_sources)
    return method.function.can_solve(subarray, count, snapshots.shape[2])


def _reuse_directions(blocks: list[Block], array: Array, prior: ChannelEstimate) -> ChannelEstimate:
    """Calibrate the gains of the `prior`'s directions, and warn where the pilots refute those."""
    num_trials = len(prior.channel)
    doa_warnings = list_warnings(num_trials, {})
    if prior.doa is not None and prior.doa.warnings is not None:
        doa_warnings += prior.doa.warnings
    doa = DoaEstimate(
        angles_deg=prior.angles_deg.copy(),
        num_sources=np.count_nonzero(prior.users >= 0, axis=1),
        iterations=np.zeros(num_trials, dtype=int),
        grid_points=0,
        seconds=Stopwatch().seconds,
        warnings=doa_warnings,
        elevations_deg=None if prior.elevations_deg is None else prior.elevations_deg.copy(),
    )
    estimate, residual = _calibrate(blocks, array, doa, prior.users.clip(0))
    flags = pilot_warnings(blocks) | reuse_warnings(blocks, array, estimate, residual, prior)
    warnings = list_warnings(num_trials, flags)
    for trial in np.flatnonzero(doa_warnings):  # What made the angles unreliable still does.
        lines = doa_warnings[trial].splitlines(keepends=True)
        warnings[trial] += "".join(f"when the reused angles were found, {line}" for line in lines)
    return replace(estimate, doa=doa, warnings=warnings, memory=memory_of(prior))


def _sensing_data(blocks: list[Block], array: Array) -> tuple[np.ndarray, Array] | None:
    """Return the snapshots (B, M, T) to sense from and the array of their ports, if there are any.

    Port sets that are shifts of each other share a signal subspace, so their data are joined.
    Of several shapes, the one with the most snapshots is used.
    """
    data_by_shape: dict[tuple[float, ...], list[np.ndarray]] = {}
    ports_by_shape: dict[tuple[float, ...], tuple[int, ...]] = {}
    for block in blocks:
        if block.data is not None:
            offsets = array.positions[list(block.ports)] - array.positions[block.ports[0]]
            shape = tuple(offsets.round(_SHAPE_DECIMALS).ravel())
            data_by_shape.setdefault(shape, []).append(block.data)
            ports_by_shape.setdefault(shape, block.ports)
    if not data_by_shape:
        return None

    def num_snapshots(shape: tuple[float, ...]) -> int:
        return sum(data.shape[2] for data in data_by_shape[shape])

    best_shape = max(data_by_shape, key=num_snapshots)
    ports = ports_by_shape[best_shape]
    if len(data_by_shape) > 1:
        message = (
            f"the blocks' port sets have {len(data_by_shape)} different shapes, and blind sensing "
            f"uses only the data of those shaped like {list(ports)}. data-aided uses all of it."
        )
        warn(coded("mixed-port-sets", message))
    parts = data_by_shape[best_shape]
    snapshots = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    return snapshots, array.select(ports)


class _GainSolution(NamedTuple):
    """The paths' `gains` (B, K), and the energy (B,) of the scaled pilots that they explain."""

    gains: np.ndarray
    explained_energy: np.ndarray


class _GainEquations:
    """The normal equations ``G·g = c`` of the paths' gains, for any choice of owners.

    Summed over the blocks, ``G_kl = (a_kᴴ·a_l)·(s_{u_l}·s_{u_k}ᴴ)`` and ``c_k = a_kᴴ·Y·s_{u_k}ᴴ``.

    Attributes
    ----------
    is_sensed : ndarray, shape (B, K)
        False for a path that sensing missed. Its direction is NaN, and its steering vector 0.
    path_grams, pilot_grams : list of ndarray, shapes (B, K, K) and (U, U)
        The two factors of G, for each block.
    correlations : ndarray, shape (B, K, U)
        c for each path and each possible owner, divided by `scale` (B,) against overflow.
    user_energies : ndarray, shape (U,)
        The diagonal of G for a path of each user.
    energy, num_samples : ndarray of shape (B,), and int
        Of all received pilots, divided by the `scale`.
    """

    def __init__(self, blocks: list[Block], array: Array, directions: np.ndarray) -> None:
        """Sum the equations over the `blocks`, for paths from `directions` (B, K, d)."""
        self.is_sensed = ~np.isnan(directions[..., 0])
        self.scale = np.abs(blocks[0].received_pilots).max(axis=(1, 2))
        self.path_grams = []
        self.pilot_grams = []
        correlations = []
        energies = []
        finite_directions = np.nan_to_num(directions)
        for block in blocks:
            positions = array.coordinates[list(block.ports)]
            steering = steer(positions, finite_directions) * self.is_sensed[:, None]
            pilot_gram = block.pilots.conj() @ block.pilots.T
            despread = block.received_pilots @ hermitian(block.pilots)
            self.path_grams.append(hermitian(steering) @ steering)
            self.pilot_grams.append(pilot_gram)
            correlations.append(hermitian(steering) @ despread)
            energies.append(len(block.ports) * pilot_gram)
        self.correlations = np.sum(correlations, axis=0) / self.scale[:, None, None]
        self.user_energies = np.sum(energies, axis=0).diagonal().real
        samples = np.hstack(
            [block.received_pilots.reshape(len(directions), -1) for block in blocks]
        )
        samples /= self.scale[:, None]
        self.energy = np.vecdot(samples, samples).real
        self.num_samples = samples.shape[1]

    def has_orthogonal_pilots(self) -> bool:
        """Tell whether the users' pilots are orthogonal in every block."""
        return all(
            np.abs(np.triu(gram, 1)).max() <= _ORTHOGONALITY_TOLERANCE * np.abs(gram).max()
            for gram in self.pilot_grams
        )

    def solve(self, owners: np.ndarray) -> _GainSolution:
        """Fit the gains for the `owners` (B, K)."""
        gram = sum(
            path_gram * pilot_gram[owners[:, :, None], owners[:, None]]
            for path_gram, pilot_gram in zip(self.path_grams, self.pilot_grams, strict=True)
        )
        loading = _DIAGONAL_LOADING * self.user_energies[owners]
        gram = gram + loading[..., None] * np.eye(owners.shape[1])
        correlations = np.take_along_axis(self.correlations, owners[..., None], axis=2)
        scaled_gains = np.linalg.solve(gram, correlations)[..., 0]
        explained_energy = np.vecdot(correlations[..., 0], scaled_gains).real
        return _GainSolution(scaled_gains * self.scale[:, None], explained_energy)

    def residual(self, solution: _GainSolution) -> PilotResidual:
        """Return what a `solution` leaves of the pilots."""
        energy = np.maximum(self.energy - solution.explained_energy, 0)
        dof = np.maximum(self.num_samples - self.is_sensed.sum(axis=1), 0)
        return PilotResidual(self.scale * np.sqrt(energy), dof)

    def ownership(self, owners: np.ndarray) -> np.ndarray:
        """Flag (B, K, U) the user among `owners` (B, K) of each path that was sensed."""
        users = np.arange(len(self.user_energies))
        return (owners[..., None] == users) & self.is_sensed[..., None]

    def num_served(self, owners: np.ndarray) -> np.ndarray:
        """Count (B,) the users who own a path that was sensed."""
        return self.ownership(owners).any(axis=1).sum(axis=1)


def calibrate(blocks: list[Block], array: Array, doa: DoaEstimate) -> ChannelEstimate:
    """Estimate the channel at all ports from sensed directions and the blocks' pilots."""
    return _calibrate(blocks, array, doa)[0]


def _calibrate(
    blocks: list[Block], array: Array, doa: DoaEstimate, earlier_owners: np.ndarray | None = None
) -> tuple[ChannelEstimate, PilotResidual]:
    """Return that estimate and its residual. Paths tend to stay with `earlier_owners` (B, K)."""
    watch = Stopwatch()
    with watch.stage("calibration"):
        directions = directions_of(doa.angles_deg, doa.elevations_deg, array.dimensions)
        equations = _GainEquations(blocks, array, directions)
        owners = _choose_owners(equations)
        if earlier_owners is not None:
            owners = _keep_unless_refuted(equations, earlier_owners, owners)
        solution = equations.solve(owners)
        gains = solution.gains
        users = np.where(equations.is_sensed, owners, -1)
        gains_by_user = gains[..., None] * equations.ownership(owners)
        channel = steer(array.coordinates, np.nan_to_num(directions)) @ gains_by_user
    estimate = ChannelEstimate(
        channel,
        doa.angles_deg,
        gains,
        users,
        watch.seconds,
        elevations_deg=doa.elevations_deg,
        model=PlaneWaveModel(directions, gains_by_user),
        array=array,
    )
    return estimate, equations.residual(solution)


def _keep_unless_refuted(
    equations: _GainEquations, earlier: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """Return the `earlier` owners (B, K), or the `best` where the pilots plainly prefer those."""
    solution = equations.solve(best)
    residual = equations.residual(solution)
    noise = (residual.norm / equations.scale) ** 2 / residual.dof.clip(1)
    lead = solution.explained_energy - equations.solve(earlier).explained_energy
    least_lead = _HANDOVER_EVIDENCE * noise + _LEAST_IMPROVEMENT * equations.energy
    return np.where((lead > least_lead)[:, None], best, earlier)


def _choose_owners(equations: _GainEquations) -> np.ndarray:
    """Return the owners (B, K) that explain most of the pilots, serving as many users as can be."""
    num_trials, num_paths, num_users = equations.correlations.shape
    if num_paths == 0:
        return np.zeros((num_trials, 0), dtype=int)
    if num_paths <= num_users and equations.has_orthogonal_pilots():
        # Each path then explains its own share, whoever owns the others.
        return best_assignment(-abs2(equations.correlations) / equations.user_energies)
    if num_users**num_paths <= _MAX_ENUMERATED:
        return _search_exhaustively(equations)
    return _search_locally(equations, _guess_owners(equations))


def _search_exhaustively(equations: _GainEquations) -> np.ndarray:
    """Return the best owners (B, K) among all that serve as many users as possible."""
    num_trials, num_paths, num_users = equations.correlations.shape
    best_owners = np.zeros((num_trials, num_paths), dtype=int)
    best_energy = np.full(num_trials, -np.inf)
    most_served = np.minimum(equations.is_sensed.sum(axis=1), num_users)
    for owners in itertools.product(range(num_users), repeat=num_paths):
        if len(set(owners)) < min(num_paths, num_users):
            continue
        candidate = np.broadcast_to(owners, best_owners.shape)
        energy = equations.solve(candidate).explained_energy
        is_better = (energy > best_energy) & (equations.num_served(candidate) == most_served)
        best_owners[is_better] = owners
        best_energy[is_better] = energy[is_better]
    return best_owners


def _guess_owners(equations: _GainEquations) -> np.ndarray:
    """Fit every path to every user, and give it (B, K) to the one for whom it is strongest."""
    num_trials, num_paths, num_users = equations.correlations.shape
    path_gram = np.sum(equations.path_grams, axis=0)
    unmixing = np.linalg.pinv(path_gram, rtol=_UNMIXING_TOLERANCE, hermitian=True)
    scores = abs2(unmixing @ equations.correlations) / equations.user_energies
    if num_paths <= num_users:
        return best_assignment(-scores)

    # Each user gets one path for certain. A missed path costs most, so it is taken last.
    owners = scores.argmax(axis=2)
    cost_if_missed = scores.sum(axis=(1, 2))[:, None, None]
    costs = np.where(equations.is_sensed[..., None], -scores, cost_if_missed)
    path_of_each_user = best_assignment(costs.swapaxes(1, 2))
    owners[np.arange(num_trials)[:, None], path_of_each_user] = np.arange(num_users)
    return owners


def _search_locally(equations: _GainEquations, owners: np.ndarray) -> np.ndarray:
    """Improve `owners` (B, K) in place, until no handover of a path and no swap explains more."""
    _, num_paths, num_users = equations.correlations.shape
    best_energy = equations.solve(owners).explained_energy
    served_at_start = equations.num_served(owners)
    # A move is a list of paths, whose owners it reverses and then advances by a shift.
    handovers = [([path], shift) for path in range(num_paths) for shift in range(1, num_users)]
    swaps = [(list(pair), 0) for pair in itertools.combinations(range(num_paths), 2)]
    moves = handovers + swaps

    num_fruitless = 0
    for paths, shift in itertools.cycle(moves):
        candidate = owners.copy()
        candidate[:, paths] = (owners[:, paths[::-1]] + shift) % num_users
        energy = equations.solve(candidate).explained_energy
        is_better = energy > best_energy * (1 + _LEAST_IMPROVEMENT)
        is_better &= equations.num_served(candidate) >= served_at_start
        owners[is_better] = candidate[is_better]
        best_energy[is_better] = energy[is_better]
        num_fruitless = 0 if is_better.any() else num_fruitless + 1
        if num_fruitless == len(moves):
            break
    return owners
