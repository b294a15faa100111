"""One line-of-sight path for each user, in isotropic scattering."""

import math
from typing import Any

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, nominal_angles
from flexlib.simulation.channels.jakes import (
    isotropic_paths,
    isotropic_taps,
    num_bearings,
    rays_per_user,
)
from flexlib.simulation.channels.paths import (
    PLACEMENT,
    check_placement,
    draw_paths,
    elevations_at,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps, num_diffuse_taps
from flexlib.support.checks import check_number


def _check(scenario: Scenario) -> dict[str, Any]:
    values = check_placement(scenario)
    if any(len(paths) > 1 for paths in values.get("angles_deg", ())):
        raise ValueError("a rician user has one line of sight: give angles_deg one angle a user.")
    return {**values, "k_factor_db": check_number("k_factor_db", scenario.k_factor_db, -100, 100)}


def _direct_share(scenario: Scenario) -> float:
    return 1 / (1 + 10 ** (-scenario.k_factor_db / 10))


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    direct, share = draw_paths(scenario, generators), _direct_share(scenario)
    rest = isotropic_paths(scenario, generators, direct.powers)
    return Paths(
        np.hstack([direct.angles_deg, rest.angles_deg]),
        np.hstack([math.sqrt(share) * direct.gains, math.sqrt(1 - share) * rest.gains]),
        np.concatenate([direct.users, rest.users]),
        direct.powers,
        elevations_deg=np.hstack([direct.elevations_deg, rest.elevations_deg])
        if direct.elevations_deg is not None and rest.elevations_deg is not None
        else None,
    )


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    """The line of sight has a tap of its own, at delay 0."""
    count, powers = scenario.num_users, (1 - _direct_share(scenario)) * paths.powers
    rest = isotropic_taps(scenario, generators, paths.gains[:, count:], powers)
    gains = np.pad(rest.gains, [(0, 0), (count, 0), (1, 0)])
    gains[:, :count, 0] = paths.gains[:, :count]
    return Taps(gains, np.pad(rest.seconds, [(0, 0), (0, 0), (1, 0)]))


def _covariance(scenario: Scenario) -> np.ndarray:
    """The direct path's part is an integral over its angle, by Gauss-Legendre quadrature."""
    count, array = scenario.num_users, scenario.array
    nodes, weights = np.polynomial.legendre.leggauss(num_bearings(scenario) + count)
    if (nominal := nominal_angles(vars(scenario), count)) is not None:
        angles = nominal[:, None] + scenario.perturbation_deg * nodes
        density = np.ones(angles.shape)
    else:
        # The user of each rank stands at an order statistic, plus the gaps below it.
        (low, high), gap = scenario.angle_range_deg, scenario.min_separation_deg
        ranks, place = np.arange(count)[:, None], (nodes + 1) / 2
        angles = low + place * (high - low - (count - 1) * gap) + ranks * gap
        density = place**ranks * (1 - place) ** (count - 1 - ranks)
    mass = density * weights / (density @ weights)[:, None] / count
    rings: Any = [(None, 1.0)]
    if scenario.dimensions > 1:
        heights = elevations_at(scenario, np.tile((nodes[:, None] + 1) / 2, count))
        rings = zip(heights.repeat(len(nodes), axis=1), weights / 2, strict=True)
    direct, share = np.zeros((len(array), len(array)), dtype=complex), _direct_share(scenario)
    for elevations, weight in rings:
        vectors = array.steering(angles.ravel(), elevations)
        direct += weight * (vectors * mass.ravel()) @ vectors.conj().T
    return share * direct + (1 - share) * array.isotropic_covariance()


MODEL = ChannelModel(
    draw=_draw,
    keys={"k_factor_db": 10.0},
    fields=PLACEMENT,
    check=_check,
    num_rays=lambda scenario: scenario.num_users * (1 + rays_per_user(scenario)),
    covariance=_covariance,
    draw_taps=_draw_taps,
    num_taps=lambda scenario: 1 + num_diffuse_taps(scenario),
)
