"""A study's folder.

A cell's file name holds a fingerprint of all that it depends on, so a file with the right name
is never stale. trials/ holds the cells of the current plan, and retired/ all others.
"""

import json
import os
from pathlib import Path

from flexlib.store.errors import StoreError
from flexlib.store.locks import StoreLock, remove_abandoned_files
from flexlib.store.records import check_version, read_metadata
from flexlib.study.plan import Cell, Plan
from flexlib.support.atomic_files import write_text


def visible_files(folder: Path) -> dict[str, Path]:
    """The entries that pandas would read from `folder`, by name."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return {path.name: path for path in paths if not path.name.startswith((".", "_"))}


class Store:
    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root)
        self.trials = self.root / "trials"
        self.retired = self.root / "retired"
        self.manifest = self.root / "study.json"
        self.summary = self.root / "tables" / "summary.parquet"
        self.lock = StoreLock(self.root)

    def path_of(self, cell: Cell) -> Path:
        return self.trials / cell.file_name

    def read_plan(self) -> Plan:
        """The plan of the last run."""
        if not self.manifest.is_file():
            raise StoreError(
                f"{self.root} is not a study's folder: it has no {self.manifest.name}. Give a "
                "folder such as results/paper, after running that study."
            )
        try:
            fields = json.loads(self.manifest.read_text(encoding="utf-8"))
            check_version(self.manifest, fields.pop("format_version"))
            return Plan.from_fields(fields)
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
        if not self.holds(plan):
            # Better no table than one of another config, should this run not finish.
            old_products = self.read_plan().products if self.manifest.exists() else []
            for product in {*old_products, *plan.products}:
                if self.root.resolve() in (self.root / product).resolve().parents:
                    (self.root / product).unlink(missing_ok=True)
            write_text(self.manifest, plan.to_json())
        wanted = {cell.file_name for cell in plan.cells()}
        for name, path in visible_files(self.trials).items():
            if name not in wanted:
                self.retired.mkdir(exist_ok=True)
                path.replace(self.retired / name)
        for name, path in visible_files(self.retired).items():
            if name in wanted:
                path.replace(self.trials / name)

    def holds(self, plan: Plan) -> bool:
        return self.manifest.exists() and self.read_plan().to_json() == plan.to_json()
