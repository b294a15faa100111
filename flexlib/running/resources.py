"""The memory and time to ask a cluster for, from a job's size.

The coefficients are rounded up from `make benchmark`; docs/slurm.md has the measured costs.
"""

import math

from flexlib.channel.detection import Detector
from flexlib.doa.methods import DOA_METHODS
from flexlib.running.job import batch_size
from flexlib.study.plan import Cell, Plan, Series
from flexlib.support.modulation import alphabet

# On a cluster a job also holds two Snakemake processes.
_BASE_MB = 500
_START_MINUTES = 3
_SAFETY = 3


def trial_seconds(series: Series) -> float:
    """CPU time of one trial at one SNR, with drawing and scoring."""
    if series.seconds_per_trial is not None:
        return series.seconds_per_trial
    sizes, method = series.parameters, series.algorithm.method
    seconds = 1e-4 + 4e-8 * series.samples_per_trial
    if method in DOA_METHODS:
        size = sizes["num_chains"] ** (DOA_METHODS[method].order // 2)
        seconds += sizes["num_snapshots"] * (4e-9 * size + 2e-10 * size**2)
        seconds += 2e-7 * size**2 + 1e-9 * size**3
    if method in ("foc-separation", "sweep-nomp", "data-aided"):
        several = sizes["path_table"] or series.num_paths > sizes["num_users"]
        seconds += series.num_paths * (1e-2 if several else 1e-3)
    if method == "data-aided":
        # At low SNR, where it iterates longest.
        detector = Detector(alphabet(sizes["modulation"]), sizes["num_users"])
        levels = sizes["num_users"] if detector.vectors is None else 1
        seconds += 2.5e-7 * sizes["num_snapshots"] * detector.depth * levels
    return seconds


def job_minutes(cells: list[Cell]) -> int:
    series = cells[0].series
    seconds = len(cells) * series.num_trials * trial_seconds(series)
    return _START_MINUTES + math.ceil(_SAFETY * seconds / 60)


def job_memory_mb(cells: list[Cell]) -> int:
    series = cells[0].series
    batch = 12 * 16 * batch_size(series) * series.samples_per_trial
    statistic = 6 * 16 * min(series.parameters["num_chains"], 32) ** 4
    # Each cell buffers one row group.
    return _BASE_MB + math.ceil((batch + statistic) / 1e6) + 5 * len(cells)


def aggregation_memory_mb(plan: Plan) -> int:
    """The largest point's trials are held a few columns at a time."""
    largest = max(series.num_trials for series in plan.series) * len(plan.seeds)
    return 2 * _BASE_MB + math.ceil(100 * largest / 1e6)


def aggregation_minutes(plan: Plan) -> int:
    trials = [series.num_trials for series in plan.series for _ in series.snr_db]
    seconds = len(plan.seeds) * sum(0.05 + 2e-6 * count for count in trials) + 2 * len(plan.figures)
    return _START_MINUTES + math.ceil(_SAFETY * seconds / 60)
