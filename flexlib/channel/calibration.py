"""Gain calibration: give sensed paths to users, and fit their gains to the pilots."""

import itertools

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import steer
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.result import DoaEstimate
from flexlib.frame.blocks import Block
from flexlib.support.assignment import best_assignment
from flexlib.support.batching import Stopwatch, abs2, hermitian

_MAX_ENUMERATED = 1024


class _PilotFit:
    """Least squares for one gain a path, once each path has an owner."""

    def __init__(self, blocks: list[Block], array: Array, directions: np.ndarray) -> None:
        self.found = ~np.isnan(directions[..., 0])
        self.scale = np.abs(blocks[0].received_pilots).max(axis=(1, 2))
        vectors = [
            steer(array.coordinates[list(block.ports)], np.nan_to_num(directions))
            * self.found[:, None]
            for block in blocks
        ]
        self.path_grams = [hermitian(a) @ a for a in vectors]
        self.pilot_grams = [block.pilots.conj() @ block.pilots.T for block in blocks]
        # How well each path, sent with each user's pilots, matches what was received: (B, K, U).
        matches = [
            hermitian(a) @ (block.received_pilots @ hermitian(block.pilots))
            for a, block in zip(vectors, blocks, strict=True)
        ]
        self.match = np.sum(matches, axis=0) / self.scale[:, None, None]
        grams = [len(v.ports) * gram for v, gram in zip(blocks, self.pilot_grams, strict=True)]
        self.user_energy = np.sum(grams, axis=0).diagonal().real

    @property
    def orthogonal(self) -> bool:
        return all(
            np.abs(np.triu(gram, 1)).max() <= 1e-9 * np.abs(gram).max() for gram in self.pilot_grams
        )

    def solve(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gains (B, K) for `owners` (B, K), and the pilot energy that they explain."""
        gram = sum(
            paths * pilots[owners[:, :, None], owners[:, None]]
            for paths, pilots in zip(self.path_grams, self.pilot_grams, strict=True)
        )
        # The loading keeps missed and coinciding paths solvable.
        gram = gram + 1e-13 * self.user_energy[owners][..., None] * np.eye(owners.shape[1])
        match = np.take_along_axis(self.match, owners[..., None], axis=2)
        gains = np.linalg.solve(gram, match)[..., 0]
        return gains * self.scale[:, None], np.vecdot(match[..., 0], gains).real

    def served(self, owners: np.ndarray) -> np.ndarray:
        """How many users own a path that was found."""
        owns = (owners[..., None] == np.arange(len(self.user_energy))) & self.found[..., None]
        return owns.any(axis=1).sum(axis=1)


def calibrate(blocks: list[Block], array: Array, doa: DoaEstimate) -> ChannelEstimate:
    """The channel from sensed angles."""
    watch = Stopwatch()
    with watch.stage("calibration"):
        directions = directions_of(doa.angles_deg, doa.elevations_deg, array.dimensions)
        fit = _PilotFit(blocks, array, directions)
        owners = _match(fit)
        gains = fit.solve(owners)[0]
        users = np.where(fit.found, owners, -1)
        by_user = gains[..., None] * (users[..., None] == np.arange(len(fit.user_energy)))
        channel = steer(array.coordinates, np.nan_to_num(directions)) @ by_user
    return ChannelEstimate(
        channel, doa.angles_deg, gains, users, watch.seconds, elevations_deg=doa.elevations_deg
    )


def _match(fit: _PilotFit) -> np.ndarray:
    """The owners (B, K) that explain most of the pilots, serving as many users as possible."""
    num_trials, num_paths, num_users = fit.match.shape
    if num_paths == 0:
        return np.zeros((num_trials, 0), dtype=int)
    if num_paths <= num_users and fit.orthogonal:
        # Each path then explains its own share, whoever owns the others.
        return best_assignment(-abs2(fit.match) / fit.user_energy)
    if num_users**num_paths <= _MAX_ENUMERATED:
        return _best_of_all(fit)
    return _improve(fit, _guess(fit), num_users)


def _best_of_all(fit: _PilotFit) -> np.ndarray:
    num_trials, num_paths, num_users = fit.match.shape
    best, explained = np.zeros((num_trials, num_paths), dtype=int), np.full(num_trials, -np.inf)
    most_served = np.minimum(fit.found.sum(axis=1), num_users)
    for owners in itertools.product(range(num_users), repeat=num_paths):
        if len(set(owners)) == min(num_paths, num_users):
            candidate = np.broadcast_to(owners, best.shape)
            energy = fit.solve(candidate)[1]
            better = (energy > explained) & (fit.served(candidate) == most_served)
            best[better], explained[better] = owners, energy[better]
    return best


def _guess(fit: _PilotFit) -> np.ndarray:
    """Let every user have every path, and see whose gain is largest."""
    num_trials, num_paths, num_users = fit.match.shape
    unmixed = np.linalg.pinv(np.sum(fit.path_grams, axis=0), rtol=1e-6, hermitian=True) @ fit.match
    score = abs2(unmixed) / fit.user_energy
    if num_paths <= num_users:
        return best_assignment(-score)
    owners = score.argmax(axis=2)
    missed_last = np.where(fit.found[..., None], -score, score.sum(axis=(1, 2))[:, None, None])
    first_paths = best_assignment(missed_last.swapaxes(1, 2))
    owners[np.arange(num_trials)[:, None], first_paths] = np.arange(num_users)
    return owners


def _improve(fit: _PilotFit, owners: np.ndarray, num_users: int) -> np.ndarray:
    """Hand over or swap paths for as long as that explains more."""
    paths = range(owners.shape[1])
    explained, served = fit.solve(owners)[1], fit.served(owners)
    # A move is the paths that it changes, and how far along the users it hands them: 0 swaps.
    handovers = [([path], shift) for path in paths for shift in range(1, num_users)]
    moves = handovers + [(list(pair), 0) for pair in itertools.combinations(paths, 2)]
    fruitless = 0
    for moved, shift in itertools.cycle(moves):
        candidate = owners.copy()
        candidate[:, moved] = (owners[:, moved[::-1]] + shift) % num_users
        energy = fit.solve(candidate)[1]
        better = (energy > explained * (1 + 1e-11)) & (fit.served(candidate) >= served)
        owners[better], explained[better] = candidate[better], energy[better]
        fruitless = 0 if better.any() else fruitless + 1
        if fruitless == len(moves):
            break
    return owners
