"""Jobs that outlived their run. The next run waits for them, so no work is done twice."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.locks import jobs_at_work
from flexlib.experiments.study.plan import digest

# Holds what the names of the store's SLURM jobs contain, while any may be in the queue.
_SLURM_MARK = ".slurm"


def mark_slurm_run(root: Path) -> str:
    """The text to put in the names of this run's SLURM jobs."""
    tag = f"flexlib-{digest(str(root.resolve()))[:12]}"
    (root / _SLURM_MARK).write_text(tag)
    return tag


def unmark_slurm_run(root: Path) -> None:
    (root / _SLURM_MARK).unlink(missing_ok=True)


def may_have_slurm_jobs(root: Path) -> bool:
    return (root / _SLURM_MARK).exists()


def wait_for_survivors(root: Path) -> None:
    if queued := _slurm_jobs(root):
        _note(
            f"waiting for {len(queued)} SLURM jobs of an earlier run, whose cells are kept. To "
            f"give them up: scancel {' '.join(queued)}"
        )
        pause = 1.0
        while _slurm_jobs(root):
            time.sleep(pause)
            pause = min(1.2 * pause, 60)  # The scheduler serves a whole cluster.
    unmark_slurm_run(root)
    if jobs_at_work(root):
        _note(f"waiting for jobs of an earlier run that still write to {root}.")
        while jobs_at_work(root):
            time.sleep(0.2)


def _slurm_jobs(root: Path) -> list[str]:
    mark = root / _SLURM_MARK
    if not mark.exists():
        return []
    if shutil.which("squeue") is None:
        _note("the last run was on SLURM and did not finish. Without squeue its jobs are unseen.")
        return []
    command = ["squeue", "--all", "--noheader", "--format=%i %j"]
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if answer.returncode:
        raise StoreError(
            f"squeue cannot tell whether jobs of the last run are left: {answer.stderr.strip()}. "
            f"Try again, or delete {mark} if none is."
        )
    tag = mark.read_text()
    return [line.split()[0] for line in answer.stdout.splitlines() if tag and tag in line]


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
