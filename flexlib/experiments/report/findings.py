"""The tables that only the page has: which method does best, and which trials were kept."""

from collections import Counter
from collections.abc import Iterator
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
from flexlib.metrics.measures import STANDARD_MEASURES, Measure

# These are a method's own word on its estimate, and no score of it.
_SELF_REPORTS = ("expected_nmse", "expected_nmse_at", "warning_rate")
# Every study is ranked by these, which have shorter names here than on a figure's axis.
_STANDARD_NAMES = {"nmse": "NMSE", "doa_median_deg": "median DOA error"}


class _Ranking(NamedTuple):
    """A `column` of the summary by which methods are ranked, under the `name` of its measure.

    `higher_is_better` is None for a user's metric that does not say so.
    """

    name: str
    column: str
    higher_is_better: bool | None

    @property
    def heading(self) -> str:
        """Return what the table of findings calls it."""
        if self.higher_is_better is None:
            return f"range: {self.name}"
        direction = "highest" if self.higher_is_better else "lowest"
        separator = " " if self.column in _STANDARD_NAMES else ": "
        return direction + separator + self.name

    def ranked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return those of the `rows` that have a value, from the best or else from the lowest."""
        ascending = not self.higher_is_better
        return rows.dropna(subset=self.column).sort_values(
            self.column, ascending=ascending, kind="stable"
        )

    def is_ahead(self, best: pd.Series, second: pd.Series) -> bool:
        """Tell whether the intervals of two ranked rows lie apart."""
        lower, upper = (second, best) if self.higher_is_better else (best, second)
        return bool(lower[f"{self.column}_high"] < upper[f"{self.column}_low"])


def best_methods(results: Results) -> Table:
    """Return the best two methods of each scenario and setting, by each measure that ranks them."""
    rankings = _rankings(results)
    records = []
    for rows in _contests(results):
        first = rows.iloc[0]
        record = {
            "scenario": first["scenario"],
            "setting": first["setting"],
            "SNR (dB)": first["snr_db"],
        }
        for ranking in rankings:
            measure = results.measures[ranking.column]
            record[ranking.heading] = _describe_leaders(rows, ranking, measure)
        records.append(record)

    caption = (
        f"The best method of each scenario, at the SNR nearest {REFERENCE_SNR_DB} dB. It is ahead "
        "if its 95% interval lies apart from the next one's. Methods differ in what they are told "
        "and in the ports they visit: see the table of methods."
    )
    if any(ranking.higher_is_better is None for ranking in rankings):
        caption += " A metric has only its range until its entry sets higher_is_better."
    return Table("best_methods", caption, pd.DataFrame(records).dropna(axis="columns", how="all"))


def describe_winners(results: Results) -> list[str]:
    """Return a sentence for each measure on which methods compete, which says who is ahead."""
    contests = list(_contests(results))
    sentences = []
    for ranking in _rankings(results):
        fields = [ranked for ranked in map(ranking.ranked, contests) if len(ranked) > 1]
        if ranking.higher_is_better is None or not fields:
            continue
        wins = Counter(
            ranked["algorithm"].iloc[0]
            for ranked in fields
            if ranking.is_ahead(ranked.iloc[0], ranked.iloc[1])
        )
        snrs = {ranked["snr_db"].iloc[0] for ranked in fields}
        snr = f"at {numerals.short(*snrs)}" if len(snrs) == 1 else f"nearest {REFERENCE_SNR_DB}"
        sentences.append(f"By {ranking.name} {snr} dB, {_tally(wins, len(fields))}.")
    return sentences


def _tally(wins: Counter[str], num_contests: int) -> str:
    """Say how many of the contests each method has won."""
    if not wins:
        return "no method is clearly ahead"
    (leader, most_wins), *others = wins.most_common()
    if num_contests == 1:
        return f"{leader} is ahead"
    parts = [f"{leader} is ahead in {most_wins} of {num_contests} comparisons"]
    parts += [f"{method} in {num_wins}" for method, num_wins in others]
    if num_ties := num_contests - wins.total():
        parts.append(f"none clearly in {num_ties}")
    return "; ".join(parts)  # A label may hold a comma.


def _contests(results: Results) -> Iterator[pd.DataFrame]:
    """Yield the methods' rows of each scenario and setting, at its reference SNR."""
    for _, rows in results.estimator_rows.groupby(["scenario", "setting"], sort=False):
        yield rows[rows["snr_db"] == reference_snr(rows["snr_db"])]


def _rankings(results: Results) -> list[_Ranking]:
    """Return rankings by NMSE, the study's metrics, the DOA error, and what its curves show."""
    metrics = without_perfect_knowledge(results.plan.measures)
    drawn = [spec["metric"] for spec in results.figures.values() if spec["kind"] == "curves"]
    drawn = [column for column in drawn if column in STANDARD_MEASURES]
    references = results.plan.series[0].metrics
    rankings = []
    for column in dict.fromkeys(["nmse", *metrics, "doa_median_deg", *drawn]):
        if references.get(column, column) not in _SELF_REPORTS:
            name = _STANDARD_NAMES.get(column) or words.of_measure(results.measures[column].label)
            rankings.append(_Ranking(name, column, is_better_when_higher(results.summary, column)))
    return rankings


def _describe_leaders(rows: pd.DataFrame, ranking: _Ranking, measure: Measure) -> str | None:
    """Name the best two methods among the `rows`, and say whether their intervals lie apart.

    Returns None if no method has a value.
    """
    ranked = ranking.ranked(rows)
    if ranked.empty:
        return None

    def describe(place: int) -> str:
        return _name_with_value(ranked.iloc[place], ranking.column, measure)

    if len(ranked) == 1:
        return describe(0)
    if ranking.higher_is_better is None:
        return f"from {describe(0)} to {describe(-1)}"
    is_ahead = ranking.is_ahead(ranked.iloc[0], ranked.iloc[1])
    relation = "ahead of" if is_ahead else "too close to call with"
    return f"{describe(0)}, {relation} {describe(1)}"


def _name_with_value(row: pd.Series, column: str, measure: Measure) -> str:
    """Return a text such as "omp (−12.3 dB)", for a row of the summary."""
    value = float(row[column])
    if measure.scale == "db":
        value = float(decibels(value))

    if is_in_db(measure):
        text = f"{numerals.in_column(value, decimals=1)} dB"
    elif column in STANDARD_MEASURES and column.endswith("_deg"):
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
