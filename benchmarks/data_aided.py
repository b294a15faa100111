"""The time of data-aided estimation, and its worst case: no gain over the pilots alone."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measuring import ROOT, side_by_side
from flexlib import ModelWarning, Scenario, estimate_channel, nmse, simulate

_LONE = 5
_SIX = [-55, -32, -10, 10, 32, 55]
_RADIO = {"ports": "shuffled", "frequency_offset": 1e-3, "gain_error_db": 1, "phase_error_deg": 10}
_DENSE = {
    "num_ports": 256,
    "aperture": 10,
    "num_blocks": 10,
    "channel": "clustered",
    "num_users": 1,
}
_PLANE = {"grid": [16, 16], "num_blocks": 12, "num_pilots": 48, "num_snapshots": 1920}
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
    "offsets and unequal chains": (_RADIO, 50, 30),
    "those, near users and Doppler": (_RADIO | {"distance": 100, "doppler": 1e-4}, 30, 30),
    "one user, 256 dense ports": (_DENSE, 50, None),
    "one user, 2560 dense ports": (_DENSE | {"num_ports": 2560}, 50, None),
    "plane, three paths a user": (_PLANE | {"spacing": 0.25, "paths_per_user": 3}, 20, 100),
    "plane, isotropic": (_PLANE | {"aperture": 2, "channel": "jakes"}, 20, 100),
}


def _task(scenario: Scenario, snr_db: float, num_trials: int) -> tuple[Any, np.ndarray]:
    truth = simulate(scenario, snr_db, num_trials=num_trials)
    task = partial(
        estimate_channel, truth.blocks, truth.array, "data-aided", modulation=scenario.modulation
    )
    return task, truth.channel


def _one_by_one(frames: list[Any], *arguments: Any, **options: Any) -> None:
    for blocks in frames:
        estimate_channel(blocks, *arguments, **options)


def main() -> None:
    warnings.simplefilter("ignore", ModelWarning)
    for name, (fields, count, target) in CASES.items():
        scenario = Scenario(**fields)
        batch = _task(scenario, 10, count)[0]
        blocks, *rest = batch.args
        lone = [[block[trial] for block in blocks] for trial in range(_LONE)]
        tasks = {"batch": batch, "alone": partial(_one_by_one, lone, *rest, **batch.keywords)}
        seconds = side_by_side(tasks, rounds=3)
        gains = []
        for snr_db in (-10, -5, 0):
            task, channel = _task(scenario, snr_db, min(count, 10))
            pilots, both = (
                nmse(task(use_data=flag).channel, channel).mean() for flag in (False, True)
            )
            gains.append(f"{10 * np.log10(pilots / both):.1f}")
        print(
            f"{name}: {1e3 * seconds['batch'] / count:.1f} ms a trial at 10 dB (target {target}), "
            f"{1e3 * seconds['alone'] / _LONE:.0f} ms for a lone one; gain over the pilots alone "
            "at "
            f"-10, -5 and 0 dB: {', '.join(gains)} dB"
        )
