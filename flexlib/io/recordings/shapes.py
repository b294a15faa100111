"""From an array of any shape to a recording of antennas and snapshots.

One or two axes are the antennas, one may be I and Q, and all others are merged into the snapshots.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.doa.moments import MAX_PORTS
from flexlib.io.axes import AxisNames, AxisOrder, describe_shape, long_axes, misfit, only_choice
from flexlib.io.containers import Variable
from flexlib.io.recordings.keywords import refuse_unused
from flexlib.io.recordings.recording import Axis, Recording
from flexlib.io.recordings.stored_values import find_iq_axis, holds_complex_numbers, iq_to_complex
from flexlib.support.coded_warnings import coded, warn

SNAPSHOT_AXES = AxisNames(
    (
        "antennas",
        "rows",
        "columns",
        "iq",
        "samples",
        "packets",
        "subcarriers",
        "chirps",
        "frames",
    ),
    takes_lengths=True,
)
_MATRIX_AXES = {"rows": 0, "columns": 1}
# No method takes more antennas than those on second moments do.
_MOST_ANTENNAS = MAX_PORTS[2]
# A lone vector that is longer is more likely one antenna's samples than one snapshot.
_LONGEST_SNAPSHOT = 128
# A matrix plainly has its antennas on the shorter side if they are this few, and the snapshots
# are this many, both in all and for each antenna.
_FEW_ANTENNAS = 32
_MANY_SNAPSHOTS = 100
_MANY_SNAPSHOTS_PER_ANTENNA = 8
# Relative to the largest entry and eigenvalue. They allow for a matrix printed with four digits.
_HERMITIAN_TOLERANCE = 1e-3
_EIGENVALUE_TOLERANCE = 1e-2


def parse_snapshot_axes(stated: str | Sequence[str]) -> AxisOrder:
    """Read the `axes` of `open_recording`, such as "chirps,antennas,samples=256"."""
    order = SNAPSHOT_AXES.parse(stated)
    if order.get("iq") not in (None, 2):
        raise ValueError(f"iq in `axes` has the length 2, not {order['iq']}.")
    return order


def recording_in_order(
    variable: Variable, source: str, order: AxisOrder, is_part: bool = True
) -> Recording:
    """Read a `variable` whose axes have a stated `order`.

    If it `is_part` of a recording, the order may lack the antennas, and it is then one antenna.
    """
    shape = variable.shape
    positions = SNAPSHOT_AXES.locate(source, shape, order, lengths=order)
    antenna_names = [name for name in ("rows", "columns", "antennas") if name in positions]
    is_one_antenna = is_part and not antenna_names
    if antenna_names not in (["antennas"], ["rows", "columns"]) and not is_one_antenna:
        raise ValueError("`axes` must name the antennas, or else the rows and columns of a grid.")
    sizes = " × ".join(f"{shape[axis]} {name}" for name, axis in positions.items())

    iq_axis = positions.pop("iq", None)
    if iq_axis is not None:
        if shape[iq_axis] != 2 or holds_complex_numbers(variable):
            raise ValueError(
                f"iq in `axes` is for pairs of real numbers, which {source} has not there."
            )
        variable = _join_iq(variable, iq_axis)
        positions = {name: axis - 1 if axis > iq_axis else axis for name, axis in positions.items()}

    antenna_axes = [positions[name] for name in antenna_names]
    axis_names = {axis: name for name, axis in positions.items()}
    return _merge_axes(variable, f"{source} ({sizes})", antenna_axes, axis_names)


def recording_by_shape(
    variable: Variable,
    source: str,
    antennas: str | int | None,
    num_antennas: int | None,
    is_part: bool,
) -> Recording:
    """Read a `variable` whose order of axes is not stated.

    `antennas` and `num_antennas` are the keywords of `open_recording`. A vector is one antenna if
    it `is_part` of a recording, and else one snapshot.
    """
    if not all(variable.shape):
        raise ValueError(f"{source} holds no snapshots.")
    # Users number the axes as the file does, with any axis of I and Q.
    num_file_axes = len(variable.shape)
    file_axes = list(range(num_file_axes))
    iq_axis = find_iq_axis(variable.shape)
    if iq_axis is not None and not holds_complex_numbers(variable):
        variable = _join_iq(variable, iq_axis)
        source = f"{source} (with I and Q on axis {iq_axis})"
        file_axes.remove(iq_axis)

    shape = variable.shape
    num_long_axes = len(long_axes(shape))
    if num_long_axes <= 1 and (is_part or antennas is None or len(shape) < 2):
        refuse_unused(f"{source}, which is one vector", antennas=antennas)
        if is_part:
            return _one_antenna(variable, source)
        return _one_snapshot(variable, source, num_antennas)

    hermitian_axes = _find_hermitian_axes(variable)
    if hermitian_axes is not None:
        recording = _snapshots_of_covariance(variable, source, hermitian_axes)
        refuse_unused(recording.source, antennas=antennas)
        return recording

    if antennas is None:
        antenna_axes = [_infer_antenna_axis(source, shape, num_antennas, file_axes)]
    else:
        antenna_axes = _stated_antenna_axes(source, shape, antennas, file_axes, num_file_axes)
    axis_names = {axis: str(file_axis) for axis, file_axis in enumerate(file_axes)}
    if num_long_axes <= 2:  # A matrix is a plain stream of samples.
        return replace(_merge_axes(variable, source, antenna_axes, axis_names), axes=())
    source = f"{source}, axis {' and '.join(map(str, antenna_axes))} of {shape}"
    return _merge_axes(variable, source, antenna_axes, axis_names)


def _stated_antenna_axes(
    source: str,
    shape: tuple[int, ...],
    antennas: str | int,
    file_axes: list[int],
    num_file_axes: int,
) -> list[int]:
    """Return the axes of `shape` that `antennas` names: as rows or columns, or by their numbers.

    `file_axes` holds the number that each axis of `shape` has among the file's `num_file_axes`.
    """
    matrix_axes = long_axes(shape)
    if len(matrix_axes) < 2:
        matrix_axes = list(range(len(shape)))
    if antennas in _MATRIX_AXES and len(matrix_axes) == 2:
        return [matrix_axes[_MATRIX_AXES[str(antennas)]]]

    numbers = [int(digits) for digits in re.findall(r"-?\d+", str(antennas))]
    numbers = [number + num_file_axes if number < 0 else number for number in numbers]
    are_distinct = len(set(numbers)) == len(numbers)
    if not numbers or not are_distinct or not set(numbers) <= set(file_axes):
        raise ValueError(
            f"{describe_shape(source, shape)}. `antennas` takes the number of one of its axes, "
            f"from 0, or for a matrix rows or columns; not {antennas!r}."
        )
    return [file_axes.index(number) for number in numbers]


def _infer_antenna_axis(
    source: str, shape: tuple[int, ...], num_antennas: int | None, file_axes: list[int]
) -> int:
    """Return the only axis of `shape` that can be the antennas.

    `file_axes` holds the number that each axis has in the file, by which messages name it.
    """
    subject = describe_shape(source, shape)
    candidates = long_axes(shape)
    fitting = [axis for axis in candidates if num_antennas in (None, shape[axis])]
    if not fitting:
        advice = _advice_for_no_antenna_axis(shape, num_antennas, file_axes)
        raise misfit(subject, f"{num_antennas} antennas", advice)

    if len(candidates) > 2:
        choices = {
            f"`antennas={file_axes[axis]}` ({shape[axis]} antennas)": axis for axis in fitting
        }
        return only_choice(subject, choices)

    if num_antennas is None:
        fewer, more = sorted(shape[axis] for axis in candidates)
        many_snapshots = max(_MANY_SNAPSHOTS_PER_ANTENNA * fewer, _MANY_SNAPSHOTS)
        if more > _MOST_ANTENNAS or (fewer <= _FEW_ANTENNAS and more >= many_snapshots):
            fitting = [axis for axis in candidates if shape[axis] == fewer]
    sides = dict(zip(candidates, _MATRIX_AXES, strict=True))
    return only_choice(subject, {f'`antennas="{sides[axis]}"`': axis for axis in fitting})


def _advice_for_no_antenna_axis(
    shape: tuple[int, ...], num_antennas: int | None, file_axes: list[int]
) -> str:
    """Say what to do if no axis is as long as there are antennas. Two together may be."""
    candidates = long_axes(shape)
    if len(candidates) > 2:
        for first, second in itertools.combinations(candidates, 2):
            if shape[first] * shape[second] == num_antennas:
                return (
                    "But two axes may be a grid of antennas. Name that of its rows, along y, and "
                    f'then that of its columns: `antennas="{file_axes[first]},{file_axes[second]}"`'
                    f' or `antennas="{file_axes[second]},{file_axes[first]}"`.'
                )
    return "Check the geometry, or `num_antennas`."


def _join_iq(variable: Variable, iq_axis: int) -> Variable:
    """Return the complex variable whose real and imaginary parts lie along `iq_axis`."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        pairs = variable.read((*index[:iq_axis], slice(None), *index[iq_axis:]))
        return iq_to_complex(np.moveaxis(pairs, iq_axis, -1))

    shape = variable.shape[:iq_axis] + variable.shape[iq_axis + 1 :]
    return replace(variable, shape=shape, read=read)


def _merge_axes(
    variable: Variable, source: str, antenna_axes: list[int], axis_names: dict[int, str]
) -> Recording:
    """Merge the `antenna_axes` into the antennas, and all others into the snapshots.

    The snapshots follow the order of the file, so that a run of them is quick to read.
    """
    shape = variable.shape
    snapshot_axes = [axis for axis in range(len(shape)) if axis not in antenna_axes]
    if variable.fortran:
        snapshot_axes.reverse()
    snapshot_shape = [shape[axis] for axis in snapshot_axes]
    num_antennas = math.prod(shape[axis] for axis in antenna_axes)

    def read(times: slice) -> np.ndarray:
        pieces = []
        for box in _boxes(snapshot_shape, times.start, times.stop):
            selections = dict(zip(snapshot_axes, box, strict=False))
            index = tuple(selections.get(axis, slice(None)) for axis in range(len(shape)))
            piece = variable.read(index).transpose(*antenna_axes, *snapshot_axes)
            pieces.append(piece.reshape(num_antennas, -1))
        if not pieces:
            return np.zeros((num_antennas, 0))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    axes = tuple(
        Axis(axis_names[axis], range(shape[axis])) for axis in snapshot_axes if shape[axis] > 1
    )
    return Recording((num_antennas, math.prod(shape) // num_antennas), read, source, axes=axes)


def _boxes(shape: list[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Yield rectangular pieces that hold elements `start` up to `stop` of `shape`, in C order."""
    row_size = math.prod(shape[1:])
    while start < stop:
        row, start_in_row = divmod(start, row_size)
        num_whole_rows = (stop - start) // row_size
        if start_in_row == 0 and num_whole_rows:
            other_axes = [slice(None)] * (len(shape) - 1)
            yield (slice(row, row + num_whole_rows), *other_axes)
            start += num_whole_rows * row_size
        else:
            stop_in_row = min(row_size, start_in_row + stop - start)
            for box in _boxes(shape[1:], start_in_row, stop_in_row):
                yield (slice(row, row + 1), *box)
            start += stop_in_row - start_in_row


def _one_antenna(vector: Variable, source: str) -> Recording:
    """Read a `vector` as the samples of one antenna."""
    length = math.prod(vector.shape)

    def read(times: slice) -> np.ndarray:
        index = tuple(times if size == length else slice(None) for size in vector.shape)
        return vector.read(index).reshape(1, -1)

    return Recording((1, length), read, source)


def _one_snapshot(vector: Variable, source: str, num_antennas: int | None) -> Recording:
    """Read a `vector` as one snapshot. A long one needs `num_antennas` to confirm that."""
    length = math.prod(vector.shape)
    if num_antennas is None and length > _LONGEST_SNAPSHOT:
        message = (
            f"{source} is one vector, which could be a snapshot of {length} antennas, or the "
            "samples of one. If each antenna has its own file, name them all; if its own variable, "
            'list them all, as in `variable="rx0,rx1"`. If it is one snapshot, confirm that with '
            f"`num_antennas={length}`."
        )
        if length > _MOST_ANTENNAS:
            raise ValueError(message)
        warn(coded("ambiguous-axes", message))
    return Recording((length, 1), lambda _: vector.whole().reshape(-1, 1), source)


def _find_hermitian_axes(variable: Variable) -> list[int] | None:
    """Return the two axes of a Hermitian matrix, or of a stack of them; None if it is neither.

    A stack lies on the first or the last axes, and is judged by its first matrix.
    """
    shape = variable.shape
    candidates = long_axes(shape)
    if len(candidates) < 2:
        return None
    pairs = [candidates] if len(candidates) == 2 else [candidates[-2:], candidates[:2]]
    for pair in pairs:
        num_rows, num_columns = (shape[axis] for axis in pair)
        if num_rows != num_columns or num_rows > _MOST_ANTENNAS:
            continue
        index = tuple(slice(None) if axis in pair else slice(1) for axis in range(len(shape)))
        matrix = variable.read(index).squeeze()
        asymmetry = np.abs(matrix - matrix.conj().T).max()
        if asymmetry < _HERMITIAN_TOLERANCE * np.abs(matrix).max():
            return pair
    return None


def _snapshots_of_covariance(variable: Variable, source: str, matrix_axes: list[int]) -> Recording:
    """Return M snapshots Y with Y·Yᴴ = R, for the covariance R (M, M), or the mean of a stack."""
    num_antennas = variable.shape[matrix_axes[0]]
    stack = np.moveaxis(variable.whole(), matrix_axes, (0, 1))
    stack = stack.reshape(num_antennas, num_antennas, -1)
    if stack.shape[2] > 1:
        source += f", the mean of {stack.shape[2]}"
    covariance = stack.mean(axis=2)
    covariance = covariance.astype(np.result_type(covariance, float))

    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    if eigenvalues[0] < -_EIGENVALUE_TOLERANCE * eigenvalues[-1]:
        raise ValueError(
            f"{source} is Hermitian, so it holds no snapshots, but it has negative eigenvalues, so "
            "it is no covariance either. Save y @ y.conj().T, or the snapshots y."
        )
    root = eigenvectors * np.sqrt(eigenvalues.clip(0))
    return Recording(
        root.shape, lambda times: root[:, times], f"{source}, a covariance matrix", num_averaged=0
    )
