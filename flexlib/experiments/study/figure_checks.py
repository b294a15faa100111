"""Refusing, before any job, a figure that could not be drawn as it was asked for."""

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
from flexlib.metrics.measures import Measure
from flexlib.simulation.keys import dimensions_of
from flexlib.support.checks import check_name

_AXIS_KEYS = {"at", "xlim", "ylim", "yscale"}
_WITHOUT_EFFECT = {
    "curves": set(),
    "cdf": {"x", "theory"},
    "forecasts": {"at", "yscale"},
    "angle_delay": {"metric", "x", "theory", *_AXIS_KEYS},
}
_MAX_CDF_PANELS = 60


def check_figure(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    if unused := _WITHOUT_EFFECT.get(entry.kind, _AXIS_KEYS) & entry.model_fields_set:
        raise ValueError(f"{min(unused)} has no effect with kind: {entry.kind}. Drop it.")
    texts = [entry.title or ""]
    if entry.kind == "forecasts":
        texts += [one.algorithm.label for one in series]
    if entry.kind in OF_A_SCENARIO:
        check_name("scenario", entry.scenario, dict.fromkeys(one.scenario for one in series))
        own = [one for one in series if one.scenario == entry.scenario]
        labels = dict.fromkeys(one.algorithm.label for one in own)
        for label in entry.hide:
            check_name("algorithm to hide", label, labels)
        _check_point(entry, own)
        checks = {"curves": _check_curves, "cdf": _check_cdf, "angle_delay": _check_picture}
        checks[entry.kind](entry, own, measures)
        # The scenario's tables show all of these.
        texts += [own[0].scenario, *labels, *(measure.label for measure in measures.values())]
    for text in dict.fromkeys(texts) if entry.math else ():
        check_mathematics(text)


def x_axis(entry: FigureEntry, series: list[Series]) -> str:
    axes = [*next(one.swept for one in series if one.scenario == entry.scenario), "snr_db"]
    check_name("x axis", entry.x or axes[0], axes)
    return entry.x or axes[0]


def _check_point(entry: FigureEntry, series: list[Series]) -> None:
    points = [{**one.swept, "snr_db": snr} for one in series for snr in one.snr_db]
    for axis, value in entry.at.items():
        check_name("axis for at", axis, points[0])
        if entry.kind == "curves" and axis == x_axis(entry, series):
            raise ValueError(f"at fixes {axis}, which is the x axis. Drop it, or choose another x.")
        if not (found := [point for point in points if point[axis] == value]):
            known = ", ".join(dict.fromkeys(str(point[axis]) for point in points))
            raise ValueError(f"at: the scenario has no {axis} of {value!r}. Choose one of {known}.")
        points = found


def _check_curves(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    check_name("metric", entry.metric, measures)
    x, measure = x_axis(entry, series), measures[entry.metric]
    if entry.theory and any(one.num_subcarriers > 1 for one in series):
        raise ValueError(
            "the NMSE formulas are for one subcarrier. Drop `theory`, and list a bound."
        )
    is_named = any(type(one.swept.get(x, 0)) not in (int, float) for one in series)
    if is_named and entry.xlim != [None, None]:
        raise ValueError(f"xlim has no effect, as the values of {x} are not all numbers. Drop it.")
    if entry.yscale == "log" and is_in_db(measure):
        raise ValueError(
            f"{entry.metric} is drawn in dB, which is logarithmic already. Drop yscale."
        )
    _check_ylim(entry, measure.scale in ("log", "probability"), measure.scale == "probability")


def _check_cdf(entry: FigureEntry, series: list[Series], measures: dict[str, Measure]) -> None:
    trial_measure(entry.metric, measures)
    _check_ylim(entry, log_by_default=False, is_probability=True)
    points = {(s.setting, snr) for s in series for snr in s.snr_db if is_at(entry.at, s.swept, snr)}
    if (count := len(points)) > _MAX_CDF_PANELS:
        raise ValueError(
            f"a CDF has a panel for each SNR and swept point, and {count} are more than the "
            f"{_MAX_CDF_PANELS} that a figure can hold. Pick some, as with at: {{snr_db: 10}}."
        )


def _check_ylim(entry: FigureEntry, log_by_default: bool, is_probability: bool) -> None:
    ends = [end for end in entry.ylim if end is not None]
    is_log = entry.yscale == "log" if entry.yscale else log_by_default
    if is_log and ends and ends[0] <= 0:
        raise ValueError(
            f"ylim holds {ends[0]:g}, which a logarithmic axis cannot reach. Give a positive "
            "number or null, or set yscale: linear."
        )
    low, high = entry.ylim
    if is_probability and ((low or 0) >= 1 or not 0 < (1 if high is None else high) <= 1):
        raise ValueError(
            "ylim must lie between 0 and 1, as the axis is a probability. Write 1% as 0.01."
        )


def _check_picture(entry: FigureEntry, series: list[Series], _: dict[str, Measure]) -> None:
    shown = pictured_series(entry.scenario, entry.hide, series)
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
