"""One block of an OFDM frame, as a grid of symbols and subcarriers."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.subcarriers import delay_waves
from flexlib.frame.blocks import Block
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.response import TrueResponse
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.subcarriers import comb_pilots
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


class Grid:
    """Where a block's pilots and data lie.

    `shares` are its parts of the frame's pilot symbols and data symbols, and `times` theirs.
    """

    def __init__(
        self, scenario: Scenario, shares: tuple[slice, slice], times: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.shares, self.times = shares, np.sort(np.concatenate(times))
        self.is_pilot, width = np.isin(self.times, times[0]), scenario.num_subcarriers
        combs = comb_pilots(scenario, len(times[0]))
        self.pilots = np.full((scenario.num_users, len(self.times), width), np.nan, dtype=complex)
        # A frame without data symbols leaves the gaps between the combs empty too.
        self.pilots[:, self.is_pilot] = combs if len(times[1]) else np.nan_to_num(combs)
        self._first_symbol = shares[0].start * np.isnan(combs[0, 0]).sum() + shares[1].start * width

    def stay(
        self,
        link: Impairments,
        response: TrueResponse,
        ports: np.ndarray,
        symbols: np.ndarray,
        noises: tuple[np.ndarray, np.ndarray],
        gains: np.ndarray | None,
        late: np.ndarray,
    ) -> GridStay:
        """From the frame's draws, and the receiver's `gains` (B, 1, S) and timing error (B,)."""
        sent, is_data = np.repeat(self.pilots[None], len(symbols), axis=0), np.isnan(self.pilots[0])
        sent[..., is_data] = symbols[..., self._first_symbol : self._first_symbol + is_data.sum()]
        signal, levels = _transmit(link, response, ports, sent, self.times)
        noise, width = np.empty_like(signal), signal.shape[3]
        parts = zip((self.is_pilot, ~self.is_pilot), noises, self.shares, strict=True)
        for rows, drawn, share in parts:
            whole = drawn.reshape(*drawn.shape[:2], drawn.shape[2] // width, width)
            noise[:, :, rows] = whole[:, :, share]
        if late.any():
            signal *= delay_waves(response.frequencies, late).T[:, None, None]
        if gains is not None:  # A gain control scales the noise too.
            signal, noise = signal * gains[..., None], noise * gains[..., None]
        return GridStay(ports, self.pilots, self.times, response.frequencies, signal, noise, levels)


def _transmit(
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
