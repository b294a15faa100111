"""A file of the ports' positions."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.recordings.csv_headers import parse_heading
from flexlib.recordings.csv_samples import read_csv_samples, read_number, split_header
from flexlib.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name
from flexlib.support.containers import list_variables
from flexlib.support.delimited import read_rows


class Positions(NamedTuple):
    """`unit` is "metres" or "wavelengths" if the file says so."""

    values: np.ndarray
    unit: str | None = None


def read_position_file(path: Path) -> Positions:
    check_name("ending for --positions", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return Positions(as_positions(path, _from_text(path)))
    variables = list_variables(path)
    name = next(iter(variables)) if len(variables) == 1 else "positions"
    check_name(f"numeric variable of {path.name}", name, variables)
    return Positions(as_positions(path, variables[name].whole()))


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

    if "z" in axes and np.ptp(column(axes["z"])):
        values = np.transpose(
            [column(axes[a]) if a in axes else np.zeros(len(rows)) for a in "xyz"]
        )
    else:
        axes.pop("z", None)
        chosen = [axes[a] for a in sorted(axes)] or sorted({*range(len(header))} - {*numbering})
        values = np.transpose([column(index) for index in chosen])
    if values.shape[1:] == (2,) and not np.ptp(values[:, 1]):
        values = values[:, :1]
    return values[column(numbering[0]).argsort(kind="stable")] if numbering else values


def as_positions(path: Path, values: np.ndarray) -> np.ndarray:
    """(N,), (N, 2) or (N, 3), also from MATLAB's 2 × N and 3 × N."""
    values = np.squeeze(values)
    if values.ndim == 2 and len(values) in (2, 3) and values.shape[1] > len(values):
        values = values.T
    if np.imag(values).any() or not values.ndim or values.shape[1:] not in [(), (2,), (3,)]:
        raise ValueError(
            f"{path}: positions must be one real number for each port, or x and y, or x, y and z; "
            f"not the shape {values.shape}."
        )
    return values.real
