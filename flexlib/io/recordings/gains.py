"""A file of complex gains: of the RF chains, or of the blocks."""

import math
from pathlib import Path

import numpy as np
import scipy.io

from flexlib.io.atomic_files import writing
from flexlib.io.containers import list_variables
from flexlib.io.recordings.csv_samples import read_csv_samples
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name
from flexlib.support.coded_warnings import coded, warn

# The endings that `write_gains` takes.
SUFFIXES = (*CONTAINERS, ".csv")


def read_gains(path: Path, name: str | None, as_table: bool = False) -> np.ndarray:
    """Read a vector of gains, or with `as_table` a vector or a matrix.

    `name` picks the variable of a NumPy or MATLAB file, and may be None if it has only one array.
    With `as_table`, such an only array is taken whatever its name.
    """
    suffix = path.suffix.lower()
    check_name("ending for a file of gains", suffix, [*CONTAINERS, *TEXT])
    gains = _read_text_gains(path) if suffix in TEXT else _read_variable(path, name, as_table)
    num_long_axes = sum(length > 1 for length in gains.shape)
    if num_long_axes <= 1:
        return gains.ravel()
    if not as_table:
        raise ValueError(f"{path} must hold one row or column of numbers, not {gains.shape}.")
    return gains


def write_gains(path: Path, gains: np.ndarray) -> None:
    """Write a vector of `gains` in the format that the ending of `path` names, or else as CSV."""
    with writing(path) as partial, partial.open("wb") as file:
        match path.suffix.lower():
            case ".npy":
                np.save(file, gains)
            case ".npz":
                np.savez(file, gains=gains)
            case ".mat":
                scipy.io.savemat(file, {"gains": gains})
            case _:
                columns = np.column_stack([gains.real, gains.imag])
                np.savetxt(file, columns, delimiter=",", header="re,im", comments="")


def _read_text_gains(path: Path) -> np.ndarray:
    """Read a table of gains. Two real columns are taken as real and imaginary parts."""
    values = read_csv_samples(path, pair_columns=False).values
    has_two_real_columns = values.shape[1] == 2 and len(values) > 1 and not values.imag.any()
    if not has_two_real_columns:
        return values
    warn(
        coded(
            "paired-columns",
            f"{path} is read as real and imaginary parts. A header such as re,im confirms "
            "that, and gain,phase_deg says otherwise.",
        )
    )
    return values @ [[1], [1j]]


def _read_variable(path: Path, name: str | None, prefer_only_array: bool) -> np.ndarray:
    """Read the variable `name` of a NumPy or MATLAB file, or else its only array."""
    variables = list_variables(path)
    arrays = [key for key, variable in variables.items() if math.prod(variable.shape) > 1]
    if (name is None and len(arrays) != 1) or not (name or arrays):
        example = arrays[0] if arrays else "NAME"
        raise ValueError(
            f"{path} holds {len(arrays)} arrays: {', '.join(arrays) or 'none'}. Name the "
            f'gains, as in `calibration_variable="{example}"`.'
        )
    if not name or (prefer_only_array and len(arrays) == 1):
        name = arrays[0]
    check_name(f"numeric variable of {path.name}", name, variables)
    return variables[name].whole()
