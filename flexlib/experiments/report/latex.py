"""A table as a tabular that fits a column of an IEEE paper, or else its page.

Widths are estimated from the characters, since only LaTeX knows them. Long text wraps, and a table
that is still too wide or too long is split into several tabulars.

All lengths are in ems of the 8-point Times in which IEEEtran sets its tables.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from flexlib.experiments.report import escaping
from flexlib.experiments.report.numerals import SUPERSCRIPTS
from flexlib.experiments.report.table_formats import Table

Row = tuple[str, ...]

_PAPER_COLUMN_WIDTH = 30.7
_PAGE_WIDTH = 63.0
# The space between two columns of a table.
_MIN_GAP = 0.6
_MAX_GAP = 1.5
# Text wraps at no less than this width.
_MIN_WRAP_WIDTH = 5.0
# Beside spanned columns it stays wider, since those can be split into parts instead.
_MIN_WRAP_WIDTH_BESIDE_SPAN = 20.0
_WRAP_WIDTH_STEP = 0.5
# Wrapped text takes this much more room than its width, as lines that break at words are not full.
_WRAP_OVERHEAD = 1.15
# It keeps rounding from wrapping a heading for which just enough room was made.
_ROUNDING_MARGIN = 0.01
_LINES_PER_PAGE = 60
_LINES_PER_HEADING = 2

_CAPITAL_WIDTH = 0.7
_USUAL_CHARACTER_WIDTH = 0.5
_CHARACTER_WIDTHS = {
    **dict.fromkeys(" .,", 0.25),
    **dict.fromkeys("ijlt:;/'", 0.28),
    **dict.fromkeys("frI()[]-", 0.34),
    **dict.fromkeys(SUPERSCRIPTS + "s°", 0.4),
    **dict.fromkeys("acez", 0.45),
    **dict.fromkeys("mw−×%&", 0.8),
    **dict.fromkeys("MW∞", 0.95),
}


class _Spacing(NamedTuple):
    """The `widths` of all columns of a table, the `gap` between two, and the room that it has."""

    widths: list[float]
    gap: float
    available_width: float

    def width_of(self, columns: list[int]) -> float:
        """Return the width of these columns side by side."""
        return sum(self.widths[column] + self.gap for column in columns) - self.gap


def to_latex(table: Table) -> str:
    """Return a bare tabular, to put in one's own table. One that no page holds comes in parts."""
    rows = table.rows()
    widths = _column_widths(table, rows)
    column_parts = _split_columns(table, widths)
    row_parts = _split_rows(rows, widths)
    spacing = _choose_spacing(widths, column_parts)
    tabulars = [
        _tabular(table, part_rows, columns, spacing)
        for columns in column_parts
        for part_rows in row_parts
    ]

    packages = "booktabs"
    if any("$" in text for text in table.typeset):
        packages += ", and amsmath or amssymb if its mathematics does"
    if len(row_parts) > 1 or len(rows) * len(tabulars) > _LINES_PER_PAGE:
        place = r"no float: put it after \onecolumn, where its parts fill several pages"
    elif spacing.available_width == _PAPER_COLUMN_WIDTH:
        place = "one column (table)"
    else:
        place = "both columns (table*)"
    lines = [
        f"% {table.caption}",
        f"% It needs the package {packages}. In IEEEtran it fits {place}.",
        rf"\begingroup\setlength{{\tabcolsep}}{{{spacing.gap / 2:.2f}em}}%",
        "\\par\\medskip\n".join(tabulars) + r"\endgroup",
    ]
    return "\n".join(lines) + "\n"


def _text_width(text: str) -> float:
    return sum(map(_character_width, text))


def _character_width(character: str) -> float:
    default = _CAPITAL_WIDTH if character.isupper() else _USUAL_CHARACTER_WIDTH
    return _CHARACTER_WIDTHS.get(character, default)


def _heading_words(heading: str) -> list[str]:
    """Split a heading where its lines may break. A unit in brackets stays whole."""
    return re.findall(r"\([^()]*\)|\S+", heading)


def _first_spanned_column(table: Table) -> int:
    return len(table.frame.columns) - table.num_spanned


def _heading_widths(table: Table) -> list[float]:
    """Return the least width that each heading needs. Those under the span stay on one line."""
    widths = []
    for column, heading in enumerate(table.frame.columns):
        if column >= _first_spanned_column(table):
            widths.append(_text_width(heading))
        else:
            word_widths = map(_text_width, _heading_words(heading))
            widths.append(max(_text_width(heading) / _LINES_PER_HEADING, *word_widths))
    return widths


def _column_widths(table: Table, rows: list[Row]) -> list[float]:
    """Return each column's width, with the columns of long text narrowed to fit the page."""
    heading_widths = _heading_widths(table)
    full_widths = [
        max(heading_width, *map(_text_width, cells))
        for heading_width, *cells in zip(heading_widths, *rows, strict=True)
    ]

    def wrapped_at(wrap_width: float) -> list[float]:
        columns = zip(full_widths, heading_widths, table.is_numeric, strict=True)
        return [
            full_width if is_numeric else min(full_width, max(wrap_width, heading_width))
            for full_width, heading_width, is_numeric in columns
        ]

    min_wrap_width = _MIN_WRAP_WIDTH_BESIDE_SPAN if table.num_spanned else _MIN_WRAP_WIDTH
    all_gaps = _MAX_GAP / 2 * len(full_widths)
    wrap_width = _PAGE_WIDTH
    while wrap_width > min_wrap_width and sum(wrapped_at(wrap_width)) + all_gaps > _PAGE_WIDTH:
        wrap_width -= _WRAP_WIDTH_STEP
    return wrapped_at(wrap_width)


def _split_columns(table: Table, widths: list[float]) -> list[list[int]]:
    """Split the spanned columns into as few equal parts as fit the page.

    Returns the indices of each part's columns. Every part starts with the columns before the span.
    """
    key_columns = list(range(_first_spanned_column(table)))
    spanned_columns = list(range(len(key_columns), len(widths)))

    def width_with_gaps(columns: list[int]) -> float:
        return sum(widths[column] + _MIN_GAP for column in columns)

    available_width = _PAGE_WIDTH - width_with_gaps(key_columns)
    parts: list[list[int]] = [[]]
    for num_parts in range(1, len(spanned_columns) + 1):
        part_size = math.ceil(len(spanned_columns) / num_parts)
        starts = range(0, len(spanned_columns), part_size)
        parts = [spanned_columns[start : start + part_size] for start in starts]
        if all(width_with_gaps(part) <= available_width for part in parts):
            break
    return [key_columns + part for part in parts]


def _split_rows(rows: list[Row], widths: list[float]) -> list[list[Row]]:
    """Split the rows into parts that each fit a page."""
    parts: list[list[Row]] = [[]]
    lines_on_page = 0
    for row in rows:
        num_lines = max(map(_count_lines, row, widths))
        if lines_on_page > 0 and lines_on_page + num_lines > _LINES_PER_PAGE:
            parts.append([])
            lines_on_page = 0
        parts[-1].append(row)
        lines_on_page += num_lines
    return parts


def _count_lines(cell: str, column_width: float) -> int:
    """Estimate the lines that a cell's text takes in its column."""
    if _text_width(cell) <= column_width:
        return 1
    return math.ceil(_WRAP_OVERHEAD * _text_width(cell) / column_width)


def _choose_spacing(widths: list[float], column_parts: list[list[int]]) -> _Spacing:
    """Take one column of the paper if the widest part fits, and spread what is left over gaps."""
    widest_part = max(sum(widths[column] for column in part) for part in column_parts)
    num_gaps = max(len(column_parts[0]) - 1, 1)
    fits_paper_column = widest_part + _MIN_GAP * num_gaps <= _PAPER_COLUMN_WIDTH
    available_width = _PAPER_COLUMN_WIDTH if fits_paper_column else _PAGE_WIDTH
    filling_gap = (available_width - widest_part) / num_gaps
    gap = min(max(filling_gap, _MIN_GAP), _MAX_GAP)
    return _Spacing(widths, gap, available_width)


def _tabular(table: Table, rows: list[Row], columns: list[int], spacing: _Spacing) -> str:
    """Return one tabular, of these `rows` and `columns` of the table."""
    alignments = "".join(_alignment(table, column) for column in columns)
    lines = [rf"\begin{{tabular}}{{@{{}}{alignments}@{{}}}}", r"\toprule"]
    lines += _header_lines(table, columns, spacing)
    lines.append(r"\midrule")
    for row in rows:
        cells = [_cell(table, row[column], spacing.widths[column]) for column in columns]
        lines.append(_row_line(cells))
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)


def _header_lines(table: Table, columns: list[int], spacing: _Spacing) -> list[str]:
    """Return the lines above the rows: the measure, the span, and the columns' headings."""
    spanned = [column for column in columns if column >= _first_spanned_column(table)]
    padding = _span_padding(table, columns, spanned, spacing)

    def centred_over(some_columns: list[int], text: str) -> str:
        width = spacing.width_of(some_columns) + padding + _ROUNDING_MARGIN
        return _cell(table, text, width, r"\centering")

    lines = []
    if table.measure:
        measure = centred_over(columns, table.measure)
        lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}c@{{}}}}{{{measure}}} \\")
        lines.append(r"\midrule")
    if spanned:
        num_keys = len(columns) - len(spanned)
        span = centred_over(spanned, table.span)
        lines.append(rf"{'& ' * num_keys}\multicolumn{{{len(spanned)}}}{{c@{{}}}}{{{span}}} \\")
        lines.append(rf"\cmidrule(l){{{num_keys + 1}-{len(columns)}}}")

    headings = []
    for column in columns:
        heading = table.frame.columns[column]
        width = spacing.widths[column]
        if padding > 0 and column in spanned:
            padded_width = width + padding / len(spanned)
            headings.append(rf"\makebox[{padded_width:.1f}em][r]{{{_escape(table, heading)}}}")
        else:
            headings.append(_stacked_heading(heading, width, _alignment(table, column)))
    return [*lines, _row_line(headings)]


def _span_padding(table: Table, columns: list[int], spanned: list[int], spacing: _Spacing) -> float:
    """Return the width to add to the `spanned` columns, so that the headings above them fit.

    LaTeX would add it all to the last column.
    """
    if not spanned:
        return 0
    table_width = spacing.width_of(columns)
    span_excess = _text_width(table.span) - spacing.width_of(spanned)
    measure_excess = _text_width(table.measure) - table_width
    wanted_width = max(span_excess, measure_excess, 0)
    spare_width = max(spacing.available_width - table_width, 0)
    return min(wanted_width, spare_width)


def _alignment(table: Table, column: int) -> str:
    return "r" if table.is_numeric[column] else "l"


def _escape(table: Table, text: str) -> str:
    return escaping.latex(text, math=text in table.typeset)


def _cell(table: Table, text: str, width: float, justification: str = r"\raggedright") -> str:
    """Return the code of a cell, which wraps if its `text` exceeds the `width`."""
    code = _escape(table, text)
    if _text_width(text) <= width:
        return code
    return rf"\parbox[t]{{{width:.1f}em}}{{{justification}\strut {code}\strut}}"


def _row_line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _stacked_heading(heading: str, width: float, alignment: str) -> str:
    """Return the code of a heading, on as many lines as keep it within the `width`."""
    lines: list[str] = []
    for word in _heading_words(heading):
        if lines and _text_width(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    stack = r"\\".join(map(escaping.latex, lines))
    if len(lines) <= 1:
        return stack
    return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{stack}\end{{tabular}}"
