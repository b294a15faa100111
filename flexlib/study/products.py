"""Which tables and figures a study makes."""

from typing import Any

from flexlib.study.config import FigureEntry
from flexlib.study.plan import Series, slug
from flexlib.support.checks import check_name

# The columns of a summary that have a confidence interval, and so can be drawn.
METRICS = {
    "doa_error_deg": "Mean DOA error ‖e‖/K (°)",
    "doa_median_deg": "Median DOA error ‖e‖/K (°)",
    "doa_rmse_deg": "DOA RMSE (°)",
    "miss_rate": "Share of trials with a miss",
    "nmse": "NMSE, all ports (dB)",
    "nmse_active": "NMSE, active ports (dB)",
}
STUDY_TABLES = ("methods", "complexity", "pilot_overhead")
BREAK_EVEN, CLAIMS, PAGE = "break_even", "claims", "report.html"
SCENARIO_TABLES = ("rmse", "nmse")

_SOC, _FOC = ["soc-music", "soc-newton-music"], ["foc-music", "foc-newton-music"]
# What the paper's claims are judged on.
CLAIM_SERIES = {
    "los_ula": [*_SOC, "ls-sweep"],
    "los_mra": [*_FOC, "ls-sweep"],
    "coherent": [*_SOC, *_FOC, "foc-music-sum"],
    "underdetermined": [*_FOC, "foc-music-sum"],
    "random_3deg": [*_SOC, *_FOC],
}


def check_claims(series: list[Series]) -> None:
    found = {(one.scenario, one.algorithm.label, one.algorithm.method): one for one in series}
    for scenario, names in CLAIM_SERIES.items():
        for name in names:
            one = found.get((scenario, name, name))
            usable = (
                one and not one.swept and not one.parameters["path_table"] and one.num_paths > 1
            )
            if one is None or not usable or one.snr_db[-1] - one.snr_db[0] < 10:
                raise ValueError(
                    f"the paper's claims need {name} in the scenario {scenario}, with several "
                    "paths, no sweep or path table, and SNRs that span 10 dB. Add it, or drop "
                    "`claims`."
                )


def plan_figures(
    entries: dict[str, FigureEntry], series: list[Series]
) -> dict[str, dict[str, Any]]:
    """The config's figures, then two for each scenario that none of those shows."""
    scenarios = list(dict.fromkeys(one.scenario for one in series))
    entries = dict(entries)
    shown = {entry.scenario for entry in entries.values()}
    for scenario in (name for name in scenarios if name not in shown):
        own = [one for one in series if one.scenario == scenario]
        metrics = {"nmse": "nmse"}
        if not all(one.parameters["path_table"] for one in own):
            # Bounds hold for the usual RMSE, not for the paper's.
            bounded = any(one.algorithm.kind == "bound" for one in own)
            metrics["doa"] = "doa_rmse_deg" if bounded else "doa_error_deg"
        for suffix, metric in metrics.items():
            default = FigureEntry(scenario=scenario, metric=metric)
            entries.setdefault(f"{slug(scenario)}_{suffix}", default)
    figures = {}
    for name, entry in entries.items():
        figures[slug(name)] = entry.model_dump()
        if entry.kind == "curves":
            try:
                check_name("scenario", entry.scenario, scenarios)
                own = [one for one in series if one.scenario == entry.scenario]
                figures[slug(name)]["x"] = _checked_axis(entry, own)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
    return figures


def _checked_axis(entry: FigureEntry, series: list[Series]) -> str:
    check_name("metric", entry.metric, METRICS)
    for label in entry.hide:
        check_name("algorithm to hide", label, dict.fromkeys(one.algorithm.label for one in series))
    axes = [*series[0].swept, "snr_db"]
    check_name("x axis", entry.x or axes[0], axes)
    return entry.x or axes[0]


def scenario_table(kind: str, scenario: str) -> str:
    return f"{kind}_{slug(scenario)}"


def list_products(series: list[Series], figures: dict[str, Any], claims: bool) -> list[str]:
    scenarios = dict.fromkeys(one.scenario for one in series)
    tables = [scenario_table(kind, name) for name in scenarios for kind in SCENARIO_TABLES]
    if any(one.swept and one.algorithm.method == "ls-sweep" for one in series):
        tables.append(BREAK_EVEN)
    tables += [CLAIMS] if claims else []
    return [
        PAGE,
        "tables/summary.parquet",
        *(f"tables/{name}.{end}" for name in [*STUDY_TABLES, *tables] for end in ("csv", "tex")),
        *(f"figures/{name}.{end}" for name in figures for end in ("pdf", "png")),
    ]
