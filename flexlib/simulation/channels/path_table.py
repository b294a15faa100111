"""Users from a table of paths, such as a ray tracer writes."""

import math
import re
import unicodedata
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import directions_of, wrapped
from flexlib.arrays.steering import steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.io.delimited import Row, read_rows
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.fields import refuse_unused, settled_count
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import NEGLIGIBLE_POWER
from flexlib.support.batching import abs2

COLUMNS = ("user", "angle_deg", "gain_re", "gain_im")
_ELEVATION, _DELAY = "elevation_deg", "delay_s"
_TOTAL = re.compile(r"(.+_)?(sub)?totals?|sum|mean|average")


@dataclass(frozen=True)
class PathTable:
    """Each user's paths, (users, P), padded with NaN angles and zero gains."""

    angles_deg: np.ndarray
    gains: np.ndarray
    elevations_deg: np.ndarray | None = None
    delays: np.ndarray | None = None


def read_path_table(path: Path, dimensions: int = 1, is_wideband: bool = False) -> PathTable:
    """Users keep the order in which they first appear.

    Other columns are ignored, and so are the elevation on a line and the delay if narrowband.
    """
    status = path.stat() if path.is_file() else None
    return _read(path, dimensions, is_wideband, status and (status.st_ctime_ns, status.st_size))


@lru_cache(maxsize=4)
def _read(path: Path, dimensions: int, is_wideband: bool, _version: object) -> PathTable:
    rows = read_rows(path)
    start, header = max(
        ((index, [_normal(cell) for cell in row.cells]) for index, row in enumerate(rows[:20])),
        key=lambda candidate: len(set(candidate[1]) & set(COLUMNS)),
    )
    has_elevations, widest = dimensions > 1, 360 if dimensions == 3 else 90
    columns = (*COLUMNS, *[_ELEVATION] * has_elevations, *[_DELAY] * is_wideband)
    if _ELEVATION in header and not has_elevations:
        warnings.warn(
            f"{path}: a line ignores {_ELEVATION}, and takes angle_deg as the whole angle from "
            "broadside. To use it, give the scenario ports off a line, such as a grid.",
            stacklevel=2,
        )
    for name in columns:
        if header.count(name) != 1:
            raise ValueError(
                f"{path}, line {rows[start].line}: the header needs one column {name!r}, and has "
                f"{header.count(name)}. This path table needs the columns {', '.join(columns)}."
            )
    users: dict[str, list[list[float]]] = {}
    spellings: dict[str, list[str]] = {}
    # Joined files repeat their header.
    body = [row for row in rows[start + 1 :] if [_normal(cell) for cell in row.cells] != header]
    for row in body:
        if _is_total(row, body, header):
            warnings.warn(
                f"{path}, line {row.line}: this is a total, and no user. It is left out.",
                stacklevel=2,
            )
        else:
            user, numbers = _parse(path, row, header, columns, widest)
            known = spellings.setdefault(_folded(user), [user])
            if user not in known:
                known.append(user)
                warnings.warn(
                    f"{path}, line {row.line}: {user!r} and {known[0]!r} differ only in letter "
                    "case or Unicode form, and are read as one user. Spell them alike, or rename "
                    "one if they are two.",
                    stacklevel=2,
                )
            users.setdefault(known[0], []).append(numbers)
    if not users:
        raise ValueError(f"{path} has a header but no paths.")
    table = np.full((len(users), max(map(len, users.values())), len(columns) - 1), np.nan)
    for index, (user, paths) in enumerate(users.items()):
        table[index, : len(paths)] = paths
        if not table[index, : len(paths), 1:3].any():
            raise ValueError(f"{path}: all gains of user {user} are 0. Drop that user.")
    gains = np.nan_to_num(table[..., 1] + 1j * table[..., 2])
    elevations = table[..., 3] if has_elevations else None
    return PathTable(
        wrapped(table[..., 0]), gains, elevations, table[..., -1] if is_wideband else None
    )


def _normal(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def _folded(user: str) -> str:
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", user).casefold())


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


def _parse(
    path: Path, row: Row, header: list[str], columns: tuple[str, ...], widest: int
) -> tuple[str, list[float]]:
    where = f"{path}, line {row.line}"
    if any(row.cells[len(header) :]):
        raise ValueError(
            f"{where}: {len(row.cells)} values for {len(header)} columns. With decimal commas, "
            "separate the columns by semicolons."
        )
    cells = dict(zip(header, row.cells, strict=False))
    numbers = []
    for name in columns[1:]:
        try:
            numbers.append(float(cells.get(name, "")))
        except ValueError:
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise ValueError(f"{where}: {name} must be a number, not {cells.get(name, '')!r}.")
        limit = widest if name == "angle_deg" else 90
        if name.endswith("_deg") and abs(numbers[-1]) > limit:
            raise ValueError(
                f"{where}: {name} is {numbers[-1]:g}; it runs from -{limit} to {limit} about "
                "broadside."
            )
    if not cells.get("user"):
        raise ValueError(f"{where}: the user is blank. Name it on each of its rows.")
    return cells["user"], numbers


def _table(scenario: Scenario) -> PathTable:
    return read_path_table(Path(scenario.path_table), scenario.dimensions, scenario.is_wideband)


def _check(scenario: Scenario) -> dict[str, Any]:
    if not isinstance(scenario.path_table, str | Path):
        raise ValueError(f"path_table must be the path of a CSV file, not {scenario.path_table!r}.")
    num_users = settled_count(scenario, "num_users", None, "", 2)
    if (available := len(_table(scenario).gains)) < num_users:
        raise ValueError(f"num_users is {num_users}, and path_table has only {available}.")
    refuse_unused(scenario, ["delay_spread"], f"beside path_table, whose {_DELAY} gives the delays")
    return {"path_table": str(scenario.path_table)}


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Distinct users, each scaled to the drawn mean power over the ports and subcarriers."""
    user_gains = draw_places_and_gains(scenario, generators, scenario.num_users)[2]
    table = _table(scenario)
    rows = [g.choice(len(table.gains), scenario.num_users, replace=False) for g in generators]
    angles, gains = table.angles_deg[rows], table.gains[rows]
    elevations = None if table.elevations_deg is None else table.elevations_deg[rows]
    vectors = steer(
        scenario.array.coordinates,
        np.nan_to_num(directions_of(angles, elevations, scenario.dimensions)),
    )
    delays, by_frequency = None, gains[..., None]
    if table.delays is not None and scenario.frequencies is not None:
        delays = table.delays[rows]
        by_frequency = by_frequency * delay_waves(scenario.frequencies, np.nan_to_num(delays)).mT
    powers = abs2(vectors @ by_frequency).mean(axis=(2, 3))
    gains = gains * (user_gains / np.sqrt(powers))[..., None]
    users = np.repeat(np.arange(scenario.num_users), angles.shape[2])
    flat = (len(generators), -1)
    return Paths(
        angles.reshape(flat),
        gains.reshape(flat),
        users,
        abs2(user_gains),
        elevations_deg=None if elevations is None else elevations.reshape(flat),
        delays=None if delays is None else delays.reshape(flat),
    )


def _delay_range(scenario: Scenario) -> tuple[float, float]:
    table = _table(scenario)
    assert table.delays is not None
    powers = abs2(table.gains)
    delays = table.delays[powers > NEGLIGIBLE_POWER * powers.max(axis=1, keepdims=True)]
    return float(delays.min()), float(delays.max())


MODEL = ChannelModel(
    draw=_draw,
    fields=("path_table",),
    files=("path_table",),
    check=_check,
    num_rays=lambda s: s.num_users * _table(s).gains.shape[1],
    num_taps=lambda s: _table(s).gains.shape[1],
    delay_range=_delay_range,
    angles="recorded",  # Weak and merged paths make an error in angle meaningless.
)
