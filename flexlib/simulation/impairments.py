"""What real links do to the ideal model. The docstring of `Scenario` gives each formula.

Position errors, curved wavefronts and the ports' gains change the true channel. The others distort
what the receiver sees of it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import project, steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.port_gains import draw_port_gains
from flexlib.simulation.random_streams import trial_generator
from flexlib.simulation.response import TrueResponse
from flexlib.simulation.scenario import RAYS_AT_ONCE, Scenario
from flexlib.simulation.taps import Taps
from flexlib.support.batching import abs2, slices

# By number of bits: the uniform step that best quantises a unit Gaussian (Max, 1960).
ADC_STEPS = {1: 1.596, 2: 0.9957, 3: 0.5860, 4: 0.3352, 5: 0.1881, 6: 0.1041, 7: 0.0569, 8: 0.0308}


class Impairments:
    """The random errors of B trials.

    Each kind has a stream of its own and is scaled by its level, so that a sweep of one level
    sees the same trials, with the same errors made larger.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        trials: Sequence[int],
        paths: Paths,
        taps: Taps | None = None,
    ) -> None:
        self.scenario, self.paths, self._seed, self._trials = scenario, paths, seed, trials
        self.coordinates, self.taps = scenario.array.coordinates, taps
        directions = directions_of(paths.angles_deg, paths.elevations_deg, scenario.dimensions)
        self.directions = np.nan_to_num(directions)  # Padding has no gain.
        chains = scenario.num_chains
        size_db = self._draw(1, scenario.gain_error_db, chains)
        phase_deg = self._draw(2, scenario.phase_error_deg, chains)
        self.chain_gains = 10 ** (size_db / 20) * np.exp(1j * np.radians(phase_deg))
        shifts = self._draw(3, scenario.position_error, self.coordinates.size)
        self.shifts = shifts.reshape(-1, *self.coordinates.shape)
        headings = np.pi * self._draw(
            4, float(scenario.doppler > 0), len(paths.users), uniform=True
        )
        self.offsets = self._draw(5, scenario.frequency_offset, scenario.num_users, uniform=True)
        self.dopplers = scenario.doppler * np.cos(headings)
        self.port_gains = draw_port_gains(scenario, seed, trials)

    def _draw(self, stream: int, level: float, count: int, uniform: bool = False) -> np.ndarray:
        """(B, count) values: normal with deviation `level`, or uniform within ±`level`."""
        if not level:
            return np.zeros((len(self._trials), count))
        generators = (trial_generator(self._seed, trial, stream) for trial in self._trials)
        draws = [
            g.uniform(-1, 1, count) if uniform else g.standard_normal(count) for g in generators
        ]
        return level * np.array(draws)

    def channel(self) -> np.ndarray:
        """(B, N, U): the true channel, at time 0."""
        channel = self._channel_of_equal_ports()
        return channel if self.port_gains is None else channel * self.port_gains

    def _channel_of_equal_ports(self) -> np.ndarray:
        """Return the channel (B, N, U) at time 0, before the ports' gains."""
        if self.paths.matrix is not None:
            return self.paths.matrix
        gains, every = self.paths.gains_by_user, np.arange(len(self.coordinates))[None]
        if gains.shape[1] <= RAYS_AT_ONCE:
            return self._responses(every, slice(None)) @ gains
        is_ideal = self.scenario.distance is None and not self.scenario.position_error
        if is_ideal and self.scenario.positions is None and self.scenario.circle is None:
            width = self.scenario.grid[0] if self.scenario.grid else math.isqrt(every.size - 1) + 1
            return _on_even_ports(self.coordinates, width, self.directions, gains)
        pieces = slices(gains.shape[1], RAYS_AT_ONCE)
        return functools.reduce(np.add, (self._responses(every, k) @ gains[:, k] for k in pieces))

    def response(self) -> TrueResponse | None:
        """The true channel over frequency, at time 0; None if narrowband."""
        if (frequencies := self.scenario.frequencies) is None:
            return None
        if self.taps is None:
            assert self.paths.wideband is not None
            if self.port_gains is None:
                return TrueResponse(frequencies, self.paths.wideband)
            return TrueResponse(frequencies, self.paths.wideband * self.port_gains[:, None])
        every, users = np.arange(len(self.coordinates))[None], range(self.scenario.num_users)
        taps = np.stack([self._taps_at(every, user).mT for user in users], axis=1)
        return TrueResponse.of_taps(frequencies, taps, self.taps.seconds)

    def moving_channel(
        self, ports: np.ndarray, user: int, times: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """(B, M, S, K): a user's channel at `ports`, under Doppler."""
        assert self.taps is not None
        taps = np.stack([self._taps_at(ports, user, time) for time in times], axis=2)
        return taps @ delay_waves(frequencies, self.taps.seconds[:, user]).mT[:, None]

    def _taps_at(self, ports: np.ndarray, user: int, time: float = 0.0) -> np.ndarray:
        """(B, n, L)."""
        assert self.taps is not None
        own, gains = np.flatnonzero(self.paths.users == user), self.taps.gains
        turns = np.exp(2j * np.pi * time * self.dopplers)[:, None]
        pieces = (own[part] for part in slices(len(own), RAYS_AT_ONCE))
        taps = functools.reduce(
            np.add, (self._responses(ports, k) * turns[..., k] @ gains[:, k] for k in pieces)
        )
        return self._with_port_gains(taps, ports, user)

    def _with_port_gains(self, values: np.ndarray, ports: np.ndarray, user: int) -> np.ndarray:
        """Multiply a user's `values` (B, n, any) by its gains at `ports` (B or 1, n)."""
        if self.port_gains is None:
            return values
        return values * np.take_along_axis(self.port_gains[..., user], ports, axis=1)[..., None]

    def _responses(self, ports: np.ndarray, paths: slice | np.ndarray) -> np.ndarray:
        """(B, n, K): the true response of `paths` at `ports` (B or 1, n), for unit gain."""
        distance, directions = self.scenario.distance, self.directions[:, paths]
        places = self.coordinates[ports]
        if self.scenario.position_error:
            places = places + np.take_along_axis(self.shifts, ports[..., None], axis=1)
        if distance is None:
            return steer(places, directions)
        centre = (self.coordinates.min(axis=0) + self.coordinates.max(axis=0))[None] / 2
        offsets = places - centre
        excess = (offsets**2).sum(axis=2)[..., None] - project(2 * distance * offsets, directions)
        ranges = np.sqrt(distance**2 + excess)
        # ranges - distance, in a form that keeps its digits when the user is far away.
        detours = excess / (ranges + distance)
        return distance / ranges * np.exp(2j * np.pi * (project(centre, directions) - detours))

    def through_chains(self, values: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """`values` (B, M, any) at `ports` (B or 1, M), as the RF chains deliver them."""
        if self.scenario.coupling:
            places, own = self.coordinates[ports], np.eye(ports.shape[1])
            gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) + own
            leaks = self.scenario.coupling * 0.5 / gaps * np.exp(-2j * np.pi * (gaps - 0.5))
            values = np.where(own, 1, leaks) @ values
        return self.chain_gains[..., None] * values

    def transmit(
        self, active: np.ndarray, ports: np.ndarray, symbols: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """The signal (B, M, T) of `symbols` (..., U, T) that are sent at `times`, in symbols.

        `active` (B, M, U) is what the chains deliver of the channel at time 0.
        """
        if self.scenario.frequency_offset:
            symbols = symbols * np.exp(2j * np.pi * self.offsets[..., None] * times)
        if not self.scenario.doppler:
            return active @ symbols
        signal = np.zeros((*active.shape[:2], len(times)), dtype=complex)
        for user in range(self.scenario.num_users):
            own = np.flatnonzero(self.paths.users == user)
            for part in slices(len(own), 2**21 // max(len(signal) * len(times), 1)):
                paths = own[part]
                turns = np.exp(2j * np.pi * self.dopplers[:, paths, None] * times)
                waves = self._responses(ports, paths) * self.paths.gains[:, None, paths] @ turns
                signal += self._with_port_gains(waves, ports, user) * symbols[..., user, None, :]
        return self.through_chains(signal, ports)

    def receiver_gains(self, lengths: Sequence[int]) -> list[np.ndarray] | None:
        """What multiplies all that is received: (B, 1, length) for each block; None if it is 1.

        The phase noise is 0 in the middle of the frame, where the true channel is taken.
        """
        scenario, total = self.scenario, sum(lengths)
        if not (scenario.block_gain_db or scenario.block_phase_deg or scenario.phase_noise_deg):
            return None
        size_db = self._draw(7, scenario.block_gain_db, len(lengths)).repeat(lengths, axis=1)
        phase_deg = self._draw(8, scenario.block_phase_deg, len(lengths)).repeat(lengths, axis=1)
        walk = self._draw(9, scenario.phase_noise_deg, total).cumsum(axis=1)
        phase_deg += walk - walk[:, total // 2, None]
        gains = 10 ** (size_db / 20) * np.exp(1j * np.radians(phase_deg))
        return np.split(gains[:, None], np.cumsum(lengths)[:-1], axis=2)

    def block_delays(self, num_blocks: int) -> np.ndarray:
        """(B, blocks): how late each block seems to the receiver, in seconds."""
        return self._draw(10, self.scenario.block_delay, num_blocks)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """White noise (B, M, T) with the correlation ``ρ**|i - j|`` between chains i and j."""
        if not self.scenario.noise_correlation:
            return noise
        chains = np.arange(noise.shape[1])
        correlation = self.scenario.noise_correlation ** np.abs(chains[:, None] - chains)
        return np.linalg.cholesky(correlation) @ noise

    def digitise(self, samples: np.ndarray, active: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Quantise, with each chain's gain control settled on its mean power."""
        if self.scenario.adc_bits is None:
            return samples
        power = abs2(active).sum(axis=2) + variance[:, None]
        return quantise(samples, np.sqrt(power / 2)[..., None], self.scenario.adc_bits)


def _on_even_ports(
    coordinates: np.ndarray, width: int, directions: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Port a·width + b has the response of port a·width times that of port b: few exponentials."""
    size = len(coordinates)
    channel = np.empty((len(gains), size, gains.shape[2]), dtype=complex)
    for trial, user in np.ndindex(len(gains), gains.shape[2]):
        own = gains[trial, :, user] != 0
        coarse, fine = (
            steer(x, directions[trial, own]) for x in (coordinates[::width], coordinates[:width])
        )
        channel[trial, :, user] = (coarse * gains[trial, own, user] @ fine.T).ravel()[:size]
    return channel


def quantise(samples: np.ndarray, deviation: np.ndarray | float, bits: int) -> np.ndarray:
    """A mid-rise quantiser on the real and the imaginary part, each of that `deviation`."""
    step, half = ADC_STEPS[bits] * deviation, 2 ** (bits - 1)
    levels = np.clip(np.floor(samples.view(float) / step), -half, half - 1)
    return ((levels + 0.5) * step).view(complex)
