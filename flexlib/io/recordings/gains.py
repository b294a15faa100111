"""A file of complex gains: of the RF chains, or of the blocks."""

import math
import warnings
from pathlib import Path

import numpy as np
import scipy.io

from flexlib.io.atomic_files import writing
from flexlib.io.containers import list_variables
from flexlib.io.recordings.csv_samples import read_csv_samples
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name

SUFFIXES = (*CONTAINERS, ".csv")


def read_gains(path: Path, name: str | None, as_table: bool = False) -> np.ndarray:
    """A vector; or `as_table`, a matrix too. A table's `name` is needed only among several."""
    check_name("ending for a file of gains", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        values = read_csv_samples(path, pair_columns=False).values
        if values.shape[1] == 2 and len(values) > 1 and not values.imag.any():
            warnings.warn(
                f"{path} is read as real and imaginary parts. A header such as re,im confirms "
                "that, and gain,phase_deg says otherwise.",
                stacklevel=2,
            )
            values = values @ [[1], [1j]]
    else:
        variables = list_variables(path)
        arrays = [key for key, one in variables.items() if math.prod(one.shape) > 1]
        if as_table and len(arrays) == 1:
            name = arrays[0]
        if name is None and len(arrays) != 1:
            raise ValueError(
                f"{path} holds {len(arrays)} arrays: {', '.join(arrays) or 'none'}. Name the "
                f"gains, as in --calibration-variable {next(iter(arrays), 'NAME')}."
            )
        check_name(f"numeric variable of {path.name}", name or arrays[0], variables)
        values = variables[name or arrays[0]].whole()
    if sum(length > 1 for length in values.shape) > 1:
        if as_table:
            return values
        raise ValueError(f"{path} must hold one row or column of numbers, not {values.shape}.")
    return values.ravel()


def write_gains(path: Path, gains: np.ndarray) -> None:
    with writing(path) as partial, partial.open("wb") as file:
        match path.suffix.lower():
            case ".npy":
                np.save(file, gains)
            case ".npz":
                np.savez(file, gains=gains)
            case ".mat":
                scipy.io.savemat(file, {"gains": gains})
            case _:
                np.savetxt(
                    file, np.c_[gains.real, gains.imag], delimiter=",", header="re,im", comments=""
                )
