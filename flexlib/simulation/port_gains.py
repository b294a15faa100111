"""Ports that differ from each other. Their gains are part of the true channel."""

from collections.abc import Sequence

import numpy as np

from flexlib.simulation.random_streams import trial_generator
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2

_GAIN_STREAM = 12
_PHASE_STREAM = 13
_TAPER_STREAM = 14


def draw_port_gains(scenario: Scenario, seed: int, trials: Sequence[int]) -> np.ndarray | None:
    """Draw the factor on each user's channel at each port, (trials, ports, users).

    A user's factors have a mean power of 1 over the ports, so that the SNR keeps its meaning.
    Returns None if the ports are alike.
    """
    if not scenario.has_port_errors:
        return None

    def normal(stream: int, shape: tuple[int, int]) -> np.ndarray:
        return np.stack([trial_generator(seed, t, stream).standard_normal(shape) for t in trials])

    each_port = (scenario.num_ports, 1)
    size_db = scenario.port_gain_db * normal(_GAIN_STREAM, each_port)
    phase_deg = scenario.port_phase_deg * normal(_PHASE_STREAM, each_port)
    # A normal vector points in a uniform direction. Its length drops out below.
    directions = normal(_TAPER_STREAM, (scenario.num_users, scenario.dimensions))
    size_db = size_db - scenario.taper_db * _way_along(scenario.array.coordinates, directions)
    gains = 10 ** (size_db / 20) * np.exp(1j * np.radians(phase_deg))
    return gains / np.sqrt(abs2(gains).mean(axis=1, keepdims=True))


def _way_along(coordinates: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Place each port between 0, for the first along a direction, and 1, for the last.

    `coordinates` is (ports, axes) and `directions` is (trials, users, axes). Returns
    (trials, ports, users).
    """
    projections = coordinates @ directions.mT
    beyond_first = projections - projections.min(axis=1, keepdims=True)
    lengths = beyond_first.max(axis=1, keepdims=True)
    return beyond_first / np.where(lengths > 0, lengths, 1)
