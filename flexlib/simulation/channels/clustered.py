"""Narrow clusters of rays, as in Zhang, Zhu, Dai and Heath, arXiv:2312.06551."""

from typing import Any

import numpy as np

from flexlib.simulation.channel_models import (
    ChannelModel,
    Paths,
    draw_places_and_gains,
    scattered_paths,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, discrete_taps, exponential_covariance, exponential_delays
from flexlib.support.checks import check_count, check_number


def _check(scenario: Scenario) -> dict[str, Any]:
    return {
        "num_clusters": check_count("num_clusters", scenario.num_clusters),
        "rays_per_cluster": check_count("rays_per_cluster", scenario.rays_per_cluster),
        "ray_spread_deg": check_number("ray_spread_deg", scenario.ray_spread_deg, 0, 180),
    }


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    shape = (scenario.num_users, scenario.num_clusters)
    spread, rays = np.radians(scenario.ray_spread_deg), (*shape, scenario.rays_per_cluster)
    if scenario.dimensions > 1:
        directions = np.stack([_in_space(generator, rays, spread) for generator in generators])
        directions = directions[..., -scenario.dimensions :]
    else:
        centres = np.stack([g.uniform(-np.pi, np.pi, (*shape, 1)) for g in generators])
        offsets = np.stack([g.uniform(-1, 1, rays) for g in generators])
        directions = np.sin(centres + spread * offsets)[..., None]
    return scattered_paths(
        generators, directions.reshape(*powers.shape, -1, directions.shape[-1]), powers
    )


def _in_space(generator: np.random.Generator, shape: tuple[int, ...], spread: float) -> np.ndarray:
    """Each cluster is a square of rays, turned into a direction that is uniform on the sphere."""
    frames, triangles = np.linalg.qr(generator.standard_normal((*shape[:2], 3, 3)))
    frames = frames * np.sign(np.einsum("...ii->...i", triangles))[..., None, :]
    across, up = generator.uniform(-spread, spread, (2, *shape))
    rays = np.stack([np.cos(up) * np.sin(across), np.sin(up), np.cos(up) * np.cos(across)], axis=-1)
    return np.roll(rays @ frames.mT, 1, axis=-1)


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    delays = exponential_delays(scenario, generators, scenario.num_users * scenario.num_clusters)
    clusters = np.arange(len(paths.users)) // scenario.rays_per_cluster
    return discrete_taps(
        paths.gains, paths.users, delays[:, clusters], clusters % scenario.num_clusters
    )


MODEL = ChannelModel(
    draw=_draw,
    keys={"num_clusters": 9, "rays_per_cluster": 100, "ray_spread_deg": 2.5},
    check=_check,
    num_rays=lambda s: s.num_users * s.num_clusters * s.rays_per_cluster,
    # Over all draws, each ray is uniform on the circle, or the sphere.
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
    draw_taps=_draw_taps,
    num_taps=lambda scenario: scenario.num_clusters,
    frequency_covariance=exponential_covariance,
)
