"""A wideband channel as taps: a few delays for each user, and each path's gain at each.

Shapes count B trials, U users, K paths, L taps and F subcarriers.
"""

import math
from dataclasses import dataclass

import numpy as np

from flexlib.simulation.keys import ScenarioFields
from flexlib.simulation.random_streams import Generators, draw_gaussian

# A share of a user's power that is too small for its delay to be warned of.
NEGLIGIBLE_POWER = 1e-3
# An exponential profile ends after this many delay spreads, at -61 dB.
_PROFILE_LENGTH = 14


@dataclass(frozen=True)
class Taps:
    """The `gains` (B, K, L) of the paths, at the delays `seconds` (B, U, L) of their users.

    `path_delays` (B, K) is given where each path has a single delay.
    """

    gains: np.ndarray
    seconds: np.ndarray
    path_delays: np.ndarray | None = None


def discrete_taps(
    gains: np.ndarray, users: np.ndarray, delays: np.ndarray, clusters: np.ndarray | None = None
) -> Taps:
    """Return the taps of paths with the `gains` and `delays` (B, K), which belong to `users` (K,).

    Paths of a user that have the same number in `clusters` (K,) share their delay, and so a tap.
    By default each path has a tap of its own.
    """
    if clusters is None:
        clusters = _index_within_user(users)
    num_taps = clusters.max() + 1
    seconds = np.zeros((len(gains), users.max() + 1, num_taps))
    seconds[:, users, clusters] = np.nan_to_num(delays)  # Padding has no gain.
    is_paths_tap = clusters[:, None] == np.arange(num_taps)
    return Taps(gains[..., None] * is_paths_tap, seconds, delays)


def _index_within_user(users: np.ndarray) -> np.ndarray:
    """Number each user's paths from 0, given the user of each path (K,)."""
    is_users_path = users[:, None] == np.arange(users.max() + 1)
    paths_so_far = is_users_path.cumsum(axis=0)
    return paths_so_far[np.arange(len(users)), users] - 1


def exponential_delays(scenario: ScenarioFields, generators: Generators, count: int) -> np.ndarray:
    """Draw delays (B, count), with `delay_spread` as their mean and their standard deviation."""
    draws = [generator.standard_exponential(count) for generator in generators]
    return scenario.delay_spread * np.stack(draws)


def delay_range(scenario: ScenarioFields) -> tuple[float, float]:
    """Return the first and the last of the given `delays`, or else of an exponential profile.

    That profile ends where its power becomes negligible.
    """
    if scenario.delays is not None:
        delays = [delay for user_delays in scenario.delays for delay in user_delays]
        return min(delays), max(delays)
    return 0.0, -math.log(NEGLIGIBLE_POWER) * scenario.delay_spread


def exponential_covariance(scenario: ScenarioFields) -> np.ndarray:
    """Return the expected ``h(f)·conj(h(f'))`` (F, F) of an exponential profile of unit power."""
    frequencies = scenario.subcarrier_spacing * np.arange(scenario.num_subcarriers)
    return 1 / (1 + 2j * np.pi * scenario.delay_spread * (frequencies[:, None] - frequencies))


def num_diffuse_taps(scenario: ScenarioFields) -> int:
    """Return how many Gauss-Legendre nodes give the `exponential_covariance` over the band.

    The rule needs about z nodes, a quarter of the phase that the last delay turns through across
    the band, and a margin that grows as the cube root of z.
    """
    bandwidth = scenario.num_subcarriers * scenario.subcarrier_spacing
    z = math.pi / 2 * _PROFILE_LENGTH * scenario.delay_spread * bandwidth
    return math.ceil(z + 3 * z ** (1 / 3)) + 10


def diffuse_taps(
    scenario: ScenarioFields, generators: Generators, gains: np.ndarray, variances: np.ndarray
) -> Taps:
    """Spread complex normal `gains` (B, K) of these `variances` over an exponential profile.

    The taps are independent, and are drawn given their sum, so that frequency 0 keeps the
    narrowband channel. For free draws wₗ with the shares pₗ of the power, tap l is
    ``wₗ + pₗ·(gain − Σw)``.
    """
    num_trials, num_paths = gains.shape
    nodes, weights = np.polynomial.legendre.leggauss(num_diffuse_taps(scenario))
    delays_in_spreads = _PROFILE_LENGTH * (nodes + 1) / 2
    profile = np.exp(-delays_in_spreads)
    power_shares = weights * profile / (weights @ profile)

    free_taps = draw_gaussian(generators, (num_paths, len(nodes)))
    free_taps *= np.sqrt(variances[..., None] * power_shares)
    shortfall = gains - free_taps.sum(axis=2)
    tap_gains = free_taps + shortfall[..., None] * power_shares
    delays = scenario.delay_spread * delays_in_spreads
    return Taps(tap_gains, np.tile(delays, (num_trials, scenario.num_users, 1)))
