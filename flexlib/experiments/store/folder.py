"""A study's folder.

A cell's file name holds a fingerprint of all that it depends on, so a file with the right name
is never stale. trials/ holds the cells of the current plan, and retired/ all others.
"""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexlib.experiments.store.columns import merged_schema, schema_of
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.format_1 import upgraded_plan
from flexlib.experiments.store.imports import saved_outlines
from flexlib.experiments.store.locks import StoreLock, remove_abandoned_files
from flexlib.experiments.store.records import check_version, open_cell, read_metadata
from flexlib.experiments.study.entries import file_readers
from flexlib.experiments.study.plan import Cell, Plan, locate
from flexlib.io.atomic_files import write_text, writing
from flexlib.io.digests import file_digest
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import model_name

# pandas takes a folder's columns from the file that sorts first. Where cells from earlier runs lack
# some, this file of no rows lists them all.
_HEADER = "+columns"


def visible_files(folder: Path) -> dict[str, Path]:
    """The entries that pandas would read from `folder` as cells, by name."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return {p.name: p for p in paths if not p.name.startswith((".", "_")) and p.name != _HEADER}


class Store:
    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root)
        self.trials = self.root / "trials"
        self.retired = self.root / "retired"
        self.manifest = self.root / "study.json"
        self.outlines = self.root / ".outlines.json"
        self.summary = self.root / "tables" / "summary.parquet"
        self.lock = StoreLock(self.root)

    def path_of(self, cell: Cell) -> Path:
        return self.trials / cell.file_name

    def fingerprints(self) -> set[str]:
        """Those of its cells, current or retired."""
        names = [*visible_files(self.trials), *visible_files(self.retired)]
        return {name.split(".")[-2] for name in names if "." in name}

    def read_plan(self) -> Plan:
        """The plan of the last run."""
        if not self.manifest.is_file():
            raise StoreError(
                f"{self.root} is not a study's folder: it has no {self.manifest.name}. Give a "
                "folder such as results/paper, after running that study."
            )
        try:
            fields = json.loads(self.manifest.read_text(encoding="utf-8"))
            check_version(self.manifest, version := fields.pop("format_version"))
            return Plan.from_fields(upgraded_plan(fields) if version == 1 else fields)
        except StoreError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise StoreError(
                f"{self.manifest} is damaged ({error}). Delete it and run the study again, which "
                "keeps the finished cells."
            ) from None

    def check_files(self) -> None:
        """Refuse a damaged or foreign file among the trials."""
        for path in visible_files(self.trials).values():
            read_metadata(path)

    def adopt(self, plan: Plan) -> None:
        """Make `plan` the current one. Each step can be repeated after a crash."""
        self.lock.acquire()
        self.trials.mkdir(exist_ok=True)
        remove_abandoned_files(self.root)
        self._copy_inputs(plan)
        if not self.holds(plan):
            # Better no table than one of another config, should this run not finish.
            old_products = self.read_plan().products if self.manifest.exists() else []
            # A redraw adds the LaTeX tables of single measures to a plan that had none.
            added = (f"tables/{file.name}" for file in self.root.glob("tables/*.*.tex"))
            of_old = [one for one in added if f"{one.partition('.')[0]}.csv" in old_products]
            for product in {*old_products, *of_old, *plan.products}:
                if self.root.resolve() in (self.root / product).resolve().parents:
                    (self.root / product).unlink(missing_ok=True)
        write_text(self.outlines, saved_outlines())
        write_text(self.manifest, plan.to_json())
        wanted = {cell.file_name for cell in plan.cells()}
        for name, path in visible_files(self.trials).items():
            if name not in wanted:
                self.retired.mkdir(exist_ok=True)
                path.replace(self.retired / name)
        for name, path in visible_files(self.retired).items():
            if name in wanted:
                path.replace(self.trials / name)
        self._list_columns(plan)

    def holds(self, plan: Plan) -> bool:
        """Whether the last run had the same cells and products."""
        if not self.manifest.exists():
            return False
        return replace(self.read_plan(), keep={}).to_json() == replace(plan, keep={}).to_json()

    def _copy_inputs(self, plan: Plan) -> None:
        users = file_readers(plan)
        for name, source in plan.copies.items():
            if (self.root / name).exists():
                continue
            file = locate(self.root, source)
            with writing(self.root / name) as partial:
                if name in users and (convert := CHANNEL_MODELS[model_name(users[name])].convert):
                    convert(file, users[name], partial)
                else:
                    shutil.copyfile(file, partial)
                if source in plan.sources and file_digest(file) != plan.sources[source]:
                    raise StoreError(f"{file} changed while it was read. Run the study again.")

    def _list_columns(self, plan: Plan) -> None:
        planned = schema_of(plan)
        stored = (open_cell(path)[0].schema_arrow for path in visible_files(self.trials).values())
        if others := [schema for schema in stored if _types(schema) != _types(planned)]:
            with writing(self.trials / _HEADER) as partial:
                pq.write_table(merged_schema([planned, *others]).empty_table(), partial)
        else:
            (self.trials / _HEADER).unlink(missing_ok=True)


def _types(schema: pa.Schema) -> dict[str, pa.DataType]:
    return dict(zip(schema.names, schema.types, strict=True))
