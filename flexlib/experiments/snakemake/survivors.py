"""Jobs that outlived their run. The next run waits for them, so no work is done twice."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.locks import jobs_at_work
from flexlib.io.digests import digest

# Holds what the names of the store's SLURM jobs contain, while any may be in the queue. A second
# line holds the value for --clusters, if they were sent to a named cluster.
_SLURM_MARK = ".slurm"
# The queue is asked ever more rarely, as its scheduler serves a whole cluster.
_FIRST_PAUSE_SECONDS = 1.0
_PAUSE_GROWTH = 1.2
_LONGEST_PAUSE_SECONDS = 60
_SECONDS_BETWEEN_LOCK_CHECKS = 0.2


def mark_slurm_run(root: Path, names_cluster: bool = False) -> str:
    """Note in the store that it may have SLURM jobs, and return the text to put in their names."""
    tag = f"flexlib-{digest(str(root.resolve()))[:12]}"
    # A resource may be computed for each job, so all clusters are asked, as the plugin does.
    (root / _SLURM_MARK).write_text(f"{tag}\nall" if names_cluster else tag)
    return tag


def unmark_slurm_run(root: Path) -> None:
    (root / _SLURM_MARK).unlink(missing_ok=True)


def may_have_slurm_jobs(root: Path) -> bool:
    return (root / _SLURM_MARK).exists()


def wait_for_survivors(root: Path) -> None:
    """Return once no job of an earlier run is in SLURM's queue or writes to the store."""
    _wait_for_slurm_jobs(root)
    unmark_slurm_run(root)
    if jobs_at_work(root):
        _note(f"waiting for jobs of an earlier run that still write to {root}.")
        while jobs_at_work(root):
            time.sleep(_SECONDS_BETWEEN_LOCK_CHECKS)


def _wait_for_slurm_jobs(root: Path) -> None:
    """Say how to cancel the store's SLURM jobs, if it has any, and wait until they have ended."""
    jobs_by_cluster = _slurm_jobs(root)
    if not jobs_by_cluster:
        return
    num_jobs = sum(len(job_ids) for job_ids in jobs_by_cluster.values())
    commands = [_cancel_command(cluster, job_ids) for cluster, job_ids in jobs_by_cluster.items()]
    _note(
        f"waiting for {num_jobs} SLURM jobs of an earlier run, whose cells are kept. "
        f"To give them up: {'; '.join(commands)}"
    )
    pause = _FIRST_PAUSE_SECONDS
    while _slurm_jobs(root):
        time.sleep(pause)
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE_SECONDS)


def _cancel_command(cluster: str, job_ids: list[str]) -> str:
    cluster_flags = [f"--clusters={cluster}"] if cluster else []
    return " ".join(["scancel", *cluster_flags, *job_ids])


def _slurm_jobs(root: Path) -> dict[str, list[str]]:
    """Return the ids of the store's queued jobs by cluster. The default cluster's name is ""."""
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
    squeue = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if squeue.returncode:
        raise StoreError(
            f"squeue cannot tell whether jobs of the last run are left: {squeue.stderr.strip()}. "
            f"Try again, or delete {mark} if none is."
        )
    return _jobs_with_tag(squeue.stdout, tag)


def _jobs_with_tag(squeue_output: str, tag: str) -> dict[str, list[str]]:
    """Return the ids of the jobs whose names hold `tag`, by cluster, as each numbers its own."""
    jobs_by_cluster: dict[str, list[str]] = {}
    cluster = ""
    for line in squeue_output.splitlines():
        if line.startswith("CLUSTER: "):
            cluster = line.split()[1]
        elif tag and tag in line:
            job_id = line.split()[0]
            jobs_by_cluster.setdefault(cluster, []).append(job_id)
    return jobs_by_cluster


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
