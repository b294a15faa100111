"""Isotropic scattering: a Gaussian channel with the array's `isotropic_covariance`."""

import math

import numpy as np

from flexlib.simulation.channel_models import (
    ChannelModel,
    Paths,
    draw_places_and_gains,
    scattered_paths,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, diffuse_taps, exponential_covariance, num_diffuse_taps


def num_bearings(scenario: Scenario) -> int:
    """K evenly spaced bearings give J0(z) up to a term 2·J_K(z), which this K makes negligible."""
    z = 2 * math.pi * scenario.array.diagonal
    return math.ceil(z + 9 * z ** (1 / 3)) + (8 if scenario.dimensions > 1 else 32)


def rays_per_user(scenario: Scenario) -> int:
    count = num_bearings(scenario)
    return count * (count // 2 if scenario.dimensions > 1 else 1)


def isotropic_paths(scenario: Scenario, generators: Generators, powers: np.ndarray) -> Paths:
    """A ring of rays; in space, rings at the heights of a Gauss-Legendre rule."""
    count = num_bearings(scenario)
    shape = (scenario.num_users, rays_per_user(scenario) // count, 1)
    # Turned at random, so that the rays lie on no estimator's grid.
    turns = np.stack([generator.random(shape) for generator in generators])
    bearings = 2 * np.pi * (np.arange(count) + turns) / count
    if scenario.dimensions == 1:
        return scattered_paths(generators, np.sin(bearings)[:, :, 0, :, None], powers)
    heights, shares = _rings(count)
    radii = np.sqrt(1 - heights**2)[:, None]
    cosines = np.broadcast_arrays(
        np.cos(bearings) * radii, np.sin(bearings) * radii, heights[:, None]
    )
    directions = np.stack(cosines, axis=-1).reshape(*powers.shape, -1, 3)
    return scattered_paths(generators, directions[..., -scenario.dimensions :], powers, shares)


def _rings(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Their heights, and each ray's share of the power, for rings of `count` rays."""
    heights, weights = np.polynomial.legendre.leggauss(count // 2)
    return heights, weights.repeat(count) / (2 * count)


def isotropic_taps(
    scenario: Scenario, generators: Generators, gains: np.ndarray, powers: np.ndarray
) -> Taps:
    """For the `gains` of `isotropic_paths` of those `powers`."""
    count = num_bearings(scenario)
    shares = _rings(count)[1] if scenario.dimensions > 1 else np.full(count, 1 / count)
    variances = (powers[..., None] * shares).reshape(gains.shape)
    return diffuse_taps(scenario, generators, gains, variances)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    return isotropic_paths(scenario, generators, powers)


MODEL = ChannelModel(
    draw=_draw,
    num_rays=lambda scenario: scenario.num_users * rays_per_user(scenario),
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
    draw_taps=lambda s, generators, paths: isotropic_taps(s, generators, paths.gains, paths.powers),
    num_taps=num_diffuse_taps,
    frequency_covariance=exponential_covariance,
)
