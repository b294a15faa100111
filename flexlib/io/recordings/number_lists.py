"""A file that lists one real number for each subcarrier."""

import math
import re
from pathlib import Path

import numpy as np

from flexlib.io.containers import list_variables
from flexlib.io.delimited import Row, read_rows
from flexlib.io.recordings.csv_samples import parse_complex, read_number
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name

PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_HEADINGS = {"frequencies": "freq|hz", "subcarriers": "carrier"}


def read_list(path: Path, name: str) -> np.ndarray:
    """Among several arrays, that of this `name`."""
    check_name(f"ending for --{name}", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return _from_text(path, name)
    variables = list_variables(path)
    arrays = [key for key, one in variables.items() if math.prod(one.shape) > 1]
    name = arrays[0] if len(arrays) == 1 else name
    check_name(f"numeric variable of {path.name}", name, variables)
    return variables[name].whole()


def _from_text(path: Path, name: str) -> np.ndarray:
    """One row; or one column, which a heading may pick. One such as f_MHz gives the unit."""
    rows, header = read_rows(path), list[str]()
    while rows and _is_heading(rows[0]):
        header = [cell.lower() for cell in rows.pop(0).cells]
    if not rows:
        raise ValueError(f"{path} holds no numbers. List the {name} in one row or one column.")
    columns = sorted({c for row in rows for c, cell in enumerate(row.cells) if cell})
    if len(rows) > 1 and len(columns) > 1:
        named = [c for c, cell in enumerate(header) if re.search(_HEADINGS[name], cell)]
        # pandas writes its index first, under no heading.
        columns = named or (columns[1:] if header[:1] == [""] else columns)
        if len(columns) != 1 or len(header) > len(rows[0].cells):
            raise ValueError(f"{path} has several columns. Keep only that of the {name}.")
        header = header[columns[0] : columns[0] + 1]
    unit = re.search(r"(?<![a-z])([kmg]?)hz", " ".join(header))
    values = np.array([read_number(path, row, column) for row in rows for column in columns])
    return values * PREFIXES[unit[1] if unit else ""]


def _is_heading(row: Row) -> bool:
    """A mistyped number is none, so that it gets an error and is not skipped."""
    is_worded = next(filter(None, row.cells))[0].isalpha()
    is_numberless = all(parse_complex(cell) is None for cell in row.cells)
    return (is_worded and is_numberless) or row.cells == ["", "0"]
