"""A frequency offset shows in unknown symbols, once a power of them has stripped the modulation."""

from functools import lru_cache

import numpy as np

from flexlib.channel.frame import Frame, Stack
from flexlib.channel.posterior import symbol_precision
from flexlib.support.batching import abs2, hermitian, slices

_MAX_ORDER = 16
_PADDING = 4


@lru_cache(maxsize=8)
def _order(points: bytes) -> tuple[int, int]:
    values = np.frombuffer(points, dtype=complex)
    sizes = np.abs(values)
    # The outer points of a QAM alphabet carry its tone.
    exponent = 2 if np.ptp(sizes) < 0.1 * sizes.max() else 4
    for order in range(1, _MAX_ORDER + 1):
        stripped = sizes**exponent * np.exp(1j * order * np.angle(values))
        if abs(stripped.mean()) > 0.2 * np.sqrt(abs2(stripped).mean()):
            return order, exponent
    return 0, 0


def symmetry(points: np.ndarray | None) -> int:
    """The power that strips the modulation, such as 4 for QPSK; 0 if none does."""
    return 0 if points is None else _order(points.tobytes())[0]


def tone_scores(
    frame: Frame,
    trials: np.ndarray,
    channel: np.ndarray,
    noise: np.ndarray,
    points: np.ndarray | None,
    offsets: np.ndarray,
    in_phase: bool = False,
) -> np.ndarray:
    """The log likelihood (B, U, F) of the `offsets` (F,), for users separated by `channel` (B, U,
    n).

    Each block has a phase of its own, so their periodograms add. If `channel` may be right
    `in_phase` too, their tones add as well, which is far more sensitive.
    """
    (total, together), count = np.zeros((2, *channel.shape[:2], len(offsets))), 0
    if points is None or not symmetry(points):
        return total
    for stack in frame.data:
        count += len(stack.blocks)
        for part in slices(len(trials), 2**15 // stack.samples[0].size):
            own = channel[part].mT[:, stack.rows].reshape(-1, stack.rows.shape[1], channel.shape[1])
            level = noise[part].repeat(len(stack.blocks))[:, None, None]
            combiner = np.linalg.solve(symbol_precision(own, level), hermitian(own))
            combiner /= np.abs(combiner).max(axis=2, keepdims=True) + 1e-300
            symbols = (
                combiner.reshape(-1, len(stack.blocks), *combiner.shape[1:])
                @ stack.samples[trials[part]]
            )
            order, exponent = _order(points.tobytes())
            stripped = _stripped(symbols, order, exponent)
            spectra, places = _spectra(stack, stripped, order * offsets, in_phase)
            total[part] += _between_bins(abs2(spectra).sum(axis=1), places)
            if in_phase:
                expected = np.exp(-1j * np.angle(np.mean(points**order)))
                together[part] += _between_bins((spectra.sum(axis=1) * expected).real, places)
    excess = np.maximum(total / max(count, 1), 1)
    return np.maximum(count * (excess - 1 - np.log(excess)), together.clip(0) ** 2 / max(count, 1))


def _stripped(symbols: np.ndarray, order: int, exponent: int) -> np.ndarray:
    """Of unit energy along the last axis, so that noise gives a periodogram of 1."""
    symbols = (symbols / (np.abs(symbols[..., :16]).max(axis=3, keepdims=True) + 1e-300)).astype(
        np.complex64
    )
    power = np.maximum(abs2(symbols), 1e-12)
    phases, sizes = symbols / np.sqrt(power), np.minimum(power, 1e4) ** (exponent // 2)
    stripped = phases * (sizes / np.sqrt(np.vecdot(sizes, sizes) + 1e-30)[..., None])
    for _ in range(order - 1):
        stripped *= phases
    return stripped


def _spectra(
    stack: Stack, stripped: np.ndarray, frequencies: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """FFTs of `stripped` (B, K, U, T) on an even grid of times, and `frequencies` in bins."""
    first = stack.lags.min(axis=1, keepdims=True)
    lags = stack.lags - first
    gaps = np.diff(np.sort(lags))
    pitch = max(gaps.min() if gaps.size else 1, lags.max() / (8 * lags.shape[1]))
    cells = np.rint(lags / pitch).astype(int)
    size = 2 ** int(np.ceil(np.log2(_PADDING * (cells.max() + 1))))
    even = np.zeros((*stripped.shape[:3], size), dtype=np.complex64)
    for block, own in enumerate(cells):
        even[:, block][..., own] = stripped[:, block]
    spectra = np.fft.fft(even)
    if centred:
        spectra = spectra * np.exp(-2j * np.pi * first * np.fft.fftfreq(size, pitch))[:, None]
    return spectra, frequencies * pitch * size


def _between_bins(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By a parabola through three bins, as the peak of a strong tone lies between them."""
    nearest = np.rint(places).astype(int)
    before, here, after = (values[..., (nearest + k) % values.shape[-1]] for k in (-1, 0, 1))
    away = places - nearest
    return here + away * (after - before) / 2 + away**2 * (after + before - 2 * here) / 2
