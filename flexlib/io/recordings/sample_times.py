"""Antennas that were not sampled together: streams that start apart, and chains that take turns.

A tone of frequency f that is sampled a delay d late has turned by exp(2j·π·f·d). That is undone,
with f measured from the turn between each antenna's successive samples.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from flexlib.io.recordings.probe import at_unit_peak, probe, rotation
from flexlib.io.recordings.recording import Recording
from flexlib.support.checks import as_numbers
from flexlib.support.coded_warnings import coded, warn

# Beyond this, no one knows a tone to within one cycle a step.
_MOST_CYCLES_PER_STEP = 1000
# A clock's step that differs from the usual one by more than this share is a gap.
_STEP_TOLERANCE = 0.01


def aligned_by_steps(
    recording: Recording, sample_times: ArrayLike, tone: float | None
) -> Recording:
    """Align antennas that are late by their `sample_times` (M,), in steps of the axis of time.

    Whole steps of a stream are undone by a shift, which suits any signal. `tone` is the rough
    frequency, in cycles a step.
    """
    delays = _checked_delays(recording, sample_times)
    axis_names = [axis.name for axis in recording.merged]
    if len(axis_names) == 1:
        recording = _shift_streams(recording, delays.astype(int))
        delays = delays % 1
    if not delays.any():
        if tone is not None:
            raise ValueError("`tone` has no effect where `sample_times` are whole steps.")
        return recording

    time_axis = _find_time_axis(axis_names)
    values, indices = probe(recording)
    is_single_step = np.diff(indices[time_axis]) == 1
    cycles_per_step = rotation(at_unit_peak(values), time_axis, is_single_step)
    return _undo_rotation(recording, delays[:, None], cycles_per_step, 1, tone, "cycles a step")


def aligned_by_clock(recording: Recording, seconds: np.ndarray, tone: float | None) -> Recording:
    """Align antennas by the time (M, T) of every sample. `tone` is the rough frequency, in Hz."""
    steps = np.diff(seconds[0])
    usual_step = float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0
    cycles_per_step = None
    if usual_step > 0:
        values = np.nan_to_num(recording.read(), posinf=0, neginf=0)
        is_usual_step = np.abs(steps - usual_step) < _STEP_TOLERANCE * usual_step
        cycles_per_step = rotation(at_unit_peak(values), 0, is_usual_step)
    delays = seconds - seconds[0]
    return _undo_rotation(recording, delays, cycles_per_step, usual_step, tone, "Hz")


def _checked_delays(recording: Recording, sample_times: ArrayLike) -> np.ndarray:
    """Check the `sample_times`, and return how far each antenna (M,) lags the earliest."""
    times = as_numbers("`sample_times`", sample_times)
    num_antennas = recording.shape[0]
    if times.shape != (num_antennas,) or np.iscomplexobj(times) or not np.isfinite(times).all():
        raise ValueError(
            f"`sample_times` needs one real number for each of the {num_antennas} antennas."
        )
    if recording.num_averaged is not None:
        raise ValueError("`sample_times` needs snapshots, and this is a covariance matrix.")
    if np.ptp(times) == 0:
        raise ValueError("`sample_times` are all the same, which has no effect. Leave them out.")
    return times - times.min()


def _find_time_axis(axis_names: list[str]) -> int:
    """Return the merged axis in whose steps `sample_times` count."""
    if len(axis_names) == 1:
        return 0
    for name in ("chirps", "samples"):
        if name in axis_names:
            return axis_names.index(name)
    raise ValueError(
        "`sample_times` counts in steps of the axis named chirps, or else samples. Name the "
        'axes, as in `axes="chirps,antennas,samples"`.'
    )


def _shift_streams(recording: Recording, delays: np.ndarray) -> Recording:
    """Undo `delays` (M,) of whole samples, and keep the span that all antennas cover."""
    first_samples = delays.max() - delays
    length = recording.shape[1] - int(delays.max())
    if length < 1:
        raise ValueError("`sample_times` are further apart than the recording is long.")

    def read(times: slice) -> np.ndarray:
        values = np.empty((len(delays), times.stop - times.start), dtype=complex)
        for shift in set(first_samples.tolist()):
            has_shift = first_samples == shift
            piece = recording.read_stored(slice(times.start + shift, times.stop + shift))
            values[has_shift] = piece[has_shift]
        return values

    return replace(
        recording, shape=(len(delays), length), read_stored=read, axes=(), other_layouts={}
    )


def _undo_rotation(
    recording: Recording,
    delays: np.ndarray,
    cycles_per_step: float | None,
    step: float,
    tone: float | None,
    unit: str,
) -> Recording:
    """Turn each sample back by the tone's rotation during its delay, which is (M, 1) or (M, T).

    `cycles_per_step` is the measured turn between an antenna's samples, which are `step` apart, or
    None if the signal is no tone. It is known only up to whole cycles, which `tone` settles.
    `unit` is that of the frequencies.
    """
    if cycles_per_step is None:
        message = (
            "the antennas were sampled at different times, but the signal is no steady tone, so "
            "its rotation between them is unknown and stays. The angles hold only if it is slight."
        )
        warn(coded("no-steady-tone", message))
        return recording

    rough_cycles = (tone or 0) * step
    if abs(rough_cycles) > _MOST_CYCLES_PER_STEP:
        raise ValueError(
            f"`tone` makes {abs(rough_cycles):.3g} cycles between an antenna's samples. It is "
            "the frequency at baseband; and a column of times is in seconds, unless its heading "
            "has a unit, as time_us does."
        )
    whole_cycles = round(rough_cycles - cycles_per_step)
    frequency = (cycles_per_step + whole_cycles) / step
    if tone is None:
        example = "Bluetooth's is `tone=250e3`" if unit == "Hz" else "`tone=0` confirms this one"
        message = (
            "the antennas were sampled at different times, so the angles depend on the signal's "
            f"frequency. It is taken as {frequency:.6g} {unit}, but may differ by any multiple of "
            f"{1 / step:.7g}. Give it roughly: {example}."
        )
        warn(coded("tone-aliasing", message))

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
