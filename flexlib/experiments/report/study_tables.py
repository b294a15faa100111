"""The tables of a study: CSV files for programs, and tables in words for LaTeX and the page.

This module writes them all, and makes those that describe the methods: what each is told, its
cost and its pilots.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexlib import theory
from flexlib.experiments.report import words
from flexlib.experiments.report.break_even import break_even
from flexlib.experiments.report.claims import for_readers, judge_store
from flexlib.experiments.report.latex import to_latex
from flexlib.experiments.report.measure_tables import measure_csv_tables, measure_tables
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.report.warned_trials import (
    group_warnings,
    read_warnings,
    warnings_by_cell,
    warnings_by_code,
)
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.needs import NEEDS, PRIOR
from flexlib.experiments.study.plan import Algorithm, Plan, Series
from flexlib.experiments.study.report_files import (
    BREAK_EVEN,
    CLAIMS,
    NO_ROWS,
    OPERATIONS,
    measure_families,
    optional_tables,
    products_of,
    scenario_names,
)
from flexlib.io.atomic_files import write_text

_SERIES_KEYS = ["scenario", "setting", "algorithm"]

# The table of methods has a column for each of these needs, and lists the others under "also told".
_NEEDS_WITH_A_COLUMN = ("num_sources", "modulation")
# These options give a method knowledge of the channel or the radio, as a need does.
_INFORMING_OPTIONS = ("power", "frequency_offsets", "chain_gains", "block_gains")


class _Headings(NamedTuple):
    """The headings of one column of the summary: in the CSV file, and for readers."""

    csv: str
    reader: str


_COUNTS = {
    "ops_statistic": _Headings("statistic (ops)", "Statistic"),
    "ops_decomposition": _Headings("decomp. (ops)", "Decomposition"),
    "ops_extraction": _Headings("extraction (ops, Z)", "Extraction (Z steps)"),
    "ops_extraction_used": _Headings("extraction (ops, used)", "Extraction (steps used)"),
    "newton_iterations": _Headings("Newton (steps)", "Newton steps"),
}
_TRAINING_TIME = {"time_training_s": _Headings("training, once (s)", "Training, once (s)")}
_TRIAL_TIMES = {
    "time_statistic_s": _Headings("statistic (µs)", "Statistic"),
    "time_decomposition_s": _Headings("decomp. (µs)", "Decomposition"),
    "time_extraction_s": _Headings("extraction (µs)", "Extraction"),
    "time_calibration_s": _Headings("calibration (µs)", "Calibration"),
    "time_total_s": _Headings("total (µs)", "Total"),
    "time_trial_s": _Headings("whole trial (µs)", "Whole trial"),
}
_COSTS = _COUNTS | _TRAINING_TIME | _TRIAL_TIMES
# Left out where no method has them: few methods train, and older stores lack the whole trial's.
_OPTIONAL_COSTS = ("time_training_s", "time_trial_s")
# Readers get microseconds while every method takes less than this, and otherwise milliseconds.
_MAX_SECONDS_IN_MICROSECONDS = 0.01


def write_tables(store: Store, target: str | None = None) -> None:
    """Write the study's CSV and LaTeX files. With a `target`, write only that file of tables/.

    A table without rows is left out, unless the workflow expects its file: because it is the
    `target`, or because the study is finished and the table is not optional.
    """
    results = Results.read(store)
    texts, empty_products = _render_tables(results)
    if target:
        products = [f"tables/{target}"]
        expected_products = set(products)
    else:
        products = [name for name in products_of(results.plan) if name.endswith((".tex", ".csv"))]
        expected_products = set()
        if not results.num_missing:
            expected_products = set(products) - set(optional_tables(results.plan))

    for product in products:
        has_rows = product in texts and product not in empty_products
        if has_rows or product in expected_products:
            write_text(store.root / product, texts.get(product, f"{NO_ROWS}\n"))
        else:
            (store.root / product).unlink(missing_ok=True)


def _render_tables(results: Results) -> tuple[dict[str, str], set[str]]:
    """Return the text of each table by its path in the store, and the paths of those without rows.

    A CSV table without rows still has its headings. A LaTeX table without rows has no text.
    """
    warnings = read_warnings(results)
    csv_tables = [*_csv_tables(results), warnings_by_cell(warnings)]
    reader_tables = tables_of_study(results)
    if len(warnings):
        reader_tables.append(in_words(warnings_by_code(results, group_warnings(warnings)), results))
    for scenario in results.scenarios:
        reader_tables += tables_of_scenario(results, scenario)
    if results.has_claims:
        claims = Table(CLAIMS, "The claims of arXiv:2604.27626.", judge_store(results.store))
        csv_tables.append(claims)
        without_links = for_readers(claims.frame).drop(columns="see")
        reader_tables.append(in_words(replace(claims, frame=without_links), results))

    texts = {f"tables/{table.name}.csv": table.to_csv() for table in csv_tables}
    texts |= {f"tables/{table.name}.tex": to_latex(table) for table in reader_tables}
    # The LaTeX file with a family's own name holds its first measure.
    for scenario in results.scenarios:
        for family in measure_families(scenario, results.plan.measures).values():
            first_product = f"tables/{family.latex_name(family.measures[0])}.tex"
            if first_product in texts:
                texts[f"tables/{family.name}.tex"] = texts[first_product]
    empty_products = {f"tables/{table.name}.csv" for table in csv_tables if table.frame.empty}
    return texts, empty_products


def _csv_tables(results: Results) -> list[Table]:
    """Return the tables for programs, which keep the config's keys. Some may have no rows."""
    costs = _mean_costs(results, units_per_second=1e6)
    cost_headings = {column: headings.csv for column, headings in _COSTS.items()}
    tables = [
        methods(results.plan),
        Table("complexity", "", costs.rename(columns=cost_headings)),
        _pilot_overhead(results),
    ]
    if _has_break_even(results.plan):
        tables.append(break_even(results, in_words=False))
    for scenario in results.scenarios:
        tables += measure_csv_tables(results, scenario)
    return tables


def tables_of_study(results: Results) -> list[Table]:
    """Return the readers' tables that cover all scenarios and have rows, the methods first."""
    tables = [
        methods(results.plan, in_words=True),
        _cpu_times(results),
        _operation_counts(results),
        _pilot_overhead(results),
    ]
    if _has_break_even(results.plan):
        tables.append(break_even(results, in_words=True))
    return [in_words(table, results) for table in tables if len(table.frame) > 0]


def tables_of_scenario(results: Results, scenario: str) -> list[Table]:
    """Return the readers' tables of a scenario's measures that have rows."""
    return [table for table in measure_tables(results, scenario) if len(table.frame) > 0]


def _has_break_even(plan: Plan) -> bool:
    return f"tables/{BREAK_EVEN}.csv" in plan.products


def in_words(table: Table, results: Results) -> Table:
    """Return a table of the whole study with words for its keys, and a capital on each heading."""
    frame = table.frame.copy()
    if "setting" in frame:
        settings = zip(frame["scenario"], frame["setting"], strict=True)
        frame["setting"] = [words.of_point(results.swept[setting]) for setting in settings]
        frame = _without_empty_setting(frame)
    if "scenario" in frame:
        frame["scenario"] = [words.of_name(name) for name in frame["scenario"]]
    if "ports" in frame:
        frame["ports"] = [words.of_value("ports", ports) for ports in frame["ports"]]
    frame = frame.rename(columns={"algorithm": "method"})
    frame.columns = [heading[0].upper() + heading[1:] for heading in frame]
    title = table.title or words.of_name(table.name)
    return replace(table, frame=frame, title=title, typeset=results.typeset())


def _without_empty_setting(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the column of settings if no scenario has a sweep."""
    return frame if (frame["setting"] != "").any() else frame.drop(columns="setting")


def methods(plan: Plan, in_words: bool = False) -> Table:
    """Return the table of what each method gets, by which readers judge if a comparison is fair."""
    # Series that differ only in their scenario or their number of port switches share a row.
    series_by_row: dict[tuple[str, ...], list[Series]] = {}
    for series in plan.series:
        algorithm = series.algorithm
        if algorithm.kind != "bound":
            frame_length = "long" if algorithm.uses_data else "short"
            row = (algorithm.label, frame_length, series.ports, *_side_information(algorithm))
            series_by_row.setdefault(row, []).append(series)

    information_headings = ["pilots", "data", "modulation", "number of paths", "also told"]
    frame = pd.DataFrame(
        list(series_by_row), columns=["algorithm", "frame", "ports", *information_headings]
    )
    groups = series_by_row.values()
    frame["port switches"] = [_range_text({one.port_switches for one in group}) for group in groups]
    frame.insert(1, "scenarios", [_scenarios_text(plan, group, in_words) for group in groups])
    return Table(
        "methods",
        "Each method's frame and ports, what it is told, and how often it switches ports. A long "
        "frame has pilots and data, and a short one only the pilots. All know the number of users.",
        frame,
    )


def _scenarios_text(plan: Plan, series: list[Series], in_words: bool) -> str:
    """List the scenarios of some `series`, in words or else with the config's keys."""
    names = scenario_names(series)
    if not in_words:
        return ", ".join(names)
    if len(names) == len(scenario_names(plan.series)) > 1:
        return "all"
    return ", ".join(map(words.of_name, names))


class _InformationCells(NamedTuple):
    """The cells of the table of methods that say what one method is told."""

    pilots: str
    data: str
    modulation: str
    num_paths: str
    others: str


def _side_information(algorithm: Algorithm) -> _InformationCells:
    """Say whether a method gets pilots, data, modulation and the number of paths, and what else."""
    options = algorithm.options
    given = {*algorithm.needs, *options}
    gets_data = algorithm.uses_data and options.get("use_data", True)
    gets_num_paths = "num_sources" in given and options.get("num_sources") != "auto"

    other_names = [name for name in NEEDS if name not in _NEEDS_WITH_A_COLUMN]
    other_names += [name for name in _INFORMING_OPTIONS if name not in other_names]
    # An option that is a switch or a word only says what to estimate, and gives no value.
    others = [
        "earlier frames" if name == PRIOR else name.replace("_", " ")
        for name in other_names
        if name in given and not isinstance(options.get(name), bool | str)
    ]
    return _InformationCells(
        pilots="for gains only" if algorithm.kind == "doa" else "yes",
        data=_yes_or_no(gets_data),
        modulation=_yes_or_no(gets_data and "modulation" in given),
        num_paths=_yes_or_no(gets_num_paths),
        others=", ".join(others) or "nothing",
    )


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _range_text(counts: set[int]) -> str:
    return str(min(counts)) if len(counts) == 1 else f"{min(counts)} to {max(counts)}"


def _mean_costs(results: Results, units_per_second: float = 1.0) -> pd.DataFrame:
    """Return each series' costs as means over its SNRs, with the times of a trial in that unit."""
    rows = results.estimator_rows
    columns = [
        column
        for column in _COSTS
        if column not in _OPTIONAL_COSTS or (column in rows and rows[column].notna().any())
    ]
    costs = rows.groupby(_SERIES_KEYS, sort=False)[columns].mean().reset_index()
    time_columns = [column for column in columns if column in _TRIAL_TIMES]
    costs[time_columns] *= units_per_second
    return _without_empty_setting(costs)


def _with_reader_headings(costs: pd.DataFrame) -> pd.DataFrame:
    return costs.rename(columns={column: headings.reader for column, headings in _COSTS.items()})


def _cpu_times(results: Results) -> Table:
    """Return the measured times for readers, in a unit that suits the slowest method."""
    longest_seconds = _mean_costs(results)["time_total_s"].max()
    if longest_seconds < _MAX_SECONDS_IN_MICROSECONDS:
        unit, units_per_second, decimals = "µs", 1e6, 1
    else:
        unit, units_per_second, decimals = "ms", 1e3, 3
    costs = _mean_costs(results, units_per_second)
    caption = "The measured CPU time of a trial, by stage. Means over all SNRs."
    if "time_trial_s" in costs:
        caption += " The total is the method's, and the whole trial adds the draw and the metrics."
    return Table(
        "complexity",
        caption,
        _with_reader_headings(costs.filter([*_SERIES_KEYS, *_TRIAL_TIMES, *_TRAINING_TIME])),
        title="CPU time",
        measure=f"CPU time of a trial ({unit})",
        decimals={headings.reader: decimals for headings in _TRIAL_TIMES.values()},
    )


def _operation_counts(results: Results) -> Table:
    """Return the counted operations for readers, of the methods that have such counts."""
    counts = _mean_costs(results).filter([*_SERIES_KEYS, *_COUNTS])
    return Table(
        OPERATIONS,
        "Table I of arXiv:2604.27626: operation counts, with the limit of Z Newton steps and "
        "with the steps really used. Means over all SNRs.",
        _with_reader_headings(counts.dropna(subset=list(_COUNTS), how="all")),
        title="Operation counts",
        measure="Operations of a trial",
    )


def _pilot_overhead(results: Results) -> Table:
    """Return the pilots that each series spends, beside the fewest that would do."""
    rows = results.estimator_rows.drop_duplicates(_SERIES_KEYS)
    num_port_sets = rows["port_switches"] + 1
    frame = rows[_SERIES_KEYS].copy()
    frame["port sets"] = num_port_sets
    frame["pilots (spent)"] = rows["num_pilots"]
    frame["pilots (each set)"] = rows["num_pilots"] / num_port_sets
    frame["pilots (fewest)"] = rows["num_users"] * num_port_sets
    frame["N/K"] = list(map(theory.nmse_gain, rows["num_ports"], rows["num_paths"]))
    caption = (
        "Each port set needs one pilot for each user at the fewest. N/K is the "
        "gain in NMSE over least squares that the paper predicts for sensing."
    )

    if "num_subcarriers" in rows and (rows["num_subcarriers"] > 1).any():
        is_wideband = rows["num_subcarriers"] > 1
        # One OFDM symbol holds as many users' combs as the pilots' spacing.
        symbols_per_set = np.ceil(rows["num_users"] / rows["pilot_spacing"])
        percentages = [_pilot_percentage(row) for row in rows[is_wideband].itertuples()]
        frame.loc[is_wideband, "pilots (fewest)"] = num_port_sets * symbols_per_set
        frame.loc[is_wideband, "N/K"] = np.nan
        frame.loc[is_wideband, "pilots (% of the elements)"] = percentages
        caption += " With subcarriers, pilots count OFDM symbols, which users share on combs."
    frame = frame.dropna(axis="columns", how="all")
    return Table("pilot_overhead", caption, _without_empty_setting(frame))


def _pilot_percentage(row: Any) -> float:
    """Return the percentage of a long frame's resource elements that hold some user's pilot."""
    comb_indices = np.arange(int(row.num_subcarriers)) % int(row.pilot_spacing)
    share_of_subcarriers = np.mean(comb_indices < row.num_users)
    share_of_symbols = row.num_pilots / (row.num_pilots + row.num_snapshots)
    return 100 * share_of_subcarriers * share_of_symbols
