"""What the Snakemake workflow needs to know.

Snakemake deletes a job's outputs before it starts, and trusts file times. So cells are not its
outputs. A job's output is an empty receipt, and before each run the receipts are set from what
the store really holds. Losing .snakemake/ therefore loses nothing. Each call of Snakemake has
receipts of its own, so a dry run needs no lock and disturbs no run.
"""

import atexit
import os
import shutil
import sys
import uuid
from pathlib import Path, PurePosixPath
from typing import Any

from flexlib.experiments.running.changes import review
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.snakemake.survivors import may_have_slurm_jobs, wait_for_survivors
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.records import read_metadata
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.report_files import optional_tables
from flexlib.io.digests import digest

# `flexlib run` names the config here, as Snakemake's own reader takes only plain UTF-8.
CONFIG_VARIABLE = "FLEXLIB_CONFIG"
# Tells a cluster job where the store and the receipts are, so that it needs no config.
RUN_VARIABLE = "FLEXLIB_RUN"
KEEP_VARIABLE, TAKE_OVER_VARIABLE = "FLEXLIB_KEEP", "FLEXLIB_TAKE_OVER"


class Schedule:
    """A study as the workflow sees it. Only the `main` process plans and changes the store."""

    def __init__(
        self, files: list[Path], overrides: dict[str, Any], default: Path, main: bool
    ) -> None:
        with exit_on_error(ConfigError):
            if main:
                self.plan, self.store = plan_study(_one_config(files, default), dict(overrides))
                self._run_id = uuid.uuid4().hex[:8]
            else:
                self._run_id, root = os.environ[RUN_VARIABLE].split("-")
                self.store = Store(os.fsdecode(bytes.fromhex(root)))
                self.plan = self.store.read_plan()
            self.jobs, self.optional = self.plan.jobs(), set(optional_tables(self.plan))
            store_id = digest(str(self.store.root.resolve()))
            self.state = Path(".snakemake", "flexlib", store_id, self._run_id)
            # Newer than every product exactly when the products are out of date.
            self.stamp = self.state / "stamp"
            self.missing: list[str] = []
            self._started = False
            if main:
                self.store.check_files()
                atexit.register(self._remove_receipts, self.state.absolute())
                self._mirror_store()

    @property
    def address(self) -> str:
        """The value of `RUN_VARIABLE`, in characters that pass through any shell."""
        return f"{self._run_id}-{os.fsencode(self.store.root).hex()}"

    @property
    def receipts(self) -> list[Path]:
        return [self.state / f"{job}.done" for job in self.jobs]

    def products(self, *patterns: str) -> list[Path]:
        """The products that every run makes, or those that match one of `patterns`."""
        names = (PurePosixPath(name) for name in self.plan.products if name not in self.optional)
        return [self.store.root / n for n in names if not patterns or any(map(n.match, patterns))]

    def review_changes(self) -> None:
        """Refuse another config's store, and say which finished cells would be retired."""
        flags = (bool(os.getenv(name)) for name in (KEEP_VARIABLE, TAKE_OVER_VARIABLE))
        self.plan, notice = review(self.store, self.plan, *flags)
        if notice:
            print(notice, file=sys.stderr, flush=True)

    def claim(self) -> None:
        """Become the store's one run, before Snakemake chooses the jobs."""
        self.store.lock.acquire()
        wait_for_survivors(self.store.root)
        for mark in self.state.parent.glob("*/running"):  # Left by runs that were killed.
            shutil.rmtree(mark.parent, ignore_errors=True)
        self.review_changes()
        self._mirror_store()

    def start(self) -> None:
        """Make the plan the store's, once Snakemake has accepted the targets."""
        if self._started:
            return
        self._started = True
        with exit_on_error():
            (self.state / "running").touch()
            self.store.adopt(self.plan)
            if self.missing:  # The run may stop short of the tables, which must not look current.
                for product in self.plan.products:
                    (self.store.root / product).unlink(missing_ok=True)

    def explain_failure(self) -> None:
        # A job cannot report a full disk in a log on that disk.
        if shutil.disk_usage(self.store.root).free < 1e6:
            print(
                f"error: the disk of {self.store.root} is full. Free some space.", file=sys.stderr
            )
        print("Finished cells are kept. The same command resumes the study.", file=sys.stderr)

    def _remove_receipts(self, state: Path) -> None:
        if not (self._started and may_have_slurm_jobs(self.store.root)):
            shutil.rmtree(state, ignore_errors=True)

    def _mirror_store(self) -> None:
        wanted = {cell.file_name for cell in self.plan.cells()}
        current, retired = visible_files(self.store.trials), visible_files(self.store.retired)
        for name in wanted & retired.keys():
            read_metadata(retired[name])
        self.missing = sorted(wanted - current.keys() - retired.keys())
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


def _one_config(files: list[Path], default: Path) -> Path:
    named = [*map(str, files), *filter(None, [os.getenv(CONFIG_VARIABLE)])]
    if len(set(named)) > 1:
        raise ConfigError(f"a study has one config, not {len(named)}: {named}.")
    return Path(named[0]) if named else default


def _backdate(path: Path) -> None:
    path.touch()
    os.utime(path, (1, 1))
