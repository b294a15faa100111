"""Summaries and paired comparisons of records, for users' own analyses."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flexlib.experiments.analysis import statistics
from flexlib.experiments.analysis.measures import (
    is_better_when_higher,
    measures_from_notes,
    measures_in,
    notes_on,
)
from flexlib.experiments.analysis.summary import summarize_group
from flexlib.experiments.store.columns import CORE_COLUMNS, NOTES, TEXT
from flexlib.metrics.measures import PERFECT
from flexlib.support.checks import check_flag, check_name
from flexlib.support.coded_warnings import coded, warn

_POINT = ("scenario", "setting", "algorithm", "snr_db")
_DRAW = ["seed", "trial"]
_METHODS = "flexlib_methods"  # A key of DataFrame.attrs.


def summarize(trials: pd.DataFrame, by: str | Sequence[str] = _POINT) -> pd.DataFrame:
    """Statistics of `trials`, from `load_trials` or `evaluate`, grouped by the columns `by`.

    The columns are those of a study's summary.parquet: ``doa_error_deg`` (the mean of the paper's
    error), ``doa_median_deg``, ``doa_rmse_deg``, ``miss_rate``, ``nmse`` and ``nmse_active``, and
    the study's further metrics, each with the ``_low`` and ``_high`` ends of a 95% interval; then
    mean times and counts. Rows with the same seed and trial share their random draws, and count as
    one in the intervals.

    Raises
    ------
    ValueError
        For an unknown column, or if a group would mix two versions of one cell.
    """
    notes = notes_on(trials, [by] if isinstance(by, str) else by)
    rows, measures = [], measures_from_notes(notes)
    for keys, group in _groups(trials, by):
        _check_one_version(group)
        rows.append(
            {**keys, **summarize_group(partial(_floats, group), measures, _clusters(group))}
        )
    summary = pd.DataFrame(rows)
    summary.attrs = {NOTES: notes, _METHODS: methods_by_label(trials)}
    return summary


def compare(
    trials: pd.DataFrame,
    first: str,
    second: str,
    metric: str = "nmse",
    by: str | Sequence[str] = ("scenario", "setting", "snr_db"),
    *,
    higher_is_better: bool | None = None,
) -> pd.DataFrame:
    """Compare the algorithms `first` and `second` trial by trial, on the column `metric`.

    Returns
    -------
    DataFrame
        For each group in which both ran: ``num_trials``; the means ``first`` and ``second``;
        their ``difference`` and ``ratio``, each with the ``_low`` and ``_high`` ends of a paired
        95% interval; and ``win_rate``, the share of trials in which `first` is strictly
        better. Unless `higher_is_better` says, that is lower, but higher of a rate or an SINR.

    Raises
    ------
    ValueError
        For an unknown name, or if the two have no trial in common or no value of `metric`.
    """
    for name in (metric, "algorithm", *_DRAW):
        check_name("column", name, trials.columns)
    shared = [name for name in _POINT if name in trials and name != "algorithm"] + _DRAW
    sides = []
    for algorithm in (first, second):
        check_name("algorithm", algorithm, trials["algorithm"].unique())
        own = trials[trials["algorithm"] == algorithm]
        _check_one_version(own)
        sides.append(own.dropna(subset=metric))
        if sides[-1].empty:
            raise ValueError(f"{algorithm!r} has no values of {metric}. Choose another metric.")
        if own.duplicated(shared).any():
            raise ValueError(
                f"{algorithm!r} has a trial twice. Keep the columns {', '.join(_POINT)}, and "
                "compare one study at a time."
            )
    # These do not depend on the method, so they show whether a pair met the same conditions.
    conditions = [name for name in ("channel_power", f"{metric}{PERFECT}") if name in trials]
    other = {f"_second_{name}": sides[1][name] for name in [metric, *conditions]}
    pairs = sides[0].merge(sides[1][shared].assign(**other), on=shared)
    if pairs.empty:
        raise ValueError(f"{first!r} and {second!r} have no trial in common.")
    for name in conditions:
        ours, theirs = _floats(pairs, name), _floats(pairs, f"_second_{name}")
        if (abs(ours - theirs) > 1e-6 * abs(theirs)).any():
            warn(
                coded(
                    "unpaired-trials",
                    f"{first!r} and {second!r} differ in {name}, so they ran on other scenarios or "
                    "with other options of the metric. Run them together.",
                )
            )
    rows = []
    higher_wins = _does_higher_win(trials, metric, higher_is_better)
    measure = measures_in(trials).get(metric)
    is_probability = measure is not None and measure.statistic == "probability"
    difference = statistics.difference_of_proportions if is_probability else statistics.mean
    for keys, group in _groups(pairs, by):
        a, b, clusters = (
            _floats(group, metric),
            _floats(group, f"_second_{metric}"),
            _clusters(group),
        )
        rows.append(
            {
                **keys,
                "num_trials": len(group),
                "first": a.mean(),
                "second": b.mean(),
                **difference(a - b, clusters).as_columns("difference"),
                **statistics.ratio_of_means(a, b, clusters).as_columns("ratio"),
                "win_rate": np.mean(a > b if higher_wins else a < b),
            }
        )
    return pd.DataFrame(rows)


def _does_higher_win(trials: pd.DataFrame, metric: str, higher_is_better: bool | None) -> bool:
    """Return the direction that the caller or the `trials` give. Without one, warn and say no."""
    if higher_is_better is not None:
        return check_flag("higher_is_better", higher_is_better)
    recorded_direction = is_better_when_higher(trials, metric)
    if recorded_direction is not None:
        return recorded_direction
    warn(
        coded(
            "unknown-direction",
            f"these records do not say whether a higher or a lower {metric!r} is better, so "
            "win_rate counts the lower value as a win. Set `higher_is_better` in this call, or in "
            "the metric's entry.",
        )
    )
    return False


def methods_by_label(frame: pd.DataFrame) -> dict[str, str]:
    """A summary has no column ``method``, but remembers it, so that figures know own methods."""
    if {"algorithm", "method"} <= set(frame):
        return dict(
            frame[["algorithm", "method"]].drop_duplicates().astype(str).to_numpy().tolist()
        )
    return frame.attrs.get(_METHODS, {})


def _groups(frame: pd.DataFrame, by: str | Sequence[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    names = [by] if isinstance(by, str) else list(by)
    for name in names:
        check_name("column", name, frame.columns)
    groups = (
        frame.groupby(names, sort=False, dropna=False, observed=True) if names else [((), frame)]
    )
    for values, group in groups:
        yield dict(zip(names, values, strict=True)), group


def _floats(group: pd.DataFrame, name: str) -> np.ndarray:
    """NaN for a column that was not loaded."""
    if name not in group:
        return np.full(len(group), np.nan)
    if CORE_COLUMNS.get(name) == TEXT:
        return group[name].notna().to_numpy(dtype=float)
    return group[name].to_numpy(dtype=float, na_value=np.nan)


def _clusters(group: pd.DataFrame) -> np.ndarray | None:
    return group.groupby(_DRAW).ngroup().to_numpy() if set(_DRAW) <= set(group) else None


def _check_one_version(group: pd.DataFrame) -> None:
    series = [name for name in _POINT[:3] if name in group]
    if (
        series
        and "fingerprint" in group
        and group.groupby(series)["fingerprint"].nunique().max() > 1
    ):
        raise ValueError(
            "these records hold two versions of one scenario and algorithm, made with different "
            "parameters or code. Keep one of them, or group by 'fingerprint' too."
        )
