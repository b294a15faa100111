"""A sample of bounded size from all over a recording, and the measures that its checks share."""

import math

import numpy as np

from flexlib.io.recordings.recording import Recording
from flexlib.support.batching import abs2

NUM_RUNS = 16
# Of the power. A smaller residual is rounding, and comparing two such says nothing.
_ROUNDING = 1e-6


def probe(recording: Recording) -> tuple[np.ndarray, list[np.ndarray]]:
    """Snapshots (M, ...) with an axis for each merged one, and their places along each.

    A short recording is whole. A long one is read in runs that are spread along each axis.
    Snapshots with NaN read as zeros.
    """
    lengths = [len(axis.indices) for axis in recording.merged]
    counts = lengths.copy()
    while math.prod(counts) > recording.span:
        counts[int(np.argmax([*counts[:-1], counts[-1] / 4]))] //= 2
    # Outer axes keep pairs of neighbours, which show how the signal rotates along them.
    runs = [*(count // 2 for count in counts[:-1]), min(NUM_RUNS, counts[-1] // 64)]
    places = [_in_runs(*each) for each in zip(lengths, counts, runs, strict=True)]
    with np.errstate(all="ignore"):
        stored = recording.gather(np.ravel_multi_index(np.ix_(*places), lengths).ravel())
        values = recording.corrected(stored)
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values.reshape(len(values), *map(len, places)), places


def _in_runs(length: int, count: int, runs: int) -> np.ndarray:
    if count == length:
        return np.arange(length)
    size = count // max(runs, 1)
    starts = np.linspace(0, length - size, max(runs, 1)).astype(int)
    return np.add.outer(starts, np.arange(size)).ravel()


def at_unit_peak(values: np.ndarray) -> np.ndarray:
    """So that no product leaves the range of a float."""
    return values / max(np.abs(values).max(), 1e-300)


def principal(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending eigenvalues, as shares of the power, and eigenvectors of snapshots (M, ...)."""
    flat = values.reshape(len(values), -1)
    powers, vectors = np.linalg.eigh(flat @ flat.conj().T)
    return np.maximum(powers / max(powers.sum(), 1e-300), _ROUNDING), vectors


def oversampling(series: np.ndarray, axis: int = -1, exponent: int = 1) -> float:
    """Samples along `axis` for each independent one: the sum of the autocorrelation's sizes.

    That bounds the variance of a product with any other signal. For a signal like itself, the
    `exponent` is 2.
    """
    length = series.shape[axis]
    rows = np.moveaxis(series, axis, -1).reshape(-1, length)
    sizes = np.abs(np.fft.ifft(abs2(np.fft.fft(rows, 2 * length)).sum(axis=0))[:length])
    sizes /= max(sizes[0], 1e-300)
    is_lobe = np.logical_and.accumulate(sizes[1:] > max(0.05, 2 / series.size**0.5))
    return 1 + 2 * float(np.sum(sizes[1:][is_lobe] ** exponent))


def rotation(values: np.ndarray, axis: int, pairs: np.ndarray | None = None) -> float | None:
    """Cycles by which the strongest signal of (M, ...) turns in a step along a merged `axis`.

    None unless it is a tone there. `pairs` marks the steps that count.
    """
    powers, vectors = principal(values)
    beam = np.moveaxis(np.tensordot(vectors[:, -1].conj(), values, 1), axis, 0)
    steps = slice(None) if pairs is None else pairs
    before, after = beam[:-1][steps], beam[1:][steps]
    product, power = np.vdot(before, after), np.linalg.norm(before) * np.linalg.norm(after)
    signal = 1 - powers[:-1].mean() / powers[-1]
    # White noise passes the second bound once in 10,000 times; a few steps must be nearly exact.
    least = max(0.7 * signal, min(3 / max(before.size, 1) ** 0.5, 0.95))
    return float(np.angle(product)) / (2 * np.pi) if abs(product) > least * power else None
