"""A file of the ports' positions."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.containers import list_variables
from flexlib.io.delimited import Row, read_rows
from flexlib.io.recordings.csv_headers import parse_heading
from flexlib.io.recordings.csv_samples import (
    parse_complex,
    read_csv_samples,
    read_number,
    split_header,
)
from flexlib.io.recordings.sigmf_fields import element_geometry
from flexlib.io.recordings.sigmf_files import is_sigmf
from flexlib.io.recordings.snapshots import CONTAINERS, TEXT
from flexlib.support.checks import check_name

_METRES = {
    **{"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6},
    **{"metre": 1.0, "centimetre": 1e-2, "millimetre": 1e-3, "micrometre": 1e-6},
    **{"in": 0.0254, "inch": 0.0254, "inche": 0.0254, "mil": 2.54e-5, "ft": 0.3048, "feet": 0.3048},
}
_WAVELENGTHS = ("wavelength", "lambda", "λ", "wl")
# What pandas calls its index: nothing, and other names once it was read back or reset.
_INDEX = re.compile(r"|unnamed: \d+|index|idx|n|level_0")


class Positions(NamedTuple):
    """`unit` is "metres" or "wavelengths" if the file says so."""

    values: np.ndarray
    unit: str | None = None


def read_position_file(path: Path) -> Positions:
    if is_sigmf(path):
        return Positions(element_geometry(path), "metres")
    check_name("ending for --positions", path.suffix.lower(), [*CONTAINERS, *TEXT])
    if path.suffix.lower() in TEXT:
        return _from_text(path)
    variables = list_variables(path)
    name = next(iter(variables)) if len(variables) == 1 else "positions"
    check_name(f"numeric variable of {path.name}", name, variables)
    return Positions(as_positions(path, variables[name].whole()))


def _from_text(path: Path) -> Positions:
    """A header that names x, y, z, the port or a unit is believed."""
    header, rows = _header_and_rows(read_rows(path))
    if not header or not rows:
        return Positions(as_positions(path, _without_header(path, rows)))

    def column(index: int) -> np.ndarray:
        return np.array([read_number(path, row, index).real for row in rows])

    headings = [parse_heading(cell) for cell in header]
    axes = {axis: c for c, one in enumerate(headings) for axis in "xyz" if axis in one.rest}
    numbering = [c for c, one in enumerate(headings) if one.names_the_antenna]
    chosen = [axes[axis] for axis in sorted(axes)] or [
        c
        for c, text in enumerate(header)
        if c not in numbering and not _INDEX.fullmatch(text.lower()) and _has_numbers(rows, c)
    ]
    if not (axes or numbering) and len(chosen) > 2 and _counts_rows(column(chosen[0])):
        _warn_of_count(path, "left out", "port,x,y or x,y,z")
        chosen = chosen[1:]
    if not chosen:
        raise ValueError(f"{path} has no column of positions. Name them x, y and z in its header.")
    unit, scales = _units(path, [header[c] for c in chosen])
    values = np.transpose([column(c) for c in chosen]) * scales
    if "z" in axes and np.ptp(values[:, -1]):
        values = values @ np.eye(3)[["xyz".index(axis) for axis in sorted(axes)]]
    elif "z" in axes:
        values = values[:, :-1]
    if (axes or numbering) and values.shape[1] == 2 and not np.ptp(values[:, 1]):
        values = values[:, :1]
    if numbering:
        values = values[column(numbering[0]).argsort(kind="stable")]
    return Positions(as_positions(path, values), unit)


def _header_and_rows(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Also of the headers that are too short for a file of samples: one name, or ",0,1"."""
    first = rows[0].cells
    if len(rows) > 1 and len(first) > len(rows[1].cells) and parse_complex(first[-1]) is None:
        # Where spaces part the columns, they also parted "x (mm)".
        text = " ".join(first)
        first = [text] if len(rows[1].cells) == 1 else re.split(r" (?![(\[])", text)
        rows = [Row(rows[0].line, first), *rows[1:]] if len(first) == len(rows[1].cells) else rows
        first = rows[0].cells
    is_of_pandas = len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]
    is_one_name = sum(map(bool, first)) == 1 and parse_complex(first[-1]) is None
    is_narrow = len(rows) > 2 and len(first) == len(rows[1].cells) <= 2
    if is_of_pandas or (is_one_name and is_narrow and _has_numbers(rows[1:2], len(first) - 1)):
        return first, rows[1:]
    return split_header(rows)


def _has_numbers(rows: list[Row], column: int) -> bool:
    cells = (cell for row in rows for cell in row.cells[column : column + 1])
    return any(parse_complex(cell) is not None for cell in cells)


def _without_header(path: Path, rows: list[Row]) -> np.ndarray:
    values = read_csv_samples(path, pair_columns=False).values
    if values.shape[1] == 2 and sum(_has_numbers(rows, c) for c in range(3)) == 3:
        _warn_of_count(path, "left out", "port,x,y or x,y,z")
    elif values.shape[1] == 4 and len(values) > 3 and _counts_rows(values[:, 0]):
        return values[:, 1:]
    elif values.shape[1] == 2 and _counts_rows(values[:, 0]):
        _warn_of_count(path, "taken as x", "port,x or x,y")
    return values


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and set(np.diff(values)) == {1}


def _warn_of_count(path: Path, fate: str, headers: str) -> None:
    warnings.warn(
        f"the first column of {path} counts its rows, and is {fate}. Say what it is with a "
        f"header: {headers}.",
        stacklevel=2,
    )


def _units(path: Path, texts: list[str]) -> tuple[str | None, list[float]]:
    """What the columns are in, once multiplied by their scales. One unit may serve them all."""
    named = [_unit(path, text) for text in texts]
    stated = {unit for unit in named if unit}
    if len(stated) > 1 and not all(unit in _METRES for unit in named):
        raise ValueError(
            f"{path}: the columns {', '.join(texts)} have different units. Give each a length, "
            "such as mm, or give all in wavelengths."
        )
    if not stated & _METRES.keys():
        return "wavelengths" if stated else None, [1.0] * len(texts)
    return "metres", [_METRES[unit or min(stated)] for unit in named]


def _unit(path: Path, text: str) -> str | None:
    words = [word.replace("meter", "metre").removesuffix("s") for word in parse_heading(text).rest]
    if set(words) & set(_WAVELENGTHS):
        return "wavelength"
    # The last, as in "x in mm".
    unit = next((word for word in reversed(words) if word in _METRES), None)
    if unit is None and (bracket := re.search(r"[(\[](.+)[)\]]", text)):
        warnings.warn(
            f"{path}: {bracket[1]!r} in the heading {text!r} is no known unit, and is ignored. Use "
            "m, cm, mm, um, in, ft or wavelengths.",
            stacklevel=2,
        )
    return unit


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
