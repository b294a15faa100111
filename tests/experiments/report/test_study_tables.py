"""What the tables say of the methods: their knowledge, their time, and which is best."""

import re
from dataclasses import replace

import pandas as pd
import pytest
from studies import run_in_process, tiny

from flexlib import WARNING_CODES
from flexlib.experiments.report.findings import best_methods, describe_winners
from flexlib.experiments.report.opening import title
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import run_stage
from flexlib.experiments.report.study_tables import methods, tables_of_study, write_tables
from flexlib.experiments.report.warned_trials import group_warnings, shares_by_snr, warnings_by_code
from flexlib.experiments.report.words import of_snrs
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
    tables = {table.name: table for table in tables_of_study(results)}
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
    assert not any("perfect" in heading for heading in row)
    assert [heading for heading in row if "Unstated" in heading] == ["range: Unstated"]
    assert re.fullmatch(rf"from {second} \(.*\) to {best} \(.*\)", row["range: Unstated"])


def test_the_opening_names_the_winner_of_each_metric_with_a_direction(results):
    best, _ = results.summary.sort_values("nmse")["algorithm"]
    sentences = describe_winners(results)
    assert f"By Fit at 10 dB, {best} is ahead." in sentences
    assert not any("Unstated" in sentence for sentence in sentences)
    overlapping = replace(results, summary=results.summary.assign(nmse_low=0.0))
    assert describe_winners(overlapping)[0] == "By NMSE at 10 dB, no method is clearly ahead."


def test_a_row_of_the_table_of_methods_names_its_scenarios(results):
    first, second = results.plan.series
    series = [first, second, replace(first, scenario="far", ports="mra")]
    plan = replace(results.plan, series=[*series, replace(second, scenario="far")])
    assert methods(plan).frame["scenarios"].tolist() == ["pair", "pair, far", "far"]
    assert methods(plan, in_words=True).frame["scenarios"].tolist() == ["Pair", "all", "Far"]


def test_the_title_is_the_configs_or_else_says_what_was_run(results):
    def title_with(**fields):
        return title(replace(results, plan=replace(results.plan, **fields)))

    assert title_with(name="close_users") == "Close users: 2 methods in 1 scenario"
    assert title_with(config_text="title: my_own") == "my_own"
    assert title_with(config_text="title: my_own", overrides={"title": 2026}) == "2026"


def test_warnings_are_grouped_by_code_or_else_by_wording(results):
    texts = {
        "9 samples clip. [clipping]\n8 samples clip. [clipping]\n": 3,
        "It clips. [clipping]\nOff by 1.5 dB.\n": 6,
        "Off by -20 dB.\n": 1,
        "Mine. [no-such-code]\n": 2,
    }
    point = {"scenario": "pair", "algorithm": "ls-sweep", "snr_db": 10.0}
    groups = group_warnings(pd.DataFrame({**point, "text": list(texts), "warned": texts.values()}))
    table = warnings_by_code(results, groups).frame
    assert table[["code", "meaning", "occurs at", "trials"]].to_numpy().tolist() == [
        ["clipping", WARNING_CODES["clipping"], "10 dB", 9],
        ["no code", "Off by 1.5 dB.", "10 dB", 7],
        ["no code", "Mine. [no-such-code]", "10 dB", 2],
    ]
    assert shares_by_snr(results, groups[0]).rows() == [("Pair", "ls-sweep", "30.0")]


@pytest.mark.parametrize(
    ("snrs", "text"),
    [
        ([], "no SNR"),
        ([-10, 0], "−10 and 0 dB"),
        ([-10, 0, 10, 30], "−10 to 10 and 30 dB"),
        ([-10, 0, 10, 20, 30], "every SNR"),
    ],
)
def test_a_range_of_snrs_skips_none_of_the_studys(snrs, text):
    assert of_snrs(snrs, among=[30, 20, 10, 0, -10]) == text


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
