"""A study's folder.

A cell's file name holds a fingerprint of all that it depends on, so a file with the right name
is never stale. trials/ holds the cells of the current plan, and retired/ all others.
checkpoints/ holds the saved progress of unfinished cells.
"""

import json
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexlib.experiments.store.columns import merged_schema, schema_of
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.format_1 import upgraded_plan
from flexlib.experiments.store.imports import saved_outlines
from flexlib.experiments.store.locks import StoreLock, remove_abandoned_files
from flexlib.experiments.store.records import check_version, read_metadata
from flexlib.experiments.store.retyping import retype_cell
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
    """Return the entries that pandas would read from `folder` as cells, by name."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return {
        path.name: path
        for path in paths
        if not path.name.startswith((".", "_")) and path.name != _HEADER
    }


class Store:
    """The paths in a study's folder, and the steps that change which plan it holds."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root)
        self.trials = self.root / "trials"
        self.retired = self.root / "retired"
        self.checkpoints = self.root / "checkpoints"
        self.manifest = self.root / "study.json"
        self.outlines = self.root / ".outlines.json"
        self.summary = self.root / "tables" / "summary.parquet"
        self.lock = StoreLock(self.root)

    def path_of(self, cell: Cell) -> Path:
        return self.trials / cell.file_name

    def checkpoint_of(self, cell: Cell) -> Path:
        """Return the folder for the saved progress of an unfinished `cell`."""
        return self.checkpoints / cell.file_name

    def remove_checkpoint(self, file_name: str) -> None:
        """Delete the saved progress of the cell with this file name, if there is any."""
        shutil.rmtree(self.checkpoints / file_name, ignore_errors=True)

    def fingerprints(self) -> set[str]:
        """Return the fingerprints of its cells, whether current, retired or partly saved."""
        folders = (self.trials, self.retired, self.checkpoints)
        names = [name for folder in folders for name in visible_files(folder)]
        return {name.split(".")[-2] for name in names if "." in name}

    def read_plan(self) -> Plan:
        """Return the plan of the last run."""
        if not self.manifest.is_file():
            raise StoreError(
                f"{self.root} is not a study's folder: it has no {self.manifest.name}. Give a "
                "folder such as results/paper, after running that study."
            )
        try:
            fields = json.loads(self.manifest.read_text(encoding="utf-8"))
            version = fields.pop("format_version")
            check_version(self.manifest, version)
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
            self._remove_products(plan)
        write_text(self.outlines, saved_outlines())
        write_text(self.manifest, plan.to_json())
        planned_names = {cell.file_name for cell in plan.cells()}
        self._retire_and_restore(planned_names)
        self._remove_needless_checkpoints(planned_names)
        self._reconcile_columns(plan)

    def holds(self, plan: Plan) -> bool:
        """Tell whether the last run had the same cells and products."""
        if not self.manifest.exists():
            return False
        return replace(self.read_plan(), keep={}).to_json() == replace(plan, keep={}).to_json()

    def _copy_inputs(self, plan: Plan) -> None:
        """Copy the data files that the store lacks, converted if their channel model does that."""
        readers = file_readers(plan)
        for name, source in plan.copies.items():
            if (self.root / name).exists():
                continue
            file = locate(self.root, source)
            convert = CHANNEL_MODELS[model_name(readers[name])].convert if name in readers else None
            with writing(self.root / name) as partial:
                if convert:
                    convert(file, readers[name], partial)
                else:
                    shutil.copyfile(file, partial)
                if source in plan.sources and file_digest(file) != plan.sources[source]:
                    raise StoreError(f"{file} changed while it was read. Run the study again.")

    def _remove_products(self, plan: Plan) -> None:
        """Delete the tables, figures and page of the last plan and of the new `plan`."""
        old_products = self.read_plan().products if self.manifest.exists() else []
        products = {*old_products, *plan.products}
        # A redraw adds the LaTeX tables of single measures to a plan that had none.
        for file in self.root.glob("tables/*.*.tex"):
            table = file.name.partition(".")[0]
            if f"tables/{table}.csv" in old_products:
                products.add(f"tables/{file.name}")
        for product in products:
            path = self.root / product
            if self.root.resolve() in path.resolve().parents:  # study.json may have been edited.
                path.unlink(missing_ok=True)

    def _retire_and_restore(self, planned_names: set[str]) -> None:
        """Move the cells that are not planned to retired/, and those that are back from there."""
        for name, path in visible_files(self.trials).items():
            if name not in planned_names:
                self.retired.mkdir(exist_ok=True)
                path.replace(self.retired / name)
        for name, path in visible_files(self.retired).items():
            if name in planned_names:
                path.replace(self.trials / name)

    def _remove_needless_checkpoints(self, planned_names: set[str]) -> None:
        """Delete the saved progress of the cells that are whole, or are not planned."""
        for name in visible_files(self.checkpoints):
            if name not in planned_names or (self.trials / name).exists():
                self.remove_checkpoint(name)
        with suppress(OSError):  # It is absent, or still in use.
            self.checkpoints.rmdir()

    def _reconcile_columns(self, plan: Plan) -> None:
        """Give the cells the plan's types, and list all columns in a file if they still differ."""
        planned = schema_of(plan)
        stored = (retype_cell(path, planned) for path in visible_files(self.trials).values())
        differing = [schema for schema in stored if _types(schema) != _types(planned)]
        if differing:
            with writing(self.trials / _HEADER) as partial:
                pq.write_table(merged_schema([planned, *differing]).empty_table(), partial)
        else:
            (self.trials / _HEADER).unlink(missing_ok=True)


def _types(schema: pa.Schema) -> dict[str, pa.DataType]:
    return dict(zip(schema.names, schema.types, strict=True))
