"""Planning a study's products: its figures, its tables and its page."""

from typing import Any

from flexlib.experiments.study.config import StudyConfig
from flexlib.experiments.study.figure_checks import check_figure, x_axis
from flexlib.experiments.study.figure_entry import FigureEntry
from flexlib.experiments.study.figure_specs import OF_A_TRIAL
from flexlib.experiments.study.plan import Series, slug
from flexlib.experiments.study.report_files import (
    BASELINE,
    CLAIM_SERIES,
    FORECASTS,
    PAGE,
    figure_files,
    pictured_trial_file,
    scenario_names,
    table_files,
)
from flexlib.metrics.measures import STANDARD_MEASURES, Measure

# The claim of an error floor compares the highest SNR with one that is this much lower.
_MIN_SNR_SPAN_DB = 10


def list_products(
    series: list[Series], figures: dict[str, Any], measures: dict[str, Measure], claims: bool
) -> list[str]:
    """Return the files that a run makes besides its cells, relative to the store."""
    tables = [f"tables/{file}" for file in table_files(series, measures, claims)]
    pictures = figure_files(figures)
    if FORECASTS not in figures and any(one.algorithm.forecasts for one in series):
        pictures += figure_files([FORECASTS])  # It stays a target.
    pictured_trials = {
        pictured_trial_file(spec["scenario"])
        for spec in figures.values()
        if spec["kind"] in OF_A_TRIAL
    }
    return [PAGE, "tables/summary.parquet", *tables, *pictures, *sorted(pictured_trials)]


def check_claims(series: list[Series]) -> None:
    """Raise a ValueError unless the study has all that the paper's claims are judged on."""
    # The claims find a method's trials by its name, so it must have no other label.
    unlabelled_series = {
        (one.scenario, one.algorithm.method): one
        for one in series
        if one.algorithm.label == one.algorithm.method
    }
    for scenario, methods in CLAIM_SERIES.items():
        for method in methods:
            candidate = unlabelled_series.get((scenario, method))
            if candidate is None or not _suits_claims(candidate):
                raise ValueError(
                    f"the paper's claims need {method} in the scenario {scenario}, with several "
                    f"paths, no sweep or path table, and SNRs that span {_MIN_SNR_SPAN_DB} dB. "
                    "Add it, or drop `claims`."
                )


def _suits_claims(series: Series) -> bool:
    """Return whether the series has one setting, several scored paths and enough SNRs."""
    snr_span_db = series.snr_db[-1] - series.snr_db[0]
    has_scored_paths = series.scores_angles and series.num_paths > 1
    return not series.swept and has_scored_paths and snr_span_db >= _MIN_SNR_SPAN_DB


def plan_figures(
    config: StudyConfig, series: list[Series], measures: dict[str, Measure]
) -> dict[str, dict[str, Any]]:
    """Check the config's figures, add the default ones, and return each one's spec by file name.

    `measures` are those of the study's metrics. A ValueError names the figure that is at fault.
    """
    specs = {}
    for name, entry in _with_default_figures(config.figures, series).items():
        if "math" not in entry.model_fields_set:
            entry = entry.model_copy(update={"math": config.math})
        if entry.metric not in measures:
            entry = _with_labelled_column(entry, series[0].metrics)
        try:
            check_figure(entry, series, STANDARD_MEASURES | measures)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        x = x_axis(entry, series) if entry.kind == "curves" else None
        # Without a baseline, study.json keeps the keys that earlier releases read.
        unset_keys = {"baseline"} if entry.baseline is None else set()
        specs[slug(name)] = entry.model_dump(exclude=unset_keys) | {"x": x}
    return specs


def _with_labelled_column(entry: FigureEntry, metrics: dict[str, str]) -> FigureEntry:
    """Point a figure that names a metric's function to that metric's column, if there is just one.

    `metrics` maps each column to a built-in name or to a user's FILE:FUNCTION.
    """
    columns = [
        column
        for column, reference in metrics.items()
        if reference.rpartition(":")[2] == entry.metric
    ]
    return entry.model_copy(update={"metric": columns[0]}) if len(columns) == 1 else entry


def _with_default_figures(
    listed: dict[str, FigureEntry], series: list[Series]
) -> dict[str, FigureEntry]:
    """Return the `listed` figures, then curves for each scenario that has none, and forecasts."""
    entries = dict(listed)
    scenarios_with_curves = {entry.scenario for entry in listed.values() if entry.kind == "curves"}
    for scenario in scenario_names(series):
        if scenario in scenarios_with_curves:
            continue
        scenario_series = [one for one in series if one.scenario == scenario]
        for suffix, metric in _default_metrics(scenario_series).items():
            default_entry = FigureEntry(scenario=scenario, metric=metric)
            entries.setdefault(f"{slug(scenario)}_{suffix}", default_entry)

    # The forecast of least squares is the noise level, which says nothing about a method.
    has_forecasts = any(
        one.algorithm.forecasts for one in series if one.algorithm.method != BASELINE
    )
    shows_forecasts = any(entry.kind == "forecasts" for entry in entries.values())
    if has_forecasts and not shows_forecasts:
        entries.setdefault(FORECASTS, FigureEntry(kind="forecasts"))
    return entries


def _default_metrics(series: list[Series]) -> dict[str, str]:
    """Return what to draw for one scenario's `series`, by the suffix of each figure's name."""
    metrics = {name: name for name in ["nmse", *series[0].metrics]}
    if any(one.scores_angles for one in series):
        # Bounds hold for the usual RMSE, not for the paper's.
        has_bound = any(one.algorithm.kind == "bound" for one in series)
        metrics["doa"] = "doa_rmse_deg" if has_bound else "doa_error_deg"
    return metrics
