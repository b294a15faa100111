"""Running studies from tests."""

import json
import subprocess
import sys
from pathlib import Path

from forking import run_forked

from flexlib.experiments.running.changes import review
from flexlib.experiments.running.job import run_cells
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import PACKAGE, outline_of, saved_outlines

ROOT = Path(__file__).parent.parent
QUICK = ["--configfile", ROOT / "config" / "quick.yaml"]
KEYS = ["scenario", "setting", "algorithm", "snr_db", "seed", "trial"]


def tiny(**changes):
    config = {
        "snr_db": [0, 20],
        "trials_per_seed": 6,
        "defaults": {"num_snapshots": 100},
        "algorithms": ["soc-newton-music", "ls-sweep"],
        "scenarios": {"pair": {"angles_deg": [-20, 30], "perturbation_deg": 1}},
    }
    return {**config, **changes}


def write_config(folder, config, name="study"):
    path = folder / f"{name}.yaml"
    path.write_text(json.dumps({"results_dir": str(folder / "results"), **config}, indent=1))
    return path


def warm_store(folder, name="study", results_dir="results"):
    """Spare another process the parsing of flexlib. Outlines go by content, so edits count."""
    for file in PACKAGE.rglob("*.py"):
        outline_of(file)
    store = Store(folder / results_dir / name)
    store.root.mkdir(parents=True, exist_ok=True)
    store.outlines.write_text(saved_outlines(), encoding="utf-8")


def run_in_process(folder, config, name="study", **flags):
    return run_file(write_config(folder, config, name), **flags)


def run_file(path, keep=False, take_over=False):
    """The trial jobs without Snakemake, which takes seconds to start."""
    plan, store = plan_study(path, {})
    plan, notice = review(store, plan, keep, take_over)
    print(notice)
    store.adopt(plan)
    try:
        failures = [
            message for cells in plan.jobs().values() for message in run_cells(store, plan, cells)
        ]
    finally:
        store.lock.release()
    assert not failures, failures
    return store


def snakemake_command(*arguments, root=ROOT):
    start = [sys.executable, "-m", "snakemake", "--snakefile", root / "Snakefile", "--cores", "2"]
    return [*start, *arguments]


def snakemake(folder, *arguments, root=ROOT, ok=True, env=None):
    """With an `env`, Python starts afresh, as some variables are read only then."""
    command = snakemake_command(*arguments, root=root)
    if env is None:
        done = run_forked(folder, "from snakemake.cli import main; main()", *command[3:])
    else:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env=env)
    output = done.stdout + done.stderr
    assert (done.returncode == 0) == ok, output
    return output


def without_times(frame):
    kept = [name for name in frame.columns if not name.startswith("time_")]
    return frame[kept].sort_values(KEYS).reset_index(drop=True)


def file_times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.parquet")}
