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
# A name that is safe in a path on any system, and short enough for several to share a file's name.
_SAFE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}")
# The stand-in for another name keeps this many of its characters.
_NUM_READABLE_CHARACTERS = 40
# The digits of a digest that tell apart the few names, or teams, of one study.
_NUM_SHORT_DIGITS = 6


def slug(name: str) -> str:
    """Return `name` if it is safe in a path, or else a safe stand-in that is as distinct."""
    if _SAFE_NAME.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:_NUM_READABLE_CHARACTERS]
    return f"{readable or 'x'}-{digest(name)[:_NUM_SHORT_DIGITS]}"


def setting_of(swept: dict[str, Any]) -> str:
    """Return the name of a point of a sweep, such as "num_users=2, num_pilots=40"."""
    return ", ".join(f"{name}={value}" for name, value in swept.items())


def relative(store_root: Path, file: Path) -> str:
    """Return a plan's name for a user's file, which holds if the project moves with its store."""
    return os.path.relpath(file.resolve(), store_root.resolve())


def locate(store_root: Path, name: str) -> Path:
    """Return the path of the file that a plan names as `name`."""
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
    def reuses(self) -> bool:
        """Return whether it runs on all frames of a trial, each time with its last result."""
        return "prior" in self.needs

    @property
    def given(self) -> list[Any]:
        """Return what the config says of it, besides its options, that records depend on."""
        settings: list[Any] = [sorted(self.needs), self.training_draws]
        if self.files:
            settings += [self.kind, self.batched, self.train]
            if not self.uses_data:  # The ports that `like` gives are the series'.
                settings.append("without data")
        return settings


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
        """Return the start of the names of its files: scenario, setting and algorithm."""
        names = (self.scenario, self.setting, self.algorithm.label)
        return ".".join(slug(name) for name in names if name)


@dataclass(frozen=True)
class Cell:
    """The trials of one series at one SNR and seed, which the store keeps in one file."""

    series: Series
    snr_db: float
    seed: int

    @property
    def place(self) -> str:
        """Return the part of its file's name that all versions of the cell share."""
        return f"{self.series.stem}.snr{_number(self.snr_db)}.seed{self.seed}"

    @property
    def file_name(self) -> str:
        return f"{self.place}.{self.series.fingerprint}.parquet"

    @property
    def keys(self) -> dict[str, Any]:
        """Return the values of the columns that identify the cell."""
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
    """Return the `Cell.place` in a file's name, which drops its fingerprint and suffix."""
    return file_name.rsplit(".", 2)[0]


@dataclass(frozen=True)
class Plan:
    """All that a study runs and reports, as its store keeps it in study.json."""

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
    measures: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Points at which an algorithm cannot run: its scenario, setting, algorithm and reason.
    gaps: list[dict[str, str]] = field(default_factory=list)
    # With --keep: the file of an older cell that may stand in, for each cell that has one.
    keep: dict[str, str] = field(default_factory=dict)

    @property
    def config_file(self) -> str:
        return next(iter(self.sources))

    def cells(self) -> Iterator[Cell]:
        """Yield every cell, by series, then seed, then SNR."""
        for series in self.series:
            for seed in self.seeds:
                for snr_db in series.snr_db:
                    yield Cell(series, snr_db, seed)

    def jobs(self) -> dict[str, list[Cell]]:
        """Return the cells of each job, by the job's name."""
        jobs: dict[str, list[Cell]] = {}
        for team in self.teams():
            jobs.update(self.jobs_of(team))
        return jobs

    def teams(self) -> list[list[Series]]:
        """Group the series that run together, as they share their trials and some work on them."""
        teams: dict[Any, list[Series]] = {}
        for index, series in enumerate(self.series):
            if self.job_per_cell or not series.algorithm.shares:
                teams[index] = [series]
                continue
            parameters = json.dumps(series.parameters)
            trials = (series.scenario, series.setting, series.num_trials, parameters)
            teams.setdefault((series.algorithm.shares, trials), []).append(series)
        return list(teams.values())

    def jobs_of(self, team: list[Series]) -> Iterator[tuple[str, list[Cell]]]:
        """Yield the name and the cells of each job of a `team`.

        A job is one seed at all SNRs, or one cell with `job_per_cell`. For a method that trains, it
        is one SNR at all seeds, which share the fit. Names end with the first series' fingerprint.
        """
        first = team[0]
        if first.algorithm.train:
            for snr_db in first.snr_db:
                cells = [Cell(first, snr_db, seed) for seed in self.seeds]
                yield f"{first.stem}.snr{_number(snr_db)}.{first.fingerprint}", cells
            return
        for seed in self.seeds:
            cells = [Cell(series, snr_db, seed) for series in team for snr_db in series.snr_db]
            if self.job_per_cell:
                for cell in cells:
                    yield f"{cell.place}.{first.fingerprint}", [cell]
            else:
                yield f"{_team_name(team)}.seed{seed}.{first.fingerprint}", cells

    def to_json(self) -> str:
        """Return the text of study.json."""
        fields = asdict(self)
        for series in fields["series"]:
            if not series["metric_options"]:
                del series["metric_options"]
        return json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Plan":
        """Return the plan whose `fields` were read from study.json, less its format's version."""
        series = []
        for entry in fields["series"]:
            algorithm = Algorithm(**entry["algorithm"])
            series.append(Series(**{**entry, "algorithm": algorithm}))
        return cls(**{**fields, "series": series})


def _team_name(team: list[Series]) -> str:
    """Return the first series' stem, with the number of the others and a digest of them all."""
    if len(team) == 1:
        return team[0].stem
    team_digest = digest([series.fingerprint for series in team])[:_NUM_SHORT_DIGITS]
    return f"{team[0].stem}+{len(team) - 1}.{team_digest}"


def _number(value: float) -> str:
    """Write a number for a file's name, without a final ".0". Adding 0.0 turns −0.0 into 0.0."""
    return repr(value + 0.0).removesuffix(".0")


def as_stored(value: Any) -> Any:
    """Return `value` as it comes back from the saved plan."""
    try:
        return json.loads(json.dumps(value))
    except TypeError as error:
        raise ValueError(f"only numbers, text, lists and keys are allowed: {error}.") from None
