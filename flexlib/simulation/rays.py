"""The true channel as a field over position, frequency and time, which is a sum of rays.

Leading axes are trials. Shapes count N ports, P positions with d axes, U users, K rays, L taps,
F frequencies and T times.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.points import ports_at
from flexlib.arrays.steering import phasor, project, steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.simulation.scenario import RAYS_AT_ONCE
from flexlib.support.batching import slices


@dataclass(frozen=True, eq=False)
class Rays:
    """The rays of some trials, before the ports' gains.

    Attributes
    ----------
    users : ndarray, shape (K,)
    directions : ndarray, shape (..., K, d)
    gains, seconds : ndarray, shapes (..., K, L) and (..., U, L)
        Each ray's gain at each of its user's delays. A narrowband channel has the one delay 0.
    doppler_shifts : ndarray, shape (..., K)
        In cycles a symbol.
    position_errors : ndarray, shape (..., N, d), or None
    distance : float or None
        That of the sources, or None for plane waves.
    reach : float
        The rays follow their channel model within a region of this diagonal.
    """

    users: np.ndarray
    directions: np.ndarray
    gains: np.ndarray
    seconds: np.ndarray
    doppler_shifts: np.ndarray
    position_errors: np.ndarray | None
    distance: float | None
    reach: float

    def __getitem__(self, trials: int | slice | np.ndarray) -> "Rays":
        errors = self.position_errors
        return replace(
            self,
            directions=self.directions[trials],
            gains=self.gains[trials],
            seconds=self.seconds[trials],
            doppler_shifts=self.doppler_shifts[trials],
            position_errors=None if errors is None else errors[trials],
        )

    def at(
        self, array: Array, coordinates: np.ndarray, frequencies: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Return the channel (..., T, F, P, U) at `coordinates` (P, d), beside this `array`.

        A user's is ``Σₖ Σₗ gₖₗ·aₖ(x)·exp(2j·π·(νₖ·t − f·τₗ))``, where aₖ is the response to ray k.
        """
        self._check_reach(array, coordinates)
        *trials_shape, num_users, _ = self.seconds.shape
        true_coordinates = np.broadcast_to(coordinates, (*trials_shape, *coordinates.shape))
        if self.position_errors is not None:
            ports = require_ports(array, coordinates, "position_error belongs to each port")
            true_coordinates = coordinates + self.position_errors[..., ports, :]

        shape = (*trials_shape, len(times), len(frequencies), len(coordinates), num_users)
        channel = np.zeros(shape, dtype=complex)
        for trial in np.ndindex(*trials_shape):
            for user in range(num_users):
                waves = delay_waves(frequencies, self.seconds[trial][user])
                user_rays = np.flatnonzero(self.users == user)
                for part in slices(len(user_rays), RAYS_AT_ONCE):
                    rays = user_rays[part]
                    directions = self.directions[trial][rays]
                    steering = ray_steering(
                        array, true_coordinates[trial], directions, self.distance
                    )
                    gains = waves @ self.gains[trial][rays].T
                    rotations = phasor(np.outer(times, self.doppler_shifts[trial][rays]))
                    channel[trial][..., user] += (rotations[:, None] * gains) @ steering.T
        return channel

    def _check_reach(self, array: Array, coordinates: np.ndarray) -> None:
        """Refuse `coordinates` so far from the ports that the rays depart from their model."""
        extents = np.ptp(np.vstack([array.coordinates, coordinates]), axis=0)
        span = np.linalg.norm(extents)
        if span > self.reach:
            raise ValueError(
                f"`positions` and the ports together span {span:.4g} wavelengths, and this "
                f"channel's scattering is isotropic only over {self.reach:.4g}. Ask nearer to the "
                "ports, or simulate a larger array."
            )


def require_ports(array: Array, coordinates: np.ndarray, reason: str) -> np.ndarray:
    """Return the port (P,) at each of the `coordinates` (P, d), or raise if one lies on none.

    `reason` says why the truth is known only there.
    """
    ports = ports_at(array, coordinates)
    if (ports < 0).any():
        first_off_the_ports = coordinates[ports.argmin()].squeeze().tolist()
        raise ValueError(
            f"{reason}, so the true channel is known only at the ports, and not at "
            f"{first_off_the_ports}. Take `positions` from simulation.array.positions."
        )
    return ports


def ray_steering(
    array: Array, coordinates: np.ndarray, directions: np.ndarray, distance: float | None
) -> np.ndarray:
    """Return the response (..., P, K) at `coordinates` (..., P, d) to rays from the `directions`.

    Without a `distance` they are plane waves. With it, a source lies that far, d, from the
    `array`'s centre c in the direction u, and at the range r from a position. The response is then
    ``d/r·exp(2j·π·(c·u − (r − d)))``, which tends to that of a plane wave as d grows.
    """
    if distance is None:
        return steer(coordinates, directions)
    centre = (array.coordinates.min(axis=0) + array.coordinates.max(axis=0))[None] / 2
    offsets = coordinates - centre
    squared_offsets = (offsets**2).sum(axis=-1)[..., None]
    squared_range_excess = squared_offsets - project(2 * distance * offsets, directions)
    ranges = np.sqrt(distance**2 + squared_range_excess)
    # This is r − d, in a form that keeps its digits when the user is far away.
    range_excess = squared_range_excess / (ranges + distance)
    return distance / ranges * np.exp(2j * np.pi * (project(centre, directions) - range_excess))
