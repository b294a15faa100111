"""Which columns of the records are measures, how each is summarised, and which way is better.

A DataFrame from a study or from `evaluate` carries a *note* on each metric's column in ``attrs``::

    {"metric": "outage", "measure": {"label": ..., "column": ..., "statistic": ..., "scale": ...}}

``metric`` is a built-in name or a user's FILE:FUNCTION, and is empty if unknown. ``measure`` is the
column's entry in `Plan.measures`: the fields of a `Measure`, and ``higher_is_better`` if the user
stated it. Without notes, as after a merge or a CSV file, a column is judged by its name and values.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from flexlib.experiments.store.columns import CORE_COLUMNS, NOTES, TRANSMIT_COLUMNS, metric_notes
from flexlib.experiments.study.plan import Plan
from flexlib.metrics import METRICS
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES, Measure
from flexlib.simulation.scenario import scenario_keys

Note = dict[str, Any]
Notes = dict[str, Note]


def measures_of(plan: Plan, summary: pd.DataFrame | None = None) -> dict[str, Measure]:
    """Return the standard measures and those of a study's metrics, by name.

    Only the study's `summary` tells which of a user's metrics turned out to be probabilities.
    """
    notes = metric_notes(plan)
    if summary is not None:
        notes |= _attached_notes(summary)
    return measures_from_notes(notes)


def measures_in(frame: pd.DataFrame) -> dict[str, Measure]:
    """Return the standard measures, and one for each metric's column in `frame`, by name."""
    return measures_from_notes(notes_on(frame))


def is_better_when_higher(frame: pd.DataFrame, column: str) -> bool | None:
    """Return whether higher values of a `column` are better, or None if nothing says so.

    `frame` holds trials or their summary. A user's metric has the direction that its entry states,
    and a built-in one declares it. The standard columns are errors and costs, so lower is better.
    """
    if column in CORE_COLUMNS or column in STANDARD_MEASURES:
        return False
    note = _attached_notes(frame).get(column) or _guess_note(frame, column)
    if note["metric"] in METRICS:
        return METRICS[note["metric"]].higher_is_better
    return note["measure"].get("higher_is_better")


def notes_on(frame: pd.DataFrame, group_columns: Sequence[str] = ()) -> Notes:
    """Return a note on each metric's column in `frame`, and guess those that it does not carry.

    Any column of floats counts as a metric's, unless it is a standard column, a parameter, an
    option or one of the `group_columns`.
    """
    other_columns = {*CORE_COLUMNS, *STANDARD_MEASURES, *group_columns}
    other_columns |= {*scenario_keys(), *TRANSMIT_COLUMNS}
    notes = _attached_notes(frame)
    for column in map(str, frame.select_dtypes(float).columns):
        if column in other_columns or column.startswith("option_"):
            continue
        note = notes.get(column) or _guess_note(frame, column)
        # A summary's means may all be 0 or 1 by chance, so they can only rule a probability out.
        holds_means = f"{column}_low" in frame
        if not holds_means or note["measure"]["scale"] == "probability":
            values = frame[column].to_numpy(dtype=float, na_value=np.nan)
            note = match_note_to_values(note, [values])
        notes[column] = note
    return notes


def measures_from_notes(notes: Notes) -> dict[str, Measure]:
    """Return the standard measures, and the measure that each of the `notes` describes."""
    measures = dict(STANDARD_MEASURES)
    for column, note in notes.items():
        measure = _measure_in_note(note)
        if note["metric"] in METRICS:
            # The store of an earlier release gets this release's intervals.
            metric = METRICS[note["metric"]]
            measure = replace(measure, statistic=metric.statistic, scale=metric.scale)
        measures[column] = measure
    return measures


def match_note_to_values(note: Note, chunks: Iterable[np.ndarray]) -> Note:
    """Return the `note` on a column, corrected by what the column's values show.

    A user's metric that is always 0 or 1 becomes a probability. A supposed probability with values
    outside [0, 1] becomes a plain mean. The values come in `chunks`, which are read only as far as
    needed. NaN is ignored.
    """
    measure = _measure_in_note(note)
    is_built_in = note["metric"] in METRICS
    scale = METRICS[note["metric"]].scale if is_built_in else measure.scale
    if scale == "probability":
        is_probability = all(_lies_in_unit_interval(values) for values in chunks)
    elif is_built_in:
        return note
    else:
        is_probability = all(_is_binary(values) for values in chunks)

    if not is_probability:
        plain_mean = Measure(measure.label, measure.column)
        return {"metric": "", "measure": note["measure"] | asdict(plain_mean)}
    if is_built_in:
        return note
    return {**note, "measure": note["measure"] | asdict(measure.as_probability())}


def _lies_in_unit_interval(values: np.ndarray) -> bool:
    return not ((values < 0) | (values > 1)).any()


def _is_binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _measure_in_note(note: Note) -> Measure:
    """Return the `Measure` of a note, which leaves out the direction."""
    names = {field.name for field in fields(Measure)}
    return Measure(**{name: value for name, value in note["measure"].items() if name in names})


def _attached_notes(frame: pd.DataFrame) -> Notes:
    """Return the notes that `frame` carries on the columns that it still has."""
    notes = frame.attrs.get(NOTES, {})
    return {column: note for column, note in notes.items() if column in frame}


def _guess_note(frame: pd.DataFrame, column: str) -> Note:
    """Guess the note on a `column` from its name, or from its partner with perfect knowledge."""
    name = column.removesuffix(PERFECT)
    if name in METRICS:
        built_in_measures = METRICS[name].measures(name)
        if column in built_in_measures:
            return {"metric": name, "measure": asdict(built_in_measures[column])}

    measure = Measure(label=column, column=column)
    if name not in frame or name + PERFECT not in frame:
        return {"metric": "", "measure": asdict(measure)}
    # This is a built-in metric under a label. Perfect knowledge raises a rate and lowers an outage.
    if frame[name + PERFECT].mean() > frame[name].mean():
        return {"metric": "rate", "measure": asdict(measure)}
    return {"metric": "outage", "measure": asdict(measure.as_probability())}
