"""Run the quick study on SLURM in several ways, and compare with a local run: `make test-slurm`."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent))
from studies import QUICK, ROOT, file_times, snakemake, snakemake_command, without_times

from flexlib import load_trials
from flexlib.experiments.store.folder import Store

# This cluster has no accounting, and its jobs are short.
TEST_CLUSTER = [
    *("--jobs", "4", "--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"),
]


def queue(*arguments):
    """Return the words that squeue prints."""
    return subprocess.check_output(["squeue", "--noheader", *arguments], text=True).split()


def in_one_allocation(folder):
    """Run the whole study as one SLURM job."""
    script = ROOT / "profiles" / "slurm" / "study.sbatch"
    command = ["sbatch", "--wait", "--cpus-per-task=2", script, QUICK[1], "-s", ROOT / "Snakefile"]
    subprocess.run(command, cwd=folder, check=True, timeout=300)


def with_one_cell_forced(folder):
    """Finish the study locally, and have SLURM compute one job's cells anew."""
    snakemake(folder, *QUICK)
    trials = folder / "results" / "quick" / "trials"
    before = file_times(trials)
    forced_cell = min(before)
    flags = ["--profile", ROOT / "profiles" / "slurm", *TEST_CLUSTER]
    command = snakemake_command(trials / forced_cell, "--force", *QUICK, *flags)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr

    after = file_times(trials)
    jobs = Store(trials.parent).read_plan().jobs().values()
    files_of_jobs = [{cell.file_name for cell in cells} for cells in jobs]
    expected = next(files for files in files_of_jobs if forced_cell in files)
    assert {name for name in before if after[name] != before[name]} == expected
    snakemake(folder, *QUICK)  # The figures went with the old cells.


def job_by_job_with_one_cancelled(folder):
    """Submit each job separately, and cancel one, which must be retried."""
    profile = ["--profile", ROOT / "profiles" / "slurm", *TEST_CLUSTER]
    log = folder / "snakemake.log"
    with log.open("w") as output:
        command = snakemake_command(*QUICK, *profile)
        run = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        try:
            # A job that has just started, once some cells are done.
            victim = None
            started = set()
            deadline = time.monotonic() + 300
            while victim is None and run.poll() is None and time.monotonic() < deadline:
                running = set(queue("--states=RUNNING", "--format=%i"))
                if list(folder.glob("results/quick/trials/*.parquet")):
                    victim = min(running - started, default=None)
                started |= running
                time.sleep(0.2)
            assert victim, log.read_text()
            time.sleep(1)
            subprocess.run(["scancel", victim], check=True)
            assert run.wait(timeout=600) == 0, log.read_text()
        finally:
            run.kill()
    assert "CANCELLED" in log.read_text(), log.read_text()
    limits = sorted(set(queue("--states=all", "--format=%m/%l")))
    print(f"cancelled job {victim}; memory and time asked for: {limits}")


def with_an_edited_config_and_a_killed_controller(folder):
    """Break the config under queued jobs, kill Snakemake, and resume. No job may run twice."""
    config = Path(shutil.copy(QUICK[1], folder))
    text = config.read_text()
    trials = folder / "results" / "quick" / "trials"
    flags = ["--profile", ROOT / "profiles" / "slurm", *TEST_CLUSTER, "--retries", "0"]
    earlier = set(queue("--states=all", "--format=%i"))
    log = folder / "snakemake.log"

    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)

    def set_partition(state):
        subprocess.run(["scontrol", "update", "PartitionName=test", f"State={state}"], check=True)

    set_partition("DOWN")  # Jobs stay queued, so all of them start after the edit.
    with log.open("w") as output:
        command = snakemake_command("--configfile", config, *flags)
        run = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        try:
            wait_until(lambda: len(queue("--format=%i")) == 4)
            config.write_text("scenarios: [a typo")
            run.kill()
            set_partition("UP")
            wait_until(lambda: list(trials.glob("*.parquet")))
            set_partition("DOWN")
            config.write_text(text)
            command = [sys.executable, "-m", "flexlib", "run", config, *flags]
            run = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
            wait_until(lambda: "SLURM jobs of an earlier run" in log.read_text())
            set_partition("UP")
            assert run.wait(timeout=600) == 0, log.read_text()
        finally:
            run.kill()
    # Each job's id, state and comment. The comment holds the rule and its wildcards.
    jobs = [line.split("/") for line in queue("--states=all", "--format=%i/%T/%k")]
    jobs = [job for job in jobs if job[0] not in earlier]
    assert {state for _, state, _ in jobs} == {"COMPLETED"}, jobs
    assert len({name for _, _, name in jobs}) == len(jobs), jobs


def main():
    """Check that each way gives the records of a local run, and figures."""
    with tempfile.TemporaryDirectory() as scratch:
        snakemake(scratch, *QUICK)
        local = without_times(load_trials(Path(scratch, "results", "quick")))
        for run in (
            with_an_edited_config_and_a_killed_controller,
            job_by_job_with_one_cancelled,
            with_one_cell_forced,
            in_one_allocation,
        ):
            start = time.monotonic()
            folder = Path(scratch, run.__name__)
            folder.mkdir()
            run(folder)
            records = without_times(load_trials(folder / "results" / "quick"))
            pd.testing.assert_frame_equal(records, local, check_exact=True)
            assert list(folder.glob("results/quick/figures/*.png"))
            seconds = time.monotonic() - start
            print(f"{run.__name__}: {len(records)} records equal the local run's ({seconds:.0f} s)")


if __name__ == "__main__":
    main()
