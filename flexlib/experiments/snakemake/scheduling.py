"""A study as the rules see it: its jobs, which of them are finished, and its products.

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
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from flexlib.experiments.running.changes import review
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.snakemake.survivors import may_have_slurm_jobs, wait_for_survivors
from flexlib.experiments.snakemake.targets import (
    JOB_PATTERN,
    JobWildcards,
    find_cell_targets,
    wildcards_of,
)
from flexlib.experiments.store.errors import StoreError, exit_on_error
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.records import read_metadata
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.report_files import optional_figures, optional_tables
from flexlib.io.digests import digest

# `flexlib run` names the config here, as Snakemake's own reader takes only plain UTF-8.
CONFIG_VARIABLE = "FLEXLIB_CONFIG"
# Tells a cluster job where the store and the receipts are, so that it needs no config.
RUN_VARIABLE = "FLEXLIB_RUN"
# These carry the flags --keep and --take-over of `flexlib run`.
KEEP_VARIABLE = "FLEXLIB_KEEP"
TAKE_OVER_VARIABLE = "FLEXLIB_TAKE_OVER"

# With fewer free bytes than this, a failure is blamed on the disk.
_FULL_DISK_BYTES = 1e6


class Schedule:
    """A study as the workflow sees it. Only the `main` process plans and changes the store.

    The main process plans the config in `files`, or else `default`, with its top-level keys
    replaced by `overrides`. A cluster job reads the plan that the main process has stored.

    Attributes
    ----------
    jobs : dict
        The cells of each trial job, by the job's name.
    optional : set of str
        The tables that are written only if they have rows, and the figures drawn only as targets.
    state : Path
        The folder of this call's receipts.
    missing : list of str
        The file names of the cells that the store lacks.
    forced_jobs : set of str
        The jobs that compute their cells anew, even if the store has them.
    cell_targets : dict
        The paths of cells that the command names, each with the name of its job.
    """

    def __init__(
        self, files: list[Path], overrides: dict[str, Any], default: Path, main: bool
    ) -> None:
        """Plan the study if this is the `main` process, or else read the plan that it stored.

        Snakemake reads the Snakefile again in each job, where `RUN_VARIABLE` names the run and its
        store. Only the main process checks the store's files and sets the receipts.
        """
        if main:
            self.plan, self.store = plan_study(_one_config(files, default), dict(overrides))
            self._run_id = uuid.uuid4().hex[:8]
        else:
            self._run_id, root_in_hex = os.environ[RUN_VARIABLE].split("-")
            self.store = Store(os.fsdecode(bytes.fromhex(root_in_hex)))
            self.plan = self.store.read_plan()

        self.jobs = self.plan.jobs()
        self._wildcards = {job: wildcards_of(cells) for job, cells in self.jobs.items()}
        self._job_names = {wildcards: job for job, wildcards in self._wildcards.items()}
        self.optional = {*optional_tables(self.plan), *optional_figures(self.plan)}

        store_id = digest(str(self.store.root.resolve()))
        self.state = Path(".snakemake", "flexlib", store_id, self._run_id)
        self._forced_jobs_file = self.state / "forced"

        self.missing: list[str] = []
        self.forced_jobs = self._read_forced_jobs()
        self.cell_targets: dict[str, str] = {}
        self.is_claimed = False
        self._is_started = False
        if main:
            self.store.check_files()
            atexit.register(self._remove_receipts, self.state.absolute())
            self._set_receipts()

    @property
    def address(self) -> str:
        """The value of `RUN_VARIABLE`, in characters that pass through any shell."""
        return f"{self._run_id}-{os.fsencode(self.store.root).hex()}"

    @property
    def stamp(self) -> Path:
        """A file that is newer than every product exactly when the products are out of date."""
        return self.state / "stamp"

    @property
    def receipt_pattern(self) -> str:
        """The path of a job's receipt, with Snakemake's wildcards."""
        return f"{self.state / JOB_PATTERN}.done"

    @property
    def receipts(self) -> list[Path]:
        """The receipts of all trial jobs."""
        return [self.receipt_of(job) for job in self.jobs]

    def receipt_of(self, job: str) -> Path:
        """Return the file that exists, for Snakemake, once the job of this name is finished."""
        return Path(self.receipt_pattern.format(**self._wildcards[job]._asdict()))

    def job_name(self, wildcards: Any) -> str:
        """Return the plan's name for the job of `run_trials` that has these wildcards."""
        key = JobWildcards(wildcards.scenario, wildcards.algorithm, wildcards.snr, wildcards.seed)
        if key not in self._job_names:
            name = JOB_PATTERN.format(**key._asdict())
            raise StoreError(f"the study has no job {name}. If it has changed, run it again.")
        return self._job_names[key]

    def products(self, *patterns: str) -> list[Path]:
        """Return the products that every run makes, or those that match one of `patterns`."""
        names = [PurePosixPath(name) for name in self.plan.products if name not in self.optional]
        if patterns:
            names = [name for name in names if any(name.match(pattern) for pattern in patterns)]
        return [self.store.root / name for name in names]

    def accept_cell_targets(self, command: Iterable[str]) -> None:
        """Note the cells whose paths are among the words of `command`, for the rules to offer."""
        self.cell_targets = find_cell_targets(command, self.store, self.jobs)

    def review_changes(self) -> None:
        """Refuse another config's store, and say which finished cells would be retired."""
        keep = bool(os.getenv(KEEP_VARIABLE))
        take_over = bool(os.getenv(TAKE_OVER_VARIABLE))
        self.plan, notice = review(self.store, self.plan, keep, take_over)
        if notice:
            print(notice, file=sys.stderr, flush=True)

    def claim(self) -> None:
        """Become the store's one run, before Snakemake chooses the jobs."""
        self.store.lock.acquire()
        wait_for_survivors(self.store.root)
        for mark in self.state.parent.glob("*/running"):  # Left by runs that were killed.
            shutil.rmtree(mark.parent, ignore_errors=True)
        self.review_changes()
        self._set_receipts()  # Another run may have finished cells since the planning.
        self.is_claimed = True

    def force(self, jobs: set[str]) -> None:
        """Have `jobs` compute their cells anew, if the targets need them."""
        self.forced_jobs = jobs
        # Snakemake forces every job that it sends to a cluster, so its flags tell a job nothing.
        self._forced_jobs_file.write_text("\n".join(sorted(jobs)))
        for job in jobs:
            self.receipt_of(job).unlink(missing_ok=True)

    def start(self) -> None:
        """Make the plan the store's, once Snakemake has accepted the targets."""
        if self._is_started:
            return
        self._is_started = True
        with exit_on_error():
            (self.state / "running").touch()
            self.store.adopt(self.plan)
            # A forced cell starts afresh, and only its retries in this run resume.
            for job in self.forced_jobs:
                for cell in self.jobs[job]:
                    self.store.remove_checkpoint(cell.file_name)
            # The run may stop short of the tables, which must not look current.
            if self.missing or self.forced_jobs:
                for product in self.plan.products:
                    (self.store.root / product).unlink(missing_ok=True)

    def explain_failure(self) -> None:
        """Say how to go on after a job has failed."""
        # A job cannot report a full disk in a log on that disk.
        if shutil.disk_usage(self.store.root).free < _FULL_DISK_BYTES:
            print(
                f"error: the disk of {self.store.root} is full. Free some space.", file=sys.stderr
            )
        print("Finished cells are kept. The same command resumes the study.", file=sys.stderr)

    def _read_forced_jobs(self) -> set[str]:
        """Return the jobs that the main process has forced, which is how a cluster job knows."""
        if not self._forced_jobs_file.exists():
            return set()
        return set(self._forced_jobs_file.read_text().splitlines())

    def _remove_receipts(self, state: Path) -> None:
        """Delete this call's folder, unless SLURM jobs may still write their receipts there."""
        if not (self._is_started and may_have_slurm_jobs(self.store.root)):
            shutil.rmtree(state, ignore_errors=True)

    def _set_receipts(self) -> None:
        """Set the receipts, the stamp and `missing` from the cells that the store holds."""
        planned = {cell.file_name for cell in self.plan.cells()}
        current = visible_files(self.store.trials)
        retired = visible_files(self.store.retired)
        for name in planned & retired.keys():
            read_metadata(retired[name])  # A damaged cell is refused before it is brought back.
        stored = current.keys() | retired.keys()
        self.missing = sorted(planned - stored)

        self.state.mkdir(parents=True, exist_ok=True)
        for job, cells in self.jobs.items():
            if all(cell.file_name in stored for cell in cells):
                _backdate(self.receipt_of(job))
            else:
                self.receipt_of(job).unlink(missing_ok=True)

        if self.store.holds(self.plan) and planned == current.keys():
            _backdate(self.stamp)
        else:
            self.stamp.write_text(uuid.uuid4().hex)  # Snakemake compares small inputs by content.


def _one_config(files: list[Path], default: Path) -> Path:
    """Return the config that --configfile or `flexlib run` names, or else `default`."""
    named = [str(file) for file in files]
    if os.getenv(CONFIG_VARIABLE):
        named.append(os.environ[CONFIG_VARIABLE])
    if len(set(named)) > 1:
        raise ConfigError(f"a study has one config, not {len(named)}: {named}.")
    return Path(named[0]) if named else default


def _backdate(path: Path) -> None:
    """Create a file that is older than any product."""
    path.touch()
    os.utime(path, (1, 1))
