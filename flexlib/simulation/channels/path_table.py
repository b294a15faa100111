"""Users from a table of paths, such as a ray tracer writes."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import directions_of, wrapped
from flexlib.arrays.steering import steer
from flexlib.arrays.subcarriers import delay_waves
from flexlib.io.text_files import Row, read_rows
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.keys import (
    DEFAULT_NUM_USERS,
    refuse_unused,
    settled_count,
    subcarrier_frequencies,
)
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import NEGLIGIBLE_POWER
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded, warn

COLUMNS = ("user", "angle_deg", "gain_re", "gain_im")
_ELEVATION_COLUMN = "elevation_deg"
_DEPARTURE_COLUMNS = ("departure_angle_deg", "departure_elevation_deg")
_DELAY_COLUMN = "delay_s"
# A title or notes may stand above the header, which is sought in this many rows.
_MAX_HEADER_ROWS = 20
_NAME_OF_A_TOTAL = re.compile(r"(.+_)?(sub)?totals?|sum|mean|average")
# A spreadsheet rounds its sums, so they match only to this relative error.
_TOTAL_TOLERANCE = 1e-3

# For each user's name, the numbers in each of its rows.
_RowsByUser = dict[str, list[list[float]]]


@dataclass(frozen=True)
class PathTable:
    """Each user's paths, (users, paths), padded with NaN angles and zero gains."""

    angles_deg: np.ndarray
    gains: np.ndarray
    elevations_deg: np.ndarray | None = None
    delays: np.ndarray | None = None
    departure_angles_deg: np.ndarray | None = None
    departure_elevations_deg: np.ndarray | None = None


def read_path_table(
    path: Path, dimensions: int = 1, is_wideband: bool = False, transmit_dimensions: int = 0
) -> PathTable:
    """Read the table for an array of so many `dimensions`. Users keep their order in the file.

    Other columns are ignored, and so are the elevation on a line and the delay if narrowband. A
    transmitter has a column of departures for each of its `transmit_dimensions`.
    """
    file_version = None
    if path.is_file():
        status = path.stat()
        file_version = (status.st_ctime_ns, status.st_size)
    return _read_cached(path, dimensions, is_wideband, transmit_dimensions, file_version)


@lru_cache(maxsize=4)
def _read_cached(
    path: Path, dimensions: int, is_wideband: bool, transmit_dimensions: int, file_version: object
) -> PathTable:
    """Read the table. `file_version` only makes the cache miss once the file has changed."""
    columns = list(COLUMNS)
    if dimensions > 1:
        columns.append(_ELEVATION_COLUMN)
    if is_wideband:
        columns.append(_DELAY_COLUMN)
    columns += _DEPARTURE_COLUMNS[:transmit_dimensions]
    header, body = _split_header(path, read_rows(path), columns)
    widest_azimuth = 360 if dimensions == 3 else 90
    rows_by_user = _parse_body(path, body, header, columns, widest_azimuth)
    if not rows_by_user:
        raise ValueError(f"{path} has a header but no paths.")
    return _padded_table(path, rows_by_user, number_columns=columns[1:])


def _split_header(path: Path, rows: list[Row], columns: list[str]) -> tuple[list[str], list[Row]]:
    """Return the header's names, if they include the needed `columns`, and the rows below it."""
    candidates = [_as_names(row) for row in rows[:_MAX_HEADER_ROWS]]
    header = max(candidates, key=lambda names: len(set(names) & set(COLUMNS)))
    header_index = candidates.index(header)
    for azimuth, elevation in [("angle_deg", _ELEVATION_COLUMN), _DEPARTURE_COLUMNS]:
        if azimuth in columns and elevation in header and elevation not in columns:
            message = (
                f"{path}: a line ignores {elevation}, and takes {azimuth} as the whole angle "
                "from broadside. To use it, give the scenario ports off a line, such as a grid."
            )
            warn(coded("ignored-elevations", message))
    for name in columns:
        if header.count(name) != 1:
            raise ValueError(
                f"{path}, line {rows[header_index].line}: the header needs one column {name!r}, "
                f"and has {header.count(name)}. This path table needs the columns "
                f"{', '.join(columns)}."
            )
    # Joined files repeat their header.
    body = [row for row in rows[header_index + 1 :] if _as_names(row) != header]
    return header, body


def _parse_body(
    path: Path, body: list[Row], header: list[str], columns: list[str], widest_azimuth: int
) -> _RowsByUser:
    """Gather each user's rows. Leave out totals, and join the spellings of one name."""
    rows_by_user: _RowsByUser = {}
    spellings_by_name: dict[str, list[str]] = {}
    for row in body:
        where = f"{path}, line {row.line}"
        if _is_total(row, body, header):
            warn(coded("total-row", f"{where}: this is a total, and no user. It is left out."))
            continue
        user, numbers = _parse_row(where, row, header, columns, widest_azimuth)
        spellings = spellings_by_name.setdefault(_fold_case_and_form(user), [user])
        if user not in spellings:
            spellings.append(user)
            message = (
                f"{where}: {user!r} and {spellings[0]!r} differ only in letter case or Unicode "
                "form, and are read as one user. Spell them alike, or rename one if they are two."
            )
            warn(coded("user-spelling", message))
        rows_by_user.setdefault(spellings[0], []).append(numbers)
    return rows_by_user


def _padded_table(path: Path, rows_by_user: _RowsByUser, number_columns: list[str]) -> PathTable:
    """Return the users' rows as arrays of equal length, if each user has some gain."""
    max_paths = max(len(rows) for rows in rows_by_user.values())
    numbers = np.full((len(rows_by_user), max_paths, len(number_columns)), np.nan)
    for index, rows in enumerate(rows_by_user.values()):
        numbers[index, : len(rows)] = rows
    by_column = {name: numbers[..., index] for index, name in enumerate(number_columns)}
    gains = np.nan_to_num(by_column["gain_re"] + 1j * by_column["gain_im"])
    for user, user_gains in zip(rows_by_user, gains, strict=True):
        if not user_gains.any():
            raise ValueError(f"{path}: all gains of user {user} are 0. Drop that user.")
    return PathTable(
        angles_deg=wrapped(by_column["angle_deg"]),
        gains=gains,
        elevations_deg=by_column.get(_ELEVATION_COLUMN),
        delays=by_column.get(_DELAY_COLUMN),
        departure_angles_deg=by_column.get(_DEPARTURE_COLUMNS[0]),
        departure_elevations_deg=by_column.get(_DEPARTURE_COLUMNS[1]),
    )


def _as_name(cell: str) -> str:
    """Return a cell such as "Angle (deg)" in the form "angle_deg"."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _as_names(row: Row) -> list[str]:
    return [_as_name(cell) for cell in row.cells]


def _fold_case_and_form(user: str) -> str:
    """Return a text that is the same for names that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", user).casefold())


def _is_total(row: Row, body: list[Row], header: list[str]) -> bool:
    """Tell a row of totals by its name, or in any language as a last row that sums the others."""
    user_column = header.index("user")
    user_cell = slice(user_column, user_column + 1)  # A short row may lack it.
    labels = [*row.cells[:1], *row.cells[user_cell]]
    if any(_NAME_OF_A_TOTAL.fullmatch(_as_name(label)) for label in labels):
        return True
    follows_two_rows_as_last = row is body[-1] and len(body) >= 3
    if not follows_two_rows_as_last or row.cells[user_cell] == body[-2].cells[user_cell]:
        return False
    number_columns = [header.index(name) for name in COLUMNS[1:]]
    try:
        numbers = np.array([[float(one.cells[index]) for index in number_columns] for one in body])
    except (IndexError, ValueError):
        return False
    return bool(np.allclose(numbers[:-1].sum(axis=0), numbers[-1], rtol=_TOTAL_TOLERANCE, atol=0))


def _parse_row(
    where: str, row: Row, header: list[str], columns: list[str], widest_azimuth: int
) -> tuple[str, list[float]]:
    """Return a row's user, and its numbers in the other `columns`. `where` starts a message."""
    if any(row.cells[len(header) :]):
        raise ValueError(
            f"{where}: {len(row.cells)} values for {len(header)} columns. With decimal commas, "
            "separate the columns by semicolons."
        )
    cells = dict(zip(header, row.cells, strict=False))
    limits = {"angle_deg": widest_azimuth, _ELEVATION_COLUMN: 90}
    limits |= dict.fromkeys(_DEPARTURE_COLUMNS, 90)
    numbers = [
        _parse_number(where, name, cells.get(name, ""), limits.get(name, math.inf))
        for name in columns[1:]
    ]
    if not cells.get("user"):
        raise ValueError(f"{where}: the user is blank. Name it on each of its rows.")
    return cells["user"], numbers


def _parse_number(where: str, column: str, cell: str, angle_limit: float) -> float:
    """Return the finite number in a `cell`, if it lies within ±`angle_limit`."""
    try:
        number = float(cell)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{where}: {column} must be a number, not {cell!r}.")
    if abs(number) > angle_limit:
        raise ValueError(
            f"{where}: {column} is {number:g}; it runs from -{angle_limit} to {angle_limit} about "
            "broadside."
        )
    return number


def _table_of(scenario: Scenario) -> PathTable:
    transmit_dimensions = 0 if scenario.transmit is None else scenario.transmit.array.dimensions
    path = Path(scenario.path_table)
    return read_path_table(path, scenario.dimensions, scenario.is_wideband, transmit_dimensions)


def _check(scenario: Scenario) -> dict[str, Any]:
    """Check that the table can be read and has enough users, and return its path as text."""
    if not isinstance(scenario.path_table, str | Path):
        raise ValueError(f"path_table must be the path of a CSV file, not {scenario.path_table!r}.")
    num_users = settled_count(scenario, "num_users", None, "", DEFAULT_NUM_USERS)
    num_available = len(_table_of(scenario).gains)
    if num_available < num_users:
        raise ValueError(f"num_users is {num_users}, and path_table has only {num_available}.")
    reason = f"beside path_table, whose {_DELAY_COLUMN} gives the delays"
    refuse_unused(scenario, ["delay_spread"], reason)
    return {"path_table": str(scenario.path_table)}


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw distinct users of the table, and give each a random phase and its drawn mean power."""
    num_users = scenario.num_users
    user_gains = draw_places_and_gains(scenario, generators, num_users).gains
    table = _table_of(scenario)
    chosen = [
        generator.choice(len(table.gains), num_users, replace=False) for generator in generators
    ]
    # These are (trials, users, paths).
    angles = table.angles_deg[chosen]
    gains = table.gains[chosen]
    elevations = None if table.elevations_deg is None else table.elevations_deg[chosen]
    delays = None if table.delays is None else table.delays[chosen]

    directions = np.nan_to_num(directions_of(angles, elevations, scenario.dimensions))
    departures = {}
    for name in ("departure_angles_deg", "departure_elevations_deg"):
        if getattr(table, name) is not None:
            departures[name] = getattr(table, name)[chosen][:, 0]
    if scenario.transmit is None:
        table_powers = _mean_powers(scenario, directions, gains, delays)
    else:
        table_powers = _mean_pair_powers(scenario, directions, gains, **departures)
    gains = gains * (user_gains / np.sqrt(table_powers))[..., None]
    by_trial = (len(generators), -1)
    return Paths(
        angles_deg=angles.reshape(by_trial),
        gains=gains.reshape(by_trial),
        users=np.repeat(np.arange(num_users), angles.shape[2]),
        powers=abs2(user_gains),
        elevations_deg=None if elevations is None else elevations.reshape(by_trial),
        delays=None if delays is None else delays.reshape(by_trial),
        **departures,
    )


def _mean_pair_powers(
    scenario: Scenario,
    arrivals: np.ndarray,
    gains: np.ndarray,
    departure_angles_deg: np.ndarray,
    departure_elevations_deg: np.ndarray | None = None,
) -> np.ndarray:
    """Return the mean power (trials, 1) over all pairs of ports, from each end's Gram matrix."""
    departures = np.nan_to_num(directions_of(departure_angles_deg, departure_elevations_deg))
    receive = steer(scenario.array.coordinates, arrivals) * gains[..., None, :]
    transmit = steer(scenario.transmit.array.coordinates, departures[:, None])
    products = (receive.conj().mT @ receive) * (transmit.conj().mT @ transmit)
    return products.sum(axis=(2, 3)).real / (scenario.num_ports * scenario.num_columns)


def _mean_powers(
    scenario: Scenario, directions: np.ndarray, gains: np.ndarray, delays: np.ndarray | None
) -> np.ndarray:
    """Return the mean power (trials, users) of each user's paths over ports and subcarriers."""
    steering = steer(scenario.array.coordinates, directions)
    gains_by_frequency = gains[..., None]
    if delays is not None:
        waves = delay_waves(subcarrier_frequencies(scenario), np.nan_to_num(delays))
        gains_by_frequency = gains_by_frequency * waves.mT
    return abs2(steering @ gains_by_frequency).mean(axis=(2, 3))


def _delay_range(scenario: Scenario) -> tuple[float, float]:
    """Return the first and the last delay of the paths whose power is not negligible."""
    table = _table_of(scenario)
    assert table.delays is not None
    powers = abs2(table.gains)
    delays = table.delays[powers > NEGLIGIBLE_POWER * powers.max(axis=1, keepdims=True)]
    return float(delays.min()), float(delays.max())


def _max_paths_per_user(scenario: Scenario) -> int:
    return _table_of(scenario).gains.shape[1]


MODEL = ChannelModel(
    draw=_draw,
    fields=("path_table",),
    files=("path_table",),
    check=_check,
    num_rays=lambda scenario: scenario.num_users * _max_paths_per_user(scenario),
    num_taps=_max_paths_per_user,
    delay_range=_delay_range,
    has_departures=True,
    angles="recorded",  # Weak and merged paths make an error in angle meaningless.
)
