"""Turn the text of flags into values: lists of numbers, frequencies, positions and gains.

The readers of files are imported late, so that `flexlib --help` starts quickly.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from flexlib.io.recordings.positions import Positions

# A lower carrier is more likely a number of GHz or MHz that lacks its unit.
_LOWEST_CARRIER_HZ = 1e4
# One or two groups of numbers, as in "0,0.5 1,1.5", are read as the positions of a line.
_FEWEST_POINTS = 3

_FREQUENCY = r"(?P<number>[-+]?(?:\d+\.?|\d*\.\d+)(?:e[-+]?\d+)?) ?(?P<prefix>[kmgt]?)(?:hz)?"
_RANGE = r"(?P<first>-?\d+)\.\.(?P<last>-?\d+)(?:\.\.(?P<step>[1-9]\d*))?"
_VARIABLE_NAME = r"[A-Za-z_][\w.]*"
_POSITION_FILE_ENDING = r"\.([A-Za-z]{3}|sigmf[-.a-z]*)$"
_LIST_FILE_ENDING = r"\.(np[yz]|mat|[ct]sv|txt)$"
# Points stand in brackets or between semicolons, as in "(0, 0) (1, 0)", or else between spaces.
_POINT_SEPARATORS = (r"[;()\[\]]", r"[\s()]")


def is_given(value: Any) -> bool:
    """Tell whether a flag was typed. argparse leaves None, or False for a flag without a value."""
    return value is not None and value is not False


def split_items(words: list[str]) -> list[str]:
    """Split `words` at spaces, commas, semicolons and square brackets."""
    return [item for item in re.split(r"[\s,;\[\]]+", " ".join(words)) if item]


def parse_numbers(flag: str, words: list[str], number_type: type = float) -> list[Any]:
    """Return the numbers in the `words` of a `flag`, each as a float or an int."""
    try:
        return [number_type(item) for item in split_items(words)]
    except ValueError:
        wanted = "whole numbers" if number_type is int else "numbers"
        raise ValueError(f"{flag} takes {wanted}, not {' '.join(words).strip()!r}.") from None


def parse_ports(words: list[str] | None) -> list[int] | None:
    """Return the numbers of --ports, or None without that flag."""
    return parse_numbers("--ports", words, int) if words else None


def source_count(text: str) -> int | str:
    """Return the value of --sources. argparse shows this function's name if it fails."""
    return text if text == "auto" else int(text)


def parse_hertz(text: str) -> float | None:
    """Return the Hz of a text such as 312500, 312.5e3 or 312.5kHz; None if it is no frequency."""
    from flexlib.io.recordings.number_lists import PREFIXES

    match = re.fullmatch(_FREQUENCY, text.strip().lower())
    if match is None:
        return None
    return float(match["number"]) * PREFIXES[match["prefix"]]


def parse_frequency(flag: str, text: str | None, example: str) -> float | None:
    """Return the Hz of a `flag`, or None without it. An error shows the `example`."""
    if text is None:
        return None
    frequency = parse_hertz(text)
    if frequency is None:
        raise ValueError(f"{flag} takes a frequency such as {example}, not {text!r}.")
    return frequency


def parse_carrier(text: str | None) -> float | None:
    """Return the Hz of --carrier, or None without that flag."""
    if not text:
        return None
    carrier = parse_hertz(text)
    if carrier is None or carrier < _LOWEST_CARRIER_HZ:
        raise ValueError(
            f"--carrier must be a radio frequency such as 28e9 or 28GHz, not {text!r}."
        )
    return carrier


def parse_subcarrier_list(name: str, words: list[str] | None) -> Any:
    """Return the value of --subcarriers or --frequencies, whichever `name` says.

    That is the numbers that were typed, those of a file, the name of a variable, or None.
    """
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.number_lists import read_list

    if not words:
        return None
    text = " ".join(words).strip()
    if re.search(_LIST_FILE_ENDING, text.lower()):
        return read_list(existing_file(text), name)
    if re.fullmatch(_VARIABLE_NAME, text):
        return text
    return [number for item in split_items(words) for number in _expand_item(name, item)]


def _expand_item(name: str, item: str) -> list[float]:
    """Return the numbers of a range FIRST..LAST[..STEP], which includes LAST, or one number."""
    match = re.fullmatch(_RANGE, item)
    if match:
        first = int(match["first"])
        last = int(match["last"])
        step = int(match["step"] or 1)
        sign = 1 if last >= first else -1
        return list(range(first, last + sign, sign * step))
    number = parse_hertz(item)
    if number is None:
        raise ValueError(
            f"--{name} takes numbers, ranges such as 1..28 or 1..27..2, a file or the name of "
            f"a variable; not {item!r}."
        )
    return [number]


def parse_positions(words: list[str], flag: str = "--positions") -> "Positions":
    """Return the positions of a `flag`, which are typed or in a file.

    Three or more pairs make a plane (N, 2), and triples a volume (N, 3). All else is a line (N,).
    """
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.positions import Positions, read_position_file

    text = " ".join(words).strip()
    if re.search(_POSITION_FILE_ENDING, text):
        return read_position_file(existing_file(text))
    for separator in _POINT_SEPARATORS:
        groups = [parse_numbers(flag, [part]) for part in re.split(separator, text)]
        points = [group for group in groups if group]
        dimensions = {len(point) for point in points}
        if len(points) >= _FEWEST_POINTS and dimensions in ({2}, {3}):
            return Positions(np.array(points))
    return Positions(np.array(parse_numbers(flag, words)))


def parse_gains(
    flag: str, words: list[str], variable: str | None, as_table: bool = False
) -> np.ndarray:
    """Return the complex gains that were typed, or those of a file's `variable`.

    They are a vector. With `as_table`, a file may also hold a matrix.
    """
    from flexlib.io.recordings.csv_samples import parse_complex
    from flexlib.io.recordings.gains import read_gains

    typed_gains = [parse_complex(item) for item in split_items(words)]
    if None not in typed_gains:
        return np.array(typed_gains)
    text = " ".join(words).strip()
    if not Path(text).is_file():
        raise ValueError(f"{flag} takes a file, or numbers such as 1,0.9+0.1j; not {text!r}.")
    return read_gains(Path(text), variable, as_table)


def parse_block_gains(words: list[str] | None) -> Any:
    """Return the value of --block-gains: "auto", True, False, the gains, or None without it."""
    if not words:
        return None
    switches = {"auto": "auto", "true": True, "false": False}
    text = " ".join(words).lower()
    if text in switches:
        return switches[text]
    return parse_gains("--block-gains", words, "block_gains", as_table=True)


def parse_modulation(text: str | None) -> Any:
    """Return the alphabet of --modulation, or a list with one for each user.

    An alphabet is a name or an array of points. Commas separate names, and also the points of one
    alphabet. So it takes a semicolon to end a list of points.
    """
    from flexlib.io.recordings.csv_samples import parse_complex

    if text is None:
        return None
    alphabets: list[Any] = []
    for part in text.split(";"):
        words = [word.strip() for word in part.split(",")]
        points = [parse_complex(word) for word in words]
        if None in points:
            alphabets.extend(words)
        else:
            alphabets.append(np.array(points, dtype=complex))
    return alphabets if len(alphabets) > 1 else alphabets[0]
