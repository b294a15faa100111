"""Users from a table of paths, such as a ray tracer writes."""

import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.simulation.channels.model import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario, settled_count
from flexlib.support.batching import abs2
from flexlib.support.delimited import Row, read_rows

COLUMNS = ("user", "angle_deg", "gain_re", "gain_im")
_TOTAL = re.compile(r"(.+_)?(sub)?totals?|sum|mean|average")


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
    # Joined files repeat their header.
    body = [row for row in rows[start + 1 :] if [_normal(cell) for cell in row.cells] != header]
    for row in body:
        if _is_total(row, body, header):
            warnings.warn(
                f"{path}, line {row.line}: this is a total, and no user. It is left out.",
                stacklevel=2,
            )
        else:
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


def _is_total(row: Row, body: list[Row], header: list[str]) -> bool:
    """By its name; or in any language, as a last row that holds the sums of the others."""
    at = [header.index(name) for name in COLUMNS]
    names = (_normal(cell) for cell in [*row.cells[:1], *row.cells[at[0] : at[0] + 1]])
    if any(_TOTAL.fullmatch(name) for name in names):
        return True
    if (
        row is not body[-1]
        or len(body) < 3
        or row.cells[at[0] : at[0] + 1] == body[-2].cells[at[0] : at[0] + 1]
    ):
        return False
    try:
        numbers = np.array([[float(one.cells[column]) for column in at[1:]] for one in body])
    except (IndexError, ValueError):
        return False
    return bool(np.allclose(numbers[:-1].sum(axis=0), numbers[-1], rtol=1e-3, atol=0))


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


def _check(scenario: Scenario) -> dict[str, Any]:
    if not isinstance(scenario.path_table, str | Path):
        raise ValueError(f"path_table must be the path of a CSV file, not {scenario.path_table!r}.")
    num_users = settled_count(scenario, "num_users", None, "", 2)
    if (available := len(read_path_table(Path(scenario.path_table)).gains)) < num_users:
        raise ValueError(f"num_users is {num_users}, and path_table has only {available}.")
    return {"path_table": str(scenario.path_table)}


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Distinct users, each scaled so that its mean power over the ports is the drawn one."""
    user_gains = draw_places_and_gains(scenario, generators, scenario.num_users)[2]
    table = read_path_table(Path(scenario.path_table))
    rows = [g.choice(len(table.gains), scenario.num_users, replace=False) for g in generators]
    angles, gains = table.angles_deg[rows], table.gains[rows]
    vectors = scenario.array.steering(np.nan_to_num(angles))
    powers = abs2(vectors @ gains[..., None]).mean(axis=(2, 3))
    gains = gains * (user_gains / np.sqrt(powers))[..., None]
    users = np.repeat(np.arange(scenario.num_users), angles.shape[2])
    flat = (len(generators), -1)
    return Paths(angles.reshape(flat), gains.reshape(flat), users, abs2(user_gains))


MODEL = ChannelModel(
    draw=_draw,
    fields=("path_table",),
    files=("path_table",),
    check=_check,
    num_rays=lambda s: s.num_users * read_path_table(Path(s.path_table)).gains.shape[1],
    angles="recorded",  # Weak and merged paths make an error in angle meaningless.
)
