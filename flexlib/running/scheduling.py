"""What the Snakemake workflow needs to know.

Snakemake deletes a job's outputs before it starts, and trusts file times. So cells are not its
outputs. A job's output is an empty receipt, and before each run the receipts are set from what
the store really holds. Losing .snakemake/ therefore loses nothing.
"""

import os
import shutil
import sys
import uuid
from pathlib import Path, PurePosixPath
from typing import Any

from flexlib.running.planner import plan_study, store_of
from flexlib.store.errors import exit_on_error
from flexlib.store.folder import visible_files
from flexlib.store.records import read_metadata
from flexlib.study.config import ConfigError, read_config
from flexlib.support.digests import digest

# `flexlib run` names the config here, as Snakemake's own reader takes only plain UTF-8.
CONFIG_VARIABLE = "FLEXLIB_CONFIG"


class Schedule:
    """A study as the workflow sees it. Only the `main` process plans and changes the store."""

    def __init__(
        self, files: list[Path], overrides: dict[str, Any], default: Path, main: bool
    ) -> None:
        named = [*map(str, files), *filter(None, [os.getenv(CONFIG_VARIABLE)])]
        with exit_on_error(ConfigError):
            if len(set(named)) > 1:
                raise ConfigError(f"a study has one config, not {len(named)}: {named}.")
            path = Path(named[0]) if named else default
            if main:
                self.plan, self.store = plan_study(path, dict(overrides))
            else:
                self.store = store_of(read_config(path, overrides)[0], path)
                self.plan = self.store.read_plan()
            self.jobs = self.plan.jobs()
            self.state = Path(".snakemake", "flexlib", digest(str(self.store.root.resolve())))
            # Newer than every product exactly when the products are out of date.
            self.stamp = self.state / "stamp"
            if main:
                self._mirror_store()

    @property
    def receipts(self) -> list[Path]:
        return [self.state / f"{job}.done" for job in self.jobs]

    def products(self, *patterns: str) -> list[Path]:
        """All products, or those that match one of `patterns`."""
        names = (PurePosixPath(name) for name in self.plan.products)
        return [self.store.root / n for n in names if not patterns or any(map(n.match, patterns))]

    def start(self) -> None:
        """Called when jobs will really run."""
        with exit_on_error():
            self.store.adopt(self.plan)

    def explain_failure(self) -> None:
        # A job cannot report a full disk in a log on that disk.
        if shutil.disk_usage(self.store.root).free < 1e6:
            print(
                f"error: the disk of {self.store.root} is full. Free some space.", file=sys.stderr
            )
        print("Finished cells are kept. The same command resumes the study.", file=sys.stderr)

    def _mirror_store(self) -> None:
        if self.store.root.exists():
            self.store.lock.acquire()
        self.store.check_files()
        wanted = {cell.file_name for cell in self.plan.cells()}
        current, retired = visible_files(self.store.trials), visible_files(self.store.retired)
        for name in wanted & retired.keys():
            read_metadata(retired[name])
        self.state.mkdir(parents=True, exist_ok=True)
        for receipt, cells in zip(self.receipts, self.jobs.values(), strict=True):
            if all(cell.file_name in current or cell.file_name in retired for cell in cells):
                _backdate(receipt)
            else:
                receipt.unlink(missing_ok=True)
        if self.store.holds(self.plan) and wanted == current.keys():
            _backdate(self.stamp)
        else:
            self.stamp.write_text(uuid.uuid4().hex)  # Snakemake compares small inputs by content.


def _backdate(path: Path) -> None:
    path.touch()
    os.utime(path, (1, 1))
