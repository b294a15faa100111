"""A file that lists one real number for each subcarrier."""

import math
import re
from pathlib import Path

import numpy as np

from flexlib.recordings.csv_samples import parse_complex, read_number
from flexlib.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name
from flexlib.support.containers import list_variables
from flexlib.support.delimited import read_rows

PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def read_list(path: Path, name: str) -> np.ndarray:
    """Among several arrays, that of this `name`."""
    check_name(f"ending for --{name}", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return _from_text(path)
    variables = list_variables(path)
    arrays = [key for key, one in variables.items() if math.prod(one.shape) > 1]
    name = arrays[0] if len(arrays) == 1 else name
    check_name(f"numeric variable of {path.name}", name, variables)
    return variables[name].whole()


def _from_text(path: Path) -> np.ndarray:
    """One row or one column, perhaps beside a count. A heading such as f_MHz gives the unit."""
    rows, heading = read_rows(path), ""
    while rows and any(parse_complex(cell) is None for cell in _filled(rows[0].cells) or [""]):
        heading += " " + " ".join(rows.pop(0).cells)
    width = max((len(_filled(row.cells)) for row in rows), default=0)
    table = np.array([[read_number(path, row, c) for c in range(width)] for row in rows])
    if width == 2 and len(rows) > 2 and set(np.diff(table[:, 0])) == {1}:
        table = table[:, 1:]
    if 1 not in table.shape:
        raise ValueError(f"{path} must hold one row or one column of numbers, not {table.shape}.")
    units = re.findall(r"(?<![a-z])([kmg]?)hz", heading.lower())
    return table.ravel() * PREFIXES[units[-1] if units else ""]


def _filled(cells: tuple[str, ...] | list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return list(cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)])
