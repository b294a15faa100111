"""Both ends move: the estimators against their bound, and the capacity that placing gains.

The set-ups are our reading of published ones. The SNR is 20 dB, and 25 dB for the capacity. NMSEs
are medians over the trials, in dB.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks import both_ends_setups as setups
from flexlib import (
    ChannelEstimate,
    ModelWarning,
    Scenario,
    Simulation,
    estimate_channel,
    nmse,
    simulate,
)
from flexlib.experiments.study.cramer_rao import two_ended_columns
from flexlib.metrics.capacity import capacity

SNR_DB = 20
CAPACITY_SNR_DB = 25
# The keywords, the baselines beside sweep-nomp, and what sweep-nomp is to reach.
CASES = {
    "3 x 3, 517 random pairs": (setups.THREE_BY_THREE_RANDOM, ["omp"], "-31, bound + 2"),
    "5 paths, 128 random pairs": (setups.FIVE_PATHS_RANDOM, ["omp"], "-27, 50 ms, forecast ± 3"),
    "3 x 3, the tensor method's plan": (setups.TENSOR, [], "bound + 3"),
    "3 x 3, STRCS's plan": (setups.STRCS, ["strcs"], ""),
}
# Ma, Zhu and Zhang, arXiv:2210.05396: mean capacities in bit/s/Hz, with perfect knowledge.
PUBLISHED_FIXED = 22.6
PUBLISHED_MOVED = 29.28
ANTENNAS = {"num_antennas": 4, "num_transmit_antennas": 4}


def _trials(keywords: setups.Keywords, snr_db: float, seeds: range) -> Iterator[Simulation]:
    """Yield one trial for each seed, since a batch of large arrays would fill the memory."""
    scenario = Scenario(**keywords)
    for seed in seeds:
        yield simulate(scenario, snr_db, num_trials=1, seed=seed)


def _estimate(truth: Simulation, method: str) -> ChannelEstimate:
    """Run a `method`. Only omp, which has no estimate of the noise, is told it."""
    options: dict[str, Any] = {"noise_variance": truth.noise_variance} if method == "omp" else {}
    return estimate_channel(
        truth.blocks, truth.array, method, transmit_array=truth.transmit_array, **options
    )


def _decibels(values: Sequence[np.ndarray]) -> np.ndarray:
    return 10 * np.log10(np.concatenate(values))


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _print_head(*cells: str) -> None:
    print()
    _print_row(*cells)
    _print_row(*["---"] * len(cells))


def against_the_bound(seeds: range) -> None:
    _print_head("Set-up", "Method", "NMSE", "Bound", "Above it", "Forecast", "ms a trial", "Target")
    for name, (keywords, baselines, target) in CASES.items():
        for method in ["sweep-nomp", *baselines]:
            errors, bounds, forecasts, seconds = [], [], [], []
            for truth in _trials(keywords, SNR_DB, seeds):
                start = time.process_time()
                estimate = _estimate(truth, method)
                seconds.append(time.process_time() - start)
                errors.append(nmse(estimate.channel, truth.channel))
                bounds.append(two_ended_columns(truth)["nmse"])
                if estimate.expected_nmse is not None:
                    forecasts.append(estimate.expected_nmse)
            error, bound = np.median(_decibels(errors)), np.median(_decibels(bounds))
            _print_row(
                name,
                method,
                *(f"{value:.1f}" for value in (error, bound, error - bound)),
                f"{np.median(_decibels(forecasts)):.1f}" if forecasts else "",
                f"{1e3 * np.median(seconds):.0f}",
                target if method == "sweep-nomp" else "",
            )


def capacities(seeds: range) -> None:
    print("\nOn our reading of Ma, Zhu and Zhang's set-up, in bit/s/Hz")
    rates = []
    for truth in _trials(setups.CAPACITY, CAPACITY_SNR_DB, seeds):
        fixed = capacity(truth, truth, ports="line", **ANTENNAS)
        estimated = capacity(_estimate(truth, "sweep-nomp"), truth, **ANTENNAS)
        rates.append(np.r_[fixed, estimated, capacity(truth, truth, **ANTENNAS)])
    published = {
        "Fixed lines": PUBLISHED_FIXED,
        "Placed from 128 estimated pairs": "",
        "Placed with perfect knowledge": PUBLISHED_MOVED,
    }
    _print_head("Antennas", "Median", "Mean", "Published mean")
    for (name, theirs), ours in zip(published.items(), np.transpose(rates), strict=True):
        mean = f"{ours.mean():.2f} ± {ours.std(ddof=1) / np.sqrt(len(ours)):.2f}"
        _print_row(name, f"{np.median(ours):.2f}", mean, theirs)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=30, help="The capacity takes five times this."
    )
    parser.add_argument("--seed", type=int, default=0, help="The first trial's seed.")
    flags = parser.parse_args(arguments)
    warnings.simplefilter("ignore", ModelWarning)

    against_the_bound(range(flags.seed, flags.seed + flags.trials))
    capacities(range(flags.seed, flags.seed + 5 * flags.trials))
