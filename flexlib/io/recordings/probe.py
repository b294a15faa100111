"""A sample of bounded size from all over a recording, and the measures that its checks share."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from flexlib.support.batching import abs2

# The fastest axis is read in at most so many runs, each of at least this length.
NUM_RUNS = 16
_MIN_RUN_LENGTH = 64
# A probe stays about this many times longer along the fastest axis than along the others.
_FASTEST_AXIS_WEIGHT = 4
# Of the power. A smaller residual is rounding, and comparing two such says nothing.
_ROUNDING_SHARE = 1e-6
# The autocorrelation's main lobe ends where it falls to this, or to the level of chance.
_MAIN_LOBE_EDGE = 0.05
# A tone's correlation from step to step is at least this share of what the noise allows.
_MIN_TONE_CORRELATION = 0.7


class Probeable(Protocol):
    """What `probe` uses of a `Recording`. That class imports this module, for its checks."""

    @property
    def merged_lengths(self) -> list[int]: ...

    @property
    def span(self) -> int: ...

    def gather(self, times: np.ndarray) -> np.ndarray: ...

    def corrected(self, stored: np.ndarray) -> np.ndarray: ...


class ProbedAxis(NamedTuple):
    """An axis of a probe: its name, its words in a message, and the file's indices along it."""

    name: str
    title: str
    indices: np.ndarray


def probe(recording: Probeable) -> tuple[np.ndarray, list[np.ndarray]]:
    """Read snapshots (M, ...) with an axis for each merged one, and return their places on each.

    A short recording is read whole, and a long one in runs that are spread along each axis.
    Snapshots with NaN read as zeros.
    """
    lengths = recording.merged_lengths
    counts = list(lengths)
    while math.prod(counts) > recording.span:
        longest = int(np.argmax([*counts[:-1], counts[-1] / _FASTEST_AXIS_WEIGHT]))
        counts[longest] //= 2
    # Outer axes keep pairs of neighbours, which show how the signal rotates along them.
    num_runs = [count // 2 for count in counts[:-1]]
    num_runs.append(min(NUM_RUNS, counts[-1] // _MIN_RUN_LENGTH))
    places = [
        _spread_runs(length, count, max(runs, 1))
        for length, count, runs in zip(lengths, counts, num_runs, strict=True)
    ]
    times = np.ravel_multi_index(np.ix_(*places), lengths).ravel()
    with np.errstate(all="ignore"):
        values = recording.corrected(recording.gather(times))
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values.reshape(len(values), *map(len, places)), places


def _spread_runs(length: int, count: int, num_runs: int) -> np.ndarray:
    """Return up to `count` places on an axis of `length`, in evenly spread runs of neighbours."""
    if count == length:
        return np.arange(length)
    run_length = count // num_runs
    starts = np.linspace(0, length - run_length, num_runs).astype(int)
    return np.add.outer(starts, np.arange(run_length)).ravel()


def at_unit_peak(values: np.ndarray) -> np.ndarray:
    """Scale `values` to a largest size of 1, so that no product leaves the range of a float."""
    return values / max(np.abs(values).max(), 1e-300)


def principal_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues, as shares of the power, and eigenvectors of (M, ...)."""
    snapshots = values.reshape(len(values), -1)
    eigenvalues, eigenvectors = np.linalg.eigh(snapshots @ snapshots.conj().T)
    shares = eigenvalues / max(eigenvalues.sum(), 1e-300)
    return np.maximum(shares, _ROUNDING_SHARE), eigenvectors


def beamform(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``wᴴy`` (...) for each snapshot y of `values` (M, ...)."""
    return np.tensordot(weights.conj(), values, 1)


def oversampling(series: np.ndarray, axis: int = -1, exponent: int = 1) -> float:
    """Estimate the samples along `axis` for each independent one.

    That is the sum of the autocorrelation's sizes over its main lobe, which bounds the variance of
    a product with any other signal. For a signal like itself, the sizes take the `exponent` 2.
    """
    length = series.shape[axis]
    rows = np.moveaxis(series, axis, -1).reshape(-1, length)
    spectrum = abs2(np.fft.fft(rows, 2 * length)).sum(axis=0)
    correlation = np.abs(np.fft.ifft(spectrum)[:length])
    correlation /= max(correlation[0], 1e-300)
    at_lags = correlation[1:]
    edge = max(_MAIN_LOBE_EDGE, 2 / series.size**0.5)
    is_in_main_lobe = np.logical_and.accumulate(at_lags > edge)
    return 1 + 2 * float(np.sum(at_lags[is_in_main_lobe] ** exponent))


def rotation(values: np.ndarray, axis: int, pairs: np.ndarray | None = None) -> float | None:
    """Measure the cycles by which the strongest signal turns in a step along a merged `axis`.

    `values` is a probe (M, ...), and `pairs` flags the steps that count. Returns None unless the
    signal is a tone along that axis.
    """
    shares, eigenvectors = principal_components(values)
    beam = np.moveaxis(beamform(values, eigenvectors[:, -1]), axis, 0)
    steps = slice(None) if pairs is None else pairs
    before = beam[:-1][steps]
    after = beam[1:][steps]
    product = np.vdot(before, after)
    power = np.linalg.norm(before) * np.linalg.norm(after)

    signal_share = 1 - shares[:-1].mean() / shares[-1]
    # White noise passes this bound once in 10,000 times; a few steps must be nearly exact.
    by_chance = min(3 / max(before.size, 1) ** 0.5, 0.95)
    min_correlation = max(_MIN_TONE_CORRELATION * signal_share, by_chance)
    if abs(product) > min_correlation * power:
        return float(np.angle(product)) / (2 * np.pi)
    return None
