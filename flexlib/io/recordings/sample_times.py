"""Antennas that were not sampled together: streams that start apart, and chains that take turns."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from flexlib.io.recordings.probe import at_unit_peak, probe, rotation
from flexlib.io.recordings.recording import Recording
from flexlib.support.checks import as_numbers

# Beyond this, no one knows a tone to within one cycle a step.
_MOST_CYCLES = 1000
_NO_TONE = (
    "the antennas were sampled at different times, but the signal is no steady tone, so its "
    "rotation between them is unknown and stays. The angles hold only if it is slight."
)


def aligned_by_steps(
    recording: Recording, sample_times: ArrayLike, tone: float | None
) -> Recording:
    """Each antenna is late by its `sample_times`, in steps of the axis of time.

    Whole steps of a stream are undone by a shift, which suits any signal.
    """
    times, size = as_numbers("--sample-times", sample_times), recording.shape[0]
    if times.shape != (size,) or np.iscomplexobj(times) or not np.isfinite(times).all():
        raise ValueError(f"--sample-times needs one real number for each of the {size} antennas.")
    if recording.num_averaged is not None:
        raise ValueError("--sample-times needs snapshots, and this is a covariance matrix.")
    if not np.ptp(times):
        raise ValueError("--sample-times are all the same, which has no effect. Leave them out.")
    names, times = [axis.name for axis in recording.merged], times - times.min()
    if len(names) == 1:
        recording, times = _shifted(recording, times.astype(int)), times % 1
    if not times.any():
        if tone is not None:
            raise ValueError("--tone has no effect where --sample-times are whole steps.")
        return recording
    if len(names) > 1 and not {"chirps", "samples"} & set(names):
        raise ValueError(
            "--sample-times counts in steps of the axis named chirps, or else samples. Name the "
            "axes, as in --axes chirps,antennas,samples."
        )
    axis = next((names.index(name) for name in ("chirps", "samples") if name in names), 0)
    values, places = probe(recording)
    cycles = rotation(at_unit_peak(values), axis, np.diff(places[axis]) == 1)
    return _turned_back(recording, times[:, None], cycles, 1, tone, "cycles a step")


def aligned_by_clock(recording: Recording, seconds: np.ndarray, tone: float | None) -> Recording:
    """With the time (M, T) of every sample."""
    steps = np.diff(seconds[0])
    step = float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0
    cycles = None
    if step > 0:
        values = np.nan_to_num(recording.read(), posinf=0, neginf=0)
        cycles = rotation(at_unit_peak(values), 0, np.abs(steps - step) < 0.01 * step)
    return _turned_back(recording, seconds - seconds[0], cycles, step, tone, "Hz")


def _shifted(recording: Recording, steps: np.ndarray) -> Recording:
    starts, length = steps.max() - steps, recording.shape[1] - int(steps.max())
    if length < 1:
        raise ValueError("--sample-times are further apart than the recording is long.")

    def read(times: slice) -> np.ndarray:
        values = np.empty((len(steps), times.stop - times.start), dtype=complex)
        for start in set(starts.tolist()):
            piece = recording.read_stored(slice(times.start + start, times.stop + start))
            values[starts == start] = piece[starts == start]
        return values

    return replace(
        recording, shape=(len(steps), length), read_stored=read, axes=(), other_layouts={}
    )


def _turned_back(
    recording: Recording,
    delays: np.ndarray,
    cycles: float | None,
    step: float,
    tone: float | None,
    unit: str,
) -> Recording:
    """One antenna's samples show the rotation only up to whole cycles, which `tone` settles."""
    if cycles is None:
        warnings.warn(_NO_TONE, stacklevel=4)
        return recording
    if abs(tone or 0) * step > _MOST_CYCLES:
        raise ValueError(
            f"--tone makes {abs(tone or 0) * step:.3g} cycles between an antenna's samples. It is "
            "the frequency at baseband; and a column of times is in seconds, unless its heading "
            "has a unit, as time_us does."
        )
    frequency = (cycles + round((tone or 0) * step - cycles)) / step
    if tone is None:
        example = "Bluetooth's is --tone 250kHz" if unit == "Hz" else "--tone 0 confirms this one"
        warnings.warn(
            "the antennas were sampled at different times, so the angles depend on the signal's "
            f"frequency. It is taken as {frequency:.6g} {unit}, but may differ by any multiple of "
            f"{1 / step:.7g}. Give it roughly: {example}.",
            stacklevel=4,
        )
    factors = np.broadcast_to(np.exp(-2j * np.pi * frequency * delays), recording.shape)
    # The offsets must go before the turn, so they are read with the samples.
    return replace(
        recording,
        read_stored=lambda times: recording.read(times.start, times.stop) * factors[:, times],
        offsets=None,
        gains=None,
        source=f"{recording.source}, aligned in time for a tone of {frequency:.6g} {unit}",
        other_layouts={},
        is_aligned=True,
    )
