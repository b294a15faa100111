"""Stored values that are no samples: rows that never change, and integers that have wrapped."""

import math
import warnings

import numpy as np

from flexlib.io.recordings.probe import probe
from flexlib.io.recordings.recording import Recording
from flexlib.support.batching import slices

# Fewer values than this may be alike by chance.
_LEAST_REPEATS = 8


def without_fixed_rows(recording: Recording) -> Recording:
    """Such as guard subcarriers, which hold the same numbers in every packet."""
    if len(recording.merged) < 2:
        return recording
    values = probe(recording)[0]
    for number, axis in enumerate(recording.merged):
        rows = np.moveaxis(values, number + 1, 0).reshape(values.shape[number + 1], len(values), -1)
        looks_fixed = (rows == rows[..., :1]).all(axis=(1, 2))
        # The probe only says whether a pass over the file is worth it.
        if rows.shape[2] < _LEAST_REPEATS or not looks_fixed.any():
            continue
        if len(axis.indices) <= recording.span and 0 < (
            changes := _changes(recording, number)
        ).sum() < len(changes):
            fixed = axis.at(np.flatnonzero(~changes))
            listed = ", ".join(map(str, fixed[:12])) + "..." * (len(fixed) > 12)
            warnings.warn(
                f"{len(fixed)} of the {len(changes)} rows along {axis} never change, as guard "
                f"subcarriers and empty packets do, and were left out: {listed}.",
                stacklevel=3,
            )
            recording = recording.take(number, np.flatnonzero(changes))
            values = probe(recording)[0]
    return recording


def _changes(recording: Recording, axis: int) -> np.ndarray:
    """For each row along `axis`, whether any snapshot differs from its first. NaN always does."""
    lengths = [len(own.indices) for own in recording.merged]
    stride, changes = math.prod(lengths[axis + 1 :]), np.zeros(lengths[axis], dtype=bool)
    first = recording.gather(stride * np.arange(lengths[axis]))
    for times in slices(recording.shape[1], recording.span):
        rows = np.arange(times.start, times.stop) // stride % lengths[axis]
        changes[rows[(recording.read_stored(times) != first[:, rows]).any(axis=0)]] = True
    return changes


def check_not_wrapped(recording: Recording) -> None:
    """With the wrong sign bit, small samples crowd both ends of the range of the codes.

    Clipped ones sit on the very ends instead, and a tone at full scale has only two thirds of its
    values in the outer half.
    """
    parts = np.ascontiguousarray(recording.read(0, 4096)).view(float).ravel()
    parts = parts[np.isfinite(parts)]
    if parts.size < 256 or (parts % 2.0**-15).any():
        return
    low, high = parts.min(), parts.max()
    # Integers that were read as I and Q have been scaled to ±1.
    is_scaled = -1 <= low < -0.99 and 0.99 < high < 1
    bits = next((b for b in (8, 10, 12, 14, 16, 24, 32) if 0.99 * 2**b < high < 2**b), None)
    if not (is_scaled or (bits and 0 <= low < 0.01 * high)):
        return
    to_end = np.minimum(parts - low, high - parts) / (high - low)
    if np.mean(to_end < 0.25) < 0.9 or np.mean(to_end == 0) > 0.6:
        return
    mend = (
        "Swap signed and unsigned in their type, as in ci16 for cu16."
        if is_scaled or not bits
        else f"Read them as signed: subtract {2**bits} from each I and Q of {2**bits // 2} or more."
    )
    raise ValueError(
        f"{recording.source} holds integers that have wrapped around: they crowd both ends of "
        f"their range, as signed codes do when taken for unsigned, or the reverse. {mend}"
    )
