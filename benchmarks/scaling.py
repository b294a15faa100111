"""How a job's time and memory grow, and the memory of summarising ten million trials."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SCRIPTS, prepare, run_script
from flexlib.experiments.store.columns import ANGLES, TEXT, TRIAL_COLUMNS
from flexlib.experiments.store.records import CellWriter


def _jobs(folder: Path) -> None:
    for method in ("soc-newton-music", "foc-newton-music"):
        base = None
        for num_trials, length in [(2000, 2000), (20_000, 2000), (2000, 20_000)]:
            config = {
                "snr_db": [0, 10, 20],
                "trials_per_seed": num_trials,
                "scenarios": {"s": {"num_snapshots": length, "algorithms": [method]}},
            }
            plan, store = prepare(folder, f"{method}-{num_trials}-{length}", config)
            job = next(iter(plan.jobs()))
            seconds, megabytes = run_script(SCRIPTS / "run_trials.py", store.root, job)
            # A second run has nothing to do, and so measures the start.
            start, _ = run_script(SCRIPTS / "run_trials.py", store.root, job)
            work = seconds - start
            base = base or work
            print(
                f"{method}, {num_trials} trials, T={length}: start {start:.2f} s, "
                f"work {work:.1f} s (×{work / base:.1f}), "
                f"{1e6 * work / (3 * num_trials):.0f} µs a record "
                f"(budgeted {1e6 * plan.series[0].seconds_per_trial:.0f}), {megabytes:.0f} MB"
            )


def _plateau(folder: Path) -> None:
    """Beyond the first row group, more trials should need no more memory."""
    for num_trials in (30_000, 300_000):
        scenario = {"num_snapshots": 20, "algorithms": ["soc-newton-music"]}
        config = {"snr_db": 10, "trials_per_seed": num_trials, "scenarios": {"s": scenario}}
        plan, store = prepare(folder, f"plateau-{num_trials}", config)
        megabytes = run_script(SCRIPTS / "run_trials.py", store.root, next(iter(plan.jobs())))[1]
        print(f"a job of {num_trials} short trials: {megabytes:.0f} MB")


def _channel_file(folder: Path) -> None:
    path = folder / "channels.npy"
    channels = np.lib.format.open_memmap(path, "w+", complex, (100_000, 256))
    for start in range(0, len(channels), 1000):
        channels[start : start + 1000] = (
            np.random.default_rng(start).normal(size=(1000, 512)).view(complex)
        )
    channels.flush()
    scenario = {"channel_file": str(path), "training_share": 0.5, "aperture": 10, "num_blocks": 10}
    config = {"snr_db": 10, "algorithms": [{"method": "lmmse", "needs": ["covariance"]}]}
    plan, store = prepare(folder, "file", {**config, "scenarios": {"s": scenario}})
    megabytes = run_script(SCRIPTS / "run_trials.py", store.root, next(iter(plan.jobs())))[1]
    print(f"a job on a file of 100,000 × 256 channels: {megabytes:.0f} MB (target 500)")


def _summary(folder: Path) -> None:
    """The worst case: all trials belong to one point. Their values are random stand-ins."""
    rng, rows = np.random.default_rng(0), 100_000
    config = {"snr_db": 0, "seeds": list(range(100)), "trials_per_seed": rows}
    plan, store = prepare(
        folder, "large", {**config, "scenarios": {"s": {"algorithms": ["soc-music"]}}}
    )
    for cell in plan.cells():
        writer = CellWriter(plan, cell, store.path_of(cell))
        writer.add(
            {
                name: rng.random((rows, 2) if kind == ANGLES else rows)
                for name, kind in TRIAL_COLUMNS.items()
                if kind != TEXT and "elevations" not in name
            }
        )
        writer.commit()
    seconds, megabytes = run_script(SCRIPTS / "aggregate.py", store.root, "summary")
    print(f"summary of 10 million trials: {seconds:.0f} s, {megabytes:.0f} MB (target under 2000)")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _jobs(Path(folder))
        _plateau(Path(folder))
        _channel_file(Path(folder))
        _summary(Path(folder))
