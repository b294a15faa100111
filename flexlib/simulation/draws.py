"""The random part of trials.

A trial's generator is seeded by the seed and the trial's index alone. The truth is drawn first,
so scenarios that differ only in the receiver or the frame share their users, trial by trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexlib.simulation.channels.model import Paths
from flexlib.simulation.random_streams import draw_gaussian, trial_generator
from flexlib.simulation.scenario import Scenario
from flexlib.support.modulation import alphabet


@dataclass(frozen=True)
class Draws:
    """Paths, symbols (B, U, T), and unit-variance noise for each RF chain (B, M, Tp or T)."""

    paths: Paths
    pilot_noise: np.ndarray
    symbols: np.ndarray
    data_noise: np.ndarray


def draw_trials(scenario: Scenario, seed: int, trials: Sequence[int], with_data: bool) -> Draws:
    """Without data, the truth and the pilots' noise are the same, and T is 0."""
    generators = [trial_generator(seed, trial) for trial in trials]
    length = scenario.num_snapshots if with_data else 0
    paths = scenario.model.draw(scenario, generators)
    pilot_noise = draw_gaussian(generators, (scenario.num_chains, scenario.num_pilots))
    symbols = _draw_symbols(scenario.modulation, generators, (scenario.num_users, length))
    return Draws(
        paths, pilot_noise, symbols, draw_gaussian(generators, (scenario.num_chains, length))
    )


def _draw_symbols(
    modulation: str, generators: list[np.random.Generator], shape: tuple[int, int]
) -> np.ndarray:
    points = alphabet(modulation)
    if points is None:
        return draw_gaussian(generators, shape)
    return points.take([g.integers(len(points), size=shape, dtype=np.uint8) for g in generators])
