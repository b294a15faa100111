"""The CPU time of a whole trial against its plan, from which a cluster's time limits follow.

It covers every series of the shipped studies, and hard cases in which the draw or the metrics cost
more than the method. Real over planned must stay under 2.
"""

import itertools
import json
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measuring import ROOT
from flexlib.experiments.running.batches import batch_size
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Series
from flexlib.simulation.trials import TrialBatch

MAX_RATIO = 2
# A series is first timed on about this many planned seconds. Its batch grows no further once it
# takes that many.
_FIRST_SECONDS = 0.03
_LAST_SECONDS = 2.0

_USER_CODE = """
import numpy as np

def method(blocks, array):
    return np.zeros((len(array), len(blocks[0].pilots)))

def adaptive(probe, array):
    for block in range(probe.num_blocks):
        probe(np.arange(probe.num_chains) + block)
    return np.zeros((len(array), probe.num_users))

def metric(estimate, truth):
    return float(np.abs(estimate.channel - truth.channel).max())

def channel(rng, array, num_users):
    return rng.standard_normal((len(array), num_users))
"""
_GRID = {"grid": [16, 16], "num_blocks": 4}
_OFDM = {"num_subcarriers": 256, "delay_spread": 100e-9, "num_blocks": 4}
_RADIO = {"frequency_offset": 1e-3, "phase_noise_deg": 0.1, "adc_bits": 4, "coupling": 0.1}
_CHANNELS: dict[str, dict[str, Any]] = {
    "jakes_grid": {"channel": "jakes", **_GRID},
    "jakes_large_grid": {"channel": "jakes", "grid": [32, 32], "num_blocks": 4, "num_users": 1},
    "jakes_line": {"channel": "jakes", "num_ports": 512, "num_blocks": 4},
    "jakes_circle": {"channel": "jakes", "circle": 3, "num_ports": 64, "num_blocks": 4},
    "jakes_near": {"channel": "jakes", "distance": 100, "num_blocks": 4},
    "jakes_doppler": {"channel": "jakes", "doppler": 1e-4, "num_blocks": 4},
    "jakes_ofdm": {"channel": "jakes", **_OFDM},
    "rician_misplaced": {"channel": "rician", "position_error": 0.01, "num_blocks": 4},
    "clustered_grid": {"channel": "clustered", **_GRID},
    "cdl_grid": {"channel": "cdl", **_GRID},
    "cdl_ofdm": {"channel": "cdl", **_OFDM},
    "cdl_ofdm_doppler": {"channel": "cdl", "doppler": 1e-3, **_OFDM},
    "paths_ofdm": {**_OFDM, **_RADIO, "num_subcarriers": 1024},
    "radio": {"num_blocks": 10, "num_snapshots": 20_000, **_RADIO},
    "many_blocks": {"num_ports": 1024, "num_pilots": 512, "num_snapshots": 2560},
    "many_chains": {"num_ports": 128, "num_chains": 32, "num_users": 8, "modulation": "16qam"},
    "random_ports": {"ports": "random", "num_blocks": 8},
    "function": {"channel": "mine.py:channel", "num_blocks": 4},
}
_ARRAYS: dict[str, dict[str, Any]] = {
    "long_line": {"num_ports": 400, "ports": [0, 1, 7, 50, 180, 399]},
    "digital_line": {"num_ports": 64, "num_chains": 64, "num_users": 4, "num_snapshots": 200},
    "digital_grid": {"grid": [8, 8], "num_chains": 64, "num_users": 3, "num_snapshots": 200},
    "digital_circle": {"circle": 1, "num_ports": 16, "num_chains": 16, "num_snapshots": 200},
}
_DOA_METHODS = ["soc-music", "soc-newton-music", "mvdr", "ml", "crb-stochastic"]
_METRICS: dict[str, list[str]] = {
    "outage": ["outage"],
    "all_metrics": ["ber", "rate", "lowest_sinr", "selection_loss_db", "nmse_aligned"],
    "user_metric": ["mine.py:metric"],
}


def _hard_studies() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the config of each study of hard cases."""
    for name, metrics in _METRICS.items():
        scenarios = {
            case: {**keys, "algorithms": _algorithms(case) if name == "outage" else ["lmmse"]}
            for case, keys in _CHANNELS.items()
        }
        yield name, {"snr_db": [-10, 30], "metrics": metrics, "scenarios": scenarios}
    scenarios = {case: {**keys, "algorithms": _DOA_METHODS} for case, keys in _ARRAYS.items()}
    yield "directions", {"snr_db": [-10, 30], "scenarios": scenarios}


def _algorithms(case: str) -> list[Any]:
    """Return the methods of each kind that can run on this one of the `_CHANNELS`."""
    keys = _CHANNELS[case]
    if "num_subcarriers" in keys:
        return ["lmmse", "sbl", "sweep-nomp", "data-aided"]
    algorithms: list[Any] = [
        "lmmse",
        "nearest-port",
        {"method": "mine.py:method", "kind": "channel", "batched": False, "like": "data-aided"},
        {"method": "mine.py:adaptive", "kind": "adaptive", "like": "data-aided"},
    ]
    if case != "many_blocks":  # It has more directions than sbl takes.
        algorithms += ["sbl", "sweep-nomp", "data-aided"]
    if not keys.keys() & {"grid", "circle"}:
        algorithms.append("omp")
    return algorithms


def _configs(folder: Path) -> Iterator[Path]:
    """Yield the shipped configs, and those of the hard cases, which are written to `folder`."""
    yield from sorted((ROOT / "config").glob("*.yaml"))
    (folder / "mine.py").write_text(_USER_CODE)
    for name, config in _hard_studies():
        path = folder / f"{name}.yaml"
        path.write_text(json.dumps({"trials_per_seed": 10_000, **config}))
        yield path


def real_seconds(series: Series, store: Store) -> float:
    """Return the CPU seconds of a trial, at the dearer of the lowest and the highest SNR.

    A small batch with cold caches overstates them, so a time above the plan is taken again on more
    trials.
    """
    scenario = scenario_of(series.parameters, store.root)
    scorer = Scorer(series, scenario, OwnCode(store.root))
    full_batch = min(batch_size(series), series.num_trials)

    def measure(snr_db: float) -> float:
        num_trials = max(int(_FIRST_SECONDS / series.seconds_per_trial), 2)
        for attempt in itertools.count():
            num_trials = min(num_trials, full_batch)
            batch = TrialBatch(scenario, 0, range(num_trials), series.algorithm.uses_data)
            seconds = float(scorer.columns(batch, snr_db)["time_trial_s"].mean())
            is_large_enough = num_trials == full_batch or num_trials * seconds > _LAST_SECONDS
            if seconds <= series.seconds_per_trial or (attempt > 0 and is_large_enough):
                break
            num_trials *= 4
        return seconds

    return max(map(measure, {series.snr_db[0], series.snr_db[-1]}))


def planned_series(folder: Path, studies: list[str]) -> Iterator[tuple[str, Series, Store]]:
    """Yield each series of the `studies`, or of all, with its study's name and store."""
    for path in _configs(folder):
        if studies and path.stem not in studies:
            continue
        plan, store = plan_study(path, {}, Store(folder / "results" / path.stem))
        store.adopt(plan)
        for series in plan.series:
            yield path.stem, series, store
        store.lock.release()


def main(flags: list[str] | None = None) -> None:
    """Print real over planned time for each study. A flag such as --paper picks one."""
    studies = [flag.removeprefix("--") for flag in flags or []]
    ratios: dict[str, dict[str, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for study, series, store in planned_series(Path(folder), studies):
            ratio = real_seconds(series, store) / series.seconds_per_trial
            ratios.setdefault(study, {})[f"{study}: {series.stem}"] = ratio
    if not ratios:
        raise SystemExit(f"No study is named {', '.join(studies)}. Name one as in --paper.")
    everything = {name: ratio for study in ratios.values() for name, ratio in study.items()}
    for study, by_series in {**ratios, "all": everything}.items():
        worst = max(by_series, key=by_series.__getitem__)
        print(
            f"{study}: {len(by_series)} series, median {statistics.median(by_series.values()):.2f}"
            f", largest {by_series[worst]:.2f} ({worst})"
        )
    if too_slow := [name for name, ratio in everything.items() if ratio >= MAX_RATIO]:
        raise SystemExit(f"These take {MAX_RATIO} times their plan or more: {', '.join(too_slow)}")
