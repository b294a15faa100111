"""A file of the ports' positions: a table, an array, or SigMF metadata."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.containers import list_variables
from flexlib.io.recordings.csv_headers import parse_heading, split_header
from flexlib.io.recordings.csv_samples import read_csv_samples, starts_with_row_numbers
from flexlib.io.recordings.sigmf_fields import element_geometry
from flexlib.io.recordings.sigmf_files import is_sigmf
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.io.text_files import Row, filled_cells, is_number, read_number, read_rows
from flexlib.support.checks import check_name
from flexlib.support.coded_warnings import coded, warn

# Words are looked up without a final s, which leaves "inche" of "inches".
_METRES_PER_UNIT = {
    **{"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6},
    **{"metre": 1.0, "centimetre": 1e-2, "millimetre": 1e-3, "micrometre": 1e-6},
    **{"in": 0.0254, "inch": 0.0254, "inche": 0.0254, "mil": 2.54e-5, "ft": 0.3048, "feet": 0.3048},
}
_WAVELENGTH_WORDS = {"wavelength", "lambda", "λ", "wl"}
# What pandas calls its index: nothing, and other names once it was read back or reset.
_INDEX_HEADING = re.compile(r"|unnamed: \d+|index|idx|n|level_0")
_IN_BRACKETS = re.compile(r"[(\[](.+)[)\]]")
_SPACE_BEFORE_NO_BRACKET = re.compile(r" (?![(\[])")


class Positions(NamedTuple):
    """The ports' positions: `values` is (N,), (N, 2) or (N, 3).

    `unit` is "metres" or "wavelengths" if the file says so.
    """

    values: np.ndarray
    unit: str | None = None


def read_position_file(path: Path) -> Positions:
    """Read the positions in a file. Among several arrays, they are the one named "positions"."""
    if is_sigmf(path):
        return Positions(element_geometry(path), "metres")
    suffix = path.suffix.lower()
    check_name("ending for `positions`", suffix, [*CONTAINERS, *TEXT])
    if suffix in TEXT:
        header, rows = _split_position_header(read_rows(path))
        if header and rows:
            return _read_with_header(path, header, rows)
        return Positions(as_positions(path, _read_without_header(path, rows)))
    variables = list_variables(path)
    name = next(iter(variables)) if len(variables) == 1 else "positions"
    check_name(f"numeric variable of {path.name}", name, variables)
    return Positions(as_positions(path, variables[name].whole()))


def as_positions(path: Path, values: np.ndarray) -> np.ndarray:
    """Return a file's `values` as (N,), (N, 2) or (N, 3), also from MATLAB's 2 × N and 3 × N."""
    values = np.squeeze(values)
    is_transposed = values.ndim == 2 and len(values) in (2, 3) and values.shape[1] > len(values)
    if is_transposed:
        values = values.T
    has_valid_shape = values.ndim > 0 and values.shape[1:] in [(), (2,), (3,)]
    if np.imag(values).any() or not has_valid_shape:
        raise ValueError(
            f"{path}: positions must be one real number for each port, or x and y, or x, y and z; "
            f"not the shape {values.shape}."
        )
    return values.real


def _split_position_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header's cells, or none, and the rows of numbers below it.

    Unlike `split_header`, this also finds the short headers of narrow tables: one name, or ",0,1".
    """
    rows = _with_units_rejoined(rows)
    first_cells = rows[0].cells
    width = len(first_cells)
    pandas_header = ["", *map(str, range(width - 1))]
    if width > 1 and first_cells == pandas_header:
        return first_cells, rows[1:]
    num_filled = sum(map(bool, first_cells))
    is_one_name = num_filled == 1 and not is_number(first_cells[-1])
    is_narrow = len(rows) > 2 and width <= 2 and len(rows[1].cells) == width
    if is_one_name and is_narrow and is_number(rows[1].cells[-1]):
        return first_cells, rows[1:]
    return split_header(rows)


def _with_units_rejoined(rows: list[Row]) -> list[Row]:
    """Mend a header such as "x (mm) y (mm)", which was split where spaces part the columns."""
    if len(rows) < 2:
        return rows
    first_row = rows[0]
    width = len(rows[1].cells)
    if len(first_row.cells) <= width or is_number(first_row.cells[-1]):
        return rows
    text = " ".join(first_row.cells)
    headings = [text] if width == 1 else _SPACE_BEFORE_NO_BRACKET.split(text)
    if len(headings) != width:
        return rows
    return [Row(first_row.line, headings), *rows[1:]]


def _read_with_header(path: Path, header: list[str], rows: list[Row]) -> Positions:
    """Read a table of positions, and believe a header that names x, y, z, the port or a unit."""
    headings = [parse_heading(cell) for cell in header]
    column_of_axis = {
        axis: column
        for axis in "xyz"
        for column, heading in enumerate(headings)
        if axis in heading.rest
    }
    port_columns = [column for column, heading in enumerate(headings) if heading.names_the_antenna]
    columns = list(column_of_axis.values()) or _unnamed_coordinates(
        path, header, rows, port_columns
    )
    if not columns:
        raise ValueError(f"{path} has no column of positions. Name them x, y and z in its header.")

    unit, scales = _common_unit(path, [header[column] for column in columns])
    values = _read_columns(path, rows, columns) * scales
    if "z" in column_of_axis:
        values = _with_or_without_z(values, list(column_of_axis))
    # Only a header can vouch that the second of two columns is y, and the first no index.
    has_named_columns = bool(column_of_axis or port_columns)
    if has_named_columns and values.shape[1] == 2 and np.ptp(values[:, 1]) == 0:
        values = values[:, :1]
    if port_columns:
        ports = _read_columns(path, rows, port_columns[:1])[:, 0]
        values = values[ports.argsort(kind="stable")]
    return Positions(as_positions(path, values), unit)


def _unnamed_coordinates(
    path: Path, header: list[str], rows: list[Row], port_columns: list[int]
) -> list[int]:
    """Return the columns of coordinates where none is named x, y or z: all numbers but indices."""
    columns = [
        column
        for column, text in enumerate(header)
        if column not in port_columns
        and not _INDEX_HEADING.fullmatch(text.lower())
        and _has_numbers(rows, column)
    ]
    may_have_index = not port_columns and len(columns) > 2
    if may_have_index and starts_with_row_numbers(_read_columns(path, rows, columns[:1])):
        _warn_of_row_numbers(path, "left out", "port,x,y or x,y,z")
        return columns[1:]
    return columns


def _with_or_without_z(values: np.ndarray, axes: list[str]) -> np.ndarray:
    """Drop a constant z, the last column of `values`. If z varies, fill missing axes with zeros.

    `axes` names the columns of `values`, as in ["x", "z"].
    """
    if np.ptp(values[:, -1]) == 0:
        return values[:, :-1]
    unit_vectors = np.eye(3)[["xyz".index(axis) for axis in axes]]
    return values @ unit_vectors


def _read_columns(path: Path, rows: list[Row], columns: list[int]) -> np.ndarray:
    """Return the real numbers in these `columns`, (rows, columns)."""
    by_column = [[read_number(path, row, column).real for row in rows] for column in columns]
    return np.transpose(by_column)


def _has_numbers(rows: list[Row], column: int) -> bool:
    return any(map(is_number, filled_cells(rows, column)))


def _read_without_header(path: Path, rows: list[Row]) -> np.ndarray:
    """Read a table of bare numbers, and warn where its first column may be an index or x."""
    values = read_csv_samples(path, pair_columns=False).values
    num_columns = values.shape[1]
    if num_columns == 2 and all(_has_numbers(rows, column) for column in range(3)):
        # Of three columns, `read_csv_samples` has dropped the first as an index.
        _warn_of_row_numbers(path, "left out", "port,x,y or x,y,z")
    elif num_columns == 2 and starts_with_row_numbers(values):
        _warn_of_row_numbers(path, "taken as x", "port,x or x,y")
    elif num_columns == 4 and len(values) > 3 and starts_with_row_numbers(values):
        # With three rows, the table may be MATLAB's 3 × N.
        return values[:, 1:]
    return values


def _warn_of_row_numbers(path: Path, treatment: str, example_headers: str) -> None:
    warn(
        coded(
            "ambiguous-column",
            f"the first column of {path} counts its rows, and is {treatment}. Say what it is with "
            f"a header: {example_headers}.",
        )
    )


def _common_unit(path: Path, headings: list[str]) -> tuple[str | None, list[float]]:
    """Return "metres", "wavelengths" or None, and the factor that brings each column to it.

    If the `headings` name just one unit, it serves for all columns.
    """
    units = [_unit_of_heading(path, heading) for heading in headings]
    stated_units = {unit for unit in units if unit}
    if len(stated_units) > 1 and not all(unit in _METRES_PER_UNIT for unit in units):
        raise ValueError(
            f"{path}: the columns {', '.join(headings)} have different units. Give each a length, "
            "such as mm, or give all in wavelengths."
        )
    if not stated_units:
        return None, [1.0] * len(headings)
    if stated_units == {"wavelength"}:
        return "wavelengths", [1.0] * len(headings)
    default_unit = min(stated_units)  # It is needed only where there is just one.
    return "metres", [_METRES_PER_UNIT[unit or default_unit] for unit in units]


def _unit_of_heading(path: Path, heading: str) -> str | None:
    """Return "wavelength", a key of `_METRES_PER_UNIT`, or None. Warn of an unknown unit."""
    words = parse_heading(heading).rest
    singulars = [word.replace("meter", "metre").removesuffix("s") for word in words]
    if _WAVELENGTH_WORDS.intersection(singulars):
        return "wavelength"
    # From the end, so that "x in mm" is not in inches.
    for word in reversed(singulars):
        if word in _METRES_PER_UNIT:
            return word
    in_brackets = _IN_BRACKETS.search(heading)
    if in_brackets:
        warn(
            coded(
                "unknown-unit",
                f"{path}: {in_brackets[1]!r} in the heading {heading!r} is no known unit, and is "
                "ignored. Use m, cm, mm, um, in, ft or wavelengths.",
            )
        )
    return None
