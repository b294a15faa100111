"""A study's folder.

A cell's file name holds a fingerprint of all that it depends on, so a file with the right name
is never stale. trials/ holds the cells of the current plan, and retired/ all others.
"""

import errno
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from flexlib.study.plan import Cell, Plan
from flexlib.study.records import (
    PARTIAL_SUFFIX,
    StoreError,
    check_version,
    partial_path,
    publish,
    read_metadata,
)


@contextmanager
def exit_on_error(expected: type[Exception] = StoreError) -> Iterator[None]:
    """End the process with a message, and no traceback, on what a user can mend."""
    try:
        yield
    except (StoreError, expected) as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(
            f"error: {error}. Check the free space and the permissions, then run the same command "
            "again; finished cells are kept."
        )


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` only if the writing succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    try:
        yield partial
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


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
        self._lock: IO[str] | None = None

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

    def lock(self) -> None:
        """Keep other runs out until this process ends, however it ends."""
        import fcntl  # Not on Windows, where a store can still be read.

        if self._lock is not None:
            return
        self.root.mkdir(parents=True, exist_ok=True)
        file = (self.root / ".lock").open("a")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some cluster file systems have no locks. Cells still appear whole, under true names.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                file.close()
                raise StoreError(
                    f"another run is working on {self.root}. Wait for it or stop it; "
                    "`flexlib status` shows its progress."
                ) from None
        self._lock = file

    def adopt(self, plan: Plan) -> None:
        """Make `plan` the current one. Each step can be repeated after a crash."""
        self.lock()
        self.trials.mkdir(exist_ok=True)
        for partial in self.root.rglob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)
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
