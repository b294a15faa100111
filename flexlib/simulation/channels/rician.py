"""One line-of-sight path for each user, in isotropic scattering."""

import math
from typing import Any

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, nominal_angles
from flexlib.simulation.channels.jakes import (
    isotropic_clusters,
    isotropic_paths,
    isotropic_reach,
    isotropic_taps,
    rays_per_ring,
    rays_per_user,
)
from flexlib.simulation.channels.paths import (
    DIRECTION_KEYS,
    check_placement,
    draw_paths,
    elevations_at,
    separated_angles,
)
from flexlib.simulation.keys import Key, between
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, num_diffuse_taps


def _check(scenario: Scenario) -> dict[str, Any]:
    """Check the keys that place the lines of sight, and return their tidied values."""
    values = check_placement(scenario)
    if any(len(user_angles) > 1 for user_angles in values.get("angles_deg", ())):
        raise ValueError("a rician user has one line of sight: give angles_deg one angle a user.")
    return values


def _direct_share(scenario: Scenario) -> float:
    """Return the line of sight's share ``K/(K + 1)`` of the power, for the Rician factor K."""
    return 1 / (1 + 10 ** (-scenario.k_factor_db / 10))


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw the paths: first each user's line of sight, and then all scattered rays."""
    direct = draw_paths(scenario, generators)
    scattered = isotropic_paths(scenario, generators, direct.powers)
    share = _direct_share(scenario)
    assert scattered.variances is not None
    elevations = None
    if direct.elevations_deg is not None and scattered.elevations_deg is not None:
        elevations = np.hstack([direct.elevations_deg, scattered.elevations_deg])
    return Paths(
        angles_deg=np.hstack([direct.angles_deg, scattered.angles_deg]),
        gains=np.hstack([math.sqrt(share) * direct.gains, math.sqrt(1 - share) * scattered.gains]),
        users=np.concatenate([direct.users, scattered.users]),
        powers=direct.powers,
        elevations_deg=elevations,
        variances=np.hstack([np.zeros_like(direct.powers), (1 - share) * scattered.variances]),
    )


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    """Draw the scattered rays' taps, and put one at delay 0 before them for the line of sight."""
    num_direct = scenario.num_users
    scattered_powers = (1 - _direct_share(scenario)) * paths.powers
    scattered = isotropic_taps(scenario, generators, paths.gains[:, num_direct:], scattered_powers)
    gains = np.pad(scattered.gains, [(0, 0), (num_direct, 0), (1, 0)])
    gains[:, :num_direct, 0] = paths.gains[:, :num_direct]
    delays = np.pad(scattered.seconds, [(0, 0), (0, 0), (1, 0)])
    return Taps(gains, delays)


def _covariance(scenario: Scenario) -> np.ndarray:
    """Return the expected ``h·hᴴ`` (N, N) of a user of unit power, averaged over the users."""
    share = _direct_share(scenario)
    scattered = scenario.array.isotropic_covariance()
    return share * _direct_covariance(scenario) + (1 - share) * scattered


def _direct_covariance(scenario: Scenario) -> np.ndarray:
    """Integrate ``a·aᴴ`` (N, N) over the direction of the line of sight, by Gauss-Legendre."""
    array, num_users = scenario.array, scenario.num_users
    nodes, weights = np.polynomial.legendre.leggauss(rays_per_ring(scenario) + num_users)
    angles, density = _angle_density(scenario, nodes)
    probabilities = density * weights / (density @ weights)[:, None] / num_users

    # Each node of the rule over elevation has an elevation for each angle, and a weight.
    elevation_rule: Any = [(None, 1.0)]
    if scenario.dimensions > 1:
        places = np.tile((nodes[:, None] + 1) / 2, num_users)
        elevations_by_node = elevations_at(scenario, places).repeat(len(nodes), axis=1)
        elevation_rule = zip(elevations_by_node, weights / 2, strict=True)

    covariance = np.zeros((len(array), len(array)), dtype=complex)
    for elevations, weight in elevation_rule:
        steering = array.steering(angles.ravel(), elevations)
        weighted = weight * (steering * probabilities.ravel())
        covariance += weighted @ steering.conj().T
    return covariance


def _angle_density(scenario: Scenario, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map `nodes` in [−1, 1] to each user's angles, and return those and their unscaled density.

    Both are (users, nodes).
    """
    num_users = scenario.num_users
    nominal = nominal_angles(vars(scenario), num_users)
    if nominal is not None:
        angles = nominal[:, None] + scenario.perturbation_deg * nodes
        return angles, np.ones(angles.shape)
    # The place of the user of each rank is an order statistic, which has a beta density.
    ranks = np.arange(num_users)[:, None]
    places = (nodes + 1) / 2
    density = places**ranks * (1 - places) ** (num_users - 1 - ranks)
    return separated_angles(scenario, places, ranks, num_users), density


MODEL = ChannelModel(
    draw=_draw,
    keys={"k_factor_db": Key(10.0, "Rician factor", "dB", between(-100, 100))},
    fields=DIRECTION_KEYS,
    check=_check,
    num_rays=lambda scenario: scenario.num_users * (1 + rays_per_user(scenario)),
    covariance=_covariance,
    draw_taps=_draw_taps,
    num_taps=lambda scenario: 1 + num_diffuse_taps(scenario),
    has_diffuse_taps=True,
    clusters=lambda scenario: np.append(range(scenario.num_users), isotropic_clusters(scenario)),
    reach=isotropic_reach,
)
