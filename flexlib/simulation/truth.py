"""The true channel, from the drawn paths. The docstring of `Scenario` gives each formula.

Position errors, curved wavefronts, Doppler shifts and the ports' gains are part of the truth.
Shapes count B trials, N ports of which M are active, U users, K paths, L taps and F frequencies.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.keys import subcarrier_frequencies
from flexlib.simulation.random_streams import RandomStream, TrialStreams
from flexlib.simulation.rays import Rays, ray_steering
from flexlib.simulation.scenario import RAYS_AT_ONCE, Scenario
from flexlib.simulation.taps import Taps
from flexlib.support.batching import abs2, slices

# A frequency within this many subcarrier spacings of a subcarrier is that subcarrier.
_SUBCARRIER_TOLERANCE = 1e-6
# This bounds the memory for the Doppler rotations, (trials, paths, times).
_ROTATIONS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class TrueResponse:
    """The true channel at time 0: its `values` (..., F, N, U) at the subcarriers' `frequencies`.

    A narrowband channel has one frequency, and is the same at all others. A wideband one follows
    at any frequency from its `taps` (..., U, L, N), at the delays `seconds` (..., U, L). Channels
    that are given as matrices have no taps.
    """

    frequencies: np.ndarray
    values: np.ndarray
    taps: np.ndarray | None = None
    seconds: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False  # `at` hands it out.

    def __getitem__(self, trials: int | slice | np.ndarray) -> "TrueResponse":
        if self.taps is None or self.seconds is None:
            return TrueResponse(self.frequencies, self.values[trials])
        return TrueResponse(
            self.frequencies, self.values[trials], self.taps[trials], self.seconds[trials]
        )

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the channel (..., F, N, U) at F `frequencies`, in Hz from the carrier."""
        if len(self.frequencies) == 1:
            return np.repeat(self.values, len(frequencies), axis=-3)
        if np.array_equal(frequencies, self.frequencies):
            return self.values
        if self.taps is not None and self.seconds is not None:
            return _sum_taps(frequencies, self.taps, self.seconds)
        return self.values[..., self._subcarrier_indices(frequencies), :, :]

    def _subcarrier_indices(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the subcarrier at each of the `frequencies`, or raise if one lies on none."""
        first, second, last = self.frequencies[[0, 1, -1]]
        spacing = second - first
        indices = (frequencies - first) / spacing
        nearest = indices.round().clip(0, len(self.frequencies) - 1)
        missing = frequencies[np.abs(indices - nearest) > _SUBCARRIER_TOLERANCE]
        if missing.size:
            raise ValueError(
                f"this channel is given only at its subcarriers, every {spacing:g} Hz from "
                f"{first:g} to {last:g} Hz, and not at {missing[0]:g} Hz. Ask for some of "
                "simulation.frequencies."
            )
        return nearest.astype(int)


def _sum_taps(frequencies: np.ndarray, taps: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return ``Σₗ tapₗ·exp(−2j·π·f·τₗ)``, (..., F, N, U), in the shapes of `TrueResponse`."""
    *batch_shape, num_users, _, num_ports = taps.shape
    values = np.empty((*batch_shape, len(frequencies), num_ports, num_users), dtype=complex)
    for trial in np.ndindex(*batch_shape):
        for user in range(num_users):
            waves = delay_waves(frequencies, delays[trial][user])
            values[trial][..., user] = waves @ taps[trial][user]
    return values


class Propagation:
    """The way from the users to the ports in B trials, which gives the channel anywhere.

    `taps` are the paths' delays, or None where none are needed. The methods take `ports` as
    indices (B, M), or (1, M) if all trials have the same.
    """

    def __init__(
        self, scenario: Scenario, streams: TrialStreams, paths: Paths, taps: Taps | None = None
    ) -> None:
        self.scenario = scenario
        self.paths = paths
        self.taps = taps
        self.array = scenario.array
        self.coordinates = self.array.coordinates
        self.all_ports = np.arange(len(self.coordinates))[None]
        directions = directions_of(paths.angles_deg, paths.elevations_deg, scenario.dimensions)
        self.directions = np.nan_to_num(directions)  # Padding has no gain.
        position_errors = streams.normal_errors(
            RandomStream.POSITION_ERROR, scenario.position_error, self.coordinates.size
        )
        self.position_errors = position_errors.reshape(-1, *self.coordinates.shape)
        self.doppler_shifts = _draw_doppler_shifts(scenario, streams, len(paths.users))
        self.port_gains = _draw_port_gains(scenario, streams)

    def channel(self) -> np.ndarray:
        """Return the true channel (B, N, U) at the carrier and at time 0."""
        values = self._values_without_delays
        carrier = values.shape[1] // 2
        return values[:, carrier].copy(order="K")

    def response(self) -> TrueResponse:
        """Return the true channel over frequency, at time 0."""
        frequencies = subcarrier_frequencies(self.scenario)
        if self.taps is None:
            return TrueResponse(frequencies, self._values_without_delays)
        users = range(self.scenario.num_users)
        taps = np.stack([self._user_taps(self.all_ports, user).mT for user in users], axis=1)
        values = _sum_taps(frequencies, taps, self.taps.seconds)
        return TrueResponse(frequencies, values, taps, self.taps.seconds)

    def rays(self) -> Rays | None:
        """Return the rays, which give the channel off the ports, or None if there are none."""
        scenario = self.scenario
        if not scenario.model.has_paths:
            return None
        gains = self.paths.gains
        taps = self.taps or Taps(gains[..., None], np.zeros((len(gains), scenario.num_users, 1)))
        return Rays(
            users=self.paths.users,
            directions=self.directions,
            gains=taps.gains,
            seconds=taps.seconds,
            doppler_shifts=self.doppler_shifts,
            position_errors=self.position_errors if scenario.position_error else None,
            distance=scenario.distance,
            reach=scenario.model.reach(scenario),
        )

    def moving_narrowband_parts(
        self, ports: np.ndarray, user: int, times: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the parts (B, M, times) whose sum is a user's channel under Doppler."""
        user_paths = np.flatnonzero(self.paths.users == user)
        rotations_per_path = max(len(self.paths.gains) * len(times), 1)
        for part in slices(len(user_paths), _ROTATIONS_AT_ONCE // rotations_per_path):
            paths = user_paths[part]
            rotations = np.exp(2j * np.pi * self.doppler_shifts[:, paths, None] * times)
            path_channels = self._steering(ports, paths) * self.paths.gains[:, None, paths]
            yield self._apply_port_gains(path_channels @ rotations, ports, user)

    def moving_wideband_channel(
        self, ports: np.ndarray, user: int, times: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """Return a user's channel (B, M, times, F) under Doppler."""
        assert self.taps is not None
        taps = np.stack([self._user_taps(ports, user, time) for time in times], axis=2)
        waves = delay_waves(frequencies, self.taps.seconds[:, user])
        return taps @ waves.mT[:, None]

    @functools.cached_property
    def _values_without_delays(self) -> np.ndarray:
        """Return the channel (B, F, N, U) wherever it needs no delays.

        Matrices give it at all of their subcarriers, and paths at the carrier alone.
        """
        values = self.paths.matrices
        if values is None:
            values = self._sum_paths()[:, None]
        return values if self.port_gains is None else values * self.port_gains[:, None]

    def _sum_paths(self) -> np.ndarray:
        """Return the sum (B, N, U) of each user's paths at time 0, before the ports' gains."""
        scenario = self.scenario
        gains = self.paths.gains_by_user
        num_paths = gains.shape[1]
        if sums_rays_by_rows(scenario, num_paths):
            # A line is cut into rows of about √N ports, which takes the fewest exponentials.
            width = scenario.grid[0] if scenario.grid else math.isqrt(scenario.num_ports - 1) + 1
            return _sum_on_even_ports(self.coordinates, width, self.directions, gains)
        parts = slices(num_paths, RAYS_AT_ONCE)
        sums = (self._steering(self.all_ports, part) @ gains[:, part] for part in parts)
        return functools.reduce(np.add, sums)

    def _user_taps(self, ports: np.ndarray, user: int, time: float = 0.0) -> np.ndarray:
        """Return a user's taps (B, M, L) at the `ports`, at a `time` in symbols."""
        assert self.taps is not None
        gains = self.taps.gains
        rotations = np.exp(2j * np.pi * time * self.doppler_shifts)[:, None]

        def taps_of(paths: np.ndarray) -> np.ndarray:
            return (self._steering(ports, paths) * rotations[..., paths]) @ gains[:, paths]

        user_paths = np.flatnonzero(self.paths.users == user)
        parts = slices(len(user_paths), RAYS_AT_ONCE)
        taps = functools.reduce(np.add, (taps_of(user_paths[part]) for part in parts))
        return self._apply_port_gains(taps, ports, user)

    def _apply_port_gains(self, values: np.ndarray, ports: np.ndarray, user: int) -> np.ndarray:
        """Multiply a user's `values` (B, M, any) by its gains at the `ports`."""
        if self.port_gains is None:
            return values
        gains = np.take_along_axis(self.port_gains[..., user], ports, axis=1)
        return values * gains[..., None]

    def _steering(self, ports: np.ndarray, paths: slice | np.ndarray) -> np.ndarray:
        """Return the true response (B, M, K) of the `ports` to the `paths`, for unit gain."""
        directions = self.directions[:, paths]
        positions = self.coordinates[ports]
        if self.scenario.position_error:
            errors = np.take_along_axis(self.position_errors, ports[..., None], axis=1)
            positions = positions + errors
        return ray_steering(self.array, positions, directions, self.scenario.distance)


def sums_rays_by_rows(scenario: Scenario, num_rays: int) -> bool:
    """Tell whether the rays are many plane waves on even ports, which need no steering vectors."""
    has_plane_waves = scenario.distance is None
    has_even_ports = (
        scenario.positions is None and scenario.circle is None and not scenario.position_error
    )
    return num_rays > RAYS_AT_ONCE and has_plane_waves and has_even_ports


def _sum_on_even_ports(
    coordinates: np.ndarray, width: int, directions: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Return the sum (B, N, U) of plane waves with the `gains` (B, K, U), on evenly spaced ports.

    Port ``a·width + b`` has the response of port ``a·width`` times that of port b. So only the
    first row and the first column need exponentials.
    """
    num_trials, _, num_users = gains.shape
    num_ports = len(coordinates)
    channel = np.empty((num_trials, num_ports, num_users), dtype=complex)
    for trial, user in np.ndindex(num_trials, num_users):
        is_users_path = gains[trial, :, user] != 0
        user_directions = directions[trial, is_users_path]
        first_column = steer(coordinates[::width], user_directions)
        first_row = steer(coordinates[:width], user_directions)
        by_row = (first_column * gains[trial, is_users_path, user]) @ first_row.T
        channel[trial, :, user] = by_row.ravel()[:num_ports]
    return channel


def _draw_doppler_shifts(scenario: Scenario, streams: TrialStreams, num_paths: int) -> np.ndarray:
    """Draw each path's shift ``doppler·cos φ`` (B, K), in cycles a symbol, with φ uniform."""
    if not scenario.doppler:
        return np.zeros((len(streams.trials), num_paths))
    headings = streams.uniform_errors(RandomStream.DOPPLER, np.pi, num_paths)
    return scenario.doppler * np.cos(headings)


def _draw_port_gains(scenario: Scenario, streams: TrialStreams) -> np.ndarray | None:
    """Draw the factor (B, N, U) on each user's channel at each port, or None if ports are alike.

    A user's factors have a mean power of 1 over the ports, so that the SNR keeps its meaning.
    """
    if not scenario.has_port_errors:
        return None
    each_port = (scenario.num_ports, 1)
    gain_db = scenario.port_gain_db * streams.standard_normal(RandomStream.PORT_GAIN, each_port)
    phase_deg = scenario.port_phase_deg * streams.standard_normal(
        RandomStream.PORT_PHASE, each_port
    )
    # A normal vector points in a uniform direction. Its length drops out below.
    taper_directions = streams.standard_normal(
        RandomStream.TAPER, (scenario.num_users, scenario.dimensions)
    )
    taper_db = scenario.taper_db * _fraction_along(scenario.array.coordinates, taper_directions)
    gains = complex_gain(gain_db - taper_db, phase_deg)
    return gains / np.sqrt(abs2(gains).mean(axis=1, keepdims=True))


def _fraction_along(coordinates: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Place each port between 0, for the first along a direction, and 1, for the last.

    `coordinates` is (N, axes) and `directions` is (B, U, axes). Returns (B, N, U).
    """
    projections = coordinates @ directions.mT
    beyond_first = projections - projections.min(axis=1, keepdims=True)
    lengths = beyond_first.max(axis=1, keepdims=True)
    return beyond_first / np.where(lengths > 0, lengths, 1)


def complex_gain(gain_db: np.ndarray, phase_deg: np.ndarray) -> np.ndarray:
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
