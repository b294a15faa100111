"""Packets of CSI on the same antennas, brought to one gain, phase and timing.

Packet p is ``g[p] · exp(−2j·π·f·τ[p]) · h(f)`` plus white noise of a level of its own. The
likelihood is maximised in turn over h, which is a weighted mean, and over each g and τ, which is
the peak of the packet's correlation with h.
"""

import numpy as np
import scipy.fft

from flexlib.support.batching import abs2, slices

_MAX_ROUNDS = 30
# Later rounds only refine the timing that these have found.
_SEARCHING_ROUNDS = 2
_OVERSAMPLING = 4
# A packet that is this many times further from the mean than most would spoil it.
_OUTLIER = 10
# Differences below this share of the channel's power are not worth a word.
_NEGLIGIBLE = 1e-3
# Of a whole packet. Below it, the correlation has peaks of noise as high as the true one.
_LEAST_SNR = 20


def align(packets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Those of the `packets` (P, M, K) that agree, at their mean gain, phase and timing."""
    if len(packets) == 1:
        return packets
    peaks = np.abs(packets).max(axis=(1, 2))
    sizes = peaks * np.linalg.norm(packets / peaks[:, None, None], axis=(1, 2))
    units = packets / sizes[:, None, None]
    mean = _typical(units, frequencies)
    delays = np.zeros(len(units))
    for step in range(_MAX_ROUNDS):
        products = np.einsum("pmk,mk->pk", units, mean.conj())
        start = _strongest_delays(products, frequencies) if step < _SEARCHING_ROUNDS else delays
        delays = _refined(products, frequencies, start)
        turns = _undoing(frequencies, delays)
        gains = (products * turns).sum(axis=1)
        noise = np.maximum(1 - abs2(gains), 1e-12)
        # Without the floor, the likelihood would let one packet explain itself.
        weights = gains.conj() / np.maximum(noise, np.median(noise))
        previous, mean = mean, np.einsum("pmk,pk->mk", units, weights[:, None] * turns)
        mean /= np.linalg.norm(mean)
        if step >= _SEARCHING_ROUNDS and np.linalg.norm(mean - previous) < 1e-5:
            break
    errors = noise / np.maximum(abs2(gains), 1e-12)
    # Below the median, so that it holds for two groups of about the same size too.
    kept = errors <= max(_OUTLIER * np.quantile(errors, 0.4, method="lower"), _NEGLIGIBLE)
    gains, delays = gains[kept] * sizes[kept], delays[kept]
    typical = np.exp(np.log(np.abs(gains)).mean() + 1j * np.angle(np.sum(gains / np.abs(gains))))
    factors = _undoing(frequencies, delays - delays.mean()) * (typical / gains)[:, None]
    return packets[kept] * factors[:, None]


def _typical(units: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """A packet to start from. If they fall into groups, it should be one of the largest."""
    # A step of the golden ratio cannot lock on to packets that come in turn.
    sample = units[np.unique((np.arange(48) * 0.618034 % 1 * len(units)).astype(int))]
    candidates, scores = sample[:: max(len(sample) // 7, 1)], []
    for candidate in candidates:
        products = np.einsum("pmk,mk->pk", sample, candidate.conj())
        delays = _refined(products, frequencies, _strongest_delays(products, frequencies))
        scores.append(abs2((products * _undoing(frequencies, delays)).sum(axis=1)).sum())
    return candidates[np.argmax(scores)]


def _undoing(frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(delays, frequencies))


def _usual_gap(frequencies: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(frequencies))))


def _strongest_delays(products: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """On a grid, by an FFT. Uneven frequencies are rounded to a quarter of the usual gap."""
    gap = _usual_gap(frequencies)
    bins = np.rint((frequencies - frequencies.min()) * 4 / gap).astype(int)
    size = scipy.fft.next_fast_len(_OVERSAMPLING * (int(bins.max()) + 1))
    grid = np.fft.fftfreq(size, gap / 4)
    allowed = np.flatnonzero(np.abs(grid) <= 0.5 / gap)
    delays = np.empty(len(products))
    for part in slices(len(products), max(2**20 // size, 1)):
        spread = np.zeros((len(products[part]), size), dtype=np.complex64)
        spread[:, bins] = products[part]
        delays[part] = grid[allowed[abs2(scipy.fft.ifft(spread)[:, allowed]).argmax(axis=1)]]
    return delays


def _refined(products: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Newton's steps towards the peak of the squared correlation."""
    rates = 2j * np.pi * (frequencies - frequencies.mean())
    powers = rates[:, None] ** np.arange(3)
    longest = 1 / (_OVERSAMPLING * np.ptp(frequencies))
    for _ in range(2):
        value, slope, bend = ((products * _undoing(frequencies, delays)) @ powers).T
        rise, fall = (value.conj() * slope).real, -(value.conj() * bend).real - abs2(slope)
        steps = np.divide(rise, fall, out=np.sign(rise) * longest, where=fall > 0)
        delays = delays + steps.clip(-longest, longest)
    return delays


def is_too_weak(aligned: np.ndarray) -> bool:
    """Whether noise may have set the packets' timing, in place of the channel."""
    units = aligned / np.abs(aligned).max()
    energy = abs2(units.mean(axis=0)).sum()
    return len(units) > 1 and bool(energy < _LEAST_SNR * units.var(axis=0, ddof=1).mean())


def movement(aligned: np.ndarray, frequencies: np.ndarray) -> tuple[float, float] | None:
    """If noise cannot explain the packets' spread: both, as shares of the channel's power.

    Noise fills all delays and is new in each packet. A change of the channel keeps to the delays of
    its paths, or is slow. So either the quiet delays or neighbouring packets show the noise.
    """
    count, rows, size = aligned.shape
    if count == 1:
        return None
    mean = aligned.mean(axis=0)
    rests = (aligned - mean) / np.abs(mean).max()
    power = abs2(mean / np.abs(mean).max()).mean()
    spread = abs2(rests).mean() * count / (count - 1)

    taper = (
        np.cos(
            np.pi
            * (frequencies - np.mean([frequencies.min(), frequencies.max()]))
            / (np.ptp(frequencies) + 2 * _usual_gap(frequencies))
        )
        ** 2
    )
    delays = np.linspace(0, 1 / _usual_gap(frequencies), min(size, 128), endpoint=False)
    waves = _undoing(frequencies, delays) * taper / np.linalg.norm(taper)
    profile = abs2(rests.reshape(-1, size) @ waves.T).mean(axis=0) * count / (count - 1)
    noise = min(np.median(profile), abs2(np.diff(rests, axis=0)).mean() / 2)
    # The median of few samples is uncertain, and lies below their mean.
    margin = 3 + 20 / np.sqrt((count - 1) * rows * len(delays))
    if spread > margin * noise and spread > _NEGLIGIBLE * power:
        return float(spread / power), float(max(noise / power, 1e-30))
    return None
