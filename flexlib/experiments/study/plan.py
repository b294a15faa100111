"""A resolved study: its series, cells and jobs. It is saved in the store as plain JSON."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from flexlib.io.digests import digest

FORMAT_VERSION = 2


def slug(name: str) -> str:
    """`name` if it is safe in a path on any system; else a safe stand-in that is as distinct."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}", name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:40]
    return f"{readable or 'x'}-{digest(name)[:6]}"


def setting_of(swept: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in swept.items())


def relative(store_root: Path, file: Path) -> str:
    """How a plan names a user's file, so that a project can be moved with its results."""
    return os.path.relpath(file.resolve(), store_root.resolve())


def locate(store_root: Path, name: str) -> Path:
    return Path(os.path.normpath(store_root.resolve() / name))


@dataclass(frozen=True)
class Algorithm:
    """A method with its options, under the label that records and figures show.

    It repeats what the method's entry declares, so that a report needs no method's code.
    """

    label: str
    method: str
    kind: str
    options: dict[str, Any] = field(default_factory=dict)
    # For a user's method: its file, then those of `depends_on`, relative to the store.
    files: list[str] = field(default_factory=list)
    batched: bool = True
    needs: list[str] = field(default_factory=list)
    uses_data: bool = True
    forecasts: bool = False
    # The function, in the method's file, that is fitted once for each SNR.
    train: str | None = None
    training_draws: int | None = None
    shares: str | None = None

    @property
    def given(self) -> list[Any]:
        """What the config says of it, besides its options, that records depend on."""
        own = [self.kind, self.batched, self.train] if self.files else []
        if self.files and not self.uses_data:  # The ports that `like` gives are the series'.
            own.append("without data")
        return [sorted(self.needs), self.training_draws, *own]


@dataclass(frozen=True)
class Series:
    """One algorithm in one setting of one scenario, at all its SNRs and seeds.

    Its records depend on the SNR, the seed, `inputs` and `code`: the digests of all that the user
    gave, and of flexlib's part. `fingerprint` covers those two.
    """

    scenario: str
    swept: dict[str, Any]
    algorithm: Algorithm
    # The Scenario's keywords, with this algorithm's ports spelled out, and with files as the
    # store's copies.
    parameters: dict[str, Any]
    num_paths: int
    samples_per_trial: int
    ports: str  # As the config named them.
    port_switches: int
    scores_angles: bool
    snr_db: list[float]
    num_trials: int
    seconds_per_trial: float
    # Each metric's column, with its built-in name or the user's FILE:FUNCTION.
    metrics: dict[str, str] = field(default_factory=dict)
    # The options of those that have some. Without any, study.json leaves the key out.
    metric_options: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The scenario's parameters as columns of the records.
    constants: dict[str, Any] = field(default_factory=dict)
    # Digests of the user's code, and of the files that it reads, relative to the store.
    files: dict[str, str] = field(default_factory=dict)
    inputs: str = ""
    code: str = ""
    fingerprint: str = ""

    @cached_property
    def setting(self) -> str:
        return setting_of(self.swept)

    @property
    def num_subcarriers(self) -> int:
        return self.constants.get("num_subcarriers") or 1

    @cached_property
    def stem(self) -> str:
        names = (self.scenario, self.setting, self.algorithm.label)
        return ".".join(slug(name) for name in names if name)


@dataclass(frozen=True)
class Cell:
    """The trials of one file."""

    series: Series
    snr_db: float
    seed: int

    @property
    def place(self) -> str:
        """The same for all versions of the cell."""
        return f"{self.series.stem}.snr{_number(self.snr_db)}.seed{self.seed}"

    @property
    def file_name(self) -> str:
        return f"{self.place}.{self.series.fingerprint}.parquet"

    @property
    def keys(self) -> dict[str, Any]:
        return {
            "scenario": self.series.scenario,
            "setting": self.series.setting,
            "algorithm": self.series.algorithm.label,
            "snr_db": self.snr_db,
            "seed": self.seed,
        }

    def __str__(self) -> str:
        return ", ".join(f"{key} {value!r}" for key, value in self.keys.items() if value != "")


def place_of(file_name: str) -> str:
    return file_name.rsplit(".", 2)[0]


@dataclass(frozen=True)
class Plan:
    name: str
    series: list[Series]
    seeds: list[int]
    job_per_cell: bool
    flexlib_version: str
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Tables, figures and the page, relative to the store.
    products: list[str] = field(default_factory=list)
    config_text: str = ""
    overrides: dict[str, Any] = field(default_factory=dict)
    # Digests of the user's config, then of its data files, relative to the store.
    sources: dict[str, str] = field(default_factory=dict)
    report_code: str = ""
    # The name of each data file's copy in the store, with its source.
    copies: dict[str, str] = field(default_factory=dict)
    # The fields of a Measure for each column that the study's metrics add.
    measures: dict[str, dict[str, str]] = field(default_factory=dict)
    # Points at which an algorithm cannot run: its scenario, setting, algorithm and reason.
    gaps: list[dict[str, str]] = field(default_factory=list)
    # With --keep: the file of an older cell that may stand in, for each cell that has one.
    keep: dict[str, str] = field(default_factory=dict)

    @property
    def config_file(self) -> str:
        return next(iter(self.sources))

    def cells(self) -> Iterator[Cell]:
        for series in self.series:
            yield from (Cell(series, snr, seed) for seed in self.seeds for snr in series.snr_db)

    def jobs(self) -> dict[str, list[Cell]]:
        return {name: cells for team in self.teams() for name, cells in self.jobs_of(team)}

    def teams(self) -> list[list[Series]]:
        """The series that run together, as they share their trials and some work on them."""
        teams: dict[Any, list[Series]] = {}
        for index, series in enumerate(self.series):
            shares = None if self.job_per_cell else series.algorithm.shares
            trials = (
                series.scenario,
                series.setting,
                series.num_trials,
                json.dumps(series.parameters),
            )
            teams.setdefault((shares, trials) if shares else index, []).append(series)
        return list(teams.values())

    def jobs_of(self, team: list[Series]) -> Iterator[tuple[str, list[Cell]]]:
        """A name ends with the fingerprint of the team's first."""
        first = team[0]
        if first.algorithm.train:  # All seeds share one fit.
            for snr_db in first.snr_db:
                cells = [Cell(first, snr_db, seed) for seed in self.seeds]
                yield f"{first.stem}.snr{_number(snr_db)}.{first.fingerprint}", cells
            return
        others = f"+{len(team) - 1}.{digest([one.fingerprint for one in team])[:6]}" * (
            len(team) > 1
        )
        for seed in self.seeds:
            cells = [Cell(series, snr_db, seed) for series in team for snr_db in series.snr_db]
            if self.job_per_cell:
                yield from ((f"{cell.place}.{first.fingerprint}", [cell]) for cell in cells)
            else:
                yield f"{first.stem}{others}.seed{seed}.{first.fingerprint}", cells

    def to_json(self) -> str:
        fields = asdict(self)
        for series in fields["series"]:
            if not series["metric_options"]:
                del series["metric_options"]
        return json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Plan":
        series = [
            Series(**{**entry, "algorithm": Algorithm(**entry["algorithm"])})
            for entry in fields["series"]
        ]
        return cls(**{**fields, "series": series})


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def as_stored(value: Any) -> Any:
    """`value` as it comes back from the saved plan."""
    try:
        return json.loads(json.dumps(value))
    except TypeError as error:
        raise ValueError(f"only numbers, text, lists and keys are allowed: {error}.") from None
