"""Complex samples in a CSV file."""

import re
import warnings
from itertools import chain
from pathlib import Path

import numpy as np

from flexlib.support.delimited import Row, read_rows

_NOT_SAMPLES = re.compile(r"(index|idx|n|t|time(stamp)?|sample|snapshot|unnamed: 0)([ _(].*)?|")
_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}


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


def read_csv_samples(path: Path, pair_columns: bool = True) -> np.ndarray:
    """The file's matrix. If no cell is complex, neighbouring columns are real and imaginary."""
    header, rows = _split_header(read_rows(path))
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers. Write samples like 1+2j, or as pairs.")
    width = max(map(_filled_width, rows))
    header += [""] * (width - len(header)) if header else []
    columns = [c for c in range(width) if not (header and _is_label(header, c))]
    columns = [column for column in columns if not _is_remark(rows, column)]
    values = np.array([[_number(path, row, column) for column in columns] for row in rows])
    is_complex = any(row.cells[c].rstrip(")")[-1] in "ijIJ" for row in rows for c in columns)
    counts_rows = len(rows) > 2 and set(np.diff(values[:, 0])) == {1} and values[0, 0] in (0, 1)
    if counts_rows and (is_complex or len(columns) % 2):
        values, columns = values[:, 1:], columns[1:]
    if is_complex or not pair_columns:
        return values
    return _paired(path, values.real, [header[column] for column in columns] if header else [])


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
    return bool(_NOT_SAMPLES.fullmatch(name)) and (bool(name) or (column == 0 and any(header)))


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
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
        header = list(row.cells) if len(filled) >= width - 1 and len(filled) > 1 else header
    return header, []


def _number(path: Path, row: Row, column: int) -> complex:
    text = row.cells[column] if column < len(row.cells) else ""
    if (value := parse_complex(text)) is None or not np.isfinite(value):
        found = repr(text) if text else "nothing"
        raise ValueError(
            f"{path}, line {row.line}, column {column + 1}: expected a finite number such as 0.5 "
            f"or 1+2j, and found {found}. Mend or delete that row."
        )
    return value


def _paired(path: Path, values: np.ndarray, names: list[str]) -> np.ndarray:
    if values.shape[1] % 2:
        raise ValueError(
            f"{path} has {values.shape[1]} columns of real numbers. Samples must be complex: write "
            "them like 1+2j, or as pairs of columns, real then imaginary. With decimal commas, "
            "separate the columns by semicolons."
        )
    words = [re.findall(r"[a-z]+", name.lower()) for name in names]
    parts = [next((_PARTS[word] for word in name if word in _PARTS), None) for name in words]
    if parts.count(0) == parts.count(1) == values.shape[1] // 2:
        real, imag = ([c for c, part in enumerate(parts) if part == which] for which in (0, 1))
        return values[:, real] + 1j * values[:, imag]
    if any(re.match("mag|abs|amp|phase|angle|arg", word) for name in words for word in name):
        raise ValueError(
            f"{path} seems to hold magnitudes and phases. Save real and imaginary parts."
        )
    warnings.warn(
        f"{path} holds real numbers, which are read as pairs of columns: real, imaginary, real... "
        "A header such as re0,im0,re1,im1 confirms that, or gives another order.",
        stacklevel=4,
    )
    return values[:, ::2] + 1j * values[:, 1::2]
