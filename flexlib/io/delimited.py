"""Tables of numbers as spreadsheets and people save them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from flexlib.io.text_files import read_text

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None})
_COMMA_DECIMAL, _POINT_DECIMAL = re.compile(r"\d,\d"), re.compile(r"\d\.\d")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.]\d{3})+([,.]\d*)?")
# But not a spreadsheet's error, such as #DIV/0!, which stands where a number should.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+$)")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def read_rows(path: Path) -> list[Row]:
    """The rows that hold anything, with trimmed cells and decimal points.

    The separator is a tab, a semicolon, a bar, a comma or spaces: the first of these that most
    lines have. Lines that start with # are comments.
    """
    text = read_text(path, only_ascii_matters=True).translate(_TYPOGRAPHY)
    if "\0" in text.strip("\0"):
        raise ValueError(f"{path} is not a text file. Save it as CSV.")
    lines = text.strip("\0\x1a").split("\n")
    if re.fullmatch(r'"?sep=."?', lines[0].strip(" ")):  # Excel's hint.
        lines[0] = ""
    filled = [line.strip(" ") for line in lines if line.strip()]
    votes = Counter(mark for line in filled for mark in "\t;|," if mark in line.strip("\t"))
    separator = next((mark for mark in "\t;|," if votes[mark] > len(filled) / 2), " ")
    if separator == " ":
        lines = [re.sub(r"\s+([+-])\s+", r"\1", line).strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    rows = _without_comments([row for row in rows if any(row.cells)])
    if not rows:
        raise ValueError(f"{path} is empty.")
    used = [index for row in rows for index, cell in enumerate(row.cells) if cell]
    first, end = min(used), max(used) + 1
    return _with_decimal_points(path, [Row(row.line, row.cells[first:end]) for row in rows])


def _without_comments(rows: list[Row]) -> list[Row]:
    comments = [bool(_COMMENT.match(row.cells[0])) for row in rows]
    kept = [row for row, comment in zip(rows, comments, strict=True) if not comment]
    # numpy.savetxt writes its header as a comment.
    if kept and comments[0]:
        last = rows[comments.index(False) - 1]
        names = [name for name in (last.cells[0].lstrip("# "), *last.cells[1:]) if name]
        if len(names) == len(kept[0].cells) > 1 and all(name[0].isalpha() for name in names):
            return [Row(last.line, names), *kept]
    return kept


def _with_decimal_points(path: Path, rows: list[Row]) -> list[Row]:
    numeric = re.compile(r"[-+0-9.,eEijIJ() ]+")
    cells = [(row.line, cell) for row in rows for cell in row.cells if numeric.fullmatch(cell)]
    commas = [(line, cell) for line, cell in cells if _COMMA_DECIMAL.search(cell)]
    if not commas:
        return rows
    grouped = [bool(_GROUPED.fullmatch(cell)) for _, cell in cells if set(cell) & set(",.")]
    mixed = any(_POINT_DECIMAL.search(cell) for _, cell in cells)
    if all(grouped) or (mixed and any(grouped)):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} could be a decimal mark "
            "or a thousands separator. Save the file with decimal points and no grouping."
        )
    return [
        Row(row.line, [c.replace(",", ".") if numeric.fullmatch(c) else c for c in row.cells])
        for row in rows
    ]
