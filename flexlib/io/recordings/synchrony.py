"""Whether a recording's antennas are in step: sampled together, and read in the right order.

Another reading of the samples is named only if it leaves less outside the signal subspace, in an F
test at the false-alarm rate of `is_significant`. Each check takes a probe (M, ...).
"""

from collections.abc import Mapping

import numpy as np

from flexlib.doa.moments import Moments
from flexlib.io.recordings.probe import (
    NUM_RUNS,
    at_unit_peak,
    oversampling,
    principal,
    probe,
    rotation,
)
from flexlib.io.recordings.recording import Axis, Recording
from flexlib.support.significance import DEVIATIONS, is_significant

# A correlation coefficient under this is hardly one.
_HARDLY = 0.1
# The share of the signal that a plane wave may miss: 8° rms of phase.
_MISFIT = 0.02


def about_layout(values: np.ndarray, others: Mapping[str, Recording], count: int) -> list[str]:
    """`others` are the same file in other layouts, by the flag that states each."""
    left = {flag: _left_over(_centred(probe(other)[0]), count) for flag, other in others.items()}
    best = min(left, key=left.__getitem__, default=None)
    if best is None or not _is_less(left[best], _left_over(_centred(values), count), 2):
        return []
    return [
        "the file was read with the antennas in turn and I beside Q, but the samples fit far "
        f"better in another order. State its layout, probably {best}."
    ]


def _centred(values: np.ndarray) -> np.ndarray:
    """An offset fits any layout, and only one reading may have had it removed."""
    flat = values.reshape(len(values), -1)
    return at_unit_peak(flat - flat.mean(axis=1, keepdims=True))


def about_lags(values: np.ndarray, count: int, labels: np.ndarray, size: int) -> list[str]:
    """`labels` are the rows' numbers among the `size` antennas of the file."""
    if values.ndim > 2 or (length := values.shape[1]) < 64:
        return []
    reach = min(length // 4, max(length // NUM_RUNS, 1024))
    tried = np.array(sorted(range(-reach, reach + 1), key=abs))
    first, lags = np.fft.fft(values[0], length + reach).conj(), np.zeros(len(values), dtype=int)
    for row in range(1, len(values)):
        sizes = np.abs(np.fft.ifft(np.fft.fft(values[row], length + reach) * first)[tried])
        chance = np.linalg.norm(values[0]) * np.linalg.norm(values[row]) / length**0.5
        lags[row] = tried[sizes.argmax()] if sizes.max() > DEVIATIONS * chance else 0
    if not lags.any():
        return []
    kept, starts = length - np.ptp(lags), lags - lags.min()
    after = _left_over(
        np.stack([y[k : k + kept] for y, k in zip(values, starts, strict=True)]), count
    )
    if not _is_less(after, _left_over(values, count), 1.1):
        return []
    times = np.zeros(size, dtype=int)
    times[labels] = lags.max() - lags
    return [
        f"the antennas are out of step: antenna(s) {', '.join(map(str, labels[lags != 0]))}, "
        f"counting from 0, correlate best with antenna {labels[0]} at a lag of "
        f"{', '.join(map(str, lags[lags != 0]))} sample(s). Unless there are more sources than are "
        "sought, start the receivers together, or align them with --sample-times "
        f"{' '.join(map(str, times))}."
    ]


def _left_over(values: np.ndarray, count: int) -> tuple[float, float]:
    """The share of the power outside the signal subspace, and its degrees of freedom."""
    powers, vectors = principal(values)
    noise = np.tensordot(vectors[:, -count - 1].conj(), values, 1)
    independent = np.count_nonzero(noise) / oversampling(noise) - count
    return powers[:-count].sum(), max(independent, 1) * (len(values) - count)


def _is_less(left: tuple[float, float], other: tuple[float, float], factor: float) -> bool:
    return bool(is_significant(np.asarray(other[0] / left[0] / factor), left[1], left[1]))


def about_correlation(values: np.ndarray, moments: Moments, labels: np.ndarray) -> list[str]:
    """By the whole file's `moments`, since a probe may miss a burst."""
    powers, size = moments.antenna_powers[0] + 1e-300, len(labels)
    coherence = moments.covariance[0] / np.sqrt(powers[:, None]) / np.sqrt(powers)
    best = np.abs(coherence - np.eye(size)).max(axis=1)
    # An antenna in a null of coherent paths is weak as well.
    is_alone = (best < _HARDLY) & (np.median(best) > 5 * _HARDLY) & (powers > np.median(powers) / 2)
    who = f"antenna(s) {', '.join(map(str, labels[is_alone]))}, counting from 0, hardly correlate"
    if not is_alone.any():
        independent = moments.num_snapshots / oversampling(values[0], exponent=2)
        if best.max() > _HARDLY or independent < (DEVIATIONS / _HARDLY) ** 2:
            return []
        # Below the edge of Marchenko and Pastur, an eigenvector says nothing of any source.
        if np.linalg.eigvalsh(coherence)[-1] > (1 + (size / independent) ** 0.5) ** 2:
            return []
        who = "the antennas hardly correlate"
    return [
        f"{who}, so the angles may mean nothing. Either no signal stands above the noise there, "
        "or the receivers share no clock and oscillator, or the file's axes are in another order "
        "(--axes)."
    ]


def about_turns(values: np.ndarray, axes: list[Axis], steering: np.ndarray) -> list[str]:
    """A signal that rotates from chirp to chirp, and that the `steering` (M, K) found misses."""
    if len(axes) < 2 or not np.isfinite(steering).all():
        return []
    powers, vectors = principal(values)
    misfit = 1 - np.linalg.norm(np.linalg.qr(steering)[0].conj().T @ vectors[:, -1]) ** 2
    spread = powers[-1] * powers[-2] / ((powers[-1] - powers[-2]) ** 2 + 1e-20)
    noise = np.tensordot(vectors[:, -2].conj(), values, 1)
    chance = spread * oversampling(noise) / noise.size * (len(values) - 1)
    if not is_significant((misfit - _MISFIT) / (chance + 1e-20), len(values) - 1):
        return []
    for number, axis in enumerate(axes[:-1]):
        is_next = np.diff(axis.indices) == 1
        cycles = rotation(values, number, is_next) if is_next.any() else 0
        # Less than this could not cause the misfit.
        if cycles and (np.pi * cycles) ** 2 > _MISFIT:
            return [
                f"plane waves miss {misfit:.0%} of the signal, which turns by {360 * cycles:.0f}° "
                f"a step along {axis}. If the antennas take turns within a step, as a radar's "
                "transmitters do, name that axis chirps in --axes, and give each antenna's delay "
                "in steps, as in --sample-times 0 0 0.5 0.5. If not, calibrate the chains."
            ]
    return []
