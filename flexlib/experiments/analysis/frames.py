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

# These columns name a series, and with the SNR a point of its curve.
_SERIES_KEYS = ("scenario", "setting", "algorithm")
_POINT_KEYS = (*_SERIES_KEYS, "snr_db")
# Rows that agree in these columns share their random draws.
_DRAW_KEYS = ["seed", "trial"]
# The key of DataFrame.attrs under which a summary keeps each algorithm's method.
_METHODS_KEY = "flexlib_methods"
# In a table of paired trials, the second algorithm's columns start with this.
_SECOND = "_second_"
# Values that should be equal may differ by this share, as after rounding in a text file.
_RELATIVE_TOLERANCE = 1e-6


def summarize(trials: pd.DataFrame, by: str | Sequence[str] = _POINT_KEYS) -> pd.DataFrame:
    """Return statistics of `trials`, from `load_trials` or `evaluate`, grouped by the columns `by`.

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
    group_columns = _column_names(by)
    notes = notes_on(trials, group_columns)
    measures = measures_from_notes(notes)
    rows = []
    for keys, group in _groups(trials, group_columns):
        _check_one_version(group)
        read_column = partial(_as_floats, group)
        rows.append(keys | summarize_group(read_column, measures, _number_draws(group)))
    summary = pd.DataFrame(rows)
    summary.attrs = {NOTES: notes, _METHODS_KEY: methods_by_label(trials)}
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
        better. That is lower for an error, and higher for a rate or an SINR. For your own metric,
        its entry's ``higher_is_better`` decides. The argument `higher_is_better` overrides both.

    Raises
    ------
    ValueError
        For an unknown name, or if the two have no trial in common or no value of `metric`.

    Warns
    -----
    FlexlibWarning
        If nothing says which way `metric` is better, or if the two met different channels.
    """
    for column in (metric, "algorithm", *_DRAW_KEYS):
        check_name("column", column, trials.columns)
    pairs = _pair_trials(trials, first, second, metric)
    higher_wins = _does_higher_win(trials, metric, higher_is_better)
    measure = measures_in(trials).get(metric)
    is_probability = measure is not None and measure.statistic == "probability"
    rows = [
        keys | _compare_group(group, metric, is_probability, higher_wins)
        for keys, group in _groups(pairs, _column_names(by))
    ]
    return pd.DataFrame(rows)


def _pair_trials(trials: pd.DataFrame, first: str, second: str, metric: str) -> pd.DataFrame:
    """Return the rows of `first`, each with the `metric` of `second` in the same trial.

    That value is in the column ``_SECOND + metric``. Trials that either lacks are left out.
    """
    point_keys = [name for name in _POINT_KEYS if name in trials and name != "algorithm"]
    trial_keys = point_keys + _DRAW_KEYS
    first_trials = _scored_trials(trials, first, metric, trial_keys)
    second_trials = _scored_trials(trials, second, metric, trial_keys)

    # These do not depend on the method, so they show whether a pair met the same conditions.
    conditions = [name for name in ("channel_power", metric + PERFECT) if name in trials]
    second_columns = {_SECOND + name: second_trials[name] for name in [metric, *conditions]}
    pairs = first_trials.merge(second_trials[trial_keys].assign(**second_columns), on=trial_keys)
    if pairs.empty:
        raise ValueError(f"{first!r} and {second!r} have no trial in common.")
    for name in conditions:
        if _differs_within_pairs(pairs, name):
            warn(
                coded(
                    "unpaired-trials",
                    f"{first!r} and {second!r} differ in {name}, so they ran on other scenarios or "
                    "with other options of the metric. Run them together.",
                )
            )
    return pairs


def _scored_trials(
    trials: pd.DataFrame, algorithm: str, metric: str, trial_keys: list[str]
) -> pd.DataFrame:
    """Return the rows of one `algorithm` that have a value of `metric`.

    The columns `trial_keys` must tell all of its rows apart.
    """
    check_name("algorithm", algorithm, trials["algorithm"].unique())
    rows = trials[trials["algorithm"] == algorithm]
    _check_one_version(rows)
    scored_rows = rows.dropna(subset=metric)
    if scored_rows.empty:
        raise ValueError(f"{algorithm!r} has no values of {metric}. Choose another metric.")
    if rows.duplicated(trial_keys).any():
        raise ValueError(
            f"{algorithm!r} has a trial twice. Keep the columns {', '.join(_POINT_KEYS)}, and "
            "compare one study at a time."
        )
    return scored_rows


def _differs_within_pairs(pairs: pd.DataFrame, column: str) -> bool:
    """Return whether the two algorithms have different values of `column` in any trial."""
    first_values = _as_floats(pairs, column)
    second_values = _as_floats(pairs, _SECOND + column)
    tolerance = _RELATIVE_TOLERANCE * abs(second_values)
    return bool((abs(first_values - second_values) > tolerance).any())


def _does_higher_win(trials: pd.DataFrame, metric: str, higher_is_better: bool | None) -> bool:
    """Return whether the higher value wins. If neither argument nor `trials` say, warn of it."""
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


def _compare_group(
    pairs: pd.DataFrame, metric: str, is_probability: bool, higher_wins: bool
) -> dict[str, Any]:
    """Return one row of `compare`, for a group of paired trials."""
    first_values = _as_floats(pairs, metric)
    second_values = _as_floats(pairs, _SECOND + metric)
    clusters = _number_draws(pairs)
    if is_probability:
        difference = statistics.difference_of_proportions(first_values - second_values, clusters)
    else:
        difference = statistics.mean(first_values - second_values, clusters)
    ratio = statistics.ratio_of_means(first_values, second_values, clusters)
    first_wins = first_values > second_values if higher_wins else first_values < second_values
    return {
        "num_trials": len(pairs),
        "first": first_values.mean(),
        "second": second_values.mean(),
        **difference.as_columns("difference"),
        **ratio.as_columns("ratio"),
        "win_rate": first_wins.mean(),
    }


def methods_by_label(frame: pd.DataFrame) -> dict[str, str]:
    """Return the method behind each algorithm's label, so that figures can mark users' methods.

    A result of `summarize` has no column ``method``, and keeps the answer in its ``attrs``.
    """
    if "algorithm" not in frame or "method" not in frame:
        return frame.attrs.get(_METHODS_KEY, {})
    algorithms = frame[["algorithm", "method"]].drop_duplicates().astype(str)
    return dict(zip(algorithms["algorithm"], algorithms["method"], strict=True))


def _column_names(by: str | Sequence[str]) -> list[str]:
    return [by] if isinstance(by, str) else list(by)


def _groups(
    frame: pd.DataFrame, columns: list[str]
) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Yield each group's values of the `columns`, and its rows. No columns give a single group."""
    for column in columns:
        check_name("column", column, frame.columns)
    if not columns:
        yield {}, frame
        return
    for values, group in frame.groupby(columns, sort=False, dropna=False, observed=True):
        yield dict(zip(columns, values, strict=True)), group


def _as_floats(group: pd.DataFrame, column: str) -> np.ndarray:
    """Return a `column` as floats: NaN if it is absent, and for text 1 wherever there is some."""
    if column not in group:
        return np.full(len(group), np.nan)
    if CORE_COLUMNS.get(column) == TEXT:
        return group[column].notna().to_numpy(dtype=float)
    return group[column].to_numpy(dtype=float, na_value=np.nan)


def _number_draws(group: pd.DataFrame) -> np.ndarray | None:
    """Return the number of each row's random draw, or None if the seed or trial was not loaded."""
    if not all(key in group for key in _DRAW_KEYS):
        return None
    return group.groupby(_DRAW_KEYS).ngroup().to_numpy()


def _check_one_version(group: pd.DataFrame) -> None:
    """Refuse a `group` in which one series has several fingerprints."""
    series_keys = [name for name in _SERIES_KEYS if name in group]
    if not series_keys or "fingerprint" not in group:
        return
    num_versions = group.groupby(series_keys)["fingerprint"].nunique()
    if num_versions.max() > 1:
        raise ValueError(
            "these records hold two versions of one scenario and algorithm, made with different "
            "parameters or code. Keep one of them, or group by 'fingerprint' too."
        )
