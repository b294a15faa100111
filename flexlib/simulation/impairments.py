"""What real links do to the ideal model. docs/realistic.md gives each formula.

Position errors and curved wavefronts change the true channel. The others distort what the
receiver sees of it.
"""

from collections.abc import Sequence

import numpy as np

from flexlib.arrays.linear import steer
from flexlib.simulation.channels.model import Paths
from flexlib.simulation.random_streams import trial_generator
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2

# By number of bits: the uniform step that best quantises a unit Gaussian (Max, 1960).
ADC_STEPS = {1: 1.596, 2: 0.9957, 3: 0.5860, 4: 0.3352, 5: 0.1881, 6: 0.1041, 7: 0.0569, 8: 0.0308}


class Impairments:
    """The random errors of B trials.

    Each kind has a stream of its own and is scaled by its level, so that a sweep of one level
    sees the same trials, with the same errors made larger.
    """

    def __init__(self, scenario: Scenario, seed: int, trials: Sequence[int], paths: Paths) -> None:
        self.scenario, self.paths, self._seed, self._trials = scenario, paths, seed, trials
        self.positions = scenario.array.positions
        chains = scenario.num_chains
        size_db = self._draw(1, scenario.gain_error_db, chains)
        phase_deg = self._draw(2, scenario.phase_error_deg, chains)
        self.chain_gains = 10 ** (size_db / 20) * np.exp(1j * np.radians(phase_deg))
        self.shifts = self._draw(3, scenario.position_error, scenario.num_ports)
        headings = np.pi * self._draw(
            4, float(scenario.doppler > 0), len(paths.users), uniform=True
        )
        offsets = self._draw(5, scenario.frequency_offset, scenario.num_users, uniform=True)
        self.path_frequencies = scenario.doppler * np.cos(headings) + offsets[:, paths.users]

    def _draw(self, stream: int, level: float, count: int, uniform: bool = False) -> np.ndarray:
        """(B, count) values: normal with deviation `level`, or uniform within ±`level`."""
        if not level:
            return np.zeros((len(self._trials), count))
        generators = (trial_generator(self._seed, trial, stream) for trial in self._trials)
        draws = [
            g.uniform(-1, 1, count) if uniform else g.standard_normal(count) for g in generators
        ]
        return level * np.array(draws)

    def responses(self) -> np.ndarray:
        """(B, N, K): each path's true response at each port, for unit gain."""
        distance, sines = self.scenario.distance, self.paths.sines
        if distance is None and not self.scenario.position_error:
            return steer(self.positions, sines)
        positions, sines = (self.positions + self.shifts)[..., None], sines[:, None]
        if distance is None:
            return np.exp(2j * np.pi * positions * sines)
        centre = (self.positions.min() + self.positions.max()) / 2
        offsets = positions - centre
        excess = offsets**2 - 2 * distance * offsets * sines
        ranges = np.sqrt(distance**2 + excess)
        # ranges - distance, in a form that keeps its digits when the user is far away.
        detours = excess / (ranges + distance)
        return distance / ranges * np.exp(2j * np.pi * (centre * sines - detours))

    def through_chains(self, responses: np.ndarray, ports: list[int]) -> np.ndarray:
        """(B, M, K): the responses of `ports`, as the RF chains deliver them."""
        active = responses[:, ports]
        if self.scenario.coupling:
            gaps = np.abs(self.positions[ports, None] - self.positions[ports]) + np.eye(len(ports))
            leaks = self.scenario.coupling * 0.5 / gaps * np.exp(-2j * np.pi * (gaps - 0.5))
            np.fill_diagonal(leaks, 1)
            active = leaks @ active
        return self.chain_gains[..., None] * active

    def transmit(self, responses: np.ndarray, symbols: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The signal (B, M, T) of `symbols` (..., U, T) that are sent at `times`, in symbols."""
        if not (self.scenario.doppler or self.scenario.frequency_offset):
            return responses @ self.paths.gains_by_user @ symbols
        signal = np.zeros((*responses.shape[:2], len(times)), dtype=complex)
        for path, user in enumerate(self.paths.users):
            turns = np.exp(2j * np.pi * self.path_frequencies[:, path, None] * times)
            wave = self.paths.gains[:, path, None] * turns * symbols[..., user, :]
            signal += responses[:, :, path, None] * wave[:, None]
        return signal

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """White noise (B, M, T) with the correlation ``ρ**|i - j|`` between chains i and j."""
        if not self.scenario.noise_correlation:
            return noise
        chains = np.arange(noise.shape[1])
        correlation = self.scenario.noise_correlation ** np.abs(chains[:, None] - chains)
        return np.linalg.cholesky(correlation) @ noise

    def digitise(
        self, samples: np.ndarray, responses: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Quantise, with each chain's gain control settled on its mean power."""
        if self.scenario.adc_bits is None:
            return samples
        power = abs2(responses @ self.paths.gains_by_user).sum(axis=2) + variance[:, None]
        return quantise(samples, np.sqrt(power / 2)[..., None], self.scenario.adc_bits)


def quantise(samples: np.ndarray, deviation: np.ndarray | float, bits: int) -> np.ndarray:
    """A mid-rise quantiser on the real and the imaginary part, each of that `deviation`."""
    step, half = ADC_STEPS[bits] * deviation, 2 ** (bits - 1)
    levels = np.clip(np.floor(samples.view(float) / step), -half, half - 1)
    return ((levels + 0.5) * step).view(complex)
