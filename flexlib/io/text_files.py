"""Text, and tables of numbers, as editors, spreadsheets and people save them."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# This codec takes UTF-8 with or without a mark.
_UTF_8 = "utf-8-sig"
# Enough to recognise UTF-16 that has no mark.
_PROBED_BYTES = 200


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16 or UTF-32.

    A file does not say which legacy code page it has. So such a file is refused, unless
    `only_ascii_matters`: only numbers and ASCII names will be read from the text.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    encoding = _detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not only_ascii_matters or encoding != _UTF_8:
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
            ) from None
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(raw: bytes) -> str:
    """Name the encoding of a file's bytes, by their byte-order mark or else by their zeros."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero. UTF-8 has no zeros.
    head = raw[:_PROBED_BYTES]
    if head.count(0) <= len(head) / 3:
        return _UTF_8
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


# In the order of preference: a file with semicolons may have decimal commas.
_SEPARATORS = "\t;|,"
# A typographic minus, two kinds of no-break space, and a stray byte-order mark.
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None})
# Zeros that pad a file, and the mark with which DOS ends one.
_FILE_PADDING = "\0\x1a"
_EXCEL_SEPARATOR_HINT = re.compile(r'"?sep=."?')
# A spreadsheet's error, such as #DIV/0!, is no comment: it stands where a number should.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+$)")

_NUMERIC_CELL = re.compile(r"[-+0-9.,eEijIJ() ]+")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_DECIMAL_POINT = re.compile(r"\d\.\d")
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,.]\d{3})+([,.]\d*)?")

_SPACED_OPERATOR = re.compile(r"\s*([-+()*])\s*")
_DIGIT_NAN_OR_INF = re.compile(r"\d|nan|inf")
_REAL_IN_PARENTHESES = re.compile(r"\([^ij]*\)")
_FINAL_I = re.compile(r"\*?i(?=\)?$)")


@dataclass(frozen=True)
class Row:
    """The `cells` of one row, and its `line` in the file, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the text in a `column`, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""

    def filled_width(self) -> int:
        """Count the columns up to the last cell that holds anything."""
        return max(column for column, cell in enumerate(self.cells) if cell) + 1


def read_rows(path: Path) -> list[Row]:
    """Return the rows that hold anything, with trimmed cells and decimal points.

    The separator is a tab, a semicolon, a bar, a comma or spaces: the first of these that most
    lines have. Lines that start with # are comments.
    """
    rows = _split_into_cells(path, _read_lines(path))
    rows = _without_comments([row for row in rows if any(row.cells)])
    if not rows:
        raise ValueError(f"{path} is empty.")
    return _with_decimal_points(path, _without_empty_margins(rows))


def filled_cells(rows: list[Row], column: int) -> Iterator[str]:
    """Yield the cells of a `column` that hold anything."""
    for row in rows:
        if column < len(row.cells) and row.cells[column]:
            yield row.cells[column]


def parse_complex(text: str) -> complex | None:
    """Parse 1+2j, MATLAB's 1 + 2i, or NumPy's (1+2j). Return None if `text` is no number."""
    compact = _SPACED_OPERATOR.sub(r"\1", text.strip().lower())
    compact = compact.replace("+-", "-")
    # Python would take "j" and "1_0" for numbers.
    if not _DIGIT_NAN_OR_INF.search(compact) or "_" in compact:
        return None
    # To a spreadsheet, (1.5) is negative.
    if _REAL_IN_PARENTHESES.fullmatch(compact):
        return None
    try:
        return complex(_FINAL_I.sub("j", compact))
    except ValueError:
        return None


def is_number(text: str) -> bool:
    return parse_complex(text) is not None


def read_number(path: Path, row: Row, column: int) -> complex:
    """Return the number in one cell of the file `path`, or raise an error that names the cell."""
    text = row.cell(column)
    value = parse_complex(text)
    if value is None:
        content = repr(text) if text else "nothing"
        raise ValueError(
            f"{path}, line {row.line}, column {column + 1}: expected a number such as 0.5 "
            f"or 1+2j, and found {content}. Mend or delete that row."
        )
    return value


def _read_lines(path: Path) -> list[str]:
    """Return the lines of a table, with plain minus signs and spaces."""
    text = read_text(path, only_ascii_matters=True).translate(_TYPOGRAPHY)
    if "\0" in text.strip("\0"):
        raise ValueError(f"{path} is not a text file. Save it as CSV.")
    lines = text.strip(_FILE_PADDING).split("\n")
    if _EXCEL_SEPARATOR_HINT.fullmatch(lines[0].strip(" ")):
        lines[0] = ""  # It stays, so that the other lines keep their numbers.
    return lines


def _detect_separator(lines: list[str]) -> str:
    """Return the first of the `_SEPARATORS` that most lines have, or else a space."""
    # A tab that only indents or ends a line separates nothing.
    filled_lines = [line.strip(" ").strip("\t") for line in lines if line.strip()]
    for separator in _SEPARATORS:
        num_with_separator = sum(separator in line for line in filled_lines)
        if num_with_separator > len(filled_lines) / 2:
            return separator
    return " "


def _split_into_cells(path: Path, lines: list[str]) -> list[Row]:
    """Split each line at the table's separator, and trim the cells."""
    separator = _detect_separator(lines)
    if separator == " ":
        # Keep MATLAB's "1 + 2i" in one cell.
        lines = [re.sub(r"\s+([+-])\s+", r"\1", line).strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def _without_comments(rows: list[Row]) -> list[Row]:
    """Drop the comments, but keep a header that is written as one, as numpy.savetxt does."""
    is_comment = [bool(_COMMENT.match(row.cells[0])) for row in rows]
    table = [row for row, is_dropped in zip(rows, is_comment, strict=True) if not is_dropped]
    if not table or not is_comment[0]:
        return table
    comment_above = rows[is_comment.index(False) - 1]
    cells = [comment_above.cells[0].lstrip("# "), *comment_above.cells[1:]]
    names = [cell for cell in cells if cell]
    spans_table = len(names) > 1 and len(names) == len(table[0].cells)
    if spans_table and all(name[0].isalpha() for name in names):
        return [Row(comment_above.line, names), *table]
    return table


def _without_empty_margins(rows: list[Row]) -> list[Row]:
    """Drop the columns to the left and to the right of all that the table holds."""
    filled_columns = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    table_columns = slice(min(filled_columns), max(filled_columns) + 1)
    return [Row(row.line, row.cells[table_columns]) for row in rows]


def _with_decimal_points(path: Path, rows: list[Row]) -> list[Row]:
    """Turn decimal commas into points. Refuse commas that may as well group thousands."""
    numbers = [
        (row.line, cell) for row in rows for cell in row.cells if _NUMERIC_CELL.fullmatch(cell)
    ]
    with_comma = [(line, cell) for line, cell in numbers if _DECIMAL_COMMA.search(cell)]
    if not with_comma:
        return rows
    if _may_group_thousands([cell for _, cell in numbers]):
        line, cell = with_comma[0]
        raise ValueError(
            f"{path}, line {line}: the comma in {cell!r} could be a decimal mark "
            "or a thousands separator. Save the file with decimal points and no grouping."
        )
    return [Row(row.line, [_with_decimal_point(cell) for cell in row.cells]) for row in rows]


def _may_group_thousands(numbers: list[str]) -> bool:
    """Tell whether the commas in a table's `numbers` could be thousands separators."""
    punctuated = [number for number in numbers if "," in number or "." in number]
    looks_grouped = [bool(_GROUPED_THOUSANDS.fullmatch(number)) for number in punctuated]
    has_points_too = any(_DECIMAL_POINT.search(number) for number in punctuated)
    return all(looks_grouped) or (has_points_too and any(looks_grouped))


def _with_decimal_point(cell: str) -> str:
    return cell.replace(",", ".") if _NUMERIC_CELL.fullmatch(cell) else cell
