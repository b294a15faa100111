"""A file of snapshots, whatever its format and orientation."""

import os
from pathlib import Path

import numpy as np

from flexlib.doa.moments import MAX_PORTS
from flexlib.doa.streaming import Recording
from flexlib.recordings import sigmf_samples
from flexlib.recordings.csv_samples import read_csv_samples
from flexlib.support.checks import check_name
from flexlib.support.containers import Variable, existing_file, list_variables

_CONTAINERS = (".npy", ".npz", ".mat")
_TEXT = (".csv", ".tsv", ".txt")


def open_recording(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    antennas: str | None = None,
    num_antennas: int | None = None,
) -> Recording:
    """Open a .npy, .npz, .mat, SigMF or CSV file of complex snapshots, for `estimate_doa`.

    .npy, SigMF and MATLAB 7.3 files stay on disk. ``numpy.asarray`` of the result is (M, T).

    Parameters
    ----------
    variable : str, optional
        Which array to read, if the file holds several.
    antennas : {"rows", "columns"}, optional
        Needed only if neither `num_antennas` nor the shape settles it.
    num_antennas : int, optional

    Raises
    ------
    ValueError
        If the file is unreadable or pickled, its samples are real, or a choice is ambiguous.
    """
    file = existing_file(path)
    check_name("value of antennas", antennas or "rows", ["rows", "columns"])
    if file.suffix.lower() in sigmf_samples.SUFFIXES:
        recording = sigmf_samples.open_sigmf(file)
    else:
        recording = _oriented(file, _matrix(file, variable), antennas, num_antennas)
    if num_antennas not in (None, recording.shape[0]):
        raise ValueError(
            f"{file} has {recording.shape[0]} antennas, and the geometry has {num_antennas}. "
            "Check --ports or --positions, and --antennas."
        )
    if recording.shape[1] == 0:
        raise ValueError(f"{file} holds no snapshots.")
    if not recording.is_complex:
        raise ValueError(
            f"{file} holds real numbers, which cannot tell an angle from its mirror image. Save "
            "the complex baseband samples, I + jQ."
        )
    return recording


def read_vector(path: Path) -> np.ndarray:
    """The one list of numbers in a file."""
    if path.suffix.lower() in _TEXT:
        values = read_csv_samples(path, pair_columns=False)
        if values.shape[1] == 2 and len(values) > 1 and not values.imag.any():
            values = values @ [[1], [1j]]
    else:
        values = _matrix(path, None).whole()
    if sum(length > 1 for length in values.shape) > 1:
        raise ValueError(f"{path} must hold one row or column of numbers, not {values.shape}.")
    return values.ravel()


def _matrix(file: Path, name: str | None) -> Variable:
    check_name("file ending", file.suffix.lower(), [*_CONTAINERS, *_TEXT, *sigmf_samples.SUFFIXES])
    if file.suffix.lower() not in _CONTAINERS:
        return Variable.of(read_csv_samples(file))
    variables = list_variables(file)
    if name is not None:
        check_name(f"numeric variable of {file.name}", name, variables)
        return variables[name]
    arrays = {name: one for name, one in variables.items() if np.prod(one.shape) > 1}
    if not arrays:
        raise ValueError(
            f"{file} holds no numeric array. Save the samples as a variable of their own: structs, "
            "cells and pickled objects are not read."
        )
    if len(arrays) > 1:
        listed = ", ".join(f"{name} {one.shape}" for name, one in arrays.items())
        raise ValueError(f"{file} holds several arrays: {listed}. Choose one with --variable NAME.")
    return next(iter(arrays.values()))


def _oriented(file: Path, matrix: Variable, antennas: str | None, count: int | None) -> Recording:
    shape = matrix.shape
    axes = [axis for axis, length in enumerate(shape) if length > 1 or len(shape) == 2]
    if len(axes) == 1:
        return Recording((shape[axes[0]], 1), lambda _: matrix.whole().reshape(-1, 1))
    if len(axes) != 2:
        raise ValueError(
            f"{file} has the shape {shape}. Save one matrix of antennas and snapshots."
        )
    rows, columns = (shape[axis] for axis in axes)
    by_rows = (antennas or _antenna_axis(file, rows, columns, count)) == "rows"

    def read(times: slice) -> np.ndarray:
        at = tuple(times if axis == axes[by_rows] else slice(None) for axis in range(len(shape)))
        piece = matrix.read(at)
        return piece.reshape(rows, -1) if by_rows else piece.reshape(-1, columns).T

    return Recording((rows, columns) if by_rows else (columns, rows), read)


def _antenna_axis(file: Path, rows: int, columns: int, count: int | None) -> str:
    fewer, more = sorted((rows, columns))
    if count is not None and count not in (rows, columns):
        raise ValueError(
            f"{file} is {rows} × {columns}, and the geometry has {count} antennas. Check --ports "
            "or --positions."
        )
    if count is None and fewer == 1:
        count = more  # One antenna tells no direction, so this is one snapshot.
    elif count is None and (more > MAX_PORTS[2] or (fewer <= 32 and more >= max(8 * fewer, 100))):
        count = fewer
    if count is None or rows == columns:
        raise ValueError(
            f"{file} is {rows} × {columns}, and the antennas could be either. Say which with "
            "--antennas rows or --antennas columns."
        )
    return "rows" if count == rows else "columns"
