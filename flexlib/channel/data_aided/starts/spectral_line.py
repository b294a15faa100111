"""The spectral line by which unknown symbols show a frequency offset.

A power m of the equalised data x strips their modulation, as the fourth does for QPSK. An offset f
then leaves a line, equation (7) of docs/data-aided.md::

    line(f) = Σᵢ xᵢᵐ · exp(−2jπ·m·f·τᵢ).

References
----------
Viterbi and Viterbi, IEEE Trans. Inf. Theory 29(4), 1983.
"""

import math
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.detection import Detector
from flexlib.channel.data_aided.detection.sums import symbol_precision
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.frame import Stack
from flexlib.channel.data_aided.model import Problem
from flexlib.support.batching import abs2, hermitian, slices

# Trials are worked on in passes of so many samples, which fit the processor's cache.
_SAMPLES_PER_PASS = 2**16
# An FFT has this many bins to the width of a line, so that a parabola fits its peak.
_BINS_PER_LINE = 4
# Unevenly timed symbols go on an even grid of at most so many slots each, to keep the FFT short.
_MAX_SLOTS_PER_SYMBOL = 8
# It keeps a symbol of 0 from dividing by zero.
_POWER_FLOOR = np.float32(1e-30)


class _Stripping(NamedTuple):
    """The powers in ``|x|^exponent · exp(j·symmetry·arg x)``, which stands for xᵐ."""

    symmetry: int
    exponent: int


class _LineSums(NamedTuple):
    """Sums over the lines of a frame, each of which has unit power in noise alone.

    Attributes
    ----------
    power, in_phase : ndarray, shape (B, U, F)
        ``Σ |line(f)|²``, and ``Σ Re line(f)`` once the phase of the alphabet's line is taken out.
    num_lines : ndarray, shape (U, 1)
        The number of terms in each user's sums.
    """

    power: np.ndarray
    in_phase: np.ndarray
    num_lines: np.ndarray


def line_likelihood(
    problem: Problem,
    trials: np.ndarray,
    statistics: Statistics,
    offsets: np.ndarray,
    is_coherent: bool,
) -> np.ndarray:
    """Return the log likelihood ratio (B, U, F) of a line at each of the `offsets` (F,) to none.

    The channel of the `statistics` separates the users. Each of K blocks then gives a line by
    equation (7) of docs/data-aided.md, with a phase of its own, so their periodograms add::

        K·(ρ − 1 − log ρ),      ρ = max(Σ |line(f)|² / K, 1).

    If the channel `is_coherent`, its phases may be right. Then the lines themselves add, which is
    far more sensitive. The result is the larger of the above and ``max(Σ Re line(f), 0)² / K``.
    """
    shape = (*statistics.variances.shape, len(offsets))
    detector = problem.detector
    if not detector or detector.points is None:
        return np.zeros(shape)
    cells = problem.frame.layout.on_cells(statistics.channel)
    sums = _LineSums(np.zeros(shape), np.zeros(shape), np.zeros((detector.num_users, 1)))
    for stack in problem.frame.data:
        _add_lines(sums, detector, stack, trials, cells, statistics.noise, offsets, is_coherent)

    num_lines = sums.num_lines.clip(1)
    over_noise = np.maximum(sums.power / num_lines, 1)
    with_free_phases = num_lines * (over_noise - 1 - np.log(over_noise))
    with_known_phases = sums.in_phase.clip(0) ** 2 / num_lines
    return np.maximum(with_free_phases, with_known_phases)


def _add_lines(
    sums: _LineSums,
    detector: Detector,
    stack: Stack,
    trials: np.ndarray,
    cells: np.ndarray,
    noise: np.ndarray,
    offsets: np.ndarray,
    is_coherent: bool,
) -> None:
    """Add the lines of one `stack` to the `sums`, given H at the `cells` and the `noise` (B,)."""
    # The pilots keep a block's subcarriers coherent, so those with the same times give one line.
    starts_line = (np.diff(stack.blocks) != 0) | np.diff(stack.lags, axis=0).any(axis=1)
    first_parts = np.flatnonzero(np.append(True, starts_line))
    parts_per_line = np.diff(first_parts, append=len(stack.blocks))[:, None, None]
    lags = stack.lags[first_parts]

    alphabet_phasors = _alphabet_phasors(detector)
    users_by_stripping = _senders_by_stripping(detector, stack)
    for users in users_by_stripping.values():
        sums.num_lines[users] += len(first_parts)

    for batch in slices(len(trials), _SAMPLES_PER_PASS // stack.samples[0].size):
        channel = cells[batch][:, stack.rows] * stack.is_active
        combiner = _mmse_combiner(channel, noise[batch, None, None, None])
        for stripping, users in users_by_stripping.items():
            symbols = combiner[:, :, users] @ stack.samples[trials[batch]]
            stripped = _strip_modulation(symbols, stripping)
            if len(first_parts) < len(stack.blocks):
                stripped = np.add.reduceat(stripped, first_parts, axis=1) / np.sqrt(parts_per_line)
            spectra, places = _spectra(lags, stripped, stripping.symmetry * offsets, is_coherent)
            sums.power[batch, users] += _interpolate(abs2(spectra).sum(axis=1), places)
            if is_coherent:
                in_phase = (spectra.sum(axis=1) * alphabet_phasors[users].conj()).real
                sums.in_phase[batch, users] += _interpolate(in_phase, places)


def _alphabet_phasors(detector: Detector) -> np.ndarray:
    """Return the phase factor (U, 1) of ``mean(sᵐ)`` over each user's alphabet."""
    assert detector.points is not None
    pairs = zip(detector.points, detector.symmetries, strict=True)
    means = [np.mean(points**symmetry) for points, symmetry in pairs]
    return np.sign(means)[:, None]


def _senders_by_stripping(detector: Detector, stack: Stack) -> dict[_Stripping, list[int]]:
    """Group a `stack`'s senders by the powers that strip their modulation, if any powers do."""
    groups: dict[_Stripping, list[int]] = {}
    for user in stack.senders:
        stripping = _Stripping(detector.symmetries[user], detector.line_exponents[user])
        if stripping.symmetry:
            groups.setdefault(stripping, []).append(user)
    return groups


def _mmse_combiner(channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return ``(HᴴH/σ² + I)⁻¹·Hᴴ/σ²`` (..., U, M), for the `channel` H (..., M, U)."""
    return np.linalg.solve(symbol_precision(channel, noise), hermitian(channel) / noise)


def _strip_modulation(symbols: np.ndarray, stripping: _Stripping) -> np.ndarray:
    """Return xᵐ for the `symbols` x (B, K, U, T), scaled so that noise has a periodogram of 1."""
    symbols = symbols.astype(np.complex64)
    power = abs2(symbols) + _POWER_FLOOR
    phasors = symbols * (1 / np.sqrt(power))
    relative_power = power / power.max(axis=3, keepdims=True)
    magnitudes = relative_power ** (stripping.exponent // 2)
    norms = np.sqrt(np.vecdot(magnitudes, magnitudes))
    stripped = phasors * (magnitudes / norms[..., None])
    # Repeated products are faster than a complex power.
    for _ in range(stripping.symmetry - 1):
        stripped *= phasors
    return stripped


def _spectra(
    lags: np.ndarray, stripped: np.ndarray, frequencies: np.ndarray, needs_phases: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the sum (7) by an FFT, for the `stripped` symbols (B, K, U, T) at `lags` (K, T).

    Returns the spectra (B, K, U, bins) at the bins that span the `frequencies` m·f (F,), and the
    fractional index (F,) of each frequency among those bins. Only if the caller `needs_phases` do
    they refer to the middle of the block.
    """
    first_lags = lags.min(axis=1, keepdims=True)
    times = lags - first_lags
    gaps = np.diff(np.sort(times))
    shortest_gap = gaps.min() if gaps.size else 1
    slot_time = max(shortest_gap, times.max() / (_MAX_SLOTS_PER_SYMBOL * times.shape[1]))
    slots = np.rint(times / slot_time).astype(int)

    fft_size = 2 ** int(np.ceil(np.log2(_BINS_PER_LINE * (slots.max() + 1))))
    padded = np.zeros((*stripped.shape[:3], fft_size), dtype=np.complex64)
    for line, slots_of_line in enumerate(slots):
        padded[:, line][..., slots_of_line] = stripped[:, line]

    places = frequencies * slot_time * fft_size
    # The interpolation needs one more bin on each side.
    bins = np.arange(math.floor(places.min()) - 1, math.ceil(places.max()) + 2)
    # Only with a norm does NumPy stay in single precision, which is several times as fast.
    spectra = fft_size * np.fft.fft(padded, norm="forward").take(bins, axis=3, mode="wrap")
    if needs_phases:
        bin_frequencies = np.fft.fftfreq(fft_size, slot_time)[bins % fft_size]
        spectra = spectra * phasor(-first_lags * bin_frequencies)[:, None]
    return spectra, places - bins[0]


def _interpolate(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Read `values` (..., bins) at fractional `places` (F,), by a parabola through three bins.

    A straight line would cut off the peak of a strong line, which lies between two bins.
    """
    nearest = np.rint(places).astype(int)
    before = values.take(nearest - 1, axis=-1)
    middle = values.take(nearest, axis=-1)
    after = values.take(nearest + 1, axis=-1)
    distance = places - nearest
    linear_term = distance * (after - before) / 2
    quadratic_term = distance**2 * (after + before - 2 * middle) / 2
    return middle + linear_term + quadratic_term
