"""A resolved study: its series, cells and jobs. It is saved in the store as plain JSON."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from flexlib.channel.estimate import CHANNEL_METHODS
from flexlib.simulation.scenario import Scenario
from flexlib.theory.bounds import KINDS

FORMAT_VERSION = 1
# A study lists bounds among its algorithms, so that they are taken on the same trials.
BOUNDS = {f"crb-{kind}": kind for kind in KINDS}


def digest(value: Any) -> str:
    """A short hash of bytes, or of anything that JSON can hold."""
    raw = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(raw).hexdigest()[:16]


def slug(name: str) -> str:
    """`name` if it is safe in a path on any system; else a safe stand-in that is as distinct."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}", name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:40]
    return f"{readable or 'x'}-{digest(name)[:6]}"


def relative(store_root: Path, file: Path) -> str:
    """How a plan names a user's file, so that a project can be moved with its results."""
    return os.path.relpath(file.resolve(), store_root.resolve())


def locate(store_root: Path, name: str) -> Path:
    return Path(os.path.normpath(store_root.resolve() / name))


def scenario_from(parameters: dict[str, Any], store_root: Path) -> Scenario:
    table = parameters["path_table"]
    return Scenario(**{**parameters, "path_table": table and locate(store_root, table)})


@dataclass(frozen=True)
class Algorithm:
    """A method with its options, under the label that records and figures show."""

    label: str
    method: str
    kind: str  # "doa", "channel" or "bound"
    options: dict[str, Any] = field(default_factory=dict)
    # For a user's method: its file, then the others that it reads, relative to the store.
    files: list[str] = field(default_factory=list)
    batched: bool = True

    @property
    def sweeps(self) -> bool:
        return self.method in CHANNEL_METHODS and CHANNEL_METHODS[self.method].sweeps


@dataclass(frozen=True)
class Series:
    """One algorithm in one setting of one scenario, at all its SNRs and seeds.

    `fingerprint` covers all that its records depend on, but for the SNR and the seed.
    """

    scenario: str
    swept: dict[str, Any]
    algorithm: Algorithm
    parameters: dict[str, Any]  # Of the Scenario, with this algorithm's ports spelled out.
    num_paths: int
    samples_per_trial: int
    ports: str  # As the config named them.
    snr_db: list[float]
    num_trials: int
    fingerprint: str
    seconds_per_trial: float | None = None  # The user's own estimate, for a cluster's time limit.

    @cached_property
    def setting(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.swept.items())

    @cached_property
    def stem(self) -> str:
        names = (self.scenario, self.setting, self.algorithm.label)
        return ".".join(slug(name) for name in names if name)

    @property
    def port_switches(self) -> int:
        return len(self.parameters["ports"]) - 1

    @property
    def files(self) -> list[str]:
        """The user's files that the records depend on, relative to the store."""
        return [name for name in [*self.algorithm.files, self.parameters["path_table"]] if name]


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
    figures: dict[str, dict[str, Any]]
    products: list[str]  # Tables, figures and the page, relative to the store.
    config_text: str
    overrides: dict[str, Any]
    sources: dict[str, str]  # Digests of the user's files, config first, relative to the store.
    trial_code: str
    report_code: str

    def cells(self) -> Iterator[Cell]:
        for cells in self.jobs().values():
            yield from cells

    def jobs(self) -> dict[str, list[Cell]]:
        return {name: cells for series in self.series for name, cells in self.jobs_of(series)}

    def jobs_of(self, series: Series) -> Iterator[tuple[str, list[Cell]]]:
        for seed in self.seeds:
            cells = [Cell(series, snr_db, seed) for snr_db in series.snr_db]
            if self.job_per_cell:
                yield from ((f"{cell.place}.{series.fingerprint}", [cell]) for cell in cells)
            else:
                yield f"{series.stem}.seed{seed}.{series.fingerprint}", cells

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Plan":
        series = [
            Series(**{**entry, "algorithm": Algorithm(**entry["algorithm"])})
            for entry in fields["series"]
        ]
        return cls(**{**fields, "series": series})


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")
