"""What the methods said of their own estimates: forecasts of the error, and warnings."""

from collections import Counter

import pandas as pd

from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.records import read_cell
from flexlib.simulation.keys import Trait, keys_with

# A point counts as warned of from this share of its trials.
WARNED = 0.05
CAPTION = (
    "Each point's mean expected NMSE against its actual mean NMSE; with errors of gain or phase, "
    "the aligned one, where the study has it. Hollow marks had a warning in "
    f"{WARNED:.0%} of their trials or more. The band is ±3 dB."
)


def forecast_points(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a forecast, with the `real` error that it is meant for."""
    rows = summary.dropna(subset="expected_nmse")
    # No receiver can know the common factor that these errors leave, so no forecast includes it.
    has_unknown_factor = (rows.filter(keys_with(Trait.COMMON_FACTOR)) > 0).any(axis=1)
    real = rows["nmse"].mask(has_unknown_factor, rows.get("nmse_aligned"))
    return rows.assign(real=real.astype(float), warned=rows["warning_rate"] >= WARNED).dropna(
        subset="real"
    )


def warning_counts(results: Results) -> pd.DataFrame:
    """A row for each cell in which a method warned."""
    points = results.summary[results.summary["warning_rate"] > 0]
    records = []
    for point in points.itertuples():
        num_trials = results.series_of(point).num_trials
        for seed, file in results.files_of(point).items():
            texts = read_cell(file, ["warning"])[0].drop_null().to_pylist()
            if lines := Counter(line for text in texts for line in text.splitlines()):
                keys = (point.scenario, point.setting, point.algorithm, point.snr_db, seed)
                records.append((*keys, len(texts), num_trials, lines.most_common(1)[0][0]))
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
    """The `warning_counts`, summed for each scenario and algorithm so that a page holds them."""
    keys, records = ["scenario", "algorithm"], []
    num_trials = results.summary.groupby(keys)["num_trials"].sum()
    for key, own in warned.groupby(keys, sort=False):
        commonest = own.groupby("commonest warning")["warned"].sum().idxmax()
        records.append((*key, own["warned"].sum(), num_trials[key], commonest))
    return Table(
        "warnings",
        "The trials in which a method gave a ModelWarning. warnings.csv counts them for each cell, "
        "and the records' column warning has each trial's.",
        pd.DataFrame(records, columns=[*keys, "warned", "trials", "commonest warning"]),
    )
