"""The checks that only a recording gets: above all, whether its antennas are in step.

They must be sampled together, and read in the right order. Another reading of the samples is named
only if it leaves less outside the signal subspace, in an F test at the false-alarm rate of
`is_significant`. The checks work on a probe, so their cost is bounded. Each returns its warnings.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import steer
from flexlib.doa.snapshots import DirectionFit
from flexlib.io.recordings.probe import (
    NUM_RUNS,
    Probeable,
    ProbedAxis,
    at_unit_peak,
    beamform,
    oversampling,
    principal_components,
    probe,
    rotation,
)
from flexlib.io.recordings.steadiness import check_steadiness
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import DEVIATIONS, is_significant

# An antenna clips if a larger share of its values sit at their peak.
_MAX_SHARE_AT_PEAK = 0.005
# The factors by which another layout, and shifted streams, must lower the residual to be named.
_MIN_LAYOUT_IMPROVEMENT = 2
_MIN_LAG_IMPROVEMENT = 1.1
# Lags are sought in streams of at least this length. They reach over one run of the probe, or up to
# the second number if that is more.
_MIN_STREAM_LENGTH = 64
_USUAL_MAX_LAG = 1024
# Correlation coefficients: one that is hardly any, and one that is clear.
_LOW_CORRELATION = 0.1
_CLEAR_CORRELATION = 0.5
# The share of the signal that a plane wave may miss: 8° rms of phase.
_ALLOWED_MISFIT = 0.02


class ProbedCapture(NamedTuple):
    """What the checks know of a recording."""

    # The probe (M, ...), at a peak of 1, and its axes after the first.
    values: np.ndarray
    axes: list[ProbedAxis]
    # The numbers (M,) of the probe's rows among the file's antennas.
    antennas: np.ndarray
    num_file_antennas: int
    # These two are as in `Recording`.
    other_layouts: Mapping[str, Probeable]
    is_aligned: bool


class _SubspaceResidual(NamedTuple):
    """The share of the power outside the signal subspace, and its degrees of freedom."""

    share: float
    dof: float


def check_clipping(shares_at_peak: np.ndarray, antennas: np.ndarray) -> list[str]:
    """Name the `antennas` (M,) that have too large a share (M,) of their values at the peak."""
    clipping = antennas[shares_at_peak > _MAX_SHARE_AT_PEAK]
    if not clipping.size:
        return []
    message = coded(
        "clipping",
        f"antenna(s) {_listed(clipping)}, counting from 0, clip: many samples sit at their largest "
        "value. That can add false sources. Record with a lower gain.",
    )
    return [message]


def check_capture(capture: ProbedCapture, fit: DirectionFit) -> list[str]:
    """Check a `capture` against the `fit` of its one trial, which has fewer sources than antennas.

    Only the first cause is named, as it brings on the rest.
    """
    num_sources = max(fit.num_sources[0], 1)
    # Off a line, azimuths alone would be no example of two parts' answers.
    estimate_angles = fit.estimate_angles if fit.array.dimensions == 1 else None
    return (
        _check_layout(capture, num_sources)
        or _check_lags(capture, num_sources)
        or check_steadiness(capture.values, capture.axes, num_sources, estimate_angles)
        or _check_correlation(capture, fit)
        or _check_switching(capture, fit)
    )


def _check_layout(capture: ProbedCapture, num_sources: int) -> list[str]:
    """Name the order of a raw file's axes that fits far better than the assumed one, if any."""
    if not capture.other_layouts:
        return []
    residuals = {}
    for layout, reading in capture.other_layouts.items():
        values, _ = probe(reading)
        residuals[layout] = _subspace_residual(_without_mean(values), num_sources)
    best_layout = min(residuals, key=residuals.__getitem__)
    as_read = _subspace_residual(_without_mean(capture.values), num_sources)
    if not _is_lower(residuals[best_layout], as_read, _MIN_LAYOUT_IMPROVEMENT):
        return []
    message = coded(
        "file-layout",
        "the file was read with the antennas in turn and I beside Q, but the samples fit far "
        f"better in another order. State its layout, probably {best_layout}.",
    )
    return [message]


def _without_mean(values: np.ndarray) -> np.ndarray:
    """Return a probe (M, ...) as snapshots (M, T) without their mean, at a peak of 1.

    An offset fits any layout, and only one reading may have had it removed.
    """
    snapshots = values.reshape(len(values), -1)
    return at_unit_peak(snapshots - snapshots.mean(axis=1, keepdims=True))


def _check_lags(capture: ProbedCapture, num_sources: int) -> list[str]:
    """Name the antennas of a plain stream that fit better once they are shifted in time."""
    streams, antennas = capture.values, capture.antennas
    if streams.ndim > 2 or streams.shape[1] < _MIN_STREAM_LENGTH:
        return []
    lags = _estimate_lags(streams)
    if not lags.any():
        return []
    overlap = streams.shape[1] - np.ptp(lags)
    starts = lags - lags.min()
    shifted = np.stack(
        [stream[start : start + overlap] for stream, start in zip(streams, starts, strict=True)]
    )
    as_shifted = _subspace_residual(shifted, num_sources)
    as_read = _subspace_residual(streams, num_sources)
    if not _is_lower(as_shifted, as_read, _MIN_LAG_IMPROVEMENT):
        return []

    sample_times = np.zeros(capture.num_file_antennas, dtype=int)
    sample_times[antennas] = lags.max() - lags
    is_lagging = lags != 0
    message = coded(
        "sample-lag",
        f"the antennas are out of step: antenna(s) {_listed(antennas[is_lagging])}, counting from "
        f"0, correlate best with antenna {antennas[0]} at a lag of {_listed(lags[is_lagging])} "
        "sample(s). Unless there are more sources than are sought, start the receivers together, "
        f"or align them with `sample_times=[{_listed(sample_times)}]`.",
    )
    return [message]


def _estimate_lags(streams: np.ndarray) -> np.ndarray:
    """Return the lags (M,) at which `streams` (M, T) correlate best with the first one.

    A lag is 0 where the correlation does not stand out from chance.
    """
    num_antennas, length = streams.shape
    max_lag = min(length // 4, max(length // NUM_RUNS, _USUAL_MAX_LAG))
    # The shortest come first, and so win a tie.
    candidates = np.array(sorted(range(-max_lag, max_lag + 1), key=abs))
    padded_length = length + max_lag
    reference = np.fft.fft(streams[0], padded_length).conj()
    lags = np.zeros(num_antennas, dtype=int)
    for antenna in range(1, num_antennas):
        cross_spectrum = np.fft.fft(streams[antenna], padded_length) * reference
        correlation = np.abs(np.fft.ifft(cross_spectrum)[candidates])
        deviation = np.linalg.norm(streams[0]) * np.linalg.norm(streams[antenna]) / length**0.5
        if correlation.max() > DEVIATIONS * deviation:
            lags[antenna] = candidates[correlation.argmax()]
    return lags


def _subspace_residual(values: np.ndarray, num_sources: int) -> _SubspaceResidual:
    """Measure what the best subspace of `num_sources` dimensions leaves of snapshots (M, T)."""
    shares, eigenvectors = principal_components(values)
    noise = beamform(values, eigenvectors[:, -num_sources - 1])
    num_independent = np.count_nonzero(noise) / oversampling(noise) - num_sources
    dof = max(num_independent, 1) * (len(values) - num_sources)
    return _SubspaceResidual(shares[:-num_sources].sum(), dof)


def _is_lower(candidate: _SubspaceResidual, current: _SubspaceResidual, factor: float) -> bool:
    """Tell whether the `current` residual is significantly over `factor` times the `candidate`."""
    ratio = np.asarray(current.share / candidate.share / factor)
    return bool(is_significant(ratio, candidate.dof, candidate.dof))


def _check_correlation(capture: ProbedCapture, fit: DirectionFit) -> list[str]:
    """Name the antennas that correlate with no other, or say that none do.

    This takes the whole file's covariance, since a probe may miss a burst.
    """
    covariance = fit.covariance[0]
    powers = covariance.diagonal().real + 1e-300
    coherence = covariance / np.sqrt(powers[:, None]) / np.sqrt(powers)
    best_correlation = np.abs(coherence - np.eye(len(powers))).max(axis=1)
    do_most_correlate = np.median(best_correlation) > _CLEAR_CORRELATION
    # An antenna in a null of coherent paths does not correlate either, but it is weak.
    has_usual_power = powers > np.median(powers) / 2
    is_isolated = (best_correlation < _LOW_CORRELATION) & has_usual_power & do_most_correlate

    if is_isolated.any():
        subject = f"antenna(s) {_listed(capture.antennas[is_isolated])}, counting from 0,"
    else:
        num_independent = fit.num_snapshots / oversampling(capture.values[0], exponent=2)
        if best_correlation.max() > _LOW_CORRELATION or not _is_noise(coherence, num_independent):
            return []
        subject = "the antennas"
    message = coded(
        "uncorrelated-antennas",
        f"{subject} hardly correlate, so the angles may mean nothing. Either no signal stands "
        "above the noise there, or the receivers share no clock and oscillator, or the file's axes "
        "are in another order (`axes`).",
    )
    return [message]


def _is_noise(coherence: np.ndarray, num_independent: float) -> bool:
    """Tell whether the `coherence` (M, M) shows no source, in enough snapshots to show one."""
    if num_independent < (DEVIATIONS / _LOW_CORRELATION) ** 2:
        return False
    # Below the edge of Marchenko and Pastur, an eigenvector says nothing of any source.
    noise_edge = (1 + (len(coherence) / num_independent) ** 0.5) ** 2
    return np.linalg.eigvalsh(coherence)[-1] <= noise_edge


def _check_switching(capture: ProbedCapture, fit: DirectionFit) -> list[str]:
    """Warn of antennas that take turns: a plane wave misses a signal that turns between chirps."""
    # Of several sources, a misfit more likely means that two were not resolved.
    if fit.num_sources[0] != 1 or capture.is_aligned or len(capture.axes) < 2:
        return []
    steering = steer(fit.array.coordinates, fit.directions[0, :1])
    if not np.isfinite(steering).all():
        return []
    misfit = _significant_misfit(capture.values, steering)
    if misfit is None:
        return []
    for number, axis in enumerate(capture.axes[:-1]):
        is_single_step = np.diff(axis.indices) == 1
        if not is_single_step.any():
            continue
        cycles = rotation(capture.values, number, is_single_step)
        # A slower rotation could not cause the misfit.
        if cycles is not None and (np.pi * cycles) ** 2 > _ALLOWED_MISFIT:
            message = coded(
                "switched-antennas",
                f"plane waves miss {misfit:.0%} of the signal, which turns by {360 * cycles:.0f}° "
                f"a step along {axis.title}. If the antennas take turns within a step, as a "
                "radar's transmitters do, name that axis chirps in `axes`, and give each antenna's "
                "delay in steps, as in `sample_times=[0, 0, 0.5, 0.5]`. If not, calibrate the "
                "chains.",
            )
            return [message]
    return []


def _significant_misfit(values: np.ndarray, steering: np.ndarray) -> float | None:
    """Return the share of a probe's principal eigenvector that the `steering` (M, 1) misses.

    Returns None if chance and `_ALLOWED_MISFIT` can account for it.
    """
    shares, eigenvectors = principal_components(values)
    unit_steering = np.linalg.qr(steering)[0]
    misfit = 1 - np.linalg.norm(unit_steering.conj().T @ eigenvectors[:, -1]) ** 2

    # The eigenvector errs by λ·σ² / (λ − σ²)² / T in each of the other M − 1 dimensions.
    dof = len(values) - 1
    sensitivity = shares[-1] * shares[-2] / ((shares[-1] - shares[-2]) ** 2 + 1e-20)
    noise = beamform(values, eigenvectors[:, -2])
    by_chance = sensitivity * oversampling(noise) / noise.size * dof
    if is_significant((misfit - _ALLOWED_MISFIT) / (by_chance + 1e-20), dof):
        return float(misfit)
    return None


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
