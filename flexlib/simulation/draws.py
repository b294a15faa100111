"""The random part of trials.

A trial's generator is seeded by the seed and the trial's index alone. The truth is drawn first,
so scenarios that differ only in the receiver or the frame share their users, trial by trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.port_plans import random_plan
from flexlib.frame.modulation import alphabet
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.random_streams import Generators, draw_gaussian, trial_generator
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.subcarriers import num_data_symbols
from flexlib.simulation.taps import Taps

# Streams 1 to 5 and 7 to 10 are the impairments', and 12 to 14 those of the ports' gains.
_PORT_STREAM = 6
_DELAY_STREAM = 11


@dataclass(frozen=True)
class Draws:
    """Paths, symbols (B, U, T), and unit-variance noise for each RF chain (B, M, Tp or T).

    With subcarriers, the noise is that of whole OFDM symbols, one after another.
    """

    paths: Paths
    pilot_noise: np.ndarray
    symbols: np.ndarray
    data_noise: np.ndarray


def draw_trials(scenario: Scenario, seed: int, trials: Sequence[int], with_data: bool) -> Draws:
    """Without data, the truth and the pilots' noise are the same, and T is 0."""
    generators = [trial_generator(seed, trial) for trial in trials]
    chains, width = scenario.num_chains, scenario.num_subcarriers
    length, count = (scenario.num_snapshots, num_data_symbols(scenario)) if with_data else (0, 0)
    paths = draw_channels(scenario, seed, trials, generators)
    pilot_noise = draw_gaussian(generators, (chains, scenario.num_pilots * width))
    symbols = _draw_symbols(scenario.modulation, generators, (scenario.num_users, count))
    return Draws(paths, pilot_noise, symbols, draw_gaussian(generators, (chains, length * width)))


def draw_taps(scenario: Scenario, seed: int, trials: Sequence[int], paths: Paths) -> Taps | None:
    if not (scenario.is_wideband and scenario.model.has_paths):
        return None
    generators = [trial_generator(seed, trial, _DELAY_STREAM) for trial in trials]
    return scenario.model.draw_taps(scenario, generators, paths)


def draw_channels(
    scenario: Scenario, seed: int, trials: Sequence[int], generators: Generators
) -> Paths:
    model = scenario.model
    if seed < 0 and model.held_out is not None:
        return model.held_out(scenario, generators, trials)
    return model.draw(scenario, generators)


def draw_port_plans(scenario: Scenario, seed: int, trials: Sequence[int]) -> np.ndarray:
    """(B, blocks, M), or (1, blocks, M) where all trials have the same ports."""
    if not scenario.ports_vary:
        return np.array([scenario.port_plan])
    sizes = (scenario.num_ports, scenario.num_chains, scenario.num_port_sets)
    return np.stack([random_plan(*sizes, trial_generator(seed, t, _PORT_STREAM)) for t in trials])


def _draw_symbols(
    modulation: str, generators: list[np.random.Generator], shape: tuple[int, int]
) -> np.ndarray:
    points = alphabet(modulation)
    if points is None:
        return draw_gaussian(generators, shape)
    return points.take([g.integers(len(points), size=shape, dtype=np.uint8) for g in generators])
