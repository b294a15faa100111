"""Motion: the error of `data-aided` and its forecast, in the middle of a frame and ahead of it.

One user in isotropic scattering sends 8 blocks of 255 symbols at 10 dB. They visit 32 of 64 ports
over 4 wavelengths. The estimator is told only the modulation.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flexlib import ModelWarning, Scenario, Simulation, estimate_channel, simulate

SNR_DB = 10
HORIZON = 500
# The largest Doppler shifts, in cycles a symbol.
SHIFTS = (0, 3e-5, 1e-4, 3e-4)
RICH_SCATTERING: dict[str, Any] = {
    "channel": "jakes",
    "num_users": 1,
    "num_ports": 64,
    "aperture": 4,
    "ports": "even",
    "num_blocks": 8,
    "num_snapshots": 2000,
    "num_pilots": 40,
}
MOVING_PATHS: dict[str, Any] = {"ports": "shuffled", "paths_per_user": 3, "doppler": 1e-3}


class Scores(NamedTuple):
    """The `nmse` and its `forecast` (trials, 2), at time 0 and ahead, and a trial's `seconds`."""

    nmse: np.ndarray
    forecast: np.ndarray
    seconds: float


def measure(truth: Simulation, **options: Any) -> Scores:
    """Estimate all trials, and score them at time 0 and `HORIZON` symbols after the frame."""
    start = time.process_time()
    estimate = estimate_channel(
        truth.blocks, truth.array, "data-aided", modulation="qpsk", **options
    )
    seconds = (time.process_time() - start) / len(truth.channel)
    times = [0, np.max(np.asarray(truth.blocks[-1].data_times)) + HORIZON]
    channel = truth.at(times=times)
    powers = np.sum(abs(channel) ** 2, axis=2)
    errors = np.sum(abs(estimate.at(times=times) - channel) ** 2, axis=2)
    variances = estimate.variances_at(times=times).sum(axis=2)
    return Scores((errors / powers).mean(axis=2), (variances / powers).mean(axis=2), seconds)


def _cell(scores: Scores, column: int, average: Any = np.mean) -> str:
    nmse_db = 10 * np.log10(average(scores.nmse[:, column]))
    forecast_db = 10 * np.log10(average(scores.forecast[:, column]))
    return f"{nmse_db:.1f} ({forecast_db:.1f})"


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args(arguments)
    warnings.simplefilter("ignore", ModelWarning)

    def draw(**keys: Any) -> Simulation:
        return simulate(Scenario(**keys), SNR_DB, num_trials=flags.trials, seed=flags.seed)

    truths = [draw(**RICH_SCATTERING, doppler=shift) for shift in SHIFTS]
    print(f"The mean NMSE of {flags.trials} trials in dB, with its forecast in brackets\n")
    _print_row("Largest Doppler shift, cycles a symbol", *(f"{shift:g}" for shift in SHIFTS))
    _print_row(*["---"] * (1 + len(SHIFTS)))
    for name, doppler in [("data-aided", "auto"), ("Held still", False)]:
        row = [measure(truth, doppler=doppler) for truth in truths]
        _print_row(f"{name}, at time 0", *(_cell(scores, 0) for scores in row))
        _print_row(f"{name}, {HORIZON} symbols ahead", *(_cell(scores, 1) for scores in row))
        _print_row(f"{name}, ms a trial", *(f"{1e3 * scores.seconds:.0f}" for scores in row))

    paths = measure(draw(**MOVING_PATHS))
    print(
        f"\nThree moving paths a user, at a shift of {MOVING_PATHS['doppler']:g}: a median of "
        f"{_cell(paths, 0, np.median)} at time 0, a mean of {_cell(paths, 0)}, and "
        f"{1e3 * paths.seconds:.0f} ms a trial"
    )
