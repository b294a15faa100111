"""Metrics with options and labels, and the intervals of those that are probabilities."""

import json

import pandas as pd
import pytest
from scipy.stats import binomtest
from studies import file_times, run_in_process, tiny, write_config

import flexlib
from flexlib.experiments.analysis.measures import is_better_when_higher, measures_in, measures_of
from flexlib.experiments.analysis.summary import write_summary
from flexlib.experiments.running.planner import plan_study

MINE = """
import numpy as np

def wrong(estimate, truth, limit):
    return np.abs(estimate.channel - truth.channel).max() > limit

def share(estimate, truth):
    return np.mean(np.abs(estimate.channel - truth.channel) > 1)

def outage(estimate, truth):
    return 100 * share(estimate, truth)

def accuracy(estimate, truth):
    return -np.linalg.norm(estimate.channel - truth.channel)
"""


PAIR = ("ls-sweep", "soc-newton-music")


def outage(threshold_db, **keys):
    return {"metric": "outage", "options": {"threshold_db": threshold_db}, **keys}


def plan_of(folder, metrics):
    (folder / "mine.py").write_text(MINE)
    return plan_study(write_config(folder, tiny(metrics=metrics, algorithms=["ls-sweep"])), {})[0]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metrics")
    (folder / "mine.py").write_text(MINE)
    metrics = [
        outage(-60, label="never"),
        outage(60, label="P(SINR < 60.0 dB)"),
        {"metric": "rate", "label": "Throughput"},
        {"metric": "mine.py:wrong", "options": {"limit": 1}},
        {"metric": "mine.py:share", "probability": True},
        "mine.py:outage",
        "ber",
        {"metric": "mine.py:accuracy", "higher_is_better": True},
        {"metric": "mine.py:accuracy", "label": "reversed", "higher_is_better": False},
        {
            "metric": "mine.py:wrong",
            "label": "binary",
            "options": {"limit": 1},
            "higher_is_better": True,
        },
    ]
    store = run_in_process(folder, tiny(metrics=metrics))
    write_summary(store)
    return store


def test_probabilities_have_binomial_intervals(store):
    trials, stored = flexlib.load_trials(store.root), pd.read_parquet(store.summary)
    assert (trials["never"] == 0).all() and (trials["P(SINR < 60.0 dB)"] == 1).all()
    assert set(trials["wrong"]) == {0, 1}
    for summary in (stored, flexlib.summarize(trials)):
        for name in ("never", "never_perfect", "P(SINR < 60.0 dB)", "wrong"):
            for value, *ends in summary[[name, f"{name}_low", f"{name}_high"]].to_numpy():
                wilson = binomtest(round(6 * value), 6).proportion_ci(method="wilson")
                assert ends == pytest.approx(list(wilson), abs=1e-12)
        assert (summary["share_low"] >= 0).all() and (
            summary["share_high"] > summary["share"]
        ).all()
        assert (summary["ber_high"] <= 1).all()


def test_records_and_summaries_know_their_measures(store):
    trials, stored = flexlib.load_trials(store.root), pd.read_parquet(store.summary)
    some = trials[trials["snr_db"] == 0]
    found = [
        measures_of(store.read_plan(), stored),
        *map(measures_in, (stored, some, flexlib.summarize(some))),
    ]
    for measures in found:
        scales = [
            measures[name].scale for name in ("never", "wrong", "share", "outage", "Throughput")
        ]
        assert scales == ["probability"] * 3 + ["linear"] * 2
    # Without the study's notes, the values tell.
    plain = measures_in(pd.read_parquet(store.trials))
    assert [plain[name].scale for name in ("wrong", "outage")] == ["probability", "linear"]


def test_a_labelled_rate_is_still_better_when_higher(store):
    trials = flexlib.load_trials(store.root, snr_db=0)
    rates = trials.pivot(index="trial", columns="algorithm", values="Throughput")
    wins = (rates["ls-sweep"] > rates["soc-newton-music"]).mean()
    assert wins != 0.5
    assert (
        flexlib.compare(trials, "ls-sweep", "soc-newton-music", "Throughput")["win_rate"].item()
        == wins
    )


def test_labelled_columns_keep_their_meaning_through_a_csv_file(store, tmp_path):
    trials = flexlib.load_trials(store.root)
    trials.to_csv(tmp_path / "trials.csv")
    plain = pd.read_csv(tmp_path / "trials.csv", keep_default_na=False, na_values=["nan"])
    pair = ("ls-sweep", "soc-newton-music", "Throughput")
    wins = flexlib.compare(trials, *pair)["win_rate"]
    assert flexlib.compare(plain, *pair)["win_rate"].equals(wins)
    lower = flexlib.compare(plain, *pair, higher_is_better=False)["win_rate"]
    assert (lower + wins).tolist() == pytest.approx([1, 1])
    assert measures_in(plain)["never"].scale == "probability"


def share_of_higher_values(trials, column):
    values = trials.pivot(index=["snr_db", "trial"], columns="algorithm", values=column)
    share = (values[PAIR[0]] > values[PAIR[1]]).mean()
    assert share != 0.5
    return share


def win_rate(trials, column, **keywords):
    return flexlib.compare(trials, *PAIR, column, by=[], **keywords)["win_rate"].item()


def test_an_entry_says_which_way_its_metric_is_better(store, tmp_path):
    loaded = flexlib.load_trials(store.root)
    loaded.to_parquet(tmp_path / "trials.parquet")
    higher = share_of_higher_values(loaded, "accuracy")
    for trials in (loaded, pd.read_parquet(tmp_path / "trials.parquet")):
        assert win_rate(trials, "accuracy") == higher
        assert win_rate(trials, "reversed") == pytest.approx(1 - higher)
        assert win_rate(trials, "accuracy", higher_is_better=False) == pytest.approx(1 - higher)


def test_evaluate_takes_the_direction_too():
    def accuracy(estimate, truth):
        return -abs(estimate.channel - truth.channel).sum()

    metrics = [{"metric": accuracy, "higher_is_better": True}]
    trials = flexlib.evaluate(
        PAIR, {"num_snapshots": 100}, 10, num_trials=5, metrics=metrics, progress=False
    )
    assert win_rate(trials, "accuracy") == share_of_higher_values(trials, "accuracy")


def test_compare_warns_where_no_direction_is_stated(store, tmp_path):
    trials = flexlib.load_trials(store.root)
    with pytest.warns(flexlib.FlexlibWarning, match=r"'share'.*higher_is_better.*unknown-dir"):
        guessed = win_rate(trials, "share")
    assert guessed == win_rate(trials, "share", higher_is_better=False)
    trials.to_csv(tmp_path / "trials.csv")
    plain = pd.read_csv(tmp_path / "trials.csv", keep_default_na=False, na_values=["nan"])
    with pytest.warns(flexlib.FlexlibWarning, match="unknown-direction"):
        win_rate(plain, "accuracy")
    assert win_rate(plain, "accuracy", higher_is_better=True) == win_rate(trials, "accuracy")


def test_summaries_keep_the_directions(store):
    expected = {
        **dict.fromkeys(["accuracy", "binary", "Throughput", "Throughput_perfect"], True),
        **dict.fromkeys(["reversed", "ber", "never", "nmse", "miss_rate"], False),
        **dict.fromkeys(["share", "outage"], None),
    }
    trials = flexlib.load_trials(store.root)
    for summary in (pd.read_parquet(store.summary), flexlib.summarize(trials)):
        assert {name: is_better_when_higher(summary, name) for name in expected} == expected


def test_a_new_direction_outdates_the_report_and_no_cell(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    entry = {"metric": "mine.py:accuracy"}
    store = run_in_process(tmp_path, tiny(metrics=[entry]))
    write_summary(store)
    cells = file_times(store.trials)
    assert set(store.read_plan().measures["accuracy"]) == {"label", "column", "statistic", "scale"}
    run_in_process(tmp_path, tiny(metrics=[entry | {"higher_is_better": True}]))
    assert file_times(store.trials) == cells
    assert not store.summary.exists()
    assert is_better_when_higher(flexlib.load_trials(store.root), "accuracy")


def test_a_built_in_metric_may_repeat_its_direction(tmp_path):
    stated = plan_of(tmp_path, [{"metric": "rate", "higher_is_better": True}])
    assert stated.measures == plan_of(tmp_path, ["rate"]).measures


def test_values_above_one_are_no_probabilities_whatever_their_name(store):
    summary = pd.DataFrame({"outage": [1.7], "outage_low": [1.5], "outage_high": [1.9]})
    assert measures_in(summary)["outage"].scale == "linear"
    percent = flexlib.summarize(flexlib.load_trials(store.root).eval("ber = 1000 * ber"))
    assert percent["ber"].max() > 1 and (percent["ber_high"] >= percent["ber"]).all()


def test_the_order_of_metrics_reruns_nothing_and_moves_no_table(tmp_path):
    one, other = (
        plan_of(tmp_path, order) for order in (["rate", outage(-5)], [outage(-5), "rate"])
    )
    assert one.series[0].fingerprint == other.series[0].fingerprint
    assert {*one.products} == {*other.products} > {"tables/metrics_pair.rate.tex"}
    assert one.measures["outage"]["label"] == "Outage probability (SINR < −5 dB)"


def test_no_events_do_not_prove_two_methods_equal(store):
    trials = flexlib.load_trials(store.root, snr_db=0)
    (row,) = flexlib.compare(trials, "ls-sweep", "soc-newton-music", "never").itertuples()
    unseen = binomtest(0, 6).proportion_ci(method="wilson").high
    assert (row.difference_low, row.difference_high) == pytest.approx((-unseen, unseen))


def test_what_changes_a_column_reruns_the_cells(tmp_path):
    rate, ber = ({"metric": name, "label": "a"} for name in ("rate", "ber"))
    other = {"label": "b"}
    variants = [
        *([outage(level)] for level in (1, 2)),
        *([{"metric": "mine.py:wrong", "options": {"limit": limit}}] for limit in (1, 2)),
        [rate, ber | other],
        [ber, rate | other],
    ]
    assert len({plan_of(tmp_path, one).series[0].inputs for one in variants}) == len(variants)


@pytest.mark.parametrize(
    ("metrics", "columns"),
    [
        (["rate_perfect"], ["rate", "rate_perfect"]),
        (["rate_perfect", "rate"], ["rate", "rate_perfect"]),
        (["outage_perfect", outage(5)], ["outage", "outage_perfect"]),
        ([outage(5, label="x"), "x_perfect"], ["x", "x_perfect"]),
    ],
)
def test_perfect_knowledge_may_be_listed(tmp_path, metrics, columns):
    assert list(plan_of(tmp_path, metrics).measures) == columns


def test_a_plan_without_options_has_the_keys_of_its_format(tmp_path):
    assert "metric_options" not in json.loads(plan_of(tmp_path, ["rate"]).to_json())["series"][0]


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([outage(1), outage(2)], "listed twice. Give each a label"),
        ([outage("high")], "threshold_db must be a finite number"),
        ([{"metric": "outage", "options": {"threshold": 1}}], "Did you mean 'threshold_db'"),
        ([{"metric": "rate", "options": {"x": 1}}], "unknown option of rate"),
        (["mine.py:wrong"], "then its options as keywords"),
        ([outage(1, label="nmse")], "is taken"),
        ([outage(1, label="rate")], "is taken"),
        ([{"metric": "nmse", "label": "x"}], "List it without keys"),
        (["selection_loss_db_perfect"], "unknown metric"),
        ([{"metric": "rate_perfect", "label": "x"}], "Give the label to that"),
        ([{"metric": "rate", "probability": True}], "for your own metrics"),
        ([{"metric": "rate", "higher_is_better": False}], "rate is better when higher. Drop"),
        (["ber", {"metric": "ber_perfect", "higher_is_better": True}], "ber is better when lower"),
        ([{"metric": "mine.py:share", "higher_is_better": "yes"}], "higher_is_better: .*boolean"),
    ],
)
def test_bad_entries(tmp_path, metrics, message):
    with pytest.raises(ValueError, match=message):
        plan_of(tmp_path, metrics)
