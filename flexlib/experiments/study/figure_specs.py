"""What planning and drawing both need to know of a figure."""

from typing import Any

from flexlib.experiments.study.plan import Series
from flexlib.metrics.measures import Measure
from flexlib.support.batching import STAGES
from flexlib.support.checks import check_name

# The kinds of figure that show one trial, and those that show one scenario.
OF_A_TRIAL = ("angle_delay", "placement")
OF_A_SCENARIO = ("curves", "cdf", *OF_A_TRIAL)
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


def pictured_series(
    kind: str, scenario: str | None, hide: list[str], series: list[Series]
) -> list[Series]:
    """Return the series that a figure of one trial shows.

    They are the built-in estimators at the first setting that suits the `kind` of figure, as a
    report runs no user's code.
    """
    suitable = [one for one in series if one.scenario == scenario and _suits(kind, one)]
    return [
        one
        for one in suitable
        if one.setting == suitable[0].setting
        and one.algorithm.kind == "channel"
        and not one.algorithm.files
        and one.algorithm.label not in hide
    ]


def _suits(kind: str, series: Series) -> bool:
    """Tell whether a `series` has the subcarriers, or the plane, that a `kind` of figure needs."""
    if kind == "angle_delay":
        return series.num_subcarriers > 1
    grid = series.parameters.get("grid") or []
    return len(grid) == 2 and min(grid) > 1 and "transmit" not in series.parameters
