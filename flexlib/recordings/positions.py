"""A file of the ports' positions."""

from pathlib import Path

import numpy as np

from flexlib.recordings.csv_samples import read_csv_samples
from flexlib.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name
from flexlib.support.containers import list_variables


def read_position_file(path: Path) -> np.ndarray:
    check_name("ending for --positions", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return as_positions(path, read_csv_samples(path, pair_columns=False).values)
    variables = list_variables(path)
    name = next(iter(variables)) if len(variables) == 1 else "positions"
    check_name(f"numeric variable of {path.name}", name, variables)
    return as_positions(path, variables[name].whole())


def as_positions(path: Path, values: np.ndarray) -> np.ndarray:
    """(N,) or (N, 2), also from MATLAB's 2 × N."""
    values = np.squeeze(values)
    values = values.T if values.ndim == 2 == len(values) != values.shape[1] else values
    if np.imag(values).any() or not values.ndim or values.shape[1:] not in [(), (2,)]:
        raise ValueError(
            f"{path}: positions must be one real number for each port, or two, x and y; not the "
            f"shape {values.shape}."
        )
    return values.real
