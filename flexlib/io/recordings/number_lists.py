"""A file that lists one real number for each subcarrier: its frequency or its index."""

import math
import re
from pathlib import Path

import numpy as np

from flexlib.io.containers import list_variables
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.io.text_files import Row, is_number, read_number, read_rows
from flexlib.support.checks import check_name

# The prefixes of Hz, in lower case. So "m" is mega.
PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_HERTZ = re.compile(r"(?<![a-z])(?P<prefix>[kmg]?)hz")
# What marks the column of each kind of list, among several.
_HEADING_PATTERNS = {"frequencies": "freq|hz", "subcarriers": "carrier"}
# What pandas writes above a series that has no name.
_PANDAS_HEADER = ["", "0"]


def read_list(path: Path, name: str) -> np.ndarray:
    """Read the "frequencies" or the "subcarriers", as `name` says, from a table or an array.

    Among several arrays of a NumPy or MATLAB file, the one of that `name` is taken.
    """
    suffix = path.suffix.lower()
    check_name(f"ending for `{name}`", suffix, [*CONTAINERS, *TEXT])
    if suffix in TEXT:
        return _read_text_list(path, name)
    variables = list_variables(path)
    arrays = [key for key, variable in variables.items() if math.prod(variable.shape) > 1]
    variable_name = arrays[0] if len(arrays) == 1 else name
    check_name(f"numeric variable of {path.name}", variable_name, variables)
    return variables[variable_name].whole()


def _read_text_list(path: Path, name: str) -> np.ndarray:
    """Read one row, or one column that a heading may pick. A heading like f_MHz gives the unit."""
    rows = read_rows(path)
    header: list[str] = []
    while rows and _is_header(rows[0]):
        header = [cell.lower() for cell in rows[0].cells]
        del rows[0]
    if not rows:
        raise ValueError(f"{path} holds no numbers. List the {name} in one row or one column.")
    columns = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    if len(rows) > 1 and len(columns) > 1:
        columns = _likely_columns(header, columns, name)
        if len(columns) != 1 or len(header) > len(rows[0].cells):
            raise ValueError(f"{path} has several columns. Keep only that of the {name}.")
        header = header[columns[0] : columns[0] + 1]
    unit = _HERTZ.search(" ".join(header))
    prefix = unit["prefix"] if unit else ""
    values = np.array([read_number(path, row, column) for row in rows for column in columns])
    return values * PREFIXES[prefix]


def _likely_columns(header: list[str], filled_columns: list[int], name: str) -> list[int]:
    """Return the columns whose headings fit the list `name`, or else all but an index."""
    pattern = _HEADING_PATTERNS[name]
    named_columns = [column for column, cell in enumerate(header) if re.search(pattern, cell)]
    if named_columns:
        return named_columns
    # pandas writes its index first, under no heading.
    has_index = header[:1] == [""]
    return filled_columns[1:] if has_index else filled_columns


def _is_header(row: Row) -> bool:
    """Tell whether a row holds headings. A mistyped number is none, so that it gets an error."""
    first_cell = next(cell for cell in row.cells if cell)
    has_only_words = first_cell[0].isalpha() and not any(map(is_number, row.cells))
    return has_only_words or row.cells == _PANDAS_HEADER
