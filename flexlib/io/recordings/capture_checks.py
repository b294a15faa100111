"""The checks that only a file gets. They read a probe of it, so their cost is bounded."""

from collections.abc import Callable

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.steering import steer
from flexlib.doa.moments import Moments
from flexlib.io.recordings.probe import at_unit_peak, probe
from flexlib.io.recordings.recording import Axis, OneTrial
from flexlib.io.recordings.steadiness import about_parts
from flexlib.io.recordings.synchrony import about_correlation, about_lags, about_layout, about_turns


def about_capture(
    y: OneTrial,
    moments: Moments,
    array: Array,
    directions: np.ndarray,
    angles_of: Callable[[np.ndarray], np.ndarray],
) -> list[str]:
    """Of the `directions` (K, d) found. Only the first cause is named, as it brings on the rest."""
    recording, count = y.recording, max(len(directions), 1)
    if y.is_covariance or count >= len(array) or moments.num_snapshots < 2 * len(array):
        return []
    values, places = probe(recording)
    values = at_unit_peak(values[y.rows])
    axes = [
        Axis(axis.name, axis.at(own)) for axis, own in zip(recording.merged, places, strict=True)
    ]
    others = recording.other_layouts if len(y.rows) == recording.shape[0] else {}
    # Of several sources, a misfit more likely means that two were not resolved.
    may_take_turns = len(directions) == 1 and not recording.is_aligned
    return (
        about_layout(values, others, count)
        or about_lags(values, count, y.rows, recording.shape[0])
        or about_parts(values, axes, count, angles_of if array.dimensions == 1 else None)
        or about_correlation(values, moments, y.rows)
        or (
            about_turns(values, axes, steer(array.coordinates, directions))
            if may_take_turns
            else []
        )
    )
