"""The planned time of a trial covers its draw and its metrics, and not only its method."""

import pytest
from studies import write_config

from flexlib import Scenario
from flexlib.experiments.running.costs import method_seconds, trial_seconds
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.methods import METHODS

LMMSE = METHODS["lmmse"]


@pytest.mark.parametrize(
    ("keys", "algorithm", "metric"),
    [
        ({"channel": "jakes", "grid": [16, 16], "num_blocks": 4}, "lmmse", "outage"),
        ({"channel": "jakes", "doppler": 1e-4}, "soc-newton-music", "rate"),
    ],
)
def test_a_trial_is_planned_with_its_draw_and_its_metrics(tmp_path, keys, algorithm, metric):
    config = {"snr_db": 10, "algorithms": [algorithm], "metrics": [metric]}
    path = write_config(tmp_path, {**config, "scenarios": {"a": keys}})
    plan, store = plan_study(path, {})
    (series,) = plan.series
    scenario = scenario_of(series.parameters, store.root)
    method = METHODS[algorithm]
    assert series.seconds_per_trial == pytest.approx(trial_seconds(scenario, method, [metric]))
    assert series.seconds_per_trial > trial_seconds(scenario, method, [])
    assert series.seconds_per_trial > 2 * method_seconds(scenario, method)
    assert plan_study(path, {})[0].to_json() == plan.to_json()


def test_each_metric_adds_to_the_plan():
    scenario = Scenario(num_users=4, modulation="64qam")
    lists = [[], ["nmse_aligned"], ["rate"], ["ber"], ["ber", "mine.py:metric"]]
    seconds = [trial_seconds(scenario, LMMSE, metrics) for metrics in lists]
    assert seconds == sorted(set(seconds))


def test_stated_seconds_replace_only_the_methods_share():
    scenario = Scenario(channel="jakes", grid=[16, 16], num_blocks=4)
    rest = trial_seconds(scenario, LMMSE, ["rate"]) - method_seconds(scenario, LMMSE)
    assert trial_seconds(scenario, LMMSE, ["rate"], 0.5) == pytest.approx(0.5 + rest)
