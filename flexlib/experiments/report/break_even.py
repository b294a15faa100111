"""Where, along a sweep, each method stops beating the baseline in NMSE."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from flexlib.experiments.report import words
from flexlib.experiments.report.measure_tables import csv_value
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.study.report_files import BASELINE, BREAK_EVEN

_HEADINGS = ["scenario", "swept", "at", "algorithm", f"beats {BASELINE} (up to)", "stops (at)"]


class _Comparison(NamedTuple):
    """One method against the baseline along a `swept_axis`, with the other axes at `point`.

    The method wins at the first `num_wins` of the `swept_values`, and not at the next.
    """

    scenario: str
    swept_axis: str
    point: dict[str, Any]
    algorithm: str
    swept_values: list[Any]
    num_wins: int


def break_even(results: Results, in_words: bool) -> Table:
    """Return the break-even points, in words for readers or else with the config's keys."""
    records = [
        _table_row(comparison, in_words)
        for scenario in results.scenarios
        for comparison in _compare_with_baseline(results, scenario)
    ]
    return Table(
        BREAK_EVEN,
        f"Where each method stops beating {BASELINE} in NMSE, going through the swept values in "
        "the config's order. It beats it while their 95% intervals lie apart.",
        pd.DataFrame(records, columns=_HEADINGS),
        title="Break-even points",
    )


def _compare_with_baseline(results: Results, scenario: str) -> Iterator[_Comparison]:
    """Yield a comparison along the scenario's first axis, for each method at each other point."""
    rows, (swept_axis, *other_axes) = results.of_scenario(scenario)
    if not other_axes:  # The SNR is the only axis, so nothing is swept.
        return
    for other_values, point_rows in rows.groupby(other_axes, sort=False):
        point = dict(zip(other_axes, other_values, strict=True))
        is_baseline = point_rows["method"] == BASELINE
        baseline = point_rows[is_baseline].drop_duplicates(swept_axis).set_index(swept_axis)
        estimators = point_rows[~is_baseline & (point_rows["kind"] != "bound")]
        for algorithm, curve in estimators.groupby("algorithm", sort=False):
            curve = curve[curve[swept_axis].isin(baseline.index)]
            if curve.empty:
                continue
            wins = curve["nmse_high"] < curve[swept_axis].map(baseline["nmse_low"])
            num_wins = len(wins) if wins.all() else wins.tolist().index(False)
            swept_values = curve[swept_axis].tolist()
            yield _Comparison(scenario, swept_axis, point, str(algorithm), swept_values, num_wins)


def _table_row(comparison: _Comparison, in_words: bool) -> list[str]:
    """Return the cells under `_HEADINGS` for one comparison."""
    axis = comparison.swept_axis
    if in_words:
        axis_text = words.of_axis(axis)
        point_text = words.of_point(comparison.point)
        value_texts = [words.of_value(axis, value) for value in comparison.swept_values]
    else:
        axis_text = axis
        point_text = _csv_point(comparison.point)
        value_texts = [csv_value(value) for value in comparison.swept_values]

    num_wins = comparison.num_wins
    last_win = value_texts[num_wins - 1] if num_wins > 0 else "not at first"
    first_loss = value_texts[num_wins] if num_wins < len(value_texts) else "not in range"
    return [comparison.scenario, axis_text, point_text, comparison.algorithm, last_win, first_loss]


def _csv_point(point: dict[str, Any]) -> str:
    """Return a text such as "modulation = qpsk, SNR 10 dB"."""
    return ", ".join(
        f"SNR {value:g} dB" if axis == "snr_db" else f"{axis} = {csv_value(value)}"
        for axis, value in point.items()
    )
