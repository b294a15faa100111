"""What the header of a CSV file says of its columns."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

_ROLES = {
    **dict.fromkeys(["re", "real", "i", "inphase"], "real"),
    **dict.fromkeys(["im", "imag", "imaginary", "q", "quad", "quadrature"], "imag"),
    **dict.fromkeys(["mag", "magnitude", "abs", "amp", "ampl", "amplitude", "gain"], "size"),
    **dict.fromkeys(["phase", "ph", "phi", "arg", "angle", "ang"], "phase"),
}
_ANTENNA_WORDS = {"antenna", "ant", "rx", "ch", "chan", "channel", "chain", "port", "element"}
# Unitless phases show themselves as radians only by filling the circle.
_ENOUGH_PHASES = 32


class Heading(NamedTuple):
    """`numbers` name the antenna, and `rest` are the words beside its role and its unit."""

    text: str
    role: str | None
    unit: str | None
    numbers: tuple[int, ...]
    rest: tuple[str, ...]

    @property
    def names_the_antenna(self) -> bool:
        words = set(self.rest) - {"id", "index", "idx", "no", "nr", "number"}
        return len(words) == 1 and words <= _ANTENNA_WORDS and not self.numbers and not self.role


def parse_heading(text: str) -> Heading:
    spaced = (
        re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text.replace("dB", " db")).lower().replace("°", " deg")
    )
    words = [
        part
        for word in re.findall(r"[^\W\d_]+", re.sub(r"in.?phase", "inphase", spaced))
        for part in _split(word)
    ]
    role = next((word for word in words if word in _ROLES), None)
    unit = next(
        (word for word in words if re.fullmatch("deg(rees?)?|rad(ians?)?|db[a-z]*", word)), None
    )
    numbers = tuple(int(digits) for digits in re.findall(r"\d+", text))
    rest = tuple(word for word in words if word not in (role, unit))
    return Heading(text, _ROLES.get(role or ""), unit and unit[:2], numbers, rest)


def _split(word: str) -> list[str]:
    """RXI or phasedeg, as the two words that they are."""
    cuts = ([word[:k], word[k:]] for k in range(1, len(word)) if word not in _ROLES)
    known = (
        c
        for c in cuts
        if (c[0] in _ANTENNA_WORDS and c[1] in _ROLES)
        or (c[0] in _ROLES and c[1] in ("deg", "rad", "db"))
    )
    return next(known, [word])


def paired_by_header(
    path: Path, headings: list[Heading], values: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """The complex samples in the order of the antennas' numbers, and the columns that they took."""
    for first, second in (("real", "imag"), ("size", "phase")):
        sides = [_by_antenna(headings, role) for role in (first, second)]
        shared = [key for key in sides[0] if key in sides[1]]
        if not shared:
            continue
        if lone := [c for side in sides for key, c in side.items() if key not in shared and key[0]]:
            raise ValueError(
                f"{path}: the column {headings[lone[0]].text!r} has no partner for its antenna. "
                "Check the header."
            )
        if any(key[0] for key in shared):
            shared = sorted((key for key in shared if key[0]), key=lambda key: key[0])
            if len({key[1] for key in shared}) > 1 and len({key[0] for key in shared}) < len(
                shared
            ):
                raise ValueError(
                    f"{path}: the header gives one antenna several sets of samples. Keep the "
                    "columns of one."
                )
        left, right = ([side[key] for key in shared] for side in sides)
        if first == "real":
            return values[:, left] + 1j * values[:, right], left + right
        sizes = _sizes(path, [headings[c] for c in left], values[:, left])
        return sizes * np.exp(
            1j * _radians(path, [headings[c] for c in right], values[:, right])
        ), left + right
    name = next(heading.text for heading in headings if heading.role)
    raise ValueError(
        f"{path}: the header has {name!r}, but no column to pair it with. Name the columns like "
        "re0,im0 or mag0,phase0_deg."
    )


def _by_antenna(headings: list[Heading], role: str) -> dict[tuple, int]:
    """The columns of one role. Those with the same heading pair up in turn."""
    found: dict[tuple, int] = {}
    for column, heading in enumerate(headings):
        if heading.role == role:
            key = (
                heading.numbers,
                tuple(word for word in heading.rest if word not in ("part", "lin", "linear")),
            )
            found[*key, sum(other[:2] == key for other in found)] = column
    return found


def _sizes(path: Path, headings: list[Heading], values: np.ndarray) -> np.ndarray:
    in_db = np.array([heading.unit == "db" for heading in headings])
    if (values[:, ~in_db] < 0).any():
        raise ValueError(
            f"{path} has negative magnitudes. If they are decibels, say so in the header, as in "
            "mag0_db."
        )
    return np.where(in_db, 10 ** (np.where(in_db, values, 0) / 20), values)


def _radians(path: Path, headings: list[Heading], values: np.ndarray) -> np.ndarray:
    reach = np.nanmax(np.abs(values))
    # Unwrapped radians grow without end too, but in steps of under π.
    steps = np.nanmax(np.abs(np.diff(values, axis=0)), initial=0)
    guess = (
        "de"
        if 2 * np.pi + 0.01 < reach <= 360 and (steps > 2 * np.pi or len(values) == 1)
        else None
    )
    if values.size >= _ENOUGH_PHASES and 3 < reach <= 2 * np.pi + 0.01:
        guess = "ra"
    units = [heading.unit or guess for heading in headings]
    if not {"de", "ra"}.issuperset(units):
        name = headings[0].text
        raise ValueError(
            f"{path}: the phases could be degrees or radians. Say which in the header, as "
            f"{name}_deg or {name}_rad."
        )
    return values * np.where(np.array(units) == "de", np.pi / 180, 1)


def complex_by_header(headings: list[Heading], is_complex: list[bool]) -> list[int]:
    """Of columns that hold complex numbers whole: the samples', in the order of their numbers."""
    stems = {heading.rest for heading, flag in zip(headings, is_complex, strict=True) if flag}
    # An antenna whose samples happen to be real still has a heading like the others.
    columns = [
        c
        for c, heading in enumerate(headings)
        if is_complex[c] or (heading.rest in stems and heading.numbers)
    ]
    if all(headings[column].numbers for column in columns):
        columns.sort(key=lambda column: headings[column].numbers)
    return columns
