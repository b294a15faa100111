"""Complex samples in a CSV file.

A wide table has a column, or a pair of columns, for each antenna. A long table has one row for
each sample, and other columns give its antenna, packet and time.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.recordings.csv_headers import (
    Heading,
    join_column_pairs,
    order_complex_columns,
    parse_heading,
    split_header,
)
from flexlib.io.text_files import (
    Row,
    filled_cells,
    is_number,
    parse_complex,
    read_number,
    read_rows,
)
from flexlib.support.coded_warnings import coded, warn

# The name of an index or a time, with anything after a space, an underscore or a parenthesis.
_INDEX_OR_TIME = re.compile(r"(index|idx|n|t|time(stamp)?|sample|snapshot|unnamed: 0)([ _(].*)?")
# These may number the antennas, or as well the radio's frequency channel.
_CHANNEL_WORDS = {"ch", "chan", "channel"}
_PACKET_WORDS = {"pkt", "packet"}
_TIME_WORDS = {"t", "time", "timestamp"}
_SECONDS_PER_UNIT = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "usec": 1e-6, "ns": 1e-9}
# A message lists no more of a column's values.
_MAX_LISTED = 8


class Samples(NamedTuple):
    """The matrix in a CSV file, and what its header says of it.

    Attributes
    ----------
    values : ndarray, shape (rows, columns)
    is_by_antenna : bool
        Whether the header says that each column is an antenna.
    remark : str
        Names the columns that were left out, to follow the file's name.
    seconds : ndarray, shape (antennas, snapshots), or None
        The samples' times, where the antennas take turns.
    """

    values: np.ndarray
    is_by_antenna: bool = False
    remark: str = ""
    seconds: np.ndarray | None = None


@dataclass(frozen=True)
class _CsvTable:
    """A file's rows of numbers, and the name of every column, which may be empty.

    `candidates` are the columns that may hold samples: all but indices, times and words.
    `headings` and `is_complex` have one item for each of those.
    """

    path: Path
    rows: list[Row]
    names: list[str]
    candidates: list[int]
    headings: list[Heading]
    is_complex: list[bool]

    def header_describes_samples(self) -> bool:
        """Tell whether a heading has a role such as "re", or names a complex column in words."""
        return any(
            heading.role or (heading.rest and is_complex)
            for heading, is_complex in zip(self.headings, self.is_complex, strict=True)
        )

    def real_column(self, column: int) -> np.ndarray:
        """Return the real parts (rows,) of a column, with NaN for a cell that is no number."""
        numbers = (parse_complex(row.cell(column)) for row in self.rows)
        return np.array([np.nan if number is None else number.real for number in numbers])

    def remark_on_unused(self, used_columns: list[int]) -> str:
        """Return the remark that names the columns other than `used_columns`, if there are any."""
        unused = [
            name for column, name in enumerate(self.names) if name and column not in used_columns
        ]
        return f" (without the columns {', '.join(unused)})" if unused else ""


def read_csv_samples(path: Path, pair_columns: bool = True, allow_gaps: bool = False) -> Samples:
    """Read the file's matrix, as its header describes it.

    Without such a header, and if no cell is complex, `pair_columns` takes neighbouring columns as
    real and imaginary parts. With `allow_gaps` an empty cell is NaN.
    """
    table = _read_table(path, allow_gaps)
    if table.header_describes_samples():
        return _samples_by_header(table)
    return _samples_by_position(table, pair_columns)


def starts_with_row_numbers(values: np.ndarray) -> bool:
    """Tell whether the first column of `values` counts three rows or more, from 0 or from 1."""
    if len(values) < 3 or not values.size:
        return False
    first_column = values[:, 0]
    return first_column[0] in (0, 1) and set(np.diff(first_column)) == {1}


def _read_table(path: Path, allow_gaps: bool) -> _CsvTable:
    """Read a file's rows, and find the columns that may hold samples."""
    header, rows = split_header(read_rows(path))
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers. Write samples like 1+2j, or as pairs.")
    width = max(row.filled_width() for row in rows)
    names = (header + [""] * width)[:width]
    candidates = [
        column
        for column in range(width)
        if not _is_index_or_time(names, column) and not _holds_only_words(rows, column)
    ]
    if allow_gaps:
        rows = [_with_gaps_as_nan(row, candidates) for row in rows]
    headings = [parse_heading(names[column]) for column in candidates]
    is_complex = [_holds_complex_number(rows, column) for column in candidates]
    return _CsvTable(path, rows, names, candidates, headings, is_complex)


def _is_index_or_time(names: list[str], column: int) -> bool:
    """Tell whether a column's name says that it holds the rows' indices or times."""
    name = names[column].lower()
    if not name:
        # pandas writes its index first, under no heading.
        return column == 0 and any(names)
    if not _INDEX_OR_TIME.fullmatch(name) or parse_heading(names[column]).role:
        return False
    # A name such as sample_3 is one of several columns of samples.
    is_numbered = re.search(r"\d", name) and "unnamed" not in name
    return not is_numbered


def _holds_only_words(rows: list[Row], column: int) -> bool:
    """Tell whether a column holds words and no number, such as the rows' names."""
    first_cell = next(filled_cells(rows, column), "")
    return first_cell[:1].isalpha() and not any(map(is_number, filled_cells(rows, column)))


def _holds_complex_number(rows: list[Row], column: int) -> bool:
    """Tell whether any cell of a column is a number with an imaginary part."""
    return any(
        cell.rstrip(")").endswith(("i", "j", "I", "J")) and is_number(cell)
        for cell in filled_cells(rows, column)
    )


def _with_gaps_as_nan(row: Row, columns: list[int]) -> Row:
    """Write "nan" into the empty cells of these `columns`.

    A row that is too short stays so, since its cells may have moved.
    """
    if all(row.cells):
        return row
    cells = list(row.cells)
    for column in columns:
        if column < len(cells) and not cells[column]:
            cells[column] = "nan"
    return Row(row.line, cells)


def _samples_by_position(table: _CsvTable, pair_columns: bool) -> Samples:
    """Read a table whose header, if it has one, does not say what the columns hold."""
    values = np.array(
        [
            [read_number(table.path, row, column) for column in table.candidates]
            for row in table.rows
        ]
    )
    headings = table.headings
    is_complex = any(table.is_complex)
    # In an even number of real columns, the first is needed for a pair.
    may_have_index = is_complex or len(table.candidates) % 2 == 1
    if starts_with_row_numbers(values) and may_have_index:
        values = values[:, 1:]
        headings = headings[1:]
    if is_complex and all(heading.numbers for heading in headings):
        values = values[:, order_complex_columns(headings, [True] * len(headings))]
    if not is_complex and pair_columns:
        values = _join_neighbouring_columns(table.path, values.real)
    return Samples(values, remark=table.remark_on_unused(table.candidates))


def _join_neighbouring_columns(path: Path, values: np.ndarray) -> np.ndarray:
    """Take real `values` (rows, 2 M) as real, imaginary, real..., and warn that this is a guess."""
    if values.shape[1] % 2:
        raise ValueError(
            f"{path} has {values.shape[1]} columns of real numbers. Samples must be complex: write "
            "them like 1+2j, or as pairs of columns, real then imaginary. With decimal commas, "
            "separate the columns by semicolons."
        )
    warn(
        coded(
            "paired-columns",
            f"{path} holds real numbers, which are read as pairs of columns: real, imaginary, "
            "real... A header such as re0,im0,re1,im1 confirms that, or gives another order.",
        )
    )
    return values[:, ::2] + 1j * values[:, 1::2]


def _samples_by_header(table: _CsvTable) -> Samples:
    """Read a wide or a long table whose header says which columns hold the samples."""
    samples, used_candidates = _read_named_columns(table)
    sample_columns = [table.candidates[index] for index in used_candidates]
    # Under headings such as t0, t1..., each column is a snapshot.
    words = [word for index in used_candidates for word in table.headings[index].rest]
    is_by_antenna = not any(_INDEX_OR_TIME.fullmatch(word) for word in words)

    layout = _find_long_layout(table, sample_columns) if samples.shape[1] == 1 else None
    if layout is None:
        return Samples(samples, is_by_antenna, table.remark_on_unused(sample_columns))
    remark = table.remark_on_unused(sample_columns + layout.used_columns)
    return Samples(samples[layout.rows.T, 0], is_by_antenna, remark, layout.seconds)


def _read_named_columns(table: _CsvTable) -> tuple[np.ndarray, list[int]]:
    """Return the complex samples (rows, antennas), and which of the candidates they came from."""
    is_complex = any(table.is_complex)
    if is_complex:
        chosen = order_complex_columns(table.headings, table.is_complex)
    else:
        chosen = [index for index, heading in enumerate(table.headings) if heading.role]
    # The other columns are not read, so they may hold anything.
    values = np.full((len(table.rows), len(table.candidates)), np.nan, dtype=complex)
    for index in chosen:
        column = table.candidates[index]
        values[:, index] = [read_number(table.path, row, column) for row in table.rows]
    if is_complex:
        return values[:, chosen], chosen
    return join_column_pairs(table.path, table.headings, values.real)


class _LongLayout(NamedTuple):
    """Where a long table has each sample.

    `rows` (antennas, snapshots) are indices of the table's rows. `seconds` has the same shape, and
    is None unless the antennas take turns. `used_columns` are those that gave all this.
    """

    rows: np.ndarray
    seconds: np.ndarray | None
    used_columns: list[int]


def _find_long_layout(table: _CsvTable, sample_columns: list[int]) -> _LongLayout | None:
    """Sort a table's rows by antenna. Return None if no column numbers the antennas."""
    headings = {
        column: parse_heading(name)
        for column, name in enumerate(table.names)
        if column not in sample_columns and not _holds_only_words(table.rows, column)
    }
    antenna_column = _find_antenna_column(table, headings)
    if antenna_column is None:
        return None
    rows = _rows_by_antenna(table, headings, antenna_column)
    for column in _columns_with_word(headings, _TIME_WORDS):
        times = table.real_column(column)[rows]
        antennas_take_turns = np.isfinite(times).all() and np.ptp(times, axis=0).any()
        if antennas_take_turns:
            seconds = (times - times.min()) * _seconds_per_unit(headings[column])
            return _LongLayout(rows, seconds, [antenna_column, column])
    return _LongLayout(rows, None, [antenna_column])


def _find_antenna_column(table: _CsvTable, headings: dict[int, Heading]) -> int | None:
    """Return the column that gives each row's antenna. One named "channel" is the last choice."""
    columns = [
        column
        for column, heading in headings.items()
        if heading.names_the_antenna and np.ptp(table.real_column(column)) != 0
    ]
    channel_columns = _columns_with_word(headings, _CHANNEL_WORDS)
    unambiguous_columns = [column for column in columns if column not in channel_columns]
    columns = unambiguous_columns or columns
    if len(columns) > 1:
        names = " and ".join(repr(headings[column].text) for column in columns)
        raise ValueError(
            f"{table.path}: both {names} could number the antennas. Drop or rename one."
        )
    return columns[0] if columns else None


def _rows_by_antenna(
    table: _CsvTable, headings: dict[int, Heading], antenna_column: int
) -> np.ndarray:
    """Return the rows' indices (antennas, snapshots), if `antenna_column` can number antennas."""
    name = headings[antenna_column].text
    antenna_of_row = table.real_column(antenna_column)
    if np.isnan(antenna_of_row).any():
        raise ValueError(f"{table.path}: the column {name!r} needs a number in every row.")
    antennas, counts = np.unique(antenna_of_row, return_counts=True)

    may_be_radio_channel = antenna_column in _columns_with_word(headings, _CHANNEL_WORDS)
    listed = ", ".join(f"{antenna:g}" for antenna in antennas[:_MAX_LISTED])
    subject = f"{table.path}: the column {name!r} ({listed})"
    remedy = "Add a column named antenna, with each row's antenna."
    if may_be_radio_channel and _is_constant_in_packets(table, headings, antenna_of_row):
        raise ValueError(
            f"{subject} has one value in each packet, so it is the radio's channel, and no "
            f"antenna. {remedy}"
        )
    if counts.min() != counts.max():
        raise ValueError(
            f"{table.path}: antenna {antennas[counts.argmin()]:g} has {counts.min()} rows and "
            f"antenna {antennas[counts.argmax()]:g} has {counts.max()}, by the column {name!r}. "
            "Every antenna needs every snapshot."
        )
    # Antennas are counted from 0 or 1, and frequency channels seldom are.
    if may_be_radio_channel and antennas[0] > 1:
        warn(
            coded(
                "ambiguous-column",
                f"{subject} is taken to number the antennas, but may be the radio's channel. "
                f"{remedy}",
            )
        )
    return np.argsort(antenna_of_row, kind="stable").reshape(len(antennas), -1)


def _is_constant_in_packets(
    table: _CsvTable, headings: dict[int, Heading], values: np.ndarray
) -> bool:
    """Tell whether a column numbers packets, and `values` (rows,) never change within one."""
    for column in _columns_with_word(headings, _PACKET_WORDS):
        packets = table.real_column(column)
        combinations = set(zip(packets, values, strict=True))
        if len(combinations) == len(set(packets)):
            return True
    return False


def _columns_with_word(headings: dict[int, Heading], words: set[str]) -> list[int]:
    """Return the columns whose headings have any of these `words`."""
    return [column for column, heading in headings.items() if words.intersection(heading.rest)]


def _seconds_per_unit(heading: Heading) -> float:
    """Return the unit of a column of times in seconds, which is 1 if its heading names none."""
    for word in heading.rest:
        if word in _SECONDS_PER_UNIT:
            return _SECONDS_PER_UNIT[word]
    return 1
