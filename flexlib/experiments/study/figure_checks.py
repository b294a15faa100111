"""Refusing, before any job, a figure that could not be drawn as it was asked for."""

from flexlib.experiments.study.entries import receiver_options
from flexlib.experiments.study.figure_entry import FigureEntry
from flexlib.experiments.study.figure_specs import (
    OF_A_SCENARIO,
    is_at,
    is_in_db,
    pictured_series,
    trial_measure,
)
from flexlib.experiments.study.mathematics import check_mathematics
from flexlib.experiments.study.plan import Series
from flexlib.io.user_code import names_a_file
from flexlib.metrics import METRICS
from flexlib.metrics.measures import Measure
from flexlib.simulation.keys import dimensions_of
from flexlib.support.checks import check_name

_AXIS_KEYS = {"at", "xlim", "ylim", "yscale"}
# By kind of figure. The paper's illustrations, which are not listed, ignore the axes' keys.
_KEYS_WITHOUT_EFFECT = {
    "curves": set(),
    "cdf": {"x", "theory"},
    "forecasts": {"at", "yscale"},
    "angle_delay": {"metric", "x", "theory", *_AXIS_KEYS},
    "placement": {"x", "theory", *_AXIS_KEYS},
}
_MAX_CDF_PANELS = 60


def check_figure(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    """Raise ValueError if the figure cannot be drawn from the study's `series` and `measures`."""
    idle_keys = _KEYS_WITHOUT_EFFECT.get(entry.kind, _AXIS_KEYS) & entry.model_fields_set
    if entry.kind != "curves" and entry.baseline is not None:
        idle_keys.add("baseline")
    if idle_keys:
        raise ValueError(f"{min(idle_keys)} has no effect with kind: {entry.kind}. Drop it.")
    if entry.kind in OF_A_SCENARIO:
        check_name("scenario", entry.scenario, dict.fromkeys(one.scenario for one in series))
        series = [one for one in series if one.scenario == entry.scenario]
        _check_against_scenario(entry, series, measures)
    if entry.math:
        for text in dict.fromkeys(_typeset_texts(entry, series, measures)):
            check_mathematics(text)


def x_axis(entry: FigureEntry, series: list[Series]) -> str:
    """Return the figure's x axis: its key `x`, else the first swept key, else the SNR."""
    swept = next(one.swept for one in series if one.scenario == entry.scenario)
    axes = [*swept, "snr_db"]
    x = entry.x or axes[0]
    check_name("x axis", x, axes)
    return x


def _check_against_scenario(
    entry: FigureEntry, series: list[Series], measures: dict[str, Measure]
) -> None:
    """Check the keys of a figure that shows one scenario, given that scenario's `series`."""
    labels = dict.fromkeys(one.algorithm.label for one in series)
    for label in entry.hide:
        check_name("algorithm to hide", label, labels)
    _check_at(entry, series)
    if entry.kind == "curves":
        _check_curves(entry, series, measures)
    elif entry.kind == "cdf":
        _check_cdf(entry, series, measures)
    elif entry.kind == "placement":
        _check_placement(entry, series)
    else:
        _check_angle_delay(entry, series)


def _typeset_texts(
    entry: FigureEntry, series: list[Series], measures: dict[str, Measure]
) -> list[str]:
    """Return the texts in which the figure's key `math` switches mathematics on."""
    title = entry.title or ""
    labels = [one.algorithm.label for one in series]
    if entry.kind in OF_A_SCENARIO:
        # The scenario's tables show all of these.
        measure_labels = [measure.label for measure in measures.values()]
        return [title, series[0].scenario, *labels, *measure_labels]
    if entry.kind == "forecasts":
        return [title, *labels]
    return [title]


def _check_at(entry: FigureEntry, series: list[Series]) -> None:
    """Check that the key `at` picks points which the scenario has, and leaves the x axis free."""
    points = [{**one.swept, "snr_db": snr} for one in series for snr in one.snr_db]
    for axis, value in entry.at.items():
        check_name("axis for at", axis, points[0])
        if entry.kind == "curves" and axis == x_axis(entry, series):
            raise ValueError(f"at fixes {axis}, which is the x axis. Drop it, or choose another x.")
        matching = [point for point in points if point[axis] == value]
        if not matching:
            known = ", ".join(dict.fromkeys(str(point[axis]) for point in points))
            raise ValueError(f"at: the scenario has no {axis} of {value!r}. Choose one of {known}.")
        points = matching


def _check_curves(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    """Check the keys of a figure of the kind `curves`."""
    check_name("metric", entry.metric, measures)
    x = x_axis(entry, series)
    measure = measures[entry.metric]
    if entry.baseline is not None:
        _check_baseline(entry.baseline, entry.metric, series[0].metrics)
    if entry.theory and any(one.num_subcarriers > 1 for one in series):
        raise ValueError(
            "the NMSE formulas are for one subcarrier. Drop `theory`, and list a bound."
        )
    has_names_on_x = any(type(one.swept.get(x, 0)) not in (int, float) for one in series)
    if has_names_on_x and entry.xlim != [None, None]:
        raise ValueError(f"xlim has no effect, as the values of {x} are not all numbers. Drop it.")
    if entry.yscale == "log" and is_in_db(measure):
        raise ValueError(
            f"{entry.metric} is drawn in dB, which is logarithmic already. Drop yscale."
        )
    log_by_default = measure.scale in ("log", "probability")
    _check_ylim(entry, log_by_default, is_probability=measure.scale == "probability")


def _check_baseline(baseline: str, column: str, metrics: dict[str, str]) -> None:
    """Check that a `baseline` is the metric of `column` again, with a value for the true channel.

    `metrics` maps each column to its metric.
    """
    check_name("baseline", baseline, metrics)
    reference = metrics[baseline]
    has_perfect_column = reference in METRICS and METRICS[reference].perfect
    if reference != metrics.get(column) or not has_perfect_column:
        raise ValueError(
            f"baseline draws {baseline} with perfect knowledge beside {column}. Both must be the "
            "same one of rate, outage, ber and lowest_sinr, with different options."
        )


def _check_cdf(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    """Check the keys of a figure of the kind `cdf`, and its number of panels."""
    trial_measure(entry.metric, measures)
    _check_ylim(entry, log_by_default=False, is_probability=True)
    num_panels = len(
        {
            (one.setting, snr_db)
            for one in series
            for snr_db in one.snr_db
            if is_at(entry.at, one.swept, snr_db)
        }
    )
    if num_panels > _MAX_CDF_PANELS:
        raise ValueError(
            f"a CDF has a panel for each SNR and swept point, and {num_panels} are more than "
            f"the {_MAX_CDF_PANELS} that a figure can hold. Pick some, as with at: {{snr_db: 10}}."
        )


def _check_ylim(entry: FigureEntry, log_by_default: bool, is_probability: bool) -> None:
    """Check that the y axis can reach both ends of `ylim`."""
    ends = [end for end in entry.ylim if end is not None]
    is_log = entry.yscale == "log" if entry.yscale else log_by_default
    if is_log and ends and ends[0] <= 0:
        raise ValueError(
            f"ylim holds {ends[0]:g}, which a logarithmic axis cannot reach. Give a positive "
            "number or null, or set yscale: linear."
        )
    low, high = entry.ylim
    is_low_valid = low is None or low < 1
    is_high_valid = high is None or 0 < high <= 1
    if is_probability and not (is_low_valid and is_high_valid):
        raise ValueError(
            "ylim must lie between 0 and 1, as the axis is a probability. Write 1% as 0.01."
        )


def _check_angle_delay(entry: FigureEntry, series: list[Series]) -> None:
    """Check that the scenario has a channel which can be drawn over angle and delay."""
    shown = pictured_series(entry.kind, entry.scenario, entry.hide, series)
    if not shown:
        raise ValueError(
            "angle_delay needs a scenario with num_subcarriers, and a built-in estimator in it "
            "that is not hidden."
        )
    if dimensions_of(shown[0].parameters) > 1 or names_a_file(shown[0].parameters["channel"]):
        raise ValueError(
            "angle_delay needs ports on a line, and a channel that is not your own function. "
            "Pick another scenario."
        )


def _check_placement(entry: FigureEntry, series: list[Series]) -> None:
    """Check that the scenario has a plane to draw, and that the figure's metric chooses ports."""
    shown = pictured_series(entry.kind, entry.scenario, entry.hide, series)
    if not shown or names_a_file(shown[0].parameters["channel"]):
        raise ValueError(
            "placement needs a scenario with a `grid` of rows and columns, a channel that is not "
            "your own function, and a built-in estimator that is not hidden."
        )
    if entry.metric not in receiver_options(shown[0]):
        raise ValueError(
            "placement shows the ports that a metric chooses. Set `metric` to one of the study's "
            "`metrics` that does, such as rate."
        )
