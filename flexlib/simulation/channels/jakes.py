"""Isotropic scattering: a Gaussian channel with the covariance J0(2π·distance)."""

import math

import numpy as np

from flexlib.simulation.channels.model import (
    ChannelModel,
    Paths,
    draw_places_and_gains,
    scattered_paths,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario


def rays_per_user(scenario: Scenario) -> int:
    """K evenly spaced bearings give J0(z) up to a term 2·J_K(z), which this K makes negligible."""
    z = 2 * math.pi * scenario.array.aperture
    return math.ceil(z + 9 * z ** (1 / 3)) + 32


def isotropic_paths(scenario: Scenario, generators: Generators, powers: np.ndarray) -> Paths:
    count = rays_per_user(scenario)
    # Turned at random, so that the rays lie on no estimator's grid.
    turns = np.stack([generator.random((scenario.num_users, 1)) for generator in generators])
    return scattered_paths(generators, 2 * np.pi * (np.arange(count) + turns) / count, powers)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    return isotropic_paths(scenario, generators, powers)


MODEL = ChannelModel(
    draw=_draw,
    num_rays=lambda scenario: scenario.num_users * rays_per_user(scenario),
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
)
