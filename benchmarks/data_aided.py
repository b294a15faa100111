"""The time of data-aided estimation, and its worst case: no gain over the pilots alone."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measuring import ROOT, side_by_side
from flexlib import ModelWarning, Scenario, estimate_channel, nmse, simulate

_SIX = [-55, -32, -10, 10, 32, 55]
# The scenario, the size of a batch, and the target in milliseconds.
CASES: dict[str, tuple[dict[str, Any], int, int | None]] = {
    "two QPSK users, MRA": ({"angles_deg": [-25, -20], "ports": "mra"}, 200, 3),
    "two QPSK users, hopping": ({"min_separation_deg": 3, "ports": "hopping"}, 200, 3),
    "six QPSK users": ({"angles_deg": _SIX, "ports": "mra"}, 30, 50),
    "four 16QAM users": ({"angles_deg": _SIX[1:5], "ports": "mra", "modulation": "16qam"}, 30, 50),
    "twelve QPSK users, 8 chains": ({"num_users": 12, "ports": "nested", "num_chains": 8}, 5, None),
    "Munich, hopping": (
        {"path_table": ROOT / "config/munich/paths_28ghz.csv", "ports": "hopping"},
        50,
        None,
    ),
}


def _task(scenario: Scenario, snr_db: float, num_trials: int) -> tuple[Any, np.ndarray]:
    truth = simulate(scenario, snr_db, num_trials=num_trials)
    task = partial(
        estimate_channel, truth.blocks, truth.array, "data-aided", modulation=scenario.modulation
    )
    return task, truth.channel


def main() -> None:
    warnings.simplefilter("ignore", ModelWarning)
    for name, (fields, count, target) in CASES.items():
        scenario = Scenario(**fields)
        tasks = {"batch": _task(scenario, 10, count)[0], "alone": _task(scenario, 10, 1)[0]}
        seconds = side_by_side(tasks, rounds=5)
        gains = []
        for snr_db in (-10, -5, 0):
            task, channel = _task(scenario, snr_db, count)
            pilots, both = (
                nmse(task(use_data=flag).channel, channel).mean() for flag in (False, True)
            )
            gains.append(f"{10 * np.log10(pilots / both):.1f}")
        print(
            f"{name}: {1e3 * seconds['batch'] / count:.1f} ms a trial at 10 dB (target {target}), "
            f"{1e3 * seconds['alone']:.0f} ms for a lone one; gain over the pilots alone at "
            f"-10, -5 and 0 dB: {', '.join(gains)} dB"
        )
