"""The header of a CSV file: finding it, parsing its headings, and pairing the columns by them."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.text_files import Row, is_number

# The words that say which part of a complex sample a column holds.
_ROLES = {
    **dict.fromkeys(["re", "real", "i", "inphase"], "real"),
    **dict.fromkeys(["im", "imag", "imaginary", "q", "quad", "quadrature"], "imag"),
    **dict.fromkeys(["mag", "magnitude", "abs", "amp", "ampl", "amplitude", "gain"], "magnitude"),
    **dict.fromkeys(["phase", "ph", "phi", "arg", "angle", "ang"], "phase"),
}
# Each unit's group is named after it.
_UNIT_WORD = re.compile(r"(?P<deg>deg(rees?)?)|(?P<rad>rad(ians?)?)|(?P<db>db[a-z]*)")
_ANTENNA_WORDS = {"antenna", "ant", "rx", "ch", "chan", "channel", "chain", "port", "element"}
_INDEX_WORDS = {"id", "index", "idx", "no", "nr", "number"}
# Only one heading of a pair may have these, as in mag_lin,phase.
_FILLER_WORDS = {"part", "lin", "linear"}

# Phases without a unit show themselves as radians only by filling the circle: there must be
# enough of them, and the largest must come near π.
_MIN_PHASES_FOR_RADIANS = 32
_NEARLY_PI = 3
# A full turn, with room for rounding.
_MAX_RADIANS = 2 * np.pi + 0.01


class Heading(NamedTuple):
    """What the `text` above a column says. That of "rx2_phase_deg" serves as the example.

    Attributes
    ----------
    role : {"real", "imag", "magnitude", "phase", None}
        Which part of a complex sample the column holds: "phase".
    unit : {"deg", "rad", "db", None}
    numbers : tuple of int
        The numbers in the text, which name the antenna: (2,).
    rest : tuple of str
        The words beside the role and the unit, in lower case: ("rx",).
    """

    text: str
    role: str | None
    unit: str | None
    numbers: tuple[int, ...]
    rest: tuple[str, ...]

    @property
    def names_the_antenna(self) -> bool:
        """Tell whether the column holds each row's antenna, as under "antenna" or "rx_id"."""
        words = set(self.rest) - _INDEX_WORDS
        return len(words) == 1 and words <= _ANTENNA_WORDS and not self.numbers and not self.role


def parse_heading(text: str) -> Heading:
    """Split a heading, or the name of a variable, into its role, unit, numbers and other words."""
    words = _split_into_words(text)
    role_word = next((word for word in words if word in _ROLES), None)
    unit_match = next(filter(None, map(_UNIT_WORD.fullmatch, words)), None)
    unit_word = unit_match[0] if unit_match else None
    return Heading(
        text,
        role=_ROLES[role_word] if role_word else None,
        unit=unit_match.lastgroup if unit_match else None,
        numbers=tuple(int(digits) for digits in re.findall(r"\d+", text)),
        rest=tuple(word for word in words if word not in (role_word, unit_word)),
    )


def _split_into_words(text: str) -> list[str]:
    """Return the words of a heading in lower case, however they are joined."""
    text = text.replace("dB", " db")  # Else the next step would split it.
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)  # camelCase
    text = text.lower().replace("°", " deg")
    text = re.sub(r"in.?phase", "inphase", text)
    runs_of_letters = re.findall(r"[^\W\d_]+", text)
    return [word for letters in runs_of_letters for word in _split_compound(letters)]


def _split_compound(word: str) -> list[str]:
    """Split a word such as "rxi" or "phasedeg" into the two that it is made of."""
    if word in _ROLES:
        return [word]
    for cut in range(1, len(word)):
        start, end = word[:cut], word[cut:]
        is_antenna_and_role = start in _ANTENNA_WORDS and end in _ROLES
        is_role_and_unit = start in _ROLES and end in ("deg", "rad", "db")
        if is_antenna_and_role or is_role_and_unit:
            return [start, end]
    return [word]


def split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header's cells, or none, and the rows of numbers below it.

    The header is the last row above the numbers that spans them, so titles are skipped. Its
    repetitions among the numbers are dropped.
    """
    width = rows[len(rows) // 2].filled_width()
    header: list[str] = []
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        if _is_row_of_numbers(filled, width):
            return header, [below for below in rows[index:] if below.cells != header]
        # The column of an index may lack a heading.
        spans_table = len(filled) >= width - 1 and len(filled) > 1
        if _names_a_role(header) and not _names_a_role(filled):
            header = _with_units(header, row.cells)
        elif spans_table:
            header = list(row.cells)
    return header, []


def _is_row_of_numbers(cells: list[str], width: int) -> bool:
    """Tell whether numbers fill at least half of a table's `width`, and are no headings."""
    numbers = [cell for cell in cells if is_number(cell)]
    # Columns may be headed 0, 1, 2..., as pandas does by default, or 1, 2, 3...
    counting = [str(number) for number in range(len(numbers) + 1)]
    counts_columns = len(numbers) > 2 and numbers in (counting[:-1], counting[1:])
    return 2 * len(numbers) >= width and not counts_columns


def _names_a_role(cells: list[str]) -> bool:
    return any(parse_heading(cell).role for cell in cells)


def _with_units(header: list[str], row_below: list[str]) -> list[str]:
    """Append to each heading the unit that stands below it. Other cells there are remarks."""
    units = [cell if parse_heading(cell).unit else "" for cell in row_below]
    units += [""] * len(header)
    return [f"{name} {unit}".strip() for name, unit in zip(header, units, strict=False)]


def order_complex_columns(headings: list[Heading], is_complex: list[bool]) -> list[int]:
    """Return the columns of samples that are written like 1+2j, in the order of their antennas.

    `is_complex` flags the columns in which some cell has an imaginary part.
    """
    complex_words = {heading.rest for column, heading in enumerate(headings) if is_complex[column]}
    # An antenna whose samples happen to be real still has a heading like the others.
    columns = [
        column
        for column, heading in enumerate(headings)
        if is_complex[column] or (heading.rest in complex_words and heading.numbers)
    ]
    if all(headings[column].numbers for column in columns):
        columns.sort(key=lambda column: headings[column].numbers)
    return columns


def join_column_pairs(
    path: Path, headings: list[Heading], values: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Join real and imaginary columns, or else magnitudes and phases, into complex samples.

    `values` is real, (rows, columns), with one of the `headings` for each column. Returns the
    samples (rows, antennas) in the order of the antennas' numbers, and the columns that they took.
    """
    real_columns, imag_columns = _pair_columns(path, headings, "real", "imag")
    if real_columns:
        samples = values[:, real_columns] + 1j * values[:, imag_columns]
        return samples, real_columns + imag_columns

    magnitude_columns, phase_columns = _pair_columns(path, headings, "magnitude", "phase")
    if magnitude_columns:
        magnitude_headings = [headings[column] for column in magnitude_columns]
        phase_headings = [headings[column] for column in phase_columns]
        magnitudes = _as_linear(path, magnitude_headings, values[:, magnitude_columns])
        phases = _as_radians(path, phase_headings, values[:, phase_columns])
        return magnitudes * np.exp(1j * phases), magnitude_columns + phase_columns

    name = next(heading.text for heading in headings if heading.role)
    raise ValueError(
        f"{path}: the header has {name!r}, but no column to pair it with. Name the columns like "
        "re0,im0 or mag0,phase0_deg."
    )


class _PairKey(NamedTuple):
    """What the two headings of a pair have in common. Equal headings pair up by `occurrence`."""

    numbers: tuple[int, ...]
    words: tuple[str, ...]
    occurrence: int


def _pair_columns(
    path: Path, headings: list[Heading], first_role: str, second_role: str
) -> tuple[list[int], list[int]]:
    """Return the columns of two roles, one of each for every antenna. Both are empty if none pair.

    If any pair has an antenna's number, only such pairs count, in the order of those numbers.
    """
    firsts = _columns_of_role(headings, first_role)
    seconds = _columns_of_role(headings, second_role)
    pairs = [key for key in firsts if key in seconds]
    if not pairs:
        return [], []
    for key, column in [*firsts.items(), *seconds.items()]:
        if key.numbers and key not in pairs:
            raise ValueError(
                f"{path}: the column {headings[column].text!r} has no partner for its antenna. "
                "Check the header."
            )
    numbered_pairs = [key for key in pairs if key.numbers]
    if numbered_pairs:
        pairs = sorted(numbered_pairs, key=lambda key: key.numbers)
        has_several_sets = len({key.words for key in pairs}) > 1
        repeats_an_antenna = len({key.numbers for key in pairs}) < len(pairs)
        if has_several_sets and repeats_an_antenna:
            raise ValueError(
                f"{path}: the header gives one antenna several sets of samples. Keep the "
                "columns of one."
            )
    return [firsts[key] for key in pairs], [seconds[key] for key in pairs]


def _columns_of_role(headings: list[Heading], role: str) -> dict[_PairKey, int]:
    """Return the columns of one `role`, each under the key that its partner has too."""
    columns = {}
    occurrences: Counter[tuple] = Counter()
    for column, heading in enumerate(headings):
        if heading.role == role:
            words = tuple(word for word in heading.rest if word not in _FILLER_WORDS)
            key = _PairKey(heading.numbers, words, occurrences[heading.numbers, words])
            columns[key] = column
            occurrences[heading.numbers, words] += 1
    return columns


def _as_linear(path: Path, headings: list[Heading], magnitudes: np.ndarray) -> np.ndarray:
    """Convert those columns of `magnitudes` (rows, antennas) whose headings say decibels."""
    is_in_db = np.array([heading.unit == "db" for heading in headings])
    if (magnitudes[:, ~is_in_db] < 0).any():
        raise ValueError(
            f"{path} has negative magnitudes. If they are decibels, say so in the header, as in "
            "mag0_db."
        )
    decibels = np.where(is_in_db, magnitudes, 0)  # The other columns could overflow.
    return np.where(is_in_db, 10 ** (decibels / 20), magnitudes)


def _as_radians(path: Path, headings: list[Heading], phases: np.ndarray) -> np.ndarray:
    """Convert `phases` (rows, antennas) from the units of their headings, or the evident one."""
    evident_unit = _evident_phase_unit(phases)
    units = [heading.unit or evident_unit for heading in headings]
    if not all(unit in ("deg", "rad") for unit in units):
        name = headings[0].text
        raise ValueError(
            f"{path}: the phases could be degrees or radians. Say which in the header, as "
            f"{name}_deg or {name}_rad."
        )
    return phases * np.where(np.array(units) == "deg", np.pi / 180, 1)


def _evident_phase_unit(phases: np.ndarray) -> str | None:
    """Return "deg" or "rad" if the values of `phases` (rows, antennas) fit only that unit."""
    largest = np.nanmax(np.abs(phases))
    largest_step = np.nanmax(np.abs(np.diff(phases, axis=0)), initial=0)
    if phases.size >= _MIN_PHASES_FOR_RADIANS and _NEARLY_PI < largest <= _MAX_RADIANS:
        return "rad"
    # Unwrapped radians pass a full turn too, but in steps of under π.
    is_not_unwrapped = largest_step > 2 * np.pi or len(phases) == 1
    if _MAX_RADIANS < largest <= 360 and is_not_unwrapped:
        return "deg"
    return None
