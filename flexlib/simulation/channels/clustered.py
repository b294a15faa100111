"""Narrow clusters of rays, as in Zhang, Zhu, Dai and Heath, arXiv:2312.06551."""

from typing import Any

import numpy as np

from flexlib.simulation.channels.model import (
    ChannelModel,
    Paths,
    draw_places_and_gains,
    scattered_paths,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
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
    centres = np.stack([g.uniform(-np.pi, np.pi, (*shape, 1)) for g in generators])
    offsets = np.stack([g.uniform(-1, 1, (*shape, scenario.rays_per_cluster)) for g in generators])
    bearings = centres + np.radians(scenario.ray_spread_deg) * offsets
    return scattered_paths(generators, bearings.reshape(*powers.shape, -1), powers)


MODEL = ChannelModel(
    draw=_draw,
    keys={"num_clusters": 9, "rays_per_cluster": 100, "ray_spread_deg": 2.5},
    check=_check,
    num_rays=lambda s: s.num_users * s.num_clusters * s.rays_per_cluster,
    # Over all draws, each ray is uniform on the circle.
    covariance=lambda scenario: scenario.array.isotropic_covariance(),
)
