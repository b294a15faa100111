"""A scenario's measures, with a column for each value of its first axis.

Programs get one CSV file for each family of measures. Readers get one table for each measure.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import numerals, words
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.study.figure_specs import is_in_db
from flexlib.experiments.study.report_files import measure_families
from flexlib.metrics.measures import PERFECT, Measure

# The standard measures of each family, under the names by which programs know them in CSV files.
_CSV_MEASURE_NAMES = {
    "rmse": {
        "doa_error_deg": "mean ‖e‖/K (°)",
        "doa_rmse_deg": "RMSE (°)",
        "doa_median_deg": "median ‖e‖/K (°)",
        "miss_rate": "miss rate",
    },
    "nmse": {
        "nmse": "all ports (dB)",
        "nmse_active": "active ports (dB)",
        "nmse_mean_db": "all ports (mean of dB)",
    },
}
_MISS_REMARK = " A missed source counts as 180°."
_CAPTION_REMARKS = {
    "doa_error_deg": f" This is what arXiv:2604.27626 calls RMSE.{_MISS_REMARK}",
    "doa_rmse_deg": _MISS_REMARK,
    "doa_median_deg": _MISS_REMARK,
}
_DB_DECIMALS = 1
# With more, the columns of large values would show digits that mean nothing.
_MAX_SHARED_DECIMALS = 2


def measure_csv_tables(results: Results, scenario: str) -> Iterator[Table]:
    """Yield a table for each family of measures, with a row for each measure and algorithm."""
    rows, axes = _rows_in_shown_units(results, scenario)
    metric_names = {column: results.measures[column].label for column in results.plan.measures}
    names_by_kind = _CSV_MEASURE_NAMES | {"metrics": metric_names}
    for kind, family in measure_families(scenario, results.plan.measures).items():
        yield Table(family.name, "", _csv_frame(rows, axes, names_by_kind[kind]))


def _csv_frame(rows: pd.DataFrame, axes: list[str], measure_names: dict[str, str]) -> pd.DataFrame:
    """Lay out the summary's columns that `measure_names` lists, along the first of the `axes`."""
    column_axis, *row_axes = axes
    keys = [*row_axes, "algorithm"]
    records = []
    for metric, measure_name in measure_names.items():
        for key_values, curve in rows.groupby(keys, sort=False):
            if curve[metric].isna().all():
                continue
            record = {"measure": measure_name, **dict(zip(keys, key_values, strict=True))}
            for axis_value, value in zip(curve[column_axis], curve[metric], strict=True):
                record[_csv_heading(column_axis, axis_value)] = value
            records.append(record)

    if not records:
        return pd.DataFrame(columns=["measure", "algorithm"])
    headings = dict.fromkeys(_csv_heading(column_axis, value) for value in rows[column_axis])
    return pd.DataFrame(records, columns=["measure", *keys, *headings])


def csv_value(value: Any) -> str:
    """Return a swept value as the CSV files write it."""
    return value if isinstance(value, str) else f"{value:g}"


def _csv_heading(axis: str, value: Any) -> str:
    return f"SNR ({value:g} dB)" if axis == "snr_db" else f"{axis} ({csv_value(value)})"


def measure_tables(results: Results, scenario: str) -> Iterator[Table]:
    """Yield a table in words for each measure, with a row for each method at each point."""
    rows, (column_axis, *other_axes) = _rows_in_shown_units(results, scenario)
    row_axes = [axis for axis in other_axes if rows[axis].nunique() > 1]
    fixed_axes = [axis for axis in other_axes if axis not in row_axes]
    fixed_point = words.of_point(results.point_of(rows, fixed_axes))
    scenario_name = words.of_name(scenario)
    num_trials = rows["num_trials"].min()
    num_value_columns = rows[column_axis].nunique()
    scenario_typeset = results.typeset(scenario)

    for family in measure_families(scenario, results.plan.measures).values():
        for metric in family.measures:
            measure = results.measures[metric]
            label = words.of_measure(measure.label)
            has_math = label in scenario_typeset
            heading = _heading(label, fixed_point, has_math)
            remark = _CAPTION_REMARKS.get(metric, "")
            frame = _reader_frame(rows, row_axes, column_axis, metric)
            yield Table(
                family.latex_name(metric),
                f"{scenario_name}: {heading}. {num_trials:,} trials a point.{remark}",
                frame,
                title=f"{scenario_name}: {label}",
                measure=heading,
                span=words.of_axis(column_axis),
                num_spanned=num_value_columns,
                decimals=_shared_decimals(frame.iloc[:, -num_value_columns:], measure),
                typeset=scenario_typeset | {heading} if has_math else scenario_typeset,
            )


def _heading(label: str, fixed_point: str, has_math: bool) -> str:
    """Join a measure's label and the point that all its rows share. Only the label may be math."""
    if has_math:
        fixed_point = fixed_point.replace("$", r"\$")
    return "; ".join(part for part in (label, fixed_point) if part)


def _reader_frame(
    rows: pd.DataFrame, row_axes: list[str], column_axis: str, metric: str
) -> pd.DataFrame:
    """Lay out one `metric`: columns in words for the `row_axes` and the method, then the values."""
    axis_values = list(dict.fromkeys(rows[column_axis].tolist()))
    points = list(rows.groupby(row_axes, sort=False)) if row_axes else [((), rows)]
    key_records = []
    value_records = []
    for point, point_rows in points:
        point_words = list(map(words.of_value, row_axes, point))
        for label, curve in _curves(point_rows, column_axis, metric).items():
            key_records.append([*point_words, label])
            value_records.append([curve.get(axis_value) for axis_value in axis_values])

    keys = pd.DataFrame(key_records, columns=[*map(words.of_axis, row_axes), "Method"])
    values = pd.DataFrame(value_records, columns=words.of_values(column_axis, axis_values))
    return pd.concat([keys, values.astype(float)], axis="columns")


def _rows_in_shown_units(results: Results, scenario: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the scenario's rows and axes, with decibels for the measures that are drawn so."""
    rows, axes = results.of_scenario(scenario)
    in_db = [name for name, measure in results.measures.items() if measure.scale == "db"]
    return rows.assign(**{name: decibels(rows[name]) for name in in_db}), axes


def _curves(rows: pd.DataFrame, axis: str, metric: str) -> dict[str, dict[Any, float]]:
    """Return each method's values along the `axis`, and those with perfect knowledge if any."""
    curves: dict[str, dict[Any, float]] = {}
    for label, axis_value, value in zip(rows["algorithm"], rows[axis], rows[metric], strict=True):
        if not pd.isna(value):
            curves.setdefault(label, {})[axis_value] = value
    perfect_column = metric + PERFECT
    if curves and perfect_column in rows:
        curves.setdefault("perfect knowledge", rows.groupby(axis)[perfect_column].mean().to_dict())
    return curves


def _shared_decimals(values: pd.DataFrame, measure: Measure) -> dict[str, int | None]:
    """Return the same decimals for all columns, or nothing if each should choose its own."""
    if is_in_db(measure):
        return dict.fromkeys(values, _DB_DECIMALS)
    decimals = numerals.decimals_for(values.to_numpy().ravel())
    is_short = decimals is not None and decimals <= _MAX_SHARED_DECIMALS
    if is_short or measure.scale == "probability":
        return dict.fromkeys(values, decimals)
    return {}
