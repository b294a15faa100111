"""Isotropic scattering: a Gaussian channel with the array's `isotropic_covariance`.

A line receives one ring of evenly spaced rays. Other arrays receive rings at the heights of a
Gauss-Legendre rule, which cover the sphere.
"""

import math

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers, scattered_paths
from flexlib.simulation.random_streams import Generators, draw_uniform
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, diffuse_taps, exponential_covariance, num_diffuse_taps


def rays_per_ring(scenario: Scenario) -> int:
    """Return the number K of evenly spaced rays on a ring.

    They give the correlation J0(z) up to a term 2·J_K(z), where z is 2π times a distance. That term
    is negligible once K exceeds the array's largest z by some multiples of its cube root.
    """
    z = 2 * math.pi * scenario.array.diagonal
    spare_rays = 32 if scenario.dimensions == 1 else 8  # Off a line, the total grows as K².
    return math.ceil(z + 9 * z ** (1 / 3)) + spare_rays


def isotropic_reach(scenario: Scenario) -> float:
    """Return the distance in wavelengths up to which the rays' correlation is right to 10⁻³.

    There, z is three cube roots of K short of K. Beyond, the term 2·J_K(z) soon reaches 0.3.
    """
    ring_size = rays_per_ring(scenario)
    return (ring_size - 3 * ring_size ** (1 / 3)) / (2 * math.pi)


def isotropic_clusters(scenario: Scenario) -> np.ndarray:
    """Return −1 for each ray, as isotropic scattering has no direction that could drift."""
    return np.full(scenario.num_users * rays_per_user(scenario), -1)


def _num_rings(scenario: Scenario) -> int:
    return 1 if scenario.dimensions == 1 else rays_per_ring(scenario) // 2


def rays_per_user(scenario: Scenario) -> int:
    return _num_rings(scenario) * rays_per_ring(scenario)


def isotropic_paths(scenario: Scenario, generators: Generators, powers: np.ndarray) -> Paths:
    """Draw the rings of rays, for users of these `powers` (trials, users)."""
    ring_size = rays_per_ring(scenario)
    # Each ring is turned at random, so that the rays lie on no estimator's grid.
    ring_offsets = draw_uniform(generators, (scenario.num_users, _num_rings(scenario), 1))
    azimuths = 2 * np.pi * (np.arange(ring_size) + ring_offsets) / ring_size
    if scenario.dimensions == 1:
        return scattered_paths(generators, np.sin(azimuths)[:, :, 0, :, None], powers)
    heights, power_shares = _rings_on_sphere(ring_size)
    radii = np.sqrt(1 - heights**2)[:, None]
    x_y_z = np.broadcast_arrays(
        np.cos(azimuths) * radii, np.sin(azimuths) * radii, heights[:, None]
    )
    directions = np.stack(x_y_z, axis=-1).reshape(*powers.shape, -1, 3)
    along_array = directions[..., -scenario.dimensions :]
    return scattered_paths(generators, along_array, powers, power_shares)


def _rings_on_sphere(ring_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rings' heights (rings,), and each ray's share of the power (rings·ring_size,)."""
    heights, weights = np.polynomial.legendre.leggauss(ring_size // 2)
    return heights, weights.repeat(ring_size) / (2 * ring_size)


def isotropic_taps(
    scenario: Scenario, generators: Generators, gains: np.ndarray, powers: np.ndarray
) -> Taps:
    """Spread the `gains` that `isotropic_paths` drew for these `powers` over delays."""
    ring_size = rays_per_ring(scenario)
    if scenario.dimensions == 1:
        power_shares = np.full(ring_size, 1 / ring_size)
    else:
        _, power_shares = _rings_on_sphere(ring_size)
    variances = (powers[..., None] * power_shares).reshape(gains.shape)
    return diffuse_taps(scenario, generators, gains, variances)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    powers = draw_user_powers(scenario, generators)
    return isotropic_paths(scenario, generators, powers)


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    return isotropic_taps(scenario, generators, paths.gains, paths.powers)


MODEL = ChannelModel(
    draw=_draw,
    num_rays=lambda scenario: scenario.num_users * rays_per_user(scenario),
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
    draw_taps=_draw_taps,
    num_taps=num_diffuse_taps,
    has_diffuse_taps=True,
    clusters=isotropic_clusters,
    reach=isotropic_reach,
    frequency_covariance=exponential_covariance,
)
