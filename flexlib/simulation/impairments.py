"""What a real radio does to the signal. The docstring of `Scenario` gives each formula.

These errors distort what the receiver observes, and leave the true channel as it is. Those that
change the channel are in `truth.py`. Shapes count B trials, M RF chains, U users and S symbols.
"""

from collections.abc import Sequence

import numpy as np

from flexlib.simulation.random_streams import RandomStream, TrialStreams
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.truth import complex_gain
from flexlib.support.batching import abs2

# By number of bits: the uniform step that best quantises a unit Gaussian (Max, 1960).
ADC_STEPS = {1: 1.596, 2: 0.9957, 3: 0.5860, 4: 0.3352, 5: 0.1881, 6: 0.1041, 7: 0.0569, 8: 0.0308}


class Impairments:
    """The radio's random errors in B trials, whose blocks have `block_lengths` symbols.

    Attributes
    ----------
    chain_gains : ndarray, shape (B, M)
    frequency_offsets : ndarray, shape (B, U)
        In cycles a symbol.
    block_delays : ndarray, shape (B, blocks)
        How late each block seems to the receiver, in seconds.
    receiver_gains : list of ndarray, each of shape (B, 1, S), or None
        For each block, the factor on all that is received. It is None where it would be 1.
    """

    def __init__(
        self, scenario: Scenario, streams: TrialStreams, block_lengths: Sequence[int]
    ) -> None:
        self.scenario = scenario
        num_chains = scenario.num_chains
        self.chain_gains = complex_gain(
            streams.normal_errors(RandomStream.CHAIN_GAIN, scenario.gain_error_db, num_chains),
            streams.normal_errors(RandomStream.CHAIN_PHASE, scenario.phase_error_deg, num_chains),
        )
        self.frequency_offsets = streams.uniform_errors(
            RandomStream.FREQUENCY_OFFSET, scenario.frequency_offset, scenario.num_users
        )
        self.block_delays = streams.normal_errors(
            RandomStream.BLOCK_DELAY, scenario.block_delay, len(block_lengths)
        )
        self.receiver_gains = _draw_receiver_gains(scenario, streams, block_lengths)

    def offset_rotations(self, times: np.ndarray) -> np.ndarray:
        """Return the factor (B, U, S) that each user's frequency offset gives at the `times`."""
        return np.exp(2j * np.pi * self.frequency_offsets[..., None] * times)

    def through_chains(self, values: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """Apply coupling and the chains' gains to `values` (B, M, ...) at `ports` (B or 1, M)."""
        columns = values.reshape(*values.shape[:2], -1)
        if self.scenario.coupling:
            columns = self._coupling_matrix(ports) @ columns
        return (self.chain_gains[..., None] * columns).reshape(values.shape)

    def _coupling_matrix(self, ports: np.ndarray) -> np.ndarray:
        """Return the matrix (B or 1, M, M) by which the active `ports` leak into each other."""
        positions = self.scenario.array.coordinates[ports]
        identity = np.eye(ports.shape[1])
        distances = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=3)
        distances = distances + identity  # The diagonal is not used, and must not divide by 0.
        # `coupling` is the leak at half a wavelength.
        leaks = self.scenario.coupling * 0.5 / distances * np.exp(-2j * np.pi * (distances - 0.5))
        return np.where(identity, 1, leaks)

    def correlate_noise(self, noise: np.ndarray) -> np.ndarray:
        """Give white `noise` (B, M, any) the correlation ``ρ**|i − j|`` between chains i and j."""
        if not self.scenario.noise_correlation:
            return noise
        chains = np.arange(noise.shape[1])
        correlation = self.scenario.noise_correlation ** np.abs(chains[:, None] - chains)
        return np.linalg.cholesky(correlation) @ noise

    def digitise(
        self, samples: np.ndarray, user_amplitudes: np.ndarray, noise_variance: np.ndarray
    ) -> np.ndarray:
        """Quantise `samples` (B, M, any), with each chain's gain control settled on its mean power.

        That power follows from the `user_amplitudes` (B, M, U) and the `noise_variance` (B,).
        """
        if self.scenario.adc_bits is None:
            return samples
        power = abs2(user_amplitudes).sum(axis=2) + noise_variance[:, None]
        return quantise(samples, np.sqrt(power / 2)[..., None], self.scenario.adc_bits)


def _draw_receiver_gains(
    scenario: Scenario, streams: TrialStreams, block_lengths: Sequence[int]
) -> list[np.ndarray] | None:
    """Draw each block's gain and phase with the phase noise, as a factor (B, 1, S) for each block.

    The phase noise is 0 in the middle of the frame, where the true channel is taken.
    """
    if not (scenario.block_gain_db or scenario.block_phase_deg or scenario.phase_noise_deg):
        return None
    num_blocks = len(block_lengths)
    frame_length = sum(block_lengths)
    gain_db = streams.normal_errors(RandomStream.BLOCK_GAIN, scenario.block_gain_db, num_blocks)
    phase_deg = streams.normal_errors(
        RandomStream.BLOCK_PHASE, scenario.block_phase_deg, num_blocks
    )
    steps_deg = streams.normal_errors(
        RandomStream.PHASE_NOISE, scenario.phase_noise_deg, frame_length
    )
    walk_deg = steps_deg.cumsum(axis=1)
    walk_deg = walk_deg - walk_deg[:, frame_length // 2, None]
    gains = complex_gain(
        gain_db.repeat(block_lengths, axis=1), phase_deg.repeat(block_lengths, axis=1) + walk_deg
    )
    block_starts = np.cumsum(block_lengths)[:-1]
    return np.split(gains[:, None], block_starts, axis=2)


def quantise(samples: np.ndarray, deviation: np.ndarray | float, bits: int) -> np.ndarray:
    """Apply a mid-rise quantiser to the real and the imaginary part, each of that `deviation`."""
    step = ADC_STEPS[bits] * deviation
    levels_per_sign = 2 ** (bits - 1)
    levels = np.clip(np.floor(samples.view(float) / step), -levels_per_sign, levels_per_sign - 1)
    return ((levels + 0.5) * step).view(complex)
