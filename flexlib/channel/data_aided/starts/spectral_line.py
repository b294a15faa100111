"""The M-th-power line: an offset shows in unknown symbols once a power strips their modulation.

References
----------
Viterbi and Viterbi, IEEE Trans. Inf. Theory 29(4), 1983.
"""

import math

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.detection.sums import symbol_precision
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.model import Problem
from flexlib.support.batching import abs2, hermitian, slices

_CACHED_VALUES = 2**16
# An FFT has this many bins to a line, and its input at most this many cells to a symbol.
_PADDING, _MAX_CELLS = 4, 8
_TINY = np.float32(1e-30)


def line_likelihood(
    problem: Problem, trials: np.ndarray, seen: Statistics, offsets: np.ndarray, is_coherent: bool
) -> np.ndarray:
    """The log likelihood (B, U, F) of the `offsets` (F,), for users separated by what was `seen`.

    Each block has a phase of its own, so their periodograms add. If the channel `is_coherent`, its
    phases may be right, and then the lines themselves add, which is far more sensitive.
    """
    powers, coherent = np.zeros((2, *seen.variances.shape, len(offsets)))
    detector = problem.detector
    if not detector or detector.points is None:
        return powers
    cells = problem.frame.layout.on_subcarriers(seen.channel)
    counts = np.zeros((detector.num_users, 1))
    strippings = list(zip(detector.symmetries, detector.line_exponents, strict=True))
    pairs = zip(detector.points, detector.symmetries, strict=True)
    expected = np.sign([np.mean(points**symmetry) for points, symmetry in pairs])[:, None]
    for stack in problem.frame.data:
        # The pilots keep a block's subcarriers coherent, so those with the same times add up.
        is_new = (np.diff(stack.blocks) != 0) | np.diff(stack.lags, axis=0).any(axis=1)
        firsts = np.flatnonzero(np.append(True, is_new))
        repeats = np.diff(firsts, append=len(stack.blocks))[:, None, None]
        groups: dict[tuple[int, int], list[int]] = {}
        for user in stack.senders:
            if detector.symmetries[user]:
                groups.setdefault(strippings[user], []).append(user)
                counts[user] += len(firsts)
        for part in slices(len(trials), _CACHED_VALUES // stack.samples[0].size):
            channel = cells[part][:, stack.rows] * stack.is_active
            noise = seen.noise[part, None, None, None]
            combiner = np.linalg.solve(symbol_precision(channel, noise), hermitian(channel) / noise)
            for (symmetry, exponent), users in groups.items():
                symbols = combiner[:, :, users] @ stack.samples[trials[part]]
                stripped = _stripped(symbols, symmetry, exponent)
                if len(firsts) < len(stack.blocks):
                    stripped = np.add.reduceat(stripped, firsts, axis=1) / np.sqrt(repeats)
                lags = stack.lags[firsts]
                spectra, bins = _spectra(lags, stripped, symmetry * offsets, is_coherent)
                powers[part, users] += _between_bins(abs2(spectra).sum(axis=1), bins)
                if is_coherent:
                    in_phase = (spectra.sum(axis=1) * expected[users].conj()).real
                    coherent[part, users] += _between_bins(in_phase, bins)
    counts = counts.clip(1)
    excess = np.maximum(powers / counts, 1)
    return np.maximum(counts * (excess - 1 - np.log(excess)), coherent.clip(0) ** 2 / counts)


def _stripped(symbols: np.ndarray, symmetry: int, exponent: int) -> np.ndarray:
    """``|s|^exponent · exp(j·symmetry·arg s)``, scaled so that noise has a periodogram of 1."""
    symbols = symbols.astype(np.complex64)
    power = abs2(symbols) + _TINY
    phases = symbols * (1 / np.sqrt(power))
    sizes = (power / power.max(axis=3, keepdims=True)) ** (exponent // 2)
    stripped = phases * (sizes / np.sqrt(np.vecdot(sizes, sizes))[..., None])
    for _ in range(symmetry - 1):
        stripped *= phases
    return stripped


def _spectra(
    lags: np.ndarray, stripped: np.ndarray, frequencies: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bins around `frequencies` of FFTs of `stripped` (B, K, U, T), and their places there."""
    first = lags.min(axis=1, keepdims=True)
    lags = lags - first
    gaps = np.diff(np.sort(lags))
    pitch = max(gaps.min() if gaps.size else 1, lags.max() / (_MAX_CELLS * lags.shape[1]))
    cells = np.rint(lags / pitch).astype(int)
    size = 2 ** int(np.ceil(np.log2(_PADDING * (cells.max() + 1))))
    even = np.zeros((*stripped.shape[:3], size), dtype=np.complex64)
    for block, own in enumerate(cells):
        even[:, block][..., own] = stripped[:, block]
    places = frequencies * pitch * size
    bins = np.arange(math.floor(places.min()) - 1, math.ceil(places.max()) + 2)
    # Only with a norm does NumPy stay in single precision, which is several times as fast.
    spectra = size * np.fft.fft(even, norm="forward").take(bins, axis=3, mode="wrap")
    if centred:
        spectra = spectra * phasor(-first * np.fft.fftfreq(size, pitch)[bins % size])[:, None]
    return spectra, places - bins[0]


def _between_bins(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By a parabola through three bins, as the peak of a strong line lies between them."""
    nearest = np.rint(places).astype(int)
    before, here, after = (values.take(nearest + k, axis=-1) for k in (-1, 0, 1))
    away = places - nearest
    return here + away * (after - before) / 2 + away**2 * (after + before - 2 * here) / 2
