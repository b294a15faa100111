"""A wideband channel as taps: a few delays for each user, and each path's gain at each."""

import math
from dataclasses import dataclass

import numpy as np

from flexlib.simulation.fields import ScenarioFields
from flexlib.simulation.random_streams import Generators, draw_gaussian

# A share of a user's power that is too small for its delay to be warned of.
NEGLIGIBLE_POWER = 1e-3
# An exponential profile ends after this many delay spreads, at -61 dB.
_PROFILE_LENGTH = 14


@dataclass(frozen=True)
class Taps:
    """`gains` (B, K, L) of K paths, at the delays `seconds` (B, U, L) of their users.

    `path_delays` (B, K) is given where each path has a single delay.
    """

    gains: np.ndarray
    seconds: np.ndarray
    path_delays: np.ndarray | None = None


def discrete_taps(
    gains: np.ndarray, users: np.ndarray, delays: np.ndarray, clusters: np.ndarray | None = None
) -> Taps:
    """Paths (B, K) of one delay each. Those of a user's cluster (K,) share it, and so a tap."""
    if clusters is None:
        counts = (users[:, None] == np.arange(users.max() + 1)).cumsum(axis=0)
        clusters = counts[np.arange(len(users)), users] - 1
    seconds = np.zeros((len(gains), users.max() + 1, clusters.max() + 1))
    seconds[:, users, clusters] = np.nan_to_num(delays)  # Padding has no gain.
    return Taps(gains[..., None] * (clusters[:, None] == range(seconds.shape[2])), seconds, delays)


def exponential_delays(scenario: ScenarioFields, generators: Generators, count: int) -> np.ndarray:
    """(B, count), with `delay_spread` as their mean and their standard deviation."""
    return scenario.delay_spread * np.stack([g.standard_exponential(count) for g in generators])


def delay_range(scenario: ScenarioFields) -> tuple[float, float]:
    """Of the given `delays`, or else that outside which an exponential profile is negligible."""
    if scenario.delays is not None:
        return min(map(min, scenario.delays)), max(map(max, scenario.delays))
    return 0.0, -math.log(NEGLIGIBLE_POWER) * scenario.delay_spread


def exponential_covariance(scenario: ScenarioFields) -> np.ndarray:
    """``h(f)·conj(h(f'))`` (K, K), expected of an exponential profile of unit power."""
    frequencies = scenario.subcarrier_spacing * np.arange(scenario.num_subcarriers)
    return 1 / (1 + 2j * np.pi * scenario.delay_spread * (frequencies[:, None] - frequencies))


def num_diffuse_taps(scenario: ScenarioFields) -> int:
    """Enough for a Gauss-Legendre rule to give the `exponential_covariance` over the band."""
    bandwidth = scenario.num_subcarriers * scenario.subcarrier_spacing
    z = math.pi / 2 * _PROFILE_LENGTH * scenario.delay_spread * bandwidth
    return math.ceil(z + 3 * z ** (1 / 3)) + 10


def diffuse_taps(
    scenario: ScenarioFields, generators: Generators, gains: np.ndarray, variances: np.ndarray
) -> Taps:
    """Spreads each complex normal gain (B, K) over independent taps of an exponential profile.

    They are drawn given their sum, so that frequency 0 keeps the narrowband channel.
    """
    nodes, weights = np.polynomial.legendre.leggauss(num_diffuse_taps(scenario))
    spreads = _PROFILE_LENGTH * (nodes + 1) / 2
    shares = weights * np.exp(-spreads) / (weights @ np.exp(-spreads))
    free = draw_gaussian(generators, (gains.shape[1], len(nodes)))
    free *= np.sqrt(variances[..., None] * shares)
    return Taps(
        free + (gains - free.sum(axis=2))[..., None] * shares,
        np.tile(scenario.delay_spread * spreads, (len(gains), scenario.num_users, 1)),
    )
