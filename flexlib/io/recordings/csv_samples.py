"""Complex samples in a CSV file."""

import re
import warnings
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.delimited import Row, read_rows
from flexlib.io.recordings.csv_headers import (
    complex_by_header,
    paired_by_header,
    parse_heading,
)
from flexlib.io.recordings.csv_rows import snapshots_of_rows

_NOT_SAMPLES = re.compile(r"(index|idx|n|t|time(stamp)?|sample|snapshot|unnamed: 0)([ _(].*)?|")


def parse_complex(text: str) -> complex | None:
    """1+2j, MATLAB's 1 + 2i, or NumPy's (1+2j); None if `text` is no number."""
    compact = re.sub(r"\s*([-+()*])\s*", r"\1", text.strip().lower()).replace("+-", "-")
    if not re.search(r"\d|nan|inf", compact) or "_" in compact:
        return None
    if re.fullmatch(r"\([^ij]*\)", compact):
        return None  # To a spreadsheet, (1.5) is negative.
    try:
        return complex(re.sub(r"\*?i(?=\)?$)", "j", compact))
    except ValueError:
        return None


class Samples(NamedTuple):
    """`is_by_antenna` if the header says that each column is an antenna.

    `seconds` (M, T) are the samples' times, where the antennas take turns.
    """

    values: np.ndarray
    is_by_antenna: bool = False
    remark: str = ""
    seconds: np.ndarray | None = None


def read_csv_samples(path: Path, pair_columns: bool = True, allow_gaps: bool = False) -> Samples:
    """The file's matrix, as its header describes it.

    Without one, and if no cell is complex, neighbouring columns are real and imaginary. With
    `allow_gaps` an empty cell is NaN.
    """
    header, rows = split_header(read_rows(path))
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers. Write samples like 1+2j, or as pairs.")
    width = max(map(_filled_width, rows))
    names = (header + [""] * width)[:width]
    columns = [
        c for c in range(width) if not (header and _is_label(names, c)) and not _is_remark(rows, c)
    ]
    if allow_gaps:
        rows = [_with_gaps_as_nan(row, columns) for row in rows]
    headings = [parse_heading(names[column]) for column in columns]
    is_complex = [
        any(_is_complex(cell) for row in rows for cell in row.cells[c : c + 1]) for c in columns
    ]
    is_named = any(
        h.role or (h.rest and flag) for h, flag in zip(headings, is_complex, strict=True)
    )
    if is_named:
        return _by_header(path, rows, names, columns, is_complex)
    values = np.array([[read_number(path, row, column) for column in columns] for row in rows])
    counts_rows = len(rows) > 2 and set(np.diff(values[:, 0])) == {1} and values[0, 0] in (0, 1)
    if counts_rows and (any(is_complex) or len(columns) % 2):
        values, headings = values[:, 1:], headings[1:]
    if any(is_complex) and all(heading.numbers for heading in headings):
        values = values[:, complex_by_header(headings, [True] * len(headings))]
    values = values if any(is_complex) or not pair_columns else _paired(path, values.real)
    return Samples(values, remark=_without(names, columns))


def _with_gaps_as_nan(row: Row, columns: list[int]) -> Row:
    """A row that is too short stays so: its cells may have moved."""
    if all(row.cells):
        return row
    return Row(row.line, [cell or "nan" * (c in columns) for c, cell in enumerate(row.cells)])


def _without(names: list[str], used: list[int]) -> str:
    others = [name for column, name in enumerate(names) if name and column not in used]
    return f" (without the columns {', '.join(others)})" if others else ""


def _by_header(
    path: Path, rows: list[Row], names: list[str], columns: list[int], is_complex: list[bool]
) -> Samples:
    headings = [parse_heading(names[column]) for column in columns]
    used = (
        complex_by_header(headings, is_complex)
        if any(is_complex)
        else [c for c, h in enumerate(headings) if h.role]
    )
    values = np.full((len(rows), len(columns)), np.nan, dtype=complex)
    for c in used:
        values[:, c] = [read_number(path, row, columns[c]) for row in rows]
    samples, used = (
        (values[:, used], used)
        if any(is_complex)
        else paired_by_header(path, headings, values.real)
    )
    is_of_time = any(_NOT_SAMPLES.fullmatch(word) for c in used for word in headings[c].rest)
    used = [columns[c] for c in used]
    others = {
        c: parse_heading(name)
        for c, name in enumerate(names)
        if c not in used and not _is_remark(rows, c)
    }
    if samples.shape[1] == 1 and (found := snapshots_of_rows(path, others, partial(_column, rows))):
        remark = _without(names, used + found.used)
        return Samples(samples[found.rows.T, 0], not is_of_time, remark, found.seconds)
    return Samples(samples, not is_of_time, _without(names, used))


def _column(rows: list[Row], column: int) -> np.ndarray:
    cells = (parse_complex("".join(row.cells[column : column + 1])) for row in rows)
    return np.array([np.nan if cell is None else cell.real for cell in cells])


def _is_complex(cell: str) -> bool:
    return cell.rstrip(")")[-1:] in ("i", "j", "I", "J") and parse_complex(cell) is not None


def _filled_width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _is_remark(rows: list[Row], column: int) -> bool:
    """Whether the column holds words alone, such as the rows' names."""
    cells = (cell for row in rows for cell in row.cells[column : column + 1] if cell)
    first = next(cells, "")
    return first[:1].isalpha() and all(
        parse_complex(cell) is None for cell in chain([first], cells)
    )


def _is_label(header: list[str], column: int) -> bool:
    # Only the first column may be nameless, as pandas writes its index.
    name = header[column].lower()
    is_side = (
        _NOT_SAMPLES.fullmatch(name)
        and not parse_heading(header[column]).role
        and not (name and re.search(r"\d", name) and "unnamed" not in name)
    )
    return bool(is_side) and (bool(name) or (column == 0 and any(header)))


def split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The last heading above the numbers, if it spans them, and the rows of numbers."""
    width, header = _filled_width(rows[len(rows) // 2]), list[str]()
    for start, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = [cell for cell in filled if parse_complex(cell) is not None]
        # Columns headed 0, 1, 2..., as pandas does by default, or 1, 2, 3...
        counting = [str(n) for n in range(len(numbers) + 1)]
        numbered = len(numbers) > 2 and numbers in (counting[:-1], counting[1:])
        if 2 * len(numbers) >= width and not numbered:
            return header, [r for r in rows[start:] if r.cells != header]
        if any(parse_heading(cell).role for cell in header) and not any(
            parse_heading(cell).role for cell in filled
        ):
            header = _with_units(header, list(row.cells))
        elif len(filled) >= width - 1 and len(filled) > 1:
            header = list(row.cells)
    return header, []


def _with_units(header: list[str], below: list[str]) -> list[str]:
    """A row between the names and the numbers holds their units, or a remark."""
    units = [cell if parse_heading(cell).unit else "" for cell in below] + [""] * len(header)
    return [f"{name} {unit}".strip() for name, unit in zip(header, units, strict=False)]


def read_number(path: Path, row: Row, column: int) -> complex:
    text = row.cells[column] if column < len(row.cells) else ""
    if (value := parse_complex(text)) is None:
        found = repr(text) if text else "nothing"
        raise ValueError(
            f"{path}, line {row.line}, column {column + 1}: expected a number such as 0.5 "
            f"or 1+2j, and found {found}. Mend or delete that row."
        )
    return value


def _paired(path: Path, values: np.ndarray) -> np.ndarray:
    if values.shape[1] % 2:
        raise ValueError(
            f"{path} has {values.shape[1]} columns of real numbers. Samples must be complex: write "
            "them like 1+2j, or as pairs of columns, real then imaginary. With decimal commas, "
            "separate the columns by semicolons."
        )
    warnings.warn(
        f"{path} holds real numbers, which are read as pairs of columns: real, imaginary, real... "
        "A header such as re0,im0,re1,im1 confirms that, or gives another order.",
        stacklevel=4,
    )
    return values[:, ::2] + 1j * values[:, 1::2]
