"""What the tables say of the methods: their knowledge, their time, and which is best."""

from dataclasses import replace

import pandas as pd
import pytest
from studies import run_in_process, tiny

from flexlib.experiments.report.findings import best_methods
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import run_stage
from flexlib.experiments.report.study_tables import make_tables, methods, write_tables
from flexlib.experiments.study.needs import NEEDS

OWN_METRICS = """
import flexlib

def error(estimate, truth):
    return flexlib.nmse(estimate.channel, truth.channel)

def fit(estimate, truth):
    return 1 - error(estimate, truth)
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    (folder / "own.py").write_text(OWN_METRICS)
    metrics = [
        "rate",
        {"metric": "own.py:fit", "label": "Fit", "higher_is_better": True},
        {"metric": "own.py:error", "label": "Error", "higher_is_better": False},
        {"metric": "own.py:fit", "label": "Unstated"},
    ]
    store = run_in_process(folder, tiny(metrics=metrics, snr_db=10, trials_per_seed=30))
    run_stage(str(store.root), "summary")
    return Results.read(store)


def time_table(results):
    no_warnings = pd.DataFrame(columns=["scenario", "algorithm"])
    tables = {table.name: table for table in make_tables(results, no_warnings)}
    return tables["complexity"].frame


def test_complexity_has_the_time_of_the_whole_trial(results):
    write_tables(results.store)
    table = pd.read_csv(results.store.root / "tables" / "complexity.csv")
    expected_us = 1e6 * results.summary["time_trial_s"]
    assert table["whole trial (µs)"].tolist() == pytest.approx(expected_us.tolist())
    times = time_table(results)
    assert (times["Whole trial"] > times["Total"]).all()


def test_an_older_store_has_no_column_for_the_whole_trial(results):
    older = replace(results, summary=results.summary.assign(time_trial_s=float("nan")))
    assert list(time_table(older))[-1] == "Total"


def test_findings_rank_each_metric_in_its_direction(results):
    (row,) = best_methods(results).frame.to_dict("records")
    best, second = results.summary.sort_values("nmse")["algorithm"]
    for heading in ("lowest NMSE", "highest: Fit", "lowest: Error"):
        assert row[heading].startswith(f"{best} (")
        assert f"ahead of {second}" in row[heading]
    assert sum(heading.startswith("highest") for heading in row) == 2
    assert not any("Unstated" in heading or "perfect" in heading for heading in row)


def test_a_higher_value_within_the_intervals_is_no_clear_lead(results):
    summary = results.summary.copy()
    summary["Fit_low"] = summary["Fit"].min()
    (row,) = best_methods(replace(results, summary=summary)).frame.to_dict("records")
    assert "too close to call" in row["highest: Fit"]


@pytest.mark.parametrize("need", NEEDS)
def test_the_table_of_methods_shows_every_need(results, need):
    def row(needs):
        series = results.plan.series[0]
        algorithm = replace(series.algorithm, needs=needs, options={})
        plan = replace(results.plan, series=[replace(series, algorithm=algorithm)])
        return methods(plan).frame.iloc[0].tolist()

    assert row([need]) != row([])
    assert "_" not in "".join(row([need]))
