"""Users from a table of paths, such as a ray tracer writes."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from flexlib.support.delimited import Row, read_rows

COLUMNS = ("user", "angle_deg", "gain_re", "gain_im")


@dataclass(frozen=True)
class PathTable:
    """Each user's paths, (users, P), padded with NaN angles and zero gains."""

    angles_deg: np.ndarray
    gains: np.ndarray


def read_path_table(path: Path) -> PathTable:
    """Users keep the order in which they first appear. Other columns are ignored."""
    status = path.stat() if path.is_file() else None
    return _read(path, status and (status.st_ctime_ns, status.st_size))


@lru_cache(maxsize=4)
def _read(path: Path, _version: object) -> PathTable:
    rows = read_rows(path)
    start, header = max(
        ((index, [_normal(cell) for cell in row.cells]) for index, row in enumerate(rows[:20])),
        key=lambda candidate: len(set(candidate[1]) & set(COLUMNS)),
    )
    for name in COLUMNS:
        if header.count(name) != 1:
            raise ValueError(
                f"{path}, line {rows[start].line}: the header needs one column {name!r}, and has "
                f"{header.count(name)}. A path table has the columns {', '.join(COLUMNS)}."
            )
    users: dict[str, list[tuple[float, complex]]] = {}
    for row in rows[start + 1 :]:
        if [_normal(cell) for cell in row.cells] != header:  # Joined files repeat their header.
            user, angle, gain = _parse(path, row, header)
            users.setdefault(user, []).append((angle, gain))
    if not users:
        raise ValueError(f"{path} has a header but no paths.")
    shape = (len(users), max(map(len, users.values())))
    angles, gains = np.full(shape, np.nan), np.zeros(shape, dtype=complex)
    for index, (user, paths) in enumerate(users.items()):
        angles[index, : len(paths)], gains[index, : len(paths)] = zip(*paths, strict=True)
        if not gains[index].any():
            raise ValueError(f"{path}: all gains of user {user} are 0. Drop that user.")
    return PathTable(angles, gains)


def _normal(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def _parse(path: Path, row: Row, header: list[str]) -> tuple[str, float, complex]:
    where = f"{path}, line {row.line}"
    if any(row.cells[len(header) :]):
        raise ValueError(
            f"{where}: {len(row.cells)} values for {len(header)} columns. With decimal commas, "
            "separate the columns by semicolons."
        )
    cells = dict(zip(header, row.cells, strict=False))
    numbers = []
    for name in COLUMNS[1:]:
        try:
            numbers.append(float(cells.get(name, "")))
        except ValueError:
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise ValueError(f"{where}: {name} must be a number, not {cells.get(name, '')!r}.")
    if not cells.get("user"):
        raise ValueError(f"{where}: the user is blank. Name it on each of its rows.")
    if abs(numbers[0]) > 90:
        raise ValueError(
            f"{where}: angle_deg is {numbers[0]:g}; it runs from -90 to 90 about broadside."
        )
    return cells["user"], numbers[0], complex(*numbers[1:])
