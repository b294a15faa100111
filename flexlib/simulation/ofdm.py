"""One block of an OFDM frame, as a grid of symbols and subcarriers."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.blocks import Block
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.response import TrueResponse
from flexlib.support.batching import abs2


@dataclass(frozen=True)
class GridStay:
    """A block before the noise is scaled."""

    ports: np.ndarray  # (B or 1, M)
    pilots: np.ndarray  # (U, S, K), as Block.from_grid takes them
    times: np.ndarray  # (S,)
    frequencies: np.ndarray  # (K,)
    signal: np.ndarray  # (B, M, S, K)
    noise: np.ndarray
    levels: np.ndarray  # (B, M, U): the root of each user's mean power at each chain

    def block(self, link: Impairments, variance: np.ndarray) -> Block:
        received = self.signal + self.noise * np.sqrt(variance)[:, None, None, None]
        if link.scenario.adc_bits is not None:  # An ADC sees the samples in time.
            samples = np.fft.ifft(np.fft.ifftshift(received, axes=-1), norm="ortho")
            rounded = link.digitise(samples.reshape(*samples.shape[:2], -1), self.levels, variance)
            spectra = np.fft.fft(rounded.reshape(samples.shape), norm="ortho")
            received = np.fft.fftshift(spectra, axes=-1)
        return Block.from_grid(
            ports=self.ports if len(self.ports) > 1 else self.ports[0],
            received=received,
            pilots=self.pilots,
            frequencies=self.frequencies,
            times=self.times,
        )


def transmit_grid(
    link: Impairments,
    response: TrueResponse,
    ports: np.ndarray,
    sent: np.ndarray,
    times: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The signal and the levels of a `GridStay`, for the symbols `sent` (B, U, S, K)."""
    count, num_users, *grid = sent.shape
    # (B, M, K, U)
    active = response.values[np.arange(count)[:, None], :, ports]
    flat = (*active.shape[:2], -1)
    active = link.through_chains(active.reshape(flat), ports).reshape(active.shape)
    if link.scenario.frequency_offset:
        sent = sent * np.exp(2j * np.pi * link.offsets[..., None] * times)[..., None]
    signal = np.zeros((*active.shape[:2], *grid), dtype=complex)
    for user in range(num_users):
        heard = active[:, :, None, :, user]
        if link.scenario.doppler:
            moving = link.moving_channel(ports, user, times, response.frequencies)
            heard = link.through_chains(moving.reshape(flat), ports).reshape(moving.shape)
        signal += heard * sent[:, None, user]
    return signal, np.sqrt(abs2(active).mean(axis=2))
