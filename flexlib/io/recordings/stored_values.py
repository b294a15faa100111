"""How stored numbers become samples, and stored numbers that are none.

The latter are rows that never change, and integers that have wrapped around.
"""

import math

import numpy as np

from flexlib.io.containers import Variable
from flexlib.io.recordings.probe import probe
from flexlib.io.recordings.recording import Recording
from flexlib.support.batching import slices
from flexlib.support.coded_warnings import coded, warn

# Fewer values than this may be alike by chance.
_LEAST_REPEATS = 8
_MOST_ROWS_LISTED = 12

# Wrapped integers are sought in this many snapshots, if those hold enough values to tell.
_SNAPSHOTS_FOR_WRAP_CHECK = 4096
_LEAST_VALUES_FOR_WRAP_CHECK = 256
# Whole numbers, and 16-bit integers that were scaled to ±1, are multiples of this.
_FINEST_CODE_STEP = 2.0**-15
_CONVERTER_BITS = (8, 10, 12, 14, 16, 24, 32)
# Wrapped values have at least this share in the outer half of the range. A tone at full scale has
# only two thirds there.
_LEAST_OUTER_SHARE = 0.9
# If more than this share sits on the very ends of the range, the values are clipped instead.
_MOST_SHARE_AT_ENDS = 0.6


def holds_complex_numbers(variable: Variable) -> bool:
    """Tell whether a `variable` is complex, by reading only its first element."""
    first_element = (slice(0, 1),) * len(variable.shape)
    return np.iscomplexobj(variable.read(first_element))


def find_iq_axis(shape: tuple[int, ...]) -> int | None:
    """Return the axis that holds I and Q in a real array: its last or first, if of length 2."""
    if len(shape) > 2:
        for axis in (len(shape) - 1, 0):
            if shape[axis] == 2:
                return axis
    return None


def iq_to_complex(pairs: np.ndarray) -> np.ndarray:
    """Join I and Q (..., 2) as complex numbers. Integers are scaled to ±1 about their middle."""
    values = pairs.astype(float, order="C")
    if pairs.dtype.kind in "iu":
        num_bits = 8 * pairs.dtype.itemsize
        values *= 2.0 ** (1 - num_bits)
    if pairs.dtype.kind == "u":
        values -= 1
    return values.view(complex)[..., 0]


def without_fixed_rows(recording: Recording) -> Recording:
    """Leave out the rows that never change, such as guard subcarriers, and warn of them.

    A row is all snapshots with one index along one of the file's axes that the recording merges.
    """
    if len(recording.merged) < 2:
        return recording
    probed = probe(recording)[0]
    for axis_number, axis in enumerate(recording.merged):
        # The probe only says whether a pass over the file is worth it.
        if not _shows_fixed_row(probed, axis_number) or len(axis.indices) > recording.span:
            continue
        is_changing = _find_changing_rows(recording, axis_number)
        if is_changing.all() or not is_changing.any():
            continue

        fixed_rows = axis.at(np.flatnonzero(~is_changing))
        listed = ", ".join(map(str, fixed_rows[:_MOST_ROWS_LISTED]))
        if len(fixed_rows) > _MOST_ROWS_LISTED:
            listed += "..."
        message = (
            f"{len(fixed_rows)} of the {len(is_changing)} rows along {axis} never change, as "
            f"guard subcarriers and empty packets do, and were left out: {listed}."
        )
        warn(coded("constant-rows", message))
        recording = recording.take(axis_number, np.flatnonzero(is_changing))
        probed = probe(recording)[0]
    return recording


def _shows_fixed_row(probed: np.ndarray, axis_number: int) -> bool:
    """Tell whether a probe (M, ...) has a row of equal snapshots along this merged axis."""
    by_row = np.moveaxis(probed, axis_number + 1, 0)
    num_rows, num_antennas = by_row.shape[:2]
    rows = by_row.reshape(num_rows, num_antennas, -1)
    is_fixed = (rows == rows[..., :1]).all(axis=(1, 2))
    return rows.shape[2] >= _LEAST_REPEATS and bool(is_fixed.any())


def _find_changing_rows(recording: Recording, axis_number: int) -> np.ndarray:
    """Flag the rows along a merged axis in which a snapshot differs from the first, as NaN does."""
    lengths = [len(axis.indices) for axis in recording.merged]
    num_rows = lengths[axis_number]
    stride = math.prod(lengths[axis_number + 1 :])
    first_snapshots = recording.gather(stride * np.arange(num_rows))
    is_changing = np.zeros(num_rows, dtype=bool)
    for times in slices(recording.shape[1], recording.span):
        rows = (np.arange(times.start, times.stop) // stride) % num_rows
        differs = (recording.read_stored(times) != first_snapshots[:, rows]).any(axis=0)
        is_changing[rows[differs]] = True
    return is_changing


def check_not_wrapped(recording: Recording) -> None:
    """Refuse signed integers that were taken for unsigned ones, or the reverse.

    With the wrong sign bit, small samples crowd both ends of the range of the codes.
    """
    snapshots = np.ascontiguousarray(recording.read(0, _SNAPSHOTS_FOR_WRAP_CHECK))
    values = snapshots.view(float).ravel()
    values = values[np.isfinite(values)]
    if values.size < _LEAST_VALUES_FOR_WRAP_CHECK or (values % _FINEST_CODE_STEP).any():
        return

    # The values must span a range of codes to within 1%. Integers that were read as I and Q have
    # been scaled to ±1, and others run from 0 to a power of two.
    low = values.min()
    high = values.max()
    if -1 <= low < -0.99 and 0.99 < high < 1:
        advice = "Swap signed and unsigned in their type, as in ci16 for cu16."
    else:
        code_counts = [2**bits for bits in _CONVERTER_BITS if 0.99 * 2**bits < high < 2**bits]
        if not code_counts or not 0 <= low < 0.01 * high:
            return
        num_codes = code_counts[0]
        advice = (
            f"Read them as signed: subtract {num_codes} from each I and Q of {num_codes // 2} or "
            "more."
        )

    distance_to_end = np.minimum(values - low, high - values) / (high - low)
    outer_share = np.mean(distance_to_end < 0.25)
    share_at_ends = np.mean(distance_to_end == 0)
    if outer_share >= _LEAST_OUTER_SHARE and share_at_ends <= _MOST_SHARE_AT_ENDS:
        raise ValueError(
            f"{recording.source} holds integers that have wrapped around: they crowd both ends of "
            f"their range, as signed codes do when taken for unsigned, or the reverse. {advice}"
        )
