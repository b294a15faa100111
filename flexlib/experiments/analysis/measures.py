"""Which columns of the records are measures, and of what sort.

A DataFrame carries its study's `metric_notes` in ``attrs``. Without them, as after
a merge or a CSV file, a column is judged by its name and its values.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from flexlib.experiments.store.columns import CORE_COLUMNS, NOTES, metric_notes
from flexlib.experiments.study.plan import Plan
from flexlib.metrics import METRICS
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES, Measure
from flexlib.simulation.scenario import scenario_keys

Notes = dict[str, dict[str, Any]]


def measures_of(plan: Plan, summary: pd.DataFrame | None = None) -> dict[str, Measure]:
    """Only the study's `summary` tells which of a user's metrics are probabilities."""
    return noted_measures(metric_notes(plan) | ({} if summary is None else _notes_of(summary)))


def measures_in(frame: pd.DataFrame, besides: Sequence[str] = ()) -> dict[str, Measure]:
    """The standard measures, and one for each open column that is no parameter."""
    return noted_measures(notes_on(frame, besides))


def notes_on(frame: pd.DataFrame, besides: Sequence[str] = ()) -> Notes:
    known, notes = {*CORE_COLUMNS, *STANDARD_MEASURES, *scenario_keys(), *besides}, _notes_of(frame)
    for name in map(str, frame.select_dtypes(float).columns):
        if name not in known and not name.startswith("option_"):
            note = notes.get(name) or _guessed_note(frame, name)
            values = [frame[name].to_numpy(dtype=float, na_value=np.nan)]
            # Means of 0 and 1 say nothing of the trials behind them.
            if f"{name}_low" not in frame or note["measure"]["scale"] == "probability":
                note = as_found(note, values)
            notes[name] = note
    return notes


def noted_measures(notes: Notes) -> dict[str, Measure]:
    measures = dict(STANDARD_MEASURES)
    for name, note in notes.items():
        measures[name] = Measure(**note["measure"])
        if metric := METRICS.get(note["metric"]):  # An older store gets today's intervals.
            measures[name] = replace(measures[name], statistic=metric.statistic, scale=metric.scale)
    return measures


def is_better_when_higher(frame: pd.DataFrame, column: str) -> bool:
    metric = METRICS.get((_notes_of(frame).get(column) or _guessed_note(frame, column))["metric"])
    return metric is not None and metric.higher_is_better


def as_found(note: dict[str, Any], pieces: Iterable[np.ndarray]) -> dict[str, Any]:
    """A column of only 0 and 1 is a probability. One that leaves that range is none."""
    measure = Measure(**note["measure"])
    is_built_in = note["metric"] in METRICS
    is_probability = (METRICS[note["metric"]] if is_built_in else measure).scale == "probability"
    if is_built_in and not is_probability:
        return note
    for values in pieces:
        fits = (values >= 0) & (values <= 1) if is_probability else (values == 0) | (values == 1)
        if not (fits | np.isnan(values)).all():
            return {"metric": "", "measure": asdict(Measure(measure.label, measure.column))}
    return note if is_built_in else {**note, "measure": asdict(measure.as_probability())}


def _notes_of(frame: pd.DataFrame) -> Notes:
    return {name: note for name, note in frame.attrs.get(NOTES, {}).items() if name in frame}


def _guessed_note(frame: pd.DataFrame, column: str) -> dict[str, Any]:
    name = column.removesuffix(PERFECT)
    if name in METRICS and column in (measures := METRICS[name].measures(name)):
        return {"metric": name, "measure": asdict(measures[column])}
    metric = ""
    if {name, name + PERFECT} <= set(frame):
        # A built-in metric under a label. Perfect knowledge raises a rate, and lowers an outage.
        metric = "rate" if frame[name + PERFECT].mean() > frame[name].mean() else "outage"
    measure = Measure(column, column)
    return {
        "metric": metric,
        "measure": asdict(measure.as_probability() if metric == "outage" else measure),
    }
