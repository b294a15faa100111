"""The noise level, from the pilots alone."""

import math
from typing import NamedTuple

import numpy as np

from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.fitting.levels import NoiseSamples, power_and_noise
from flexlib.fitting.nomp import nomp
from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.subspace import subspace_of
from flexlib.fitting.visited import VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2

# Fewer dimensions outside the field's band would give too rough a noise level.
_LEAST_NOISE_DIMENSIONS = 6
# On fewer ports, paths would take up much of the noise too.
_LEAST_PORTS_FOR_PATHS = 16
# Each fit of paths lowers the noise level, which lets the next one find weaker paths.
_NUM_PATH_FITS = 3


class NoiseEstimate(NamedTuple):
    """The `variance` (B,) of a sample, and the degrees of freedom `dof` of that estimate.

    It `may_include_paths` if nothing in the frame tells weak paths from noise.
    """

    variance: np.ndarray
    dof: float
    may_include_paths: bool = False


def pilot_noise(blocks: list[Block], visited: VisitedPorts) -> NoiseEstimate:
    """Estimate the noise of narrowband `blocks`, in the first of three ways that they allow.

    It is what least squares leaves of spare pilots; or what lies outside the band of a field on
    dense ports; or the floor of the angular spectrum.
    """
    spare = spare_pilots(blocks)
    if spare.dof:
        return NoiseEstimate(spare.energy / spare.dof + SETTINGS.noise_floor, spare.dof)
    channel, precision = PortSums.of_pilots(blocks).solve()
    user_weights = precision[0].T
    outside_band = _noise_outside_band(channel, user_weights, visited)
    if outside_band is not None:
        return outside_band
    return _noise_between_paths(channel, user_weights, visited)


def _noise_outside_band(
    channel: np.ndarray, user_weights: np.ndarray, visited: VisitedPorts
) -> NoiseEstimate | None:
    """Estimate the noise from the dimensions that no wave reaches, or return None if they are few.

    `channel` (B, n, U) is least squares, and `user_weights` (U, n) its precision at unit noise.
    """
    _, num_ports, num_users = channel.shape
    directions = visited.directions(num_ports, None)
    if not len(directions):
        return None
    coordinates = visited.coordinates[visited.ports]
    user_noises = []
    for user, weights in enumerate(user_weights):
        band = subspace_of(coordinates, weights / weights.mean(), directions)
        dof = num_ports - band.num_beams
        if dof < _LEAST_NOISE_DIMENSIONS:
            return None
        components, energy_outside = band.split(channel[..., user])
        outside = NoiseSamples(energy_outside, band.num_outside)
        _, noise = power_and_noise(abs2(components), band.strengths, outside)
        user_noises.append(weights.mean() * noise)
    return NoiseEstimate(np.mean(user_noises, axis=0) + SETTINGS.noise_floor, dof * num_users)


def _noise_between_paths(
    channel: np.ndarray, user_weights: np.ndarray, visited: VisitedPorts
) -> NoiseEstimate:
    """Estimate the noise from the median of the angular spectrum of a least-squares `channel`.

    A long array's spectrum shows the noise well once the paths are taken out. A short one's
    overstates it, which is safe. The arguments are those of `_noise_outside_band`.
    """
    num_trials, num_ports, num_users = channel.shape
    values = channel.swapaxes(1, 2).reshape(-1, num_ports)
    weights = np.tile(user_weights, (num_trials, 1))
    dof = num_ports * num_users
    response = visited.response(visited.coordinates[visited.ports], visited.nodes)
    dof_per_path = PathFitter(response, visited.grid).dof_per_path
    steering = response(visited.grid.points)

    def spectrum_floor(residual: np.ndarray, noise_share: np.ndarray | float) -> np.ndarray:
        """Return the noise (B,), given a `residual` (S, n) that has kept this share of it."""
        spectrum = abs2((np.sqrt(weights) * residual).conj() @ steering) / noise_share
        median = np.median(spectrum.reshape(num_trials, -1), axis=1)
        # The power of noise is exponential, so its median is log 2 times its mean.
        return median / (num_ports * math.log(2)) + SETTINGS.noise_floor

    noise = spectrum_floor(values, 1.0)
    if num_ports >= _LEAST_PORTS_FOR_PATHS:
        for _ in range(_NUM_PATH_FITS):
            signatures = Signatures(values, weights / noise.repeat(num_users)[:, None])
            paths, gains = nomp(visited, signatures, dof, final_steps=0)
            num_paths = np.count_nonzero(gains, axis=1, keepdims=True)
            residual = values - response.field(paths, gains)
            noise = spectrum_floor(residual, 1 - dof_per_path * num_paths / num_ports)
    return NoiseEstimate(noise, dof, may_include_paths=True)
