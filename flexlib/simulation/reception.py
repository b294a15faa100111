"""What the receiver observes in one block: the symbols, through the channel and the radio.

A reception holds the signal and the noise apart, so that every SNR can scale the same noise.
Narrowband blocks have a class of their own. Their pilots differ from OFDM's, and their long runs of
symbols take one matrix product, where a grid takes a product for each element.

Shapes count B trials, M RF chains, U users, S symbols and F subcarriers.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.frame.blocks import Block, with_fields
from flexlib.simulation.frame_layout import (
    BlockSchedule,
    comb_pilots,
    count_data_elements,
    orthogonal_pilots,
)
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.truth import Propagation, TrueResponse
from flexlib.support.batching import abs2, slices

# So many complex samples stay in the processor's cache.
_SAMPLES_IN_CACHE = 2**14


@dataclass(frozen=True)
class Uplink:
    """All that is drawn for the frames of B trials, whichever ports the receiver then takes.

    `symbols` (B, U, any) are the data of all blocks, in order. `pilot_noise` and `data_noise`
    (B, M, symbols·F) have unit variance, and hold one whole symbol after another.
    """

    scenario: Scenario
    schedules: list[BlockSchedule]
    propagation: Propagation
    response: TrueResponse
    impairments: Impairments
    symbols: np.ndarray
    pilot_noise: np.ndarray
    data_noise: np.ndarray

    def receive(self, block: int, ports: np.ndarray) -> "NarrowbandReception | OfdmReception":
        """Return the reception of the block with this index, on the `ports` (B or 1, M)."""
        if self.scenario.is_wideband:
            return OfdmReception(self, block, ports)
        return NarrowbandReception(self, block, ports)

    def chain_channel(self, ports: np.ndarray) -> np.ndarray:
        """Return the channel (B, M, F, U) at time 0, as the RF chains on `ports` deliver it."""
        trials = np.arange(len(self.symbols))[:, None]
        return self.impairments.through_chains(self.response.values[trials, :, ports], ports)


class NarrowbandReception:
    """One narrowband block on the `ports` (B or 1, M), before its noise is scaled."""

    def __init__(self, uplink: Uplink, block: int, ports: np.ndarray) -> None:
        """Send the pilots and the data of the block with this index, and take their noise."""
        schedule = uplink.schedules[block]
        self._uplink = uplink
        self._ports = ports
        self._has_data = schedule.has_data
        self._channel = uplink.chain_channel(ports)[:, :, 0]

        self._pilots = orthogonal_pilots(uplink.scenario.num_users, schedule.num_pilots)
        self._pilot_times = schedule.times[schedule.is_pilot]
        self._pilot_signal = self._signal_of(self._pilots, self._pilot_times)
        self._pilot_noise = uplink.pilot_noise[..., schedule.pilot_share]

        data_symbols = uplink.symbols[..., schedule.data_share]
        self._data_times = schedule.times[~schedule.is_pilot]
        self._data_signal = self._signal_of(data_symbols, self._data_times)
        self._data_noise = uplink.data_noise[..., schedule.data_share]

        receiver_gains = uplink.impairments.receiver_gains
        if receiver_gains is not None:  # A gain control scales the noise too.
            pilot_gains = receiver_gains[block][..., schedule.is_pilot]
            self._pilot_signal = self._pilot_signal * pilot_gains
            self._pilot_noise = self._pilot_noise * pilot_gains
            data_gains = receiver_gains[block][..., ~schedule.is_pilot]
            self._data_signal = self._data_signal * data_gains
            self._data_noise = self._data_noise * data_gains

    def observe(self, noise_variance: np.ndarray) -> Block:
        """Return the block with noise of each trial's `noise_variance` (B,)."""
        checked = _block_of_orthogonal_pilots(*self._pilots.shape)
        block = with_fields(
            checked,
            ports=as_block_ports(self._ports),
            pilots=checked.pilots.copy(),
            received_pilots=self._samples(self._pilot_signal, self._pilot_noise, noise_variance),
            pilot_times=self._pilot_times.astype(float),
        )
        if self._has_data:
            block.data = self._samples(self._data_signal, self._data_noise, noise_variance)
            block.data_times = self._data_times.astype(float)
        return block

    def _signal_of(self, symbols: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the signal (B, M, S) of `symbols` (..., U, S) that are sent at the `times`."""
        uplink = self._uplink
        if uplink.scenario.frequency_offset:
            symbols = symbols * uplink.impairments.offset_rotations(times)
        if not uplink.scenario.doppler:
            return self._channel @ symbols
        signal = np.zeros((*self._channel.shape[:2], len(times)), dtype=complex)
        if not len(times):
            return signal
        for user in range(uplink.scenario.num_users):
            for part in uplink.propagation.moving_narrowband_parts(self._ports, user, times):
                signal += part * symbols[..., user, None, :]
        return uplink.impairments.through_chains(signal, self._ports)

    def _samples(self, signal: np.ndarray, noise: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return what the ADC delivers of the `signal`, in `noise` that is scaled to `variance`."""
        received = _add_scaled_noise(signal, noise, variance)
        return self._uplink.impairments.digitise(received, self._channel, variance)


@lru_cache(maxsize=8)
def _block_of_orthogonal_pilots(num_users: int, num_pilots: int) -> Block:
    """Return a block to copy from, as checking each of a frame's many blocks is slow."""
    pilots = orthogonal_pilots(num_users, num_pilots)
    return Block(ports=[0], pilots=pilots, received_pilots=pilots[:1])


def _add_scaled_noise(signal: np.ndarray, noise: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return ``signal + √variance·noise`` (B, M, S), for each trial's `variance` (B,)."""
    received = np.empty(noise.shape, dtype=complex)
    deviation = np.sqrt(variance)[:, None, None]
    # As pairs of floats, the scaling takes real products in place of complex ones.
    received_floats = received.view(float)
    signal_floats = signal.view(float)
    noise_floats = noise.view(float)
    # In pieces, so that the sum finds the scaled noise still in the cache.
    for trials in slices(len(received), _SAMPLES_IN_CACHE // received[0].size):
        piece = np.multiply(noise_floats[trials], deviation[trials], out=received_floats[trials])
        piece += signal_floats[trials]
    return received


class OfdmReception:
    """One OFDM block on the `ports` (B or 1, M), before its noise is scaled."""

    def __init__(self, uplink: Uplink, block: int, ports: np.ndarray) -> None:
        """Send the grid of the block with this index, and take its noise."""
        impairments = uplink.impairments
        self._uplink = uplink
        self._ports = ports
        self._schedule = uplink.schedules[block]
        self._pilots = self._pilot_grid()

        channel = uplink.chain_channel(ports)
        self._user_amplitudes = np.sqrt(abs2(channel).mean(axis=2))
        self._signal = self._signal_of(self._symbol_grid(), channel)
        self._noise = self._noise_grid()

        delays = impairments.block_delays[:, block]
        if delays.any():
            self._signal *= delay_waves(uplink.response.frequencies, delays).T[:, None, None]
        if impairments.receiver_gains is not None:  # A gain control scales the noise too.
            gains = impairments.receiver_gains[block][..., None]
            self._signal = self._signal * gains
            self._noise = self._noise * gains

    def observe(self, noise_variance: np.ndarray) -> Block:
        """Return the block with noise of each trial's `noise_variance` (B,)."""
        received = self._signal + self._noise * np.sqrt(noise_variance)[:, None, None, None]
        if self._uplink.scenario.adc_bits is not None:
            received = self._digitise_in_time(received, noise_variance)
        return Block.from_grid(
            ports=as_block_ports(self._ports),
            received=received,
            pilots=self._pilots,
            frequencies=self._uplink.response.frequencies,
            times=self._schedule.times,
        )

    def _pilot_grid(self) -> np.ndarray:
        """Return the pilots (U, S, F) as `Block.from_grid` takes them, with NaN for data."""
        scenario, schedule = self._uplink.scenario, self._schedule
        pilot_symbols = comb_pilots(scenario, schedule.num_pilots)
        if not schedule.has_data:  # The gaps between the combs then stay empty too.
            pilot_symbols = np.nan_to_num(pilot_symbols)
        shape = (scenario.num_users, len(schedule.times), scenario.num_subcarriers)
        pilots = np.full(shape, np.nan, dtype=complex)
        pilots[:, schedule.is_pilot] = pilot_symbols
        return pilots

    def _symbol_grid(self) -> np.ndarray:
        """Return all that the users send, (B, U, S, F): the pilots, with data in their gaps."""
        uplink, schedule = self._uplink, self._schedule
        num_sent_before = count_data_elements(
            uplink.scenario, schedule.pilot_share.start, schedule.data_share.start
        )
        is_data = np.isnan(self._pilots[0])
        grid = np.repeat(self._pilots[None], len(uplink.symbols), axis=0)
        grid[..., is_data] = uplink.symbols[..., num_sent_before : num_sent_before + is_data.sum()]
        return grid

    def _signal_of(self, symbols: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """Return the signal (B, M, S, F) of `symbols` (B, U, S, F), for `channel` (B, M, F, U)."""
        uplink, times = self._uplink, self._schedule.times
        if uplink.scenario.frequency_offset:
            symbols = symbols * uplink.impairments.offset_rotations(times)[..., None]
        signal = np.zeros((*channel.shape[:2], *symbols.shape[2:]), dtype=complex)
        for user in range(uplink.scenario.num_users):
            if uplink.scenario.doppler:
                at_ports = uplink.propagation.moving_wideband_channel(
                    self._ports, user, times, uplink.response.frequencies
                )
                user_channel = uplink.impairments.through_chains(at_ports, self._ports)
            else:
                user_channel = channel[:, :, None, :, user]
            signal += user_channel * symbols[:, None, user]
        return signal

    def _noise_grid(self) -> np.ndarray:
        """Return the block's part (B, M, S, F) of the frame's noise."""
        uplink, schedule = self._uplink, self._schedule
        noise = np.empty_like(self._signal)
        num_trials, num_chains, _, num_subcarriers = noise.shape
        by_symbol = (num_trials, num_chains, -1, num_subcarriers)
        pilot_noise = uplink.pilot_noise.reshape(by_symbol)
        noise[:, :, schedule.is_pilot] = pilot_noise[:, :, schedule.pilot_share]
        data_noise = uplink.data_noise.reshape(by_symbol)
        noise[:, :, ~schedule.is_pilot] = data_noise[:, :, schedule.data_share]
        return noise

    def _digitise_in_time(self, received: np.ndarray, noise_variance: np.ndarray) -> np.ndarray:
        """Quantise the grid `received` (B, M, S, F) as an ADC does, on each symbol's samples."""
        samples = np.fft.ifft(np.fft.ifftshift(received, axes=-1), norm="ortho")
        by_chain = samples.reshape(*samples.shape[:2], -1)
        rounded = self._uplink.impairments.digitise(by_chain, self._user_amplitudes, noise_variance)
        spectra = np.fft.fft(rounded.reshape(samples.shape), norm="ortho")
        return np.fft.fftshift(spectra, axes=-1)


def as_block_ports(ports: np.ndarray) -> np.ndarray | tuple[int, ...]:
    """Return `ports` (B or 1, M) as a `Block` holds them: a tuple if all trials have the same."""
    return ports.astype(int) if len(ports) > 1 else tuple(ports[0].tolist())
