"""The model that an estimate of `sweep-nomp` keeps: its paths, and what fixes their errors."""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.channel.result import ChannelMoments, rescaled_power
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.levels import KNOWN_NOISE_DOF
from flexlib.fitting.posterior import Posterior
from flexlib.support.batching import abs2, group_objects, map_arrays, slices, take

# Signatures times values times paths in one pass, which bounds the memory.
_VALUES_PER_PASS = 2**19
# Where the ports have lost the paths' phases already, rounding must not fade them.
_LEAST_SURE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class PursuedModel:
    """Each user's paths in each trial. All arrays have the leading axes (..., U).

    Attributes
    ----------
    observed : ndarray
        The `FieldModel` of the observations. Trials that were observed alike share one.
    paths, gains : ndarray, last axes (P, D) and (P,)
        Padded with NaN and 0.
    noise, missed_power, scale : ndarray
        The variance of a value, the power of the paths that were not found, and the factor from the
        values' scale to the samples'.
    kept_residual, visited_error : ndarray, last axes (visited ports, targets) and none
        What the visited ports keep beyond the paths, and the most error that they then have.
    largest_error : ndarray
        Of the paths alone, at any port.
    """

    observed: np.ndarray
    paths: np.ndarray
    gains: np.ndarray
    noise: np.ndarray
    missed_power: np.ndarray
    scale: np.ndarray
    kept_residual: np.ndarray
    visited_error: np.ndarray
    largest_error: np.ndarray

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Read the channel at `coordinates` (P, d). It is the same at all `times`."""
        shape = self.observed.shape
        num_signatures = self.observed.size
        signatures = map_arrays(self, lambda x: x.reshape(num_signatures, *x.shape[len(shape) :]))
        mean = np.zeros(
            (num_signatures, 1, len(coordinates), self.kept_residual.shape[-1]), complex
        )
        variance = np.zeros(mean.shape)
        for model, rows in group_objects(self.observed):
            knots = slice(model.visited.num_targets)
            values_per_row = max(mean[0].size, len(model.weights)) * self.gains.shape[-1]
            for piece in slices(len(rows), _VALUES_PER_PASS // values_per_row):
                part = rows[piece]
                moments = _read(model, take(signatures, part), coordinates)
                mean[part, 0, :, knots], variance[part, 0, :, knots] = moments
        scale = signatures.scale[:, None, None, None]
        mean = (mean * scale).repeat(len(times), axis=1)
        variance = rescaled_power(variance, scale).repeat(len(times), axis=1)
        return ChannelMoments.of_users(mean, variance, shape)


def _read(
    model: FieldModel, fit: PursuedModel, coordinates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (S, P, targets) of S signatures that share the `model`."""
    visited = model.visited
    centred = coordinates - visited.centre
    by_point = (len(fit.paths), len(coordinates), -1)
    mean = model.response_at(centred).field(fit.paths, fit.gains).reshape(by_point)
    errors = path_errors(model, fit.paths, fit.gains, fit.noise + fit.missed_power, centred)
    errors = errors.reshape(by_point)

    # The ports have the paths as they were fitted. Where their phases are less sure, they fade.
    power = abs2(model.response.field(fit.paths, fit.gains)).mean(axis=1)[:, None, None]
    largest_error = fit.largest_error[:, None, None]
    further_error = (errors - largest_error).clip(0)
    sure_power = np.maximum(power - largest_error, _LEAST_SURE_SHARE * power)
    mean *= np.sqrt(1 - (further_error / (sure_power + np.finfo(float).tiny)).clip(max=1))

    variance = errors + fit.missed_power[:, None, None]
    ports = visited.indices_at(centred)
    points = np.flatnonzero(ports >= 0)
    mean[:, points] += fit.kept_residual[:, ports[points], : visited.num_targets]
    variance[:, points] = np.minimum(variance[:, points], fit.visited_error[:, None, None])
    return mean, variance


def path_errors(
    model: FieldModel,
    paths: np.ndarray,
    gains: np.ndarray,
    noise: np.ndarray,
    coordinates: np.ndarray,
) -> np.ndarray:
    """Return the squared error (S, P·targets) at the model's `coordinates` of fitted paths.

    `paths` (S, P, D) and their `gains` were fitted to values with this `noise` variance (S,).
    """
    field = replace(model.empty(len(paths)), paths=paths, gains=gains)
    measurement = Measurement(model.response.field(paths, gains), noise, KNOWN_NOISE_DOF)
    _, variances = Posterior(model, field, measurement).at(coordinates, np.zeros(1))
    return variances[:, 0]
