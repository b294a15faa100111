"""The numbers in which a bound takes a path's direction, and the way back to degrees."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import project, steer


class PathDirections:
    """On a line or a plane they are the cosines. In space they are steps to the east and the north
    on the sphere, or only to the east on the horizon. Each path has `num_free` of them.
    """

    def __init__(self, array: Array, angles: np.ndarray, elevations: np.ndarray | None) -> None:
        self._angles, self._elevations, self._in_space = angles, elevations, array.dimensions == 3
        if not self._in_space:
            self.directions = directions_of(angles, elevations)
            self._steps = [
                np.broadcast_to(x, self.directions.shape) for x in np.eye(array.dimensions)
            ]
        else:
            tilts = 0 * angles if elevations is None else elevations
            self.directions = directions_of(angles, tilts, 3)
            self._steps = [
                directions_of(angles + 90, 0 * tilts, 3),
                directions_of(angles, tilts + 90, 3),
            ]
            if elevations is None or (not tilts.any() and array.extents[2] < 1e-9):
                self._steps.pop()
        self.num_free = len(self._steps)

    def with_slopes(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steering vectors (..., n, K), and their derivatives (..., n, num_free·K)."""
        vectors = steer(coordinates, self.directions)
        slopes = [2j * np.pi * project(coordinates, step) * vectors for step in self._steps]
        return vectors, np.concatenate(slopes, axis=-1)

    def deviations(self, covariance: np.ndarray) -> tuple[Any, ...]:
        """From those numbers' covariance: degrees of azimuth, elevation and direction."""
        count, azimuth = self._angles.shape[-1], np.radians(self._angles)
        variances = np.einsum("...kk->...k", covariance)
        if self.num_free == 1:
            deviation = np.degrees(np.sqrt(variances) / (1 if self._in_space else np.cos(azimuth)))
            return deviation, None, deviation
        assert self._elevations is not None
        tilt = np.radians(self._elevations)
        sideways, upwards = variances[..., :count], variances[..., count:]
        if not self._in_space:
            shared = np.einsum("...kk->...k", covariance[..., :count, count:])
            lean = np.tan(tilt) * np.sin(azimuth)
            sideways = (sideways + 2 * lean * shared + lean**2 * upwards) / np.cos(azimuth) ** 2
            upwards = upwards / np.cos(tilt) ** 2
        squares = (sideways / np.cos(tilt) ** 2, upwards, sideways + upwards)
        return tuple(np.degrees(np.sqrt(x)) for x in squares)
