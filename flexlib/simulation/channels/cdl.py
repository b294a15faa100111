"""The clustered delay lines of 3GPP TR 38.901, section 7.7.1, as a base station hears them.

The elements are isotropic and have one polarisation. A line is the y axis, and a plane is y-z.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import angles_of, directions_of
from flexlib.arrays.steering import phasor, steer
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.channels.cdl_tables import PROFILES, RAY_OFFSETS
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import NEGLIGIBLE_POWER, Taps, discrete_taps
from flexlib.support.checks import check_name


class _Rays(NamedTuple):
    """A user's rays (K,), cluster after cluster. Delays are in delay spreads."""

    clusters: np.ndarray
    delays: np.ndarray
    shares: np.ndarray
    azimuths_deg: np.ndarray
    elevations_deg: np.ndarray


@cache
def _rays(name: str) -> _Rays:
    profile, both_sides = PROFILES[name], np.outer(RAY_OFFSETS, [1, -1]).ravel()
    by_cluster = [both_sides] * len(profile.rows)
    if profile.has_line_of_sight:
        by_cluster[0] = np.zeros(1)
    sizes, offsets = np.array([len(own) for own in by_cluster]), np.concatenate(by_cluster)
    clusters = np.arange(len(sizes)).repeat(sizes)
    delays, powers_db, azimuths, zeniths = np.array(profile.rows)[clusters].T
    powers = 10 ** (powers_db / 10) / sizes[clusters]
    return _Rays(
        clusters,
        delays,
        powers / powers.sum(),
        azimuths + profile.azimuth_spread_deg * offsets,
        90 - zeniths - profile.zenith_spread_deg * offsets,
    )


def _check(scenario: Scenario) -> dict[str, Any]:
    profile = scenario.profile
    profile = profile.upper().removeprefix("CDL-") if isinstance(profile, str) else profile
    check_name("profile", profile, PROFILES)
    return {"profile": profile}


def _directions(scenario: Scenario, azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    return directions_of(azimuths, elevations, scenario.dimensions)[..., : scenario.dimensions]


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    rays, flat = _rays(scenario.profile), (len(generators), -1)
    powers = draw_places_and_gains(scenario, generators, scenario.num_users)[1]
    shape = (2, scenario.num_users, len(rays.clusters))
    order, phases = np.stack([g.random(shape) for g in generators], axis=1)
    # Within each cluster, azimuths and elevations are paired at random.
    elevations = rays.elevations_deg[(2 * rays.clusters + order).argsort()]
    directions = _directions(scenario, rays.azimuths_deg, elevations)
    angles, tilts = angles_of(directions.reshape(*flat, directions.shape[-1]))
    gains = np.sqrt(powers[..., None] * rays.shares) * phasor(phases)
    users = np.arange(scenario.num_users).repeat(len(rays.clusters))
    return Paths(angles, gains.reshape(flat), users, powers, elevations_deg=tilts)


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    rays = _rays(scenario.profile)
    delays = np.tile(scenario.delay_spread * rays.delays, (len(generators), scenario.num_users))
    clusters = np.tile(rays.clusters, scenario.num_users)
    return discrete_taps(paths.gains, paths.users, delays, clusters)


def _covariance(scenario: Scenario) -> np.ndarray:
    """In a cluster, every pair of an azimuth and an elevation is as likely."""
    rays, total = _rays(scenario.profile), np.zeros((scenario.num_ports,) * 2, dtype=complex)
    for own in rays.clusters == np.unique(rays.clusters)[:, None]:
        pairs = np.meshgrid(rays.azimuths_deg[own], rays.elevations_deg[own])
        directions = _directions(scenario, pairs[0].ravel(), pairs[1].ravel())
        vectors = steer(scenario.array.coordinates, directions)
        total += rays.shares[own].sum() / len(directions) * vectors @ vectors.conj().T
    return total


def _delay_range(scenario: Scenario) -> tuple[float, float]:
    rays = _rays(scenario.profile)
    matters = np.bincount(rays.clusters, rays.shares)[rays.clusters] > NEGLIGIBLE_POWER
    return 0.0, float(scenario.delay_spread * rays.delays[matters].max())


MODEL = ChannelModel(
    draw=_draw,
    keys={"profile": "A"},
    check=_check,
    num_rays=lambda scenario: scenario.num_users * len(_rays(scenario.profile).clusters),
    covariance=_covariance,
    draw_taps=_draw_taps,
    num_taps=lambda scenario: len(PROFILES[scenario.profile].rows),
    delay_range=_delay_range,
)
