"""A file of the ports' positions."""

from pathlib import Path

import numpy as np

from flexlib.recordings.csv_headers import parse_heading
from flexlib.recordings.csv_samples import read_csv_samples, read_number, split_header
from flexlib.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name
from flexlib.support.containers import list_variables
from flexlib.support.delimited import read_rows


def read_position_file(path: Path) -> np.ndarray:
    check_name("ending for --positions", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return as_positions(path, _from_text(path))
    variables = list_variables(path)
    name = next(iter(variables)) if len(variables) == 1 else "positions"
    check_name(f"numeric variable of {path.name}", name, variables)
    return as_positions(path, variables[name].whole())


def _from_text(path: Path) -> np.ndarray:
    """A header that names x, y, z or the port is believed."""
    header, rows = split_header(read_rows(path))
    headings = [parse_heading(cell) for cell in header]
    axes = {
        axis: column for column, one in enumerate(headings) for axis in "xyz" if axis in one.rest
    }
    numbering = [column for column, one in enumerate(headings) if one.names_the_antenna]
    if not (axes or numbering) or not rows:
        return read_csv_samples(path, pair_columns=False).values

    def column(index: int) -> np.ndarray:
        return np.array([read_number(path, row, index).real for row in rows])

    if "z" in axes and np.ptp(column(axes.pop("z"))):
        raise ValueError(
            f"{path}: z varies. Name the array's horizontal axis x, and its vertical one y."
        )
    chosen = [axes[axis] for axis in sorted(axes)] or sorted({*range(len(header))} - {*numbering})
    values = np.transpose([column(index) for index in chosen])
    if values.shape[1:] == (2,) and not np.ptp(values[:, 1]):
        values = values[:, :1]
    return values[column(numbering[0]).argsort(kind="stable")] if numbering else values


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
