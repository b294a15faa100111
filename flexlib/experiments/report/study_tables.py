"""The tables of a study."""

from typing import Any

import numpy as np
import pandas as pd

from flexlib import theory
from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report.claims import judge_store
from flexlib.experiments.report.forecasts import warning_counts
from flexlib.experiments.report.results import Results, describe_point
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.plan import Algorithm, Plan
from flexlib.experiments.study.products import (
    BASELINE,
    BREAK_EVEN,
    CLAIMS,
    METRIC_TABLE,
    scenario_table,
)
from flexlib.support.atomic_files import write_text

_SERIES = ["scenario", "setting", "algorithm"]
_DOA_MEASURES = {
    "doa_error_deg": "mean ‖e‖/K (°)",
    "doa_rmse_deg": "RMSE (°)",
    "doa_median_deg": "median ‖e‖/K (°)",
    "miss_rate": "miss rate",
}
_NMSE_MEASURES = {"nmse": "all ports (dB)", "nmse_active": "active ports (dB)"}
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
_MEAN_DB = {"nmse_mean_db": "all ports (mean of dB)"}


def make_tables(results: Results) -> list[Table]:
    estimators = results.summary[results.summary["kind"] != "bound"]
    tables = [
        methods(results.plan),
        complexity(estimators),
        pilot_overhead(estimators),
        warning_counts(results),
    ]
    if f"tables/{BREAK_EVEN}.csv" in results.plan.products:
        tables.append(break_even(results))
    for scenario in results.scenarios:
        rows, axes = results.of_scenario(scenario)
        in_db = rows.assign(**{name: decibels(rows[name]) for name in _NMSE_MEASURES})
        tables += [
            Table(
                scenario_table("rmse", scenario),
                f"DOA error in {scenario}. The mean of ‖e‖/K is what the paper calls RMSE. A "
                "missed source counts as 180°; the miss rate is the share of trials with one.",
                _along_first_axis(rows, axes, _DOA_MEASURES),
            ),
            Table(
                scenario_table("nmse", scenario),
                f"Mean NMSE of the channel in {scenario}.",
                _along_first_axis(in_db, axes, _NMSE_MEASURES | _MEAN_DB),
            ),
        ]
        if asked := {name: results.measures[name] for name in results.plan.measures}:
            shown = rows.assign(**{n: decibels(rows[n]) for n in asked if asked[n].scale == "db"})
            frame = _along_first_axis(shown, axes, {n: one.label for n, one in asked.items()})
            caption = f"The means of the study's further metrics in {scenario}."
            tables.append(Table(scenario_table(METRIC_TABLE, scenario), caption, frame))
    return tables


def write_tables(store: Store) -> None:
    results = Results.read(store)
    tables = make_tables(results)
    if results.has_claims:
        tables.append(Table(CLAIMS, "The claims of arXiv:2604.27626.", judge_store(store)))
    for table in tables:
        write_text(store.root / "tables" / f"{table.name}.csv", table.to_csv())
        write_text(store.root / "tables" / f"{table.name}.tex", table.to_latex())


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


def complexity(summary: pd.DataFrame) -> Table:
    counts = {
        "ops_statistic": "statistic (ops)",
        "ops_decomposition": "decomp. (ops)",
        "ops_extraction": "extraction (ops, Z)",
        "ops_extraction_used": "extraction (ops, used)",
        "newton_iterations": "Newton (steps)",
    }
    times = {
        "time_statistic_s": "statistic (µs)",
        "time_decomposition_s": "decomp. (µs)",
        "time_extraction_s": "extraction (µs)",
        "time_calibration_s": "calibration (µs)",
        "time_total_s": "total (µs)",
    }
    if summary["time_training_s"].notna().any():
        counts["time_training_s"] = "training, once (s)"
    means = summary.groupby(_SERIES, sort=False)[[*counts, *times]].mean()
    means[list(times)] *= 1e6
    return Table(
        "complexity",
        "The paper's Table I: operation counts, with the limit Z and with the Newton steps really "
        "used, beside the measured CPU time of a trial. Means over all SNRs.",
        _tidy(means.reset_index().rename(columns=counts | times)),
    )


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
        "Pilot overhead. Each port set needs one pilot for each user at the fewest. N/K is the "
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


def break_even(results: Results) -> Table:
    records = []
    for scenario in results.scenarios:
        rows, (across, *others) = results.of_scenario(scenario)
        for point, panel in rows.groupby(others, sort=False) if others else []:
            sweep = panel[panel["method"] == BASELINE].drop_duplicates(across).set_index(across)
            rivals = panel[(panel["method"] != BASELINE) & (panel["kind"] != "bound")]
            for algorithm, curve in rivals.groupby("algorithm", sort=False) if len(sweep) else []:
                if (curve := curve[curve[across].isin(sweep.index)]).empty:
                    continue
                wins = curve["nmse_high"] < curve[across].map(sweep["nmse_low"])
                levels = [describe_point([across], (x,)).partition(" = ")[2] for x in curve[across]]
                streak = int(wins.cumprod().sum())
                records.append(
                    {
                        "scenario": scenario,
                        "swept": across,
                        "at": describe_point(others, point),
                        "algorithm": algorithm,
                        "beats ls-sweep (up to)": levels[streak - 1] if streak else "not at first",
                        "stops (at)": levels[streak] if streak < len(levels) else "not in range",
                    }
                )
    return Table(
        BREAK_EVEN,
        "Where each method stops beating ls-sweep in NMSE, going through the swept values in the "
        "config's order. It beats it while their 95% intervals lie apart.",
        pd.DataFrame(records),
    )


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if (frame["setting"] != "").any() else frame.drop(columns="setting")


def _along_first_axis(
    rows: pd.DataFrame, axes: list[str], measures: dict[str, str]
) -> pd.DataFrame:
    """A row for each measure and algorithm, and a column for each value of the first axis."""
    across, *others = axes
    records = []
    for metric, measure in measures.items():
        for (*point, algorithm), curve in rows.groupby([*others, "algorithm"], sort=False):
            if curve[metric].notna().any():
                labels = {"measure": measure, **dict(zip(others, point, strict=True))}
                values = zip(curve[across], curve[metric], strict=True)
                cells = {_heading(across, x): value for x, value in values}
                records.append({**labels, "algorithm": algorithm, **cells})
    headings = list(dict.fromkeys(_heading(across, x) for x in rows[across]))
    columns = ["measure", *others, "algorithm", *headings] if records else ["measure", "algorithm"]
    return pd.DataFrame(records, columns=columns)


def _heading(axis: str, value: object) -> str:
    if axis == "snr_db":
        return f"SNR ({value:g} dB)"
    return describe_point([axis], (value,)).replace(" = ", " (", 1) + ")"
