"""The random part of trials.

A trial's generator is seeded by the seed and the trial's index alone. The truth is drawn first,
so scenarios that differ only in the receiver or the frame share their users, trial by trial.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexlib.simulation.channels.path_table import read_path_table
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2
from flexlib.support.modulation import alphabet


@dataclass(frozen=True)
class Paths:
    """The paths of B trials. `mean_power` (B,) is the numerator of the SNR."""

    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    mean_power: np.ndarray

    @property
    def sines(self) -> np.ndarray:
        return np.sin(np.radians(np.nan_to_num(self.angles_deg)))  # Padding has no gain.

    @property
    def gains_by_user(self) -> np.ndarray:
        """(B, K, U): each path's gain in its owner's column."""
        return self.gains[..., None] * (self.users[:, None] == np.arange(self.users.max() + 1))


@dataclass(frozen=True)
class Draws:
    """Paths, symbols (B, U, T), and unit-variance noise for each RF chain (B, M, Tp or T)."""

    paths: Paths
    pilot_noise: np.ndarray
    symbols: np.ndarray
    data_noise: np.ndarray


def trial_generator(seed: int, trial: int, stream: int = 0) -> np.random.Generator:
    return np.random.Generator(
        np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(trial, stream)))
    )


def draw_trials(scenario: Scenario, seed: int, trials: range, with_data: bool) -> Draws:
    """Without data, the truth and the pilots' noise are the same, and T is 0."""
    generators = [trial_generator(seed, trial) for trial in trials]
    length = scenario.num_snapshots if with_data else 0
    paths = _draw_paths(scenario, generators)
    pilot_noise = draw_gaussian(generators, (scenario.num_chains, scenario.num_pilots))
    symbols = _draw_symbols(scenario.modulation, generators, (scenario.num_users, length))
    return Draws(
        paths, pilot_noise, symbols, draw_gaussian(generators, (scenario.num_chains, length))
    )


def draw_gaussian(generators: list[np.random.Generator], shape: tuple[int, ...]) -> np.ndarray:
    """Circular complex Gaussian samples of unit variance, one `shape` from each generator."""
    samples = np.empty((len(generators), *shape), dtype=complex)
    for generator, parts in zip(generators, samples.view(float), strict=True):
        generator.standard_normal(out=parts)
        parts *= np.sqrt(0.5)
    return samples


def _draw_symbols(
    modulation: str, generators: list[np.random.Generator], shape: tuple[int, int]
) -> np.ndarray:
    points = alphabet(modulation)
    if points is None:
        return draw_gaussian(generators, shape)
    return points.take([g.integers(len(points), size=shape, dtype=np.uint8) for g in generators])


def _draw_paths(scenario: Scenario, generators: list[np.random.Generator]) -> Paths:
    count = scenario.num_paths
    place, strength, phase = np.stack([g.random((3, count)) for g in generators], axis=1)
    powers = scenario.power_range[0] + strength * np.ptp(scenario.power_range)
    gains = np.sqrt(powers) * np.exp(2j * np.pi * phase)
    if scenario.path_table is not None:
        return _draw_from_table(scenario, generators, gains)
    nominal = scenario.nominal_angles_deg
    if nominal is not None:
        angles = nominal + scenario.perturbation_deg * (2 * place - 1)
    else:
        # Uniform on a range shortened by the gaps, with the gaps then put back: this is the
        # distribution that rejection would give, at a cost that does not depend on the gaps.
        low, high = scenario.angle_range_deg
        gap = scenario.min_separation_deg
        rank = place.argsort(axis=1).argsort(axis=1)
        angles = low + place * (high - low - (count - 1) * gap) + rank * gap
    weights = 1.0 if scenario.path_weights is None else np.concatenate(scenario.path_weights)
    return Paths(angles, weights * gains, scenario.path_users, powers.mean(axis=1))


def _draw_from_table(
    scenario: Scenario, generators: list[np.random.Generator], user_gains: np.ndarray
) -> Paths:
    """Distinct users, each scaled so that its mean power over the ports is the drawn one."""
    table = read_path_table(Path(scenario.path_table))
    rows = [g.choice(len(table.gains), scenario.num_users, replace=False) for g in generators]
    angles, gains = table.angles_deg[rows], table.gains[rows]
    vectors = scenario.array.steering(np.nan_to_num(angles))
    powers = abs2(vectors @ gains[..., None]).mean(axis=(2, 3))
    gains = gains * (user_gains / np.sqrt(powers))[..., None]
    users = np.repeat(np.arange(scenario.num_users), angles.shape[2])
    flat = (len(generators), -1)
    return Paths(angles.reshape(flat), gains.reshape(flat), users, abs2(user_gains).mean(axis=1))
