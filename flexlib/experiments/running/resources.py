"""The memory and time to ask a cluster for, from a job's size. `costs` plans a trial's time."""

import math

from flexlib.experiments.running.batches import batch_size
from flexlib.experiments.study.plan import Cell, Plan, Series
from flexlib.simulation.training import NUM_DRAWS

# On a cluster a job also holds two Snakemake processes.
_BASE_MB = 500
# Each cell buffers one row group.
_MB_PER_CELL = 5
_BYTES_PER_COMPLEX = 16
# How many arrays of each kind a job may hold at once.
_COPIES_OF_BATCH = 16
_COPIES_OF_STATISTIC = 6
_COPIES_OF_TRAINING_SET = 4
# The fourth-order statistic has chains⁴ entries, and is refused for more chains than this.
_MAX_FOURTH_ORDER_CHAINS = 32

_START_MINUTES = 3
# A time limit is this many times the plan, as a node may be slower.
_SAFETY_FACTOR = 3

# What the tables and figures take.
_AGGREGATION_BYTES_PER_TRIAL = 100
_AGGREGATION_SECONDS_PER_TRIAL = 2e-6
_AGGREGATION_SECONDS_PER_CELL = 0.05
_SECONDS_PER_FIGURE = 2


def job_seconds(cells: list[Cell]) -> float:
    """Return the planned CPU seconds of a job's `cells`."""
    return sum(cell.series.num_trials * cell.series.seconds_per_trial for cell in cells)


def job_minutes(cells: list[Cell]) -> int:
    """Return the time limit for a job's `cells`."""
    return _time_limit_minutes(job_seconds(cells))


def job_memory_mb(cells: list[Cell]) -> int:
    """Return the memory limit for a job's `cells`, which does not grow with the trials."""
    series = cells[0].series
    batch = _COPIES_OF_BATCH * batch_size(series) * series.samples_per_trial
    if series.algorithm.reuses:  # Beside the last frame, it holds one earlier frame at a time.
        batch *= 2
    num_chains = min(series.parameters["num_chains"], _MAX_FOURTH_ORDER_CHAINS)
    statistic = _COPIES_OF_STATISTIC * num_chains**4
    training = _COPIES_OF_TRAINING_SET * _training_set_size(series)
    arrays_mb = math.ceil(_BYTES_PER_COMPLEX * (batch + statistic + training) / 1e6)
    return _BASE_MB + arrays_mb + _MB_PER_CELL * len(cells)


def aggregation_memory_mb(plan: Plan) -> int:
    """Return the memory limit for the report, which holds a few columns of the largest point."""
    largest_point = max(series.num_trials for series in plan.series) * len(plan.seeds)
    return 2 * _BASE_MB + math.ceil(_AGGREGATION_BYTES_PER_TRIAL * largest_point / 1e6)


def aggregation_minutes(plan: Plan) -> int:
    """Return the time limit for the report."""
    reading = sum(
        _AGGREGATION_SECONDS_PER_CELL + _AGGREGATION_SECONDS_PER_TRIAL * cell.series.num_trials
        for cell in plan.cells()
    )
    return _time_limit_minutes(reading + _SECONDS_PER_FIGURE * len(plan.figures))


def _time_limit_minutes(planned_seconds: float) -> int:
    return _START_MINUTES + math.ceil(_SAFETY_FACTOR * planned_seconds / 60)


def _training_set_size(series: Series) -> int:
    """Return the number of complex values in a method's training set, or 0 without one."""
    if "training" not in series.algorithm.needs:
        return 0
    num_draws = series.algorithm.training_draws or NUM_DRAWS
    return num_draws * series.parameters["num_ports"] * series.parameters["num_users"]
