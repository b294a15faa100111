"""Packets of CSI on the same antennas, brought to one gain, phase and timing.

Packet p is ``g[p] · exp(−2j·π·f·τ[p]) · h(f)`` plus white noise of a level of its own. The
likelihood is maximised in turn over h, which is a weighted mean, and over each g and τ, which is
the peak of the packet's correlation with h.

The shapes count P packets, M antennas and K subcarriers. The `cross_spectra` (P, K) are each
packet times the conjugate of h, summed over the antennas. A packet's correlation at the delay τ is
``c(τ) = Σ_f cross_spectrum(f) · exp(2j·π·f·τ)``.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from flexlib.support.batching import abs2, slices

_MAX_ROUNDS = 30
# Later rounds only refine the timing that these have found.
_SEARCHING_ROUNDS = 2
# The rounds end once h, which has unit norm, moves by less.
_CONVERGED_CHANGE = 1e-5
_NEWTON_STEPS = 2
# Delays that are searched for each one that the bandwidth resolves.
_OVERSAMPLING = 4
# For the FFT, uneven frequencies are rounded to this many bins in their usual gap.
_BINS_PER_GAP = 4
_VALUES_PER_FFT_BATCH = 2**20
# Keeps the shares of a packet's energy that are signal and noise from vanishing.
_LEAST_ENERGY_SHARE = 1e-12

# To find a start, about this many candidates are compared with a sample of this many packets.
_NUM_CANDIDATES = 7
_SAMPLE_SIZE = 48
_GOLDEN_RATIO_STEP = 0.618034

# A packet that is this many times further from the mean than most would spoil it.
_OUTLIER_RATIO = 10
# "Most" is a quantile below the median, so that it holds for two groups of about one size too.
_TYPICAL_QUANTILE = 0.4
# Differences below this share of the channel's power are not worth a word.
_NEGLIGIBLE_SHARE = 1e-3
# Of a whole packet. Below it, the correlation has peaks of noise as high as the true one.
_LEAST_SNR = 20
# Enough delays for a steady median of the delay profile.
_MOST_PROFILE_DELAYS = 128


class _PacketFit(NamedTuple):
    """Each unit-norm packet's gain g, delay τ, and the energy that they leave, all (P,)."""

    gains: np.ndarray
    delays: np.ndarray
    residual_energies: np.ndarray


def align_packets(packets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return those of the `packets` (P, M, K) that agree, at their mean gain, phase and timing."""
    if len(packets) == 1:
        return packets
    # Dividing by the peak first keeps the squares within the range of a float.
    peaks = np.abs(packets).max(axis=(1, 2))
    norms = peaks * np.linalg.norm(packets / peaks[:, None, None], axis=(1, 2))
    fit = _fit_gains_and_delays(packets / norms[:, None, None], frequencies)

    noise_to_signal = fit.residual_energies / np.maximum(abs2(fit.gains), _LEAST_ENERGY_SHARE)
    typical = np.quantile(noise_to_signal, _TYPICAL_QUANTILE, method="lower")
    is_kept = noise_to_signal <= max(_OUTLIER_RATIO * typical, _NEGLIGIBLE_SHARE)
    gains = fit.gains[is_kept] * norms[is_kept]
    delays = fit.delays[is_kept]

    mean_log_magnitude = np.log(np.abs(gains)).mean()
    mean_phase = np.angle(np.sum(gains / np.abs(gains)))
    mean_gain = np.exp(mean_log_magnitude + 1j * mean_phase)
    corrections = _advance(frequencies, delays - delays.mean()) * (mean_gain / gains)[:, None]
    return packets[is_kept] * corrections[:, None]


def _fit_gains_and_delays(unit_packets: np.ndarray, frequencies: np.ndarray) -> _PacketFit:
    """Maximise the likelihood of packets (P, M, K) of unit norm, in turn over g and τ, and h."""
    channel = _typical_packet(unit_packets, frequencies)
    delays = np.zeros(len(unit_packets))
    for round_index in range(_MAX_ROUNDS):
        is_searching = round_index < _SEARCHING_ROUNDS
        cross_spectra = np.einsum("pmk,mk->pk", unit_packets, channel.conj())
        if is_searching:
            delays = _search_delays(cross_spectra, frequencies)
        delays = _refine_delays(cross_spectra, frequencies, delays)
        advances = _advance(frequencies, delays)
        gains = (cross_spectra * advances).sum(axis=1)
        residual_energies = np.maximum(1 - abs2(gains), _LEAST_ENERGY_SHARE)

        # Without the floor, the likelihood would let one packet explain itself.
        weights = gains.conj() / np.maximum(residual_energies, np.median(residual_energies))
        previous_channel = channel
        channel = np.einsum("pmk,pk->mk", unit_packets, weights[:, None] * advances)
        channel /= np.linalg.norm(channel)
        if not is_searching and np.linalg.norm(channel - previous_channel) < _CONVERGED_CHANGE:
            break
    return _PacketFit(gains, delays, residual_energies)


def _typical_packet(unit_packets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Choose the packet (M, K) to start from: the candidate that is most like the others.

    So if the packets fall into groups, it is one of the largest group.
    """
    # A step of the golden ratio cannot lock on to packets that come in turn.
    fractions = (np.arange(_SAMPLE_SIZE) * _GOLDEN_RATIO_STEP) % 1
    indices = np.unique((fractions * len(unit_packets)).astype(int))
    sample = unit_packets[indices]
    candidates = sample[:: max(len(sample) // _NUM_CANDIDATES, 1)]
    scores = []
    for candidate in candidates:
        cross_spectra = np.einsum("pmk,mk->pk", sample, candidate.conj())
        delays = _search_delays(cross_spectra, frequencies)
        delays = _refine_delays(cross_spectra, frequencies, delays)
        correlations = (cross_spectra * _advance(frequencies, delays)).sum(axis=1)
        scores.append(abs2(correlations).sum())
    return candidates[np.argmax(scores)]


def _advance(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return the factors exp(2j·π·f·τ) that undo the `delays`, as (delays, K)."""
    return np.exp(2j * np.pi * np.outer(delays, frequencies))


def _usual_gap(frequencies: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(frequencies))))


def _search_delays(cross_spectra: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Find the peak of each packet's |c(τ)|² on a grid of delays, by an FFT. Returns (P,)."""
    gap = _usual_gap(frequencies)
    bins = np.rint((frequencies - frequencies.min()) * _BINS_PER_GAP / gap).astype(int)
    fft_size = scipy.fft.next_fast_len(_OVERSAMPLING * (int(bins.max()) + 1))
    grid = np.fft.fftfreq(fft_size, gap / _BINS_PER_GAP)
    unambiguous = np.flatnonzero(np.abs(grid) <= 0.5 / gap)

    delays = np.empty(len(cross_spectra))
    for batch in slices(len(cross_spectra), max(_VALUES_PER_FFT_BATCH // fft_size, 1)):
        padded = np.zeros((len(cross_spectra[batch]), fft_size), dtype=np.complex64)
        padded[:, bins] = cross_spectra[batch]
        correlations = scipy.fft.ifft(padded)[:, unambiguous]
        peaks = abs2(correlations).argmax(axis=1)
        delays[batch] = grid[unambiguous[peaks]]
    return delays


def _refine_delays(
    cross_spectra: np.ndarray, frequencies: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Move the `delays` (P,) towards the peak of |c(τ)|², by Newton's method.

    The step is ``Re(c*·c') / −(Re(c*·c'') + |c'|²)``, and at most one step of the search's grid.
    Where |c|² is not concave, that longest step is taken uphill.
    """
    # Each derivative by τ brings down this factor. Centring the frequencies leaves |c| as it is.
    exponents = 2j * np.pi * (frequencies - frequencies.mean())
    derivative_factors = exponents[:, None] ** np.arange(3)
    longest_step = 1 / (_OVERSAMPLING * np.ptp(frequencies))
    for _ in range(_NEWTON_STEPS):
        advanced = cross_spectra * _advance(frequencies, delays)
        correlation, first_derivative, second_derivative = (advanced @ derivative_factors).T
        gradient = (correlation.conj() * first_derivative).real
        concavity = -(correlation.conj() * second_derivative).real - abs2(first_derivative)
        uphill = np.sign(gradient) * longest_step
        steps = np.divide(gradient, concavity, out=uphill, where=concavity > 0)
        delays = delays + steps.clip(-longest_step, longest_step)
    return delays


def is_too_noisy_to_align(aligned: np.ndarray) -> bool:
    """Tell whether noise, and not the channel, may have set the timing of packets (P, M, K)."""
    if len(aligned) == 1:
        return False
    scaled = aligned / np.abs(aligned).max()
    channel_energy = abs2(scaled.mean(axis=0)).sum()
    noise_variance = scaled.var(axis=0, ddof=1).mean()
    return bool(channel_energy < _LEAST_SNR * noise_variance)


def unexplained_spread(aligned: np.ndarray, frequencies: np.ndarray) -> tuple[float, float] | None:
    """Return the variance of packets (P, M, K) and that of their noise, if they differ by much.

    Both are shares of the channel's power. The result is None if noise explains the spread.

    Noise fills all delays and is new in each packet. A change of the channel keeps to the delays of
    its paths, or is slow. So either the quiet delays or neighbouring packets show the noise.
    """
    num_packets, num_antennas, _ = aligned.shape
    if num_packets == 1:
        return None
    mean = aligned.mean(axis=0)
    peak = np.abs(mean).max()
    residuals = (aligned - mean) / peak
    channel_power = abs2(mean / peak).mean()
    spread = abs2(residuals).mean() * num_packets / (num_packets - 1)

    profile = _delay_profile(residuals, frequencies) * num_packets / (num_packets - 1)
    noise_at_quiet_delays = np.median(profile)
    noise_between_neighbours = abs2(np.diff(residuals, axis=0)).mean() / 2
    noise = min(noise_at_quiet_delays, noise_between_neighbours)

    # The median of few samples is uncertain, and lies below their mean.
    num_samples = (num_packets - 1) * num_antennas * len(profile)
    margin = 3 + 20 / np.sqrt(num_samples)
    if spread > margin * noise and spread > _NEGLIGIBLE_SHARE * channel_power:
        return float(spread / channel_power), float(max(noise / channel_power, 1e-30))
    return None


def _delay_profile(residuals: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return the mean power of `residuals` (P, M, K) at evenly spaced delays.

    A Hann window keeps strong delays from leaking into quiet ones. White noise keeps its variance.
    """
    gap = _usual_gap(frequencies)
    centre = np.mean([frequencies.min(), frequencies.max()])
    window_width = np.ptp(frequencies) + 2 * gap
    window = np.cos(np.pi * (frequencies - centre) / window_width) ** 2

    num_delays = min(len(frequencies), _MOST_PROFILE_DELAYS)
    delays = np.linspace(0, 1 / gap, num_delays, endpoint=False)
    transform = _advance(frequencies, delays) * window / np.linalg.norm(window)
    return abs2(residuals.reshape(-1, len(frequencies)) @ transform.T).mean(axis=0)
