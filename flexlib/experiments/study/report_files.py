"""The names of a study's tables and page, and which of the tables it can fill."""

from collections.abc import Collection
from typing import NamedTuple

from flexlib.experiments.study.plan import Plan, Series, slug
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES

BREAK_EVEN, CLAIMS, OPERATIONS, PAGE = "break_even", "claims", "complexity.ops", "report.html"
# What the table of break-even points compares with.
BASELINE = "ls-sweep"
# All that the LaTeX file of a table without rows holds, where it is asked for.
NO_ROWS = "% This table has no rows."
KEY_HEADINGS = ("measure", "algorithm")

_SOC, _FOC = ["soc-music", "soc-newton-music"], ["foc-music", "foc-newton-music"]
# What the paper's claims are judged on.
CLAIM_SERIES = {
    "los_ula": [*_SOC, "ls-sweep"],
    "los_mra": [*_FOC, "ls-sweep"],
    "coherent": [*_SOC, *_FOC, "foc-music-sum"],
    "underdetermined": [*_FOC, "foc-music-sum"],
    "random_3deg": [*_SOC, *_FOC],
}
_WITH_OPERATION_COUNTS = (*_SOC, *_FOC, "foc-music-sum")


class Family(NamedTuple):
    """Measures of one scenario that share a CSV file. In LaTeX each has a file of its own."""

    name: str
    measures: list[str]

    def latex_name(self, measure: str) -> str:
        """No slug holds a dot, so no other scenario's table can have this name."""
        is_main = measure == self.measures[0] and measure in STANDARD_MEASURES
        return self.name if is_main else f"{self.name}.{slug(measure)}"

    @property
    def files(self) -> list[str]:
        """The family's own name stays a target in LaTeX too, and holds its first measure."""
        latex = dict.fromkeys([self.name, *map(self.latex_name, self.measures)])
        return [f"{self.name}.csv", *(f"{name}.tex" for name in latex)]


def families(scenario: str, metrics: Collection[str]) -> dict[str, Family]:
    """A metric's value with perfect knowledge is a row of that metric's table."""
    measures = {
        "rmse": ["doa_rmse_deg", "doa_error_deg", "doa_median_deg", "miss_rate"],
        "nmse": ["nmse", "nmse_active", "nmse_mean_db"],
        "metrics": [name for name in metrics if name not in {m + PERFECT for m in metrics}],
    }
    return {k: Family(f"{k}_{slug(scenario)}", names) for k, names in measures.items() if names}


def table_files(series: list[Series], metrics: Collection[str], claims: bool) -> list[str]:
    names = ["methods", "complexity", "pilot_overhead", "warnings", *([CLAIMS] if claims else [])]
    if any(one.swept and one.algorithm.method == BASELINE for one in series):
        names.append(BREAK_EVEN)
    files = [f"{name}.{end}" for name in names for end in ("csv", "tex")]
    if any(one.algorithm.method in _WITH_OPERATION_COUNTS for one in series):
        files.append(f"{OPERATIONS}.tex")
    for scenario in dict.fromkeys(one.scenario for one in series):
        files += [file for one in families(scenario, metrics).values() for file in one.files]
    return files


def products_of(plan: Plan) -> list[str]:
    """The plan's, and the tables that its release did not make yet."""
    today = table_files(plan.series, plan.measures, claims=False)
    return list(dict.fromkeys([*plan.products, *(f"tables/{file}" for file in today)]))


def optional_tables(plan: Plan) -> list[str]:
    """The products that only the run can tell to have rows. Without any, they are left out."""
    files = [f"{name}.{end}" for name in ("warnings", BREAK_EVEN) for end in ("csv", "tex")]
    with_angles = {s.scenario for s in plan.series if s.scores_angles and s.algorithm.kind == "doa"}
    for scenario in dict.fromkeys(s.scenario for s in plan.series if s.scenario not in with_angles):
        files += families(scenario, ())["rmse"].files
    products = set(products_of(plan))
    return [f"tables/{file}" for file in files if f"tables/{file}" in products]
