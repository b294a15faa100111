"""The model that an estimate of `lmmse` keeps: the pilots' values, and their covariance."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.points import nearest_ports
from flexlib.channel.result import ChannelMoments, rescaled_power
from flexlib.fitting.gaussian import GaussianChannel
from flexlib.support.batching import group_objects


@dataclass(frozen=True, eq=False)
class GaussianModel:
    """What fixes the Gaussian posterior of each user in each trial.

    Attributes
    ----------
    channels : ndarray, shape (..., U)
        A `GaussianChannel` for each. Those that were observed alike share one.
    values : ndarray, shape (..., U, n)
        The observations, padded with 0.
    power, noise, scale : ndarray, shape (..., U)
        The levels in the units of the `values`, and the factor to the samples' scale.
    added_variances : ndarray, shape (..., U, N)
        What the forecast adds to the posterior's variance at each port, and near it.
    """

    channels: np.ndarray
    values: np.ndarray
    power: np.ndarray
    noise: np.ndarray
    scale: np.ndarray
    added_variances: np.ndarray

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Return the posterior at `coordinates` (P, d) and `times` (T,)."""
        groups = group_objects(self.channels)
        num_knots = max(channel.num_targets for channel, _ in groups)
        shape = (self.channels.size, len(times), len(coordinates), num_knots)
        mean = np.zeros(shape, dtype=complex)
        variance = np.zeros(shape)
        for channel, rows in groups:
            knots = slice(channel.num_targets)
            moments = self._read(channel, rows, coordinates, times)
            mean[rows, ..., knots], variance[rows, ..., knots] = moments
        scale = self.scale.reshape(-1, 1, 1, 1)
        return ChannelMoments.of_users(
            mean * scale, rescaled_power(variance, scale), self.channels.shape
        )

    def _read(
        self, channel: GaussianChannel, rows: np.ndarray, coordinates: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance (S, T, P, targets) of the `rows` of one `channel`."""
        values = self.values.reshape(self.channels.size, -1)[rows, : len(channel.strengths)]
        components = channel.components(values)
        power = self.power.ravel()[rows]
        noise_to_power = self.noise.ravel()[rows] / power
        readers = [channel.at(coordinates, time) for time in times.tolist()]
        mean = np.stack([one.estimate(components, noise_to_power) for one in readers], axis=1)
        errors = np.stack([one.errors(noise_to_power) for one in readers], axis=1)

        shape = (len(rows), len(times), len(coordinates), -1)
        added_at_ports = self.added_variances.reshape(self.channels.size, -1)[rows]
        added = added_at_ports[:, nearest_ports(channel.array, coordinates)]
        variance = power[:, None, None, None] * errors.reshape(shape) + added[:, None, :, None]
        return mean.reshape(shape), variance
