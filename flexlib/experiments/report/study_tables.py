"""The tables of a study: CSV files for programs, and tables in words for LaTeX and the page."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flexlib import theory
from flexlib.experiments.report import words
from flexlib.experiments.report.break_even import break_even
from flexlib.experiments.report.claims import for_readers, judge_store
from flexlib.experiments.report.forecasts import warning_counts, warning_totals
from flexlib.experiments.report.latex import to_latex
from flexlib.experiments.report.measure_tables import measure_sheets, measure_tables
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.plan import Algorithm, Plan
from flexlib.experiments.study.report_files import (
    BREAK_EVEN,
    CLAIMS,
    NO_ROWS,
    OPERATIONS,
    families,
    optional_tables,
    products_of,
)
from flexlib.io.atomic_files import write_text

_SERIES = ["scenario", "setting", "algorithm"]
_SIDE_INFORMATION = (
    "noise_variance",
    "covariance",
    "power",
    "training",
    "snr_db",
    "scenario",
    "frequency_offsets",
    "chain_gains",
    "block_gains",
)
# Columns of the summary, with their headings for programs and for readers.
_COUNTS = {
    "ops_statistic": ("statistic (ops)", "Statistic"),
    "ops_decomposition": ("decomp. (ops)", "Decomposition"),
    "ops_extraction": ("extraction (ops, Z)", "Extraction (Z steps)"),
    "ops_extraction_used": ("extraction (ops, used)", "Extraction (steps used)"),
    "newton_iterations": ("Newton (steps)", "Newton steps"),
}
_TIMES = {
    "time_statistic_s": ("statistic (µs)", "Statistic"),
    "time_decomposition_s": ("decomp. (µs)", "Decomposition"),
    "time_extraction_s": ("extraction (µs)", "Extraction"),
    "time_calibration_s": ("calibration (µs)", "Calibration"),
    "time_total_s": ("total (µs)", "Total"),
}
_TRAINING = {"time_training_s": ("training, once (s)", "Training, once (s)")}


def write_tables(store: Store, target: str | None = None) -> None:
    """All that have rows; or just the file `target`, which another workflow needs in any case."""
    results = Results.read(store)
    warned = warning_counts(results)
    sheets, tables = _sheets(results, warned), make_tables(results, warned)
    if results.has_claims:
        claims = Table(CLAIMS, "The claims of arXiv:2604.27626.", judge_store(store))
        sheets.append(claims)
        tables.append(in_words(replace(claims, frame=for_readers(claims.frame)), results))
    texts = {f"tables/{sheet.name}.csv": sheet.to_csv() for sheet in sheets}
    texts |= {f"tables/{table.name}.tex": to_latex(table) for table in tables}
    for scenario in results.scenarios:
        for family in families(scenario, results.plan.measures).values():
            if first := texts.get(f"tables/{family.latex_name(family.measures[0])}.tex"):
                texts[f"tables/{family.name}.tex"] = first
    empty = {f"tables/{sheet.name}.csv" for sheet in sheets if sheet.frame.empty}
    optional = optional_tables(results.plan)
    for product in [f"tables/{target}"] if target else products_of(results.plan):
        if not product.endswith((".tex", ".csv")):
            continue
        is_needed = target or not (product in optional or results.num_missing)
        if is_needed or (product in texts and product not in empty):
            write_text(store.root / product, texts.get(product, f"{NO_ROWS}\n"))
        else:
            (store.root / product).unlink(missing_ok=True)


def _sheets(results: Results, warned: pd.DataFrame) -> list[Table]:
    costs = _mean_costs(results)
    costs[list(_TIMES)] *= 1e6
    headings = {name: heading for name, (heading, _) in (_COUNTS | _TRAINING | _TIMES).items()}
    return [
        methods(results.plan),
        Table("complexity", "", costs.rename(columns=headings)),
        pilot_overhead(_estimators(results)),
        Table("warnings", "", warned),
        *_break_even(results, in_words=False),
        *(sheet for scenario in results.scenarios for sheet in measure_sheets(results, scenario)),
    ]


def make_tables(results: Results, warned: pd.DataFrame) -> list[Table]:
    """Those for readers that have rows."""
    of_study = [
        methods(results.plan),
        *complexity(results),
        pilot_overhead(_estimators(results)),
        warning_totals(results, warned),
        *_break_even(results, in_words=True),
    ]
    tables = [in_words(table, results) for table in of_study]
    tables += [one for scenario in results.scenarios for one in measure_tables(results, scenario)]
    return [table for table in tables if len(table.frame)]


def _break_even(results: Results, in_words: bool) -> list[Table]:
    is_planned = f"tables/{BREAK_EVEN}.csv" in results.plan.products
    return [break_even(results, in_words)] if is_planned else []


def in_words(table: Table, results: Results) -> Table:
    """A table of the whole study, with words for its keys and a capital on each heading."""
    frame = table.frame.copy()
    if "setting" in frame:
        points = zip(frame["scenario"], frame["setting"], strict=True)
        frame["setting"] = [words.of_point(results.swept[point]) for point in points]
        frame = _tidy(frame)
    if "scenario" in frame:
        frame["scenario"] = [words.of_name(name) for name in frame["scenario"]]
    if "ports" in frame:
        frame["ports"] = [words.of_value("ports", ports) for ports in frame["ports"]]
    frame.columns = [
        "Method" if name == "algorithm" else name[0].upper() + name[1:] for name in frame
    ]
    title = table.title or words.of_name(table.name)
    return replace(table, frame=frame, title=title, typeset=results.typeset())


def _estimators(results: Results) -> pd.DataFrame:
    return results.summary[results.summary["kind"] != "bound"]


def methods(plan: Plan) -> Table:
    switches: dict[tuple[str, ...], set[int]] = {}
    for series in plan.series:
        if series.algorithm.kind != "bound":
            algorithm = series.algorithm
            frame = "long" if algorithm.uses_data else "short"
            row = (algorithm.label, frame, series.ports, *_side_information(algorithm))
            switches.setdefault(row, set()).add(series.port_switches)
    spans = (" to ".join(map(str, sorted({min(n), max(n)}))) for n in switches.values())
    told = ["pilots", "data", "modulation", "number of paths", "also told"]
    columns = ["algorithm", "frame", "ports", *told]
    return Table(
        "methods",
        "Each method's frame and ports, what it is told, and how often it switches ports. A long "
        "frame has pilots and data, and a short one only the pilots. All know the number of users.",
        pd.DataFrame(list(switches), columns=columns).assign(**{"port switches": list(spans)}),
    )


def _side_information(algorithm: Algorithm) -> tuple[str, ...]:
    """Whether it gets the pilots, the data, the modulation and the number of paths."""
    given = {*algorithm.needs, *algorithm.options}
    data = algorithm.uses_data and algorithm.options.get("use_data", True)
    counted = "num_sources" in given and algorithm.options.get("num_sources") != "auto"
    answers = ("yes" if told else "no" for told in (data, data and "modulation" in given, counted))
    others = [
        name.replace("_", " ")
        for name in _SIDE_INFORMATION
        if name in given and not isinstance(algorithm.options.get(name), bool | str)
    ]
    pilots = "for gains only" if algorithm.kind == "doa" else "yes"
    return pilots, *answers, ", ".join(others) or "nothing"


def _mean_costs(results: Results) -> pd.DataFrame:
    rows = _estimators(results)
    columns = [*_COUNTS, *(name for name in _TRAINING if rows[name].notna().any()), *_TIMES]
    return _tidy(rows.groupby(_SERIES, sort=False)[columns].mean().reset_index())


def complexity(results: Results) -> list[Table]:
    costs = _mean_costs(results)
    headings = {name: heading for name, (_, heading) in (_COUNTS | _TRAINING | _TIMES).items()}
    unit, factor, decimals = (
        ("µs", 1e6, 1) if costs["time_total_s"].max() < 0.01 else ("ms", 1e3, 3)
    )
    costs[list(_TIMES)] *= factor
    counts = costs.filter([*_SERIES, *_COUNTS]).dropna(subset=list(_COUNTS), how="all")
    return [
        Table(
            "complexity",
            "The measured CPU time of a trial, by stage. Means over all SNRs.",
            costs.filter([*_SERIES, *_TIMES, *_TRAINING]).rename(columns=headings),
            title="CPU time",
            measure=f"CPU time of a trial ({unit})",
            decimals={headings[name]: decimals for name in _TIMES},
        ),
        Table(
            OPERATIONS,
            "Table I of arXiv:2604.27626: operation counts, with the limit of Z Newton steps and "
            "with the steps really used. Means over all SNRs.",
            counts.rename(columns=headings),
            title="Operation counts",
            measure="Operations of a trial",
        ),
    ]


def pilot_overhead(summary: pd.DataFrame) -> Table:
    rows = summary.drop_duplicates(_SERIES)
    num_sets = rows["port_switches"] + 1
    columns = {
        "port sets": num_sets,
        "pilots (spent)": rows["num_pilots"],
        "pilots (each set)": rows["num_pilots"] / num_sets,
        "pilots (fewest)": rows["num_users"] * num_sets,
        "N/K": list(map(theory.nmse_gain, rows["num_ports"], rows["num_paths"])),
    }
    caption = (
        "Each port set needs one pilot for each user at the fewest. N/K is the "
        "gain in NMSE over least squares that the paper predicts for sensing."
    )
    frame = rows[_SERIES].assign(**columns)
    if "num_subcarriers" in rows and (wide := rows["num_subcarriers"] > 1).any():
        frame.loc[wide, "pilots (fewest)"] = num_sets * np.ceil(
            rows["num_users"] / rows["pilot_spacing"]
        )
        frame.loc[wide, "N/K"] = np.nan
        frame.loc[wide, "pilots (% of the elements)"] = list(map(_share, rows[wide].itertuples()))
        caption += " With subcarriers, pilots count OFDM symbols, which users share on combs."
    return Table("pilot_overhead", caption, _tidy(frame.dropna(axis="columns", how="all")))


def _share(row: Any) -> float:
    """The percentage of a long frame's resource elements that hold some user's pilot."""
    count, spacing = int(row.num_subcarriers), int(row.pilot_spacing)
    on_a_comb = np.mean(np.arange(count) % spacing < row.num_users)
    return 100 * on_a_comb * row.num_pilots / (row.num_pilots + row.num_snapshots)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if (frame["setting"] != "").any() else frame.drop(columns="setting")
