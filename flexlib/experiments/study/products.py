"""Which tables and figures a study makes."""

from typing import Any

from flexlib.experiments.study.config import StudyConfig
from flexlib.experiments.study.figure_checks import check_figure, x_axis
from flexlib.experiments.study.figure_entry import FigureEntry
from flexlib.experiments.study.plan import Series, slug
from flexlib.experiments.study.report_files import CLAIM_SERIES, PAGE, table_files
from flexlib.metrics.measures import STANDARD_MEASURES, Measure


def check_claims(series: list[Series]) -> None:
    found = {(one.scenario, one.algorithm.label, one.algorithm.method): one for one in series}
    for scenario, names in CLAIM_SERIES.items():
        for name in names:
            one = found.get((scenario, name, name))
            usable = one and not one.swept and one.scores_angles and one.num_paths > 1
            if one is None or not usable or one.snr_db[-1] - one.snr_db[0] < 10:
                raise ValueError(
                    f"the paper's claims need {name} in the scenario {scenario}, with several "
                    "paths, no sweep or path table, and SNRs that span 10 dB. Add it, or drop "
                    "`claims`."
                )


def plan_figures(
    config: StudyConfig, series: list[Series], measures: dict[str, Measure]
) -> dict[str, dict[str, Any]]:
    figures = {}
    for name, entry in _with_default_figures(config.figures, series).items():
        if "math" not in entry.model_fields_set:
            entry = entry.model_copy(update={"math": config.math})
        columns = [k for k, v in series[0].metrics.items() if v.rpartition(":")[2] == entry.metric]
        if len(columns) == 1 and entry.metric not in measures:  # Its column has a label.
            entry = entry.model_copy(update={"metric": columns[0]})
        try:
            check_figure(entry, series, STANDARD_MEASURES | measures)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        x = x_axis(entry, series) if entry.kind == "curves" else None
        figures[slug(name)] = entry.model_dump() | {"x": x}
    return figures


def _with_default_figures(
    listed: dict[str, FigureEntry], series: list[Series]
) -> dict[str, FigureEntry]:
    """The config's figures, then one a measure for each scenario that has no curves among those."""
    entries = dict(listed)
    shown = {entry.scenario for entry in listed.values() if entry.kind == "curves"}
    for scenario in dict.fromkeys(one.scenario for one in series if one.scenario not in shown):
        own = [one for one in series if one.scenario == scenario]
        metrics = {name: name for name in ["nmse", *own[0].metrics]}
        if any(one.scores_angles for one in own):
            # Bounds hold for the usual RMSE, not for the paper's.
            bounded = any(one.algorithm.kind == "bound" for one in own)
            metrics["doa"] = "doa_rmse_deg" if bounded else "doa_error_deg"
        for suffix, metric in metrics.items():
            default = FigureEntry(scenario=scenario, metric=metric)
            entries.setdefault(f"{slug(scenario)}_{suffix}", default)
    if any(one.algorithm.forecasts for one in series) and not any(
        e.kind == "forecasts" for e in entries.values()
    ):
        entries.setdefault("forecasts", FigureEntry(kind="forecasts"))
    return entries


def list_products(
    series: list[Series], figures: dict[str, Any], measures: dict[str, Measure], claims: bool
) -> list[str]:
    return [
        PAGE,
        "tables/summary.parquet",
        *(f"tables/{file}" for file in table_files(series, measures, claims)),
        *(f"figures/{name}.{end}" for name in figures for end in ("pdf", "png")),
    ]
