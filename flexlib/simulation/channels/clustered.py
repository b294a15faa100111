"""Narrow clusters of rays, as in Zhang, Zhu, Dai and Heath, arXiv:2312.06551."""

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers, scattered_paths
from flexlib.simulation.keys import Key, between
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, discrete_taps, exponential_covariance, exponential_delays
from flexlib.support.checks import check_count

# The numbers of users, of clusters for each, and of rays in each cluster.
_RayShape = tuple[int, int, int]


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw each user's clusters, and rays of Gaussian gain within ±`ray_spread_deg` of each."""
    powers = draw_user_powers(scenario, generators)
    shape = (scenario.num_users, scenario.num_clusters, scenario.rays_per_cluster)
    spread = np.radians(scenario.ray_spread_deg)
    draw_rays = _draw_rays_on_circle if scenario.dimensions == 1 else _draw_rays_on_sphere
    directions = np.stack([draw_rays(generator, shape, spread) for generator in generators])
    directions = directions[..., -scenario.dimensions :]
    by_user = directions.reshape(*powers.shape, -1, scenario.dimensions)
    return scattered_paths(generators, by_user, powers)


def _draw_rays_on_circle(
    generator: np.random.Generator, shape: _RayShape, spread: float
) -> np.ndarray:
    """Draw direction cosines (*shape, 1) along a line, of clusters uniform on the circle."""
    centres = generator.uniform(-np.pi, np.pi, (*shape[:2], 1))
    offsets = generator.uniform(-1, 1, shape)
    return np.sin(centres + spread * offsets)[..., None]


def _draw_rays_on_sphere(
    generator: np.random.Generator, shape: _RayShape, spread: float
) -> np.ndarray:
    """Draw unit vectors (*shape, 3). Each cluster is a square of rays, turned at random."""
    # The Q of a normal matrix is uniform among orthogonal ones, once R has a positive diagonal.
    q, r = np.linalg.qr(generator.standard_normal((*shape[:2], 3, 3)))
    diagonal_signs = np.sign(np.einsum("...ii->...i", r))
    rotations = q * diagonal_signs[..., None, :]
    across, up = generator.uniform(-spread, spread, (2, *shape))
    rays = np.stack([np.cos(up) * np.sin(across), np.sin(up), np.cos(up) * np.cos(across)], axis=-1)
    # From (across, up, ahead) to (x, y, z).
    return np.roll(rays @ rotations.mT, 1, axis=-1)


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    """Draw an exponential delay for each cluster, which its rays share."""
    delays = exponential_delays(scenario, generators, scenario.num_users * scenario.num_clusters)
    clusters = _clusters(scenario)
    clusters_within_user = clusters % scenario.num_clusters
    return discrete_taps(paths.gains, paths.users, delays[:, clusters], clusters_within_user)


def _clusters(scenario: Scenario) -> np.ndarray:
    return np.arange(_num_rays(scenario)) // scenario.rays_per_cluster


def _num_rays(scenario: Scenario) -> int:
    return scenario.num_users * scenario.num_clusters * scenario.rays_per_cluster


MODEL = ChannelModel(
    draw=_draw,
    keys={
        "num_clusters": Key(9, "Number of clusters", "", check_count),
        "rays_per_cluster": Key(100, "Rays per cluster", "", check_count),
        "ray_spread_deg": Key(2.5, "Angular spread of a cluster", "°", between(0, 180)),
    },
    num_rays=_num_rays,
    # Over all draws, each ray is uniform on the circle, or the sphere.
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
    draw_taps=_draw_taps,
    num_taps=lambda scenario: scenario.num_clusters,
    clusters=_clusters,
    frequency_covariance=exponential_covariance,
)
