import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.plan import Plan

ROOT = Path(__file__).parent.parent
SCRIPTS = ROOT / "workflow" / "scripts"
# A child's ru_maxrss starts at its parent's, so the child reads its own peak.
_MEASURED = """
import pathlib, runpy, sys, time
sys.argv.pop(0)
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
except SystemExit as end:
    assert not end.code, end.code
peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(time.process_time(), int(peak) * 1024 / 1e6)
"""


def side_by_side(tasks: dict[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Median CPU seconds. The tasks take turns, so that a slow spell hits all of them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.process_time()
            task()
            seconds[name].append(time.process_time() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def run_script(script: Path, *arguments: object) -> tuple[float, float]:
    """The CPU seconds and peak megabytes of a Python script."""
    command = [sys.executable, "-c", _MEASURED, script, *arguments]
    seconds, megabytes = subprocess.check_output(list(map(str, command)), text=True).split()[-2:]
    return float(seconds), float(megabytes)


def prepare(folder: Path, name: str, config: dict[str, Any]) -> tuple[Plan, Store]:
    path = folder / f"{name}.yaml"
    path.write_text(json.dumps({"results_dir": str(folder), **config}))
    plan, store = plan_study(path, {})
    store.adopt(plan)
    return plan, store
