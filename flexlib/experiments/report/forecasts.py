"""What the methods said of their own estimates: forecasts of the error, and warnings."""

from collections import Counter

import pandas as pd

from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.plan import Cell

# A point counts as warned of from this share of its trials.
WARNED = 0.05
CAPTION = (
    "Each point's mean expected_nmse against its real mean NMSE; with chain errors, the aligned "
    f"one, where the study has it. Hollow marks had a warning in {WARNED:.0%} of their trials or "
    "more. The band is ±3 dB."
)


def forecast_points(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a forecast, with the `real` error that it is meant for."""
    rows = summary.dropna(subset="expected_nmse")
    has_chain_errors = (rows["gain_error_db"] > 0) | (rows["phase_error_deg"] > 0)
    real = rows["nmse"].mask(has_chain_errors, rows.get("nmse_aligned"))
    return rows.assign(real=real.astype(float), warned=rows["warning_rate"] >= WARNED).dropna(
        subset="real"
    )


def warning_counts(results: Results) -> Table:
    points = results.summary[results.summary["warning_rate"] > 0]
    series = {(s.scenario, s.setting, s.algorithm.label): s for s in results.plan.series}
    records = []
    for point in points.itertuples():
        own = series[point.scenario, point.setting, point.algorithm]
        files = (
            results.store.path_of(Cell(own, point.snr_db, seed)) for seed in results.plan.seeds
        )
        for seed, file in zip(results.plan.seeds, files, strict=True):
            texts = read_cell(file, ["warning"])[0].drop_null().to_pylist() if file.exists() else []
            lines = Counter(line for text in texts for line in text.splitlines())
            if lines:
                keys = (point.scenario, point.setting, point.algorithm, point.snr_db, seed)
                records.append((*keys, len(texts), own.num_trials, lines.most_common(1)[0][0]))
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
    return Table(
        "warnings",
        "The cells in which a method gave a ModelWarning. The records' column warning has each "
        "trial's.",
        pd.DataFrame(records, columns=columns),
    )
