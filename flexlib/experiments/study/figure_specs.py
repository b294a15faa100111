"""What planning and drawing both need to know of a figure."""

from typing import Any

from flexlib.experiments.study.plan import Series
from flexlib.metrics.measures import Measure
from flexlib.support.batching import STAGES
from flexlib.support.checks import check_name

# The kinds of figure that show one scenario.
OF_A_SCENARIO = ("curves", "cdf", "angle_delay")
# The defaults of the keys that the plans of earlier releases lack.
LATER_KEYS: dict[str, Any] = {
    "at": {},
    "title": None,
    "xlim": [None, None],
    "ylim": [None, None],
    "yscale": None,
    "math": False,
}

# The label and scale of each column of the records that has no measure of its name, or whose
# measure's label speaks of many trials.
_TRIAL_COLUMNS = {
    "doa_error_deg": ("DOA error ‖e‖/K (°)", "log"),
    "squared_error_deg2": ("Squared DOA error (square degrees)", "log"),
    "channel_power": ("Channel power (dB)", "db"),
    "num_estimated": ("Number of directions found", "linear"),
    "missed": ("Number of sources missed", "linear"),
    "newton_iterations": ("Newton steps", "linear"),
    **{f"time_{stage}_s": (f"CPU time of the {stage} (s)", "log") for stage in STAGES},
    "time_total_s": ("CPU time of a trial (s)", "log"),
    "time_trial_s": ("CPU time of a trial, with its draw and metrics (s)", "log"),
    "time_training_s": ("CPU time of the training (s)", "log"),
    **{f"ops_{stage}": (f"Operations of the {stage}", "log") for stage in STAGES[:3]},
    "ops_extraction_used": ("Operations of the extraction, as used", "log"),
}


def trial_measure(metric: str, measures: dict[str, Measure]) -> Measure:
    """Return how to draw the records' column `metric`, where each trial counts by itself."""
    columns = {name: measure for name, measure in measures.items() if measure.column == name}
    for name, (label, scale) in _TRIAL_COLUMNS.items():
        columns[name] = Measure(label, name, scale=scale)
    if metric not in columns and metric in measures:
        # Where the statistic's column suits no CDF, the message suggests another.
        better_columns = {"squared_error_deg2": "doa_error_deg", "warning": "nmse"}
        column = measures[metric].column
        column = better_columns.get(column, column)
        raise ValueError(
            f"{metric} is a statistic of many trials, and a CDF needs a value for each. Use a "
            f"column of the records, such as {column}."
        )
    check_name("metric", metric, columns)
    return columns[metric]


def is_at(at: dict[str, Any], swept: dict[str, Any], snr_db: float) -> bool:
    """Tell whether a point is among those that a figure's key `at` picks."""
    point = {**swept, "snr_db": snr_db}
    return all(point[axis] == value for axis, value in at.items())


def is_in_db(measure: Measure) -> bool:
    """Tell whether a measure's values are drawn as decibels, be they stored so or not."""
    return measure.scale == "db" or measure.statistic == "mean_db" or "(dB)" in measure.label


def pictured_series(scenario: str | None, hide: list[str], series: list[Series]) -> list[Series]:
    """Return the series that an `angle_delay` figure shows.

    They are the built-in estimators at the first wideband setting, as a report runs no user's code.
    """
    wideband = [one for one in series if one.scenario == scenario and one.num_subcarriers > 1]
    return [
        one
        for one in wideband
        if one.setting == wideband[0].setting
        and one.algorithm.kind == "channel"
        and not one.algorithm.files
        and one.algorithm.label not in hide
    ]
