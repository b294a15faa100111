"""The names of a study's tables and page, and what planning and the report must agree on."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from flexlib.experiments.study.plan import Plan, Series, slug
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES

PAGE = "report.html"
# The names of tables, without the folder and the suffix.
BREAK_EVEN = "break_even"
CLAIMS = "claims"
OPERATIONS = "complexity.ops"
# The default figure of expected against actual NMSE.
FORECASTS = "forecasts"

# The method that the table of break-even points compares with.
BASELINE = "ls-sweep"
# Where the report shows a single SNR, it takes the study's nearest to this one.
REFERENCE_SNR_DB = 10
# All that the LaTeX file of a table without rows holds, where it is asked for.
NO_ROWS = "% This table has no rows."

_SOC_METHODS = ["soc-music", "soc-newton-music"]
_FOC_METHODS = ["foc-music", "foc-newton-music"]
_METHODS_WITH_OPERATION_COUNTS = (*_SOC_METHODS, *_FOC_METHODS, "foc-music-sum")
# The scenarios on which the paper's claims are judged, with the methods that each must have.
CLAIM_SERIES = {
    "los_ula": [*_SOC_METHODS, "ls-sweep"],
    "los_mra": [*_FOC_METHODS, "ls-sweep"],
    "coherent": [*_SOC_METHODS, *_FOC_METHODS, "foc-music-sum"],
    "underdetermined": [*_FOC_METHODS, "foc-music-sum"],
    "random_3deg": [*_SOC_METHODS, *_FOC_METHODS],
}
# The claims of reuse are judged only in a study that has these too.
REUSING = "soc-newton-music-reused"
REUSE_SERIES = {"pooled": ["soc-newton-music", REUSING], "reconfigured": [REUSING]}


class MeasureFamily(NamedTuple):
    """Measures of one scenario that share a CSV file. In LaTeX each has a file of its own."""

    name: str
    measures: list[str]

    def latex_name(self, measure: str) -> str:
        """Return the name of a measure's LaTeX table, such as nmse_SCENARIO.nmse_active.

        No slug holds a dot, so no other scenario's table can have this name.
        """
        is_main_measure = measure == self.measures[0] and measure in STANDARD_MEASURES
        return self.name if is_main_measure else f"{self.name}.{slug(measure)}"

    @property
    def files(self) -> list[str]:
        """Return the names of its files. NAME.tex is always one, and holds the first measure."""
        latex_names = dict.fromkeys([self.name, *map(self.latex_name, self.measures)])
        return [f"{self.name}.csv", *(f"{name}.tex" for name in latex_names)]


def measure_families(scenario: str, metric_columns: Collection[str]) -> dict[str, MeasureFamily]:
    """Return a scenario's families by kind: "rmse", "nmse", and "metrics" if the study has any."""
    measures_by_kind = {
        "rmse": ["doa_rmse_deg", "doa_error_deg", "doa_median_deg", "miss_rate"],
        "nmse": ["nmse", "nmse_active", "nmse_mean_db"],
        # A metric's value with perfect knowledge is a row of that metric's table.
        "metrics": without_perfect_knowledge(metric_columns),
    }
    return {
        kind: MeasureFamily(f"{kind}_{slug(scenario)}", measures)
        for kind, measures in measures_by_kind.items()
        if measures
    }


def without_perfect_knowledge(metric_columns: Collection[str]) -> list[str]:
    """Return the metrics' columns that score the estimate, and not the true channel."""
    perfect_columns = {column + PERFECT for column in metric_columns}
    return [column for column in metric_columns if column not in perfect_columns]


def reference_snr(snr_db: Iterable[float]) -> float:
    """Return the one of a study's SNRs that is nearest to `REFERENCE_SNR_DB`."""
    return min(snr_db, key=lambda value: abs(value - REFERENCE_SNR_DB))


def pictured_trial_file(scenario: str) -> str:
    """Return where in the store the channels of a scenario's pictured trial are saved."""
    return f"figure_data/{slug(scenario)}.npz"


def table_files(series: list[Series], metric_columns: Collection[str], claims: bool) -> list[str]:
    """Return the names of all CSV and LaTeX files that a study may have in tables/."""
    names = ["methods", "complexity", "pilot_overhead", "warnings"]
    if claims:
        names.append(CLAIMS)
    if any(one.swept and one.algorithm.method == BASELINE for one in series):
        names.append(BREAK_EVEN)
    files = _in_both_formats(names)
    if any(one.algorithm.method in _METHODS_WITH_OPERATION_COUNTS for one in series):
        files.append(f"{OPERATIONS}.tex")
    for scenario in scenario_names(series):
        for family in measure_families(scenario, metric_columns).values():
            files += family.files
    return files


def products_of(plan: Plan) -> list[str]:
    """Return the plan's products, and the tables that the release which wrote it did not make."""
    files = table_files(plan.series, plan.measures, claims=False)
    tables = [f"tables/{file}" for file in files]
    return list(dict.fromkeys([*plan.products, *tables]))


def optional_tables(plan: Plan) -> list[str]:
    """Return the products that are written only if they have rows, which only the run can tell."""
    files = _in_both_formats(["warnings", BREAK_EVEN])
    scenarios_with_angles = {
        series.scenario
        for series in plan.series
        if series.scores_angles and series.algorithm.kind == "doa"
    }
    for scenario in scenario_names(plan.series):
        if scenario not in scenarios_with_angles:
            files += measure_families(scenario, metric_columns=())["rmse"].files
    products = set(products_of(plan))
    return [f"tables/{file}" for file in files if f"tables/{file}" in products]


def optional_figures(plan: Plan) -> list[str]:
    """Return the figures' files that are drawn only as targets, as the plan has no such figure."""
    files = [] if FORECASTS in plan.figures else figure_files([FORECASTS])
    return [file for file in files if file in plan.products]


def figure_files(names: Iterable[str]) -> list[str]:
    """Return the files of the figures that have these `names`, relative to the store."""
    return [f"figures/{name}.{suffix}" for name in names for suffix in ("pdf", "png")]


def scenario_names(series: list[Series]) -> list[str]:
    """Return each scenario's name once, in the config's order."""
    return list(dict.fromkeys(one.scenario for one in series))


def _in_both_formats(names: list[str]) -> list[str]:
    return [f"{name}.{suffix}" for name in names for suffix in ("csv", "tex")]
