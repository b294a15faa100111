"""What the methods said of their own estimates: forecasts of the error, and warnings."""

from collections import Counter

import pandas as pd

from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.records import read_cell
from flexlib.simulation.keys import Trait, keys_with

# A point counts as warned of from this share of its trials.
_MIN_WARNED_SHARE = 0.05
# The figure shades the forecasts that are within a factor of 2 of the actual error.
BAND_DB = 3
CAPTION = (
    "Each point's mean expected NMSE against its actual mean NMSE; with errors of gain or phase, "
    "the aligned one, where the study has it. Hollow marks had a warning in "
    f"{_MIN_WARNED_SHARE:.0%} of their trials or more. The band is ±{BAND_DB} dB."
)


def forecast_points(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the summary's rows that have a forecast, with two more columns.

    ``real`` is the NMSE that the forecast is meant for, and ``warned`` flags frequent warnings.
    """
    rows = summary.dropna(subset="expected_nmse")
    # No receiver can know the common factor that these errors leave, so no forecast includes it.
    has_unknown_factor = (rows.filter(keys_with(Trait.COMMON_FACTOR)) > 0).any(axis=1)
    actual_nmse = rows["nmse"].mask(has_unknown_factor, rows.get("nmse_aligned"))
    is_warned = rows["warning_rate"] >= _MIN_WARNED_SHARE
    return rows.assign(real=actual_nmse.astype(float), warned=is_warned).dropna(subset="real")


def warning_counts(results: Results) -> pd.DataFrame:
    """Return a row for each cell in which a method warned, with its commonest warning."""
    points = results.summary[results.summary["warning_rate"] > 0]
    records = []
    for point in points.itertuples():
        num_trials = results.series_of(point).num_trials
        for seed, file in results.files_of(point).items():
            # A trial's text has a line for each of its warnings.
            texts = read_cell(file, ["warning"])[0].drop_null().to_pylist()
            counts = Counter(line for text in texts for line in text.splitlines())
            if counts:
                commonest, _ = counts.most_common(1)[0]
                keys = (point.scenario, point.setting, point.algorithm, point.snr_db, seed)
                records.append((*keys, len(texts), num_trials, commonest))
    columns = [
        "scenario",
        "setting",
        "algorithm",
        "SNR (dB)",
        "seed",
        "warned",
        "trials",
        "commonest warning",
    ]
    return pd.DataFrame(records, columns=columns)


def warning_totals(results: Results, warned: pd.DataFrame) -> Table:
    """Sum the `warning_counts` for each scenario and algorithm, so that a page holds them."""
    keys = ["scenario", "algorithm"]
    records = []
    num_trials = results.summary.groupby(keys)["num_trials"].sum()
    for key, cells in warned.groupby(keys, sort=False):
        commonest = cells.groupby("commonest warning")["warned"].sum().idxmax()
        records.append((*key, cells["warned"].sum(), num_trials[key], commonest))
    return Table(
        "warnings",
        "The trials in which a method gave a ModelWarning. warnings.csv counts them for each cell, "
        "and the records' column warning has each trial's.",
        pd.DataFrame(records, columns=[*keys, "warned", "trials", "commonest warning"]),
    )
