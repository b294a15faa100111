"""The tables that only the page has: which method does best, and which trials were kept."""

from typing import NamedTuple

import pandas as pd

from flexlib.experiments.analysis.measures import is_better_when_higher
from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import numerals, words
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.study.figure_specs import is_in_db
from flexlib.experiments.study.report_files import (
    REFERENCE_SNR_DB,
    reference_snr,
    without_perfect_knowledge,
)
from flexlib.metrics.measures import Measure


class _Ranking(NamedTuple):
    """A column of the summary by which methods are ranked, under the `heading` of its findings."""

    heading: str
    column: str
    higher_is_better: bool


_STANDARD_RANKINGS = [
    _Ranking("lowest NMSE", "nmse", higher_is_better=False),
    _Ranking("lowest median DOA error", "doa_median_deg", higher_is_better=False),
]


def best_methods(results: Results) -> Table:
    """Return the best two methods of each scenario and setting, by each measure that ranks them."""
    rankings = [*_STANDARD_RANKINGS, *_metric_rankings(results)]
    settings = results.estimator_rows.groupby(["scenario", "setting"], sort=False)
    records = []
    for (scenario, setting), rows in settings:
        snr_db = reference_snr(rows["snr_db"])
        rows_at_snr = rows[rows["snr_db"] == snr_db]
        record = {"scenario": scenario, "setting": setting, "SNR (dB)": snr_db}
        for ranking in rankings:
            measure = results.measures[ranking.column]
            record[ranking.heading] = _describe_leaders(rows_at_snr, ranking, measure)
        records.append(record)
    return Table(
        "best_methods",
        f"The best method of each scenario, at the SNR nearest {REFERENCE_SNR_DB} dB. Methods "
        "differ in what they are told and in the ports they visit: see the table of methods.",
        pd.DataFrame(records).dropna(axis="columns", how="all"),
    )


def _metric_rankings(results: Results) -> list[_Ranking]:
    """Return a ranking for each of the study's metrics that says which way is better."""
    rankings = []
    for column in without_perfect_knowledge(results.plan.measures):
        higher_is_better = is_better_when_higher(results.summary, column)
        if higher_is_better is not None:
            direction = "highest" if higher_is_better else "lowest"
            label = words.of_measure(results.measures[column].label)
            rankings.append(_Ranking(f"{direction}: {label}", column, higher_is_better))
    return rankings


def _describe_leaders(rows: pd.DataFrame, ranking: _Ranking, measure: Measure) -> str | None:
    """Name the best two methods among the `rows`, and say whether their intervals lie apart.

    Returns None if no method has a value.
    """
    column = ranking.column
    ranked = rows.dropna(subset=column).sort_values(
        column, ascending=not ranking.higher_is_better, kind="stable"
    )
    if ranked.empty:
        return None
    best = ranked.iloc[0]
    if len(ranked) == 1:
        return _name_with_value(best, column, measure)

    second = ranked.iloc[1]
    if ranking.higher_is_better:
        is_clear_lead = best[f"{column}_low"] > second[f"{column}_high"]
    else:
        is_clear_lead = best[f"{column}_high"] < second[f"{column}_low"]
    relation = "ahead of" if is_clear_lead else "too close to call with"
    best_text = _name_with_value(best, column, measure)
    second_text = _name_with_value(second, column, measure)
    return f"{best_text}, {relation} {second_text}"


def _name_with_value(row: pd.Series, column: str, measure: Measure) -> str:
    """Return a text such as "omp (−12.3 dB)", for a row of the summary."""
    value = float(row[column])
    if measure.scale == "db":
        value = float(decibels(value))

    if is_in_db(measure):
        text = f"{numerals.in_column(value, decimals=1)} dB"
    elif column == "doa_median_deg":
        text = f"{numerals.short(float(f'{value:.2g}'))}°"
    else:
        text = numerals.short(float(f"{value:.3g}"))
    return f"{row['algorithm']} ({text})"


def kept_points(results: Results) -> Table:
    """Return a row for each series that has trials which --keep took from an earlier version."""
    rows = results.summary[results.summary["kept_trials"] > 0]
    series = rows.groupby(["scenario", "setting", "algorithm"], sort=False)
    columns = {
        "SNR (dB)": ("snr_db", lambda snrs: ", ".join(map(numerals.short, snrs))),
        "trials kept": ("kept_trials", "sum"),
    }
    return Table(
        "kept",
        "These trials were made by an earlier version of flexlib's code, and kept with --keep: a "
        "few trials of each cell were rerun, and came out as stored.",
        series.agg(**columns).reset_index(),
    )
