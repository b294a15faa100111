"""The clustered delay lines of 3GPP TR 38.901, section 7.7.1, as a base station receives them.

The elements are isotropic and have one polarisation. A line is the y axis, and a plane is y-z.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import angles_of, directions_of
from flexlib.arrays.steering import phasor, steer
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers
from flexlib.simulation.keys import Key
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import NEGLIGIBLE_POWER, Taps, discrete_taps
from flexlib.support.checks import check_name


class CdlProfile(NamedTuple):
    """One of the standard's tables, with the angular spreads within its clusters.

    `rows` has one for each cluster: its delay in delay spreads, its power in dB, and its azimuth
    and zenith of departure in degrees. With a line of sight, the first row is that single ray.
    """

    azimuth_spread_deg: float
    zenith_spread_deg: float
    has_line_of_sight: bool
    rows: tuple[tuple[float, float, float, float], ...]


# Table 7.5-3: a cluster's rays lie at ± these multiples of its spread.
RAY_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)

# Tables 7.7.1-1 to 7.7.1-5, at the base station.
# fmt: off
PROFILES = {
    "A": CdlProfile(5.0, 3.0, False, (
        (0.0, -13.4, -178.1, 50.2), (0.3819, 0.0, -4.2, 93.2),
        (0.4025, -2.2, -4.2, 93.2), (0.5868, -4.0, -4.2, 93.2),
        (0.461, -6.0, 90.2, 122.0), (0.5375, -8.2, 90.2, 122.0),
        (0.6708, -9.9, 90.2, 122.0), (0.575, -10.5, 121.5, 150.2),
        (0.7618, -7.5, -81.7, 55.2), (1.5375, -15.9, 158.4, 26.4),
        (1.8978, -6.6, -83.0, 126.4), (2.2242, -16.7, 134.8, 171.6),
        (2.1718, -12.4, -153.0, 151.4), (2.4942, -15.2, -172.0, 157.2),
        (2.5119, -10.8, -129.9, 47.2), (3.0582, -11.3, -136.0, 40.4),
        (4.081, -12.7, 165.4, 43.3), (4.4579, -16.2, 148.4, 161.8),
        (4.5695, -18.3, 132.7, 10.8), (4.7966, -18.9, -118.6, 16.7),
        (5.0066, -16.6, -154.1, 171.7), (5.3043, -19.9, 126.5, 22.7),
        (9.6586, -29.7, -56.2, 144.9),
    )),
    "B": CdlProfile(10.0, 3.0, False, (
        (0.0, 0.0, 9.3, 105.8), (0.1072, -2.2, 9.3, 105.8), (0.2155, -4.0, 9.3, 105.8),
        (0.2095, -3.2, -34.1, 115.3), (0.287, -9.8, -65.4, 119.3), (0.2986, -1.2, -11.4, 103.2),
        (0.3752, -3.4, -11.4, 103.2), (0.5055, -5.2, -11.4, 103.2), (0.3681, -7.6, -67.2, 118.2),
        (0.3697, -3.0, 52.5, 102.0), (0.57, -8.9, -72.0, 100.4), (0.5283, -9.0, 74.3, 98.3),
        (1.1021, -4.8, -52.2, 103.4), (1.2756, -5.7, -50.5, 102.5), (1.5474, -7.5, 61.4, 101.4),
        (1.7842, -1.9, 30.6, 103.0), (2.0169, -7.6, -72.5, 100.0), (2.8294, -12.2, -90.6, 115.2),
        (3.0219, -9.8, -77.6, 100.5), (3.6187, -11.4, -82.6, 119.6), (4.1067, -14.9, -103.6, 118.7),
        (4.279, -9.2, 75.6, 117.8), (4.7834, -11.3, -77.6, 115.7),
    )),
    "C": CdlProfile(2.0, 3.0, False, (
        (0.0, -4.4, -46.6, 97.2), (0.2099, -1.2, -22.8, 98.6), (0.2219, -3.5, -22.8, 98.6),
        (0.2329, -5.2, -22.8, 98.6), (0.2176, -2.5, -40.7, 100.6), (0.6366, 0.0, 0.3, 99.2),
        (0.6448, -2.2, 0.3, 99.2), (0.656, -3.9, 0.3, 99.2), (0.6584, -7.4, 73.1, 105.2),
        (0.7935, -7.1, -64.5, 95.3), (0.8213, -10.7, 80.2, 106.1), (0.9336, -11.1, -97.1, 93.5),
        (1.2285, -5.1, -55.3, 103.7), (1.3083, -6.8, -64.3, 104.2), (2.1704, -8.7, -78.5, 93.0),
        (2.7105, -13.2, 102.7, 104.2), (4.2589, -13.9, 99.2, 94.9), (4.6003, -13.9, 88.8, 93.1),
        (5.4902, -15.8, -101.9, 92.2), (5.6077, -17.1, 92.2, 106.7), (6.3065, -16.0, 93.3, 93.0),
        (6.6374, -15.7, 106.6, 92.9), (7.0427, -21.6, 119.5, 105.2), (8.6523, -22.8, -123.8, 107.8),
    )),
    "D": CdlProfile(5.0, 3.0, True, (
        (0.0, -0.2, 0.0, 98.5), (0.0, -13.5, 0.0, 98.5), (0.035, -18.8, 89.2, 85.5),
        (0.612, -21.0, 89.2, 85.5), (1.363, -22.8, 89.2, 85.5), (1.405, -17.9, 13.0, 97.5),
        (1.804, -20.1, 13.0, 97.5), (2.596, -21.9, 13.0, 97.5), (1.775, -22.9, 34.6, 98.5),
        (4.042, -27.8, -64.5, 88.4), (7.937, -23.6, -32.9, 91.3), (9.424, -24.8, 52.6, 103.8),
        (9.708, -30.0, -132.1, 80.3), (12.525, -27.7, 77.2, 86.5),
    )),
    "E": CdlProfile(5.0, 3.0, True, (
        (0.0, -0.03, 0.0, 99.6), (0.0, -22.03, 0.0, 99.6), (0.5133, -15.8, 57.5, 104.2),
        (0.544, -18.1, 57.5, 104.2), (0.563, -19.8, 57.5, 104.2), (0.544, -22.9, -20.1, 99.4),
        (0.7112, -22.4, 16.2, 100.8), (1.9092, -18.6, 9.3, 98.8), (1.9293, -20.8, 9.3, 98.8),
        (1.9589, -22.6, 9.3, 98.8), (2.6426, -22.3, 19.0, 100.8), (3.7136, -25.6, 32.7, 96.4),
        (5.4524, -20.2, 0.5, 98.9), (12.0034, -29.8, 55.9, 95.6), (20.6419, -29.2, 57.6, 104.6),
    )),
}
# fmt: on


class _CdlRays(NamedTuple):
    """A user's rays, each (rays,), cluster after cluster. Delays are in delay spreads."""

    clusters: np.ndarray
    delays: np.ndarray
    power_shares: np.ndarray
    azimuths_deg: np.ndarray
    elevations_deg: np.ndarray


@cache
def _rays_of(profile_name: str) -> _CdlRays:
    """Split each cluster of a profile into rays of equal power, around its angles."""
    profile = PROFILES[profile_name]
    signed_offsets = np.outer(RAY_OFFSETS, [1, -1]).ravel()
    offsets_by_cluster = [signed_offsets] * len(profile.rows)
    if profile.has_line_of_sight:
        offsets_by_cluster[0] = np.zeros(1)
    cluster_sizes = np.array([len(offsets) for offsets in offsets_by_cluster])
    offsets = np.concatenate(offsets_by_cluster)
    clusters = np.arange(len(cluster_sizes)).repeat(cluster_sizes)
    delays, cluster_powers_db, azimuths, zeniths = np.array(profile.rows)[clusters].T
    powers = 10 ** (cluster_powers_db / 10) / cluster_sizes[clusters]
    return _CdlRays(
        clusters=clusters,
        delays=delays,
        power_shares=powers / powers.sum(),
        azimuths_deg=azimuths + profile.azimuth_spread_deg * offsets,
        elevations_deg=90 - zeniths - profile.zenith_spread_deg * offsets,
    )


def _check_profile(name: str, value: Any) -> str:
    """Return a profile's letter, which may be given as "a" or "CDL-A" too."""
    if isinstance(value, str):
        value = value.upper().removeprefix("CDL-")
    check_name(name, value, PROFILES)
    return value


def _directions(scenario: Scenario, azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """Return the direction cosines (..., axes) along the axes that the array has."""
    return directions_of(azimuths, elevations, scenario.dimensions)[..., : scenario.dimensions]


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw each user's rays: their phases, and the pairing of azimuths with elevations."""
    rays = _rays_of(scenario.profile)
    num_trials = len(generators)
    num_rays = len(rays.clusters)
    powers = draw_user_powers(scenario, generators)
    draws = [generator.random((2, scenario.num_users, num_rays)) for generator in generators]
    sort_keys, phase_cycles = np.stack(draws, axis=1)

    # The keys lie in [0, 1), so this shuffles the rays within each cluster.
    shuffled = (2 * rays.clusters + sort_keys).argsort()
    directions = _directions(scenario, rays.azimuths_deg, rays.elevations_deg[shuffled])
    angles, elevations = angles_of(directions.reshape(num_trials, -1, directions.shape[-1]))
    gains = np.sqrt(powers[..., None] * rays.power_shares) * phasor(phase_cycles)
    users = np.arange(scenario.num_users).repeat(num_rays)
    return Paths(angles, gains.reshape(num_trials, -1), users, powers, elevations_deg=elevations)


def _draw_taps(scenario: Scenario, generators: Generators, paths: Paths) -> Taps:
    """Return a tap for each cluster, at the profile's delay times `delay_spread`."""
    rays = _rays_of(scenario.profile)
    delays = np.tile(scenario.delay_spread * rays.delays, (len(generators), scenario.num_users))
    clusters = np.tile(rays.clusters, scenario.num_users)
    return discrete_taps(paths.gains, paths.users, delays, clusters)


def _clusters(scenario: Scenario) -> np.ndarray:
    """Return the cluster (K,) of each ray, with those of each user after the one before."""
    clusters = _rays_of(scenario.profile).clusters
    first_of_user = np.arange(scenario.num_users) * (clusters.max() + 1)
    return np.add.outer(first_of_user, clusters).ravel()


def _covariance(scenario: Scenario) -> np.ndarray:
    """Return the expected ``h·hᴴ`` (N, N). In a cluster, all pairs of angles are equally likely."""
    rays = _rays_of(scenario.profile)
    covariance = np.zeros((scenario.num_ports, scenario.num_ports), dtype=complex)
    for cluster in np.unique(rays.clusters):
        in_cluster = rays.clusters == cluster
        azimuths, elevations = np.meshgrid(
            rays.azimuths_deg[in_cluster], rays.elevations_deg[in_cluster]
        )
        directions = _directions(scenario, azimuths.ravel(), elevations.ravel())
        steering = steer(scenario.array.coordinates, directions)
        power_per_pair = rays.power_shares[in_cluster].sum() / len(directions)
        covariance += (power_per_pair * steering) @ steering.conj().T
    return covariance


def _delay_range(scenario: Scenario) -> tuple[float, float]:
    """Return 0 and the last delay of a cluster whose power is not negligible, in seconds."""
    rays = _rays_of(scenario.profile)
    cluster_powers = np.bincount(rays.clusters, rays.power_shares)
    is_significant = cluster_powers[rays.clusters] > NEGLIGIBLE_POWER
    return 0.0, float(scenario.delay_spread * rays.delays[is_significant].max())


MODEL = ChannelModel(
    draw=_draw,
    keys={"profile": Key("A", "CDL profile", "", _check_profile)},
    num_rays=lambda scenario: scenario.num_users * len(_rays_of(scenario.profile).clusters),
    covariance=_covariance,
    draw_taps=_draw_taps,
    num_taps=lambda scenario: len(PROFILES[scenario.profile].rows),
    clusters=_clusters,
    delay_range=_delay_range,
)
