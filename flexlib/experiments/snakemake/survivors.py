"""Jobs that outlived their run. The next run waits for them, so no work is done twice."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.locks import jobs_at_work
from flexlib.experiments.study.plan import digest

# Holds what the names of the store's SLURM jobs contain, while any may be in the queue. A second
# line holds the value for --clusters, if they were sent to a named cluster.
_SLURM_MARK = ".slurm"


def mark_slurm_run(root: Path, names_cluster: bool = False) -> str:
    """The text to put in the names of this run's SLURM jobs."""
    tag = f"flexlib-{digest(str(root.resolve()))[:12]}"
    # A resource may be computed for each job, so all clusters are asked, as the plugin does.
    (root / _SLURM_MARK).write_text(f"{tag}\nall" if names_cluster else tag)
    return tag


def unmark_slurm_run(root: Path) -> None:
    (root / _SLURM_MARK).unlink(missing_ok=True)


def may_have_slurm_jobs(root: Path) -> bool:
    return (root / _SLURM_MARK).exists()


def wait_for_survivors(root: Path) -> None:
    if queued := _slurm_jobs(root):
        commands = (
            " ".join(["scancel", *([f"--clusters={cluster}"] if cluster else []), *jobs])
            for cluster, jobs in queued.items()
        )
        _note(
            f"waiting for {sum(map(len, queued.values()))} SLURM jobs of an earlier run, whose "
            f"cells are kept. To give them up: {'; '.join(commands)}"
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


def _slurm_jobs(root: Path) -> dict[str, list[str]]:
    """Their ids by cluster, as each numbers its own. The default cluster has no name."""
    mark = root / _SLURM_MARK
    if not mark.exists():
        return {}
    if shutil.which("squeue") is None:
        _note("the last run was on SLURM and did not finish. Without squeue its jobs are unseen.")
        return {}
    tag, _, clusters = mark.read_text().partition("\n")
    # The headers say which cluster a job is on.
    scope = f"--clusters={clusters}" if clusters else "--noheader"
    command = ["squeue", "--all", scope, "--format=%i %j"]
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if answer.returncode:
        raise StoreError(
            f"squeue cannot tell whether jobs of the last run are left: {answer.stderr.strip()}. "
            f"Try again, or delete {mark} if none is."
        )
    jobs: dict[str, list[str]] = {}
    cluster = ""
    for line in answer.stdout.splitlines():
        if line.startswith("CLUSTER: "):
            cluster = line.split()[1]
        elif tag and tag in line:
            jobs.setdefault(cluster, []).append(line.split()[0])
    return jobs


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
