"""The error at a later time, from a method's model or from its stale estimate."""

import numpy as np
import pytest

import flexlib
from flexlib import Scenario, estimate_channel, nmse, simulate

OFFSET = {"num_ports": 8, "ports": "sweep", "num_users": 1, "frequency_offset": 1e-3}
HELD = {"metric": "nmse_at", "options": {"held": True}, "label": "held"}


def evaluate(methods, scenario, metrics):
    return flexlib.evaluate(methods, scenario, 30, num_trials=2, metrics=metrics, progress=False)


@pytest.mark.parametrize("num_subcarriers", [1, 8])
def test_an_estimate_without_a_model_goes_stale_as_the_channel_turns(num_subcarriers):
    keys = {**OFFSET, "num_subcarriers": num_subcarriers}
    link = simulate(Scenario(**keys), 30, num_trials=2)

    def knows_time_0(blocks, array):
        return link.at(link.frequencies)

    method = {"method": knows_time_0, "batched": True}
    trials = evaluate(method, {**keys, "sweep": {"metrics.time": [0, 300]}}, ["nmse_at"])
    turns = np.exp(2j * np.pi * np.outer([0, 300], link.frequency_offsets))
    np.testing.assert_allclose(trials["nmse_at"], abs(1 - turns).ravel() ** 2, atol=1e-12)
    assert trials["option_time"].tolist() == [0, 0, 300, 300]


@pytest.mark.parametrize("batched", [False, True])
def test_a_model_is_read_at_the_time_even_if_an_own_method_passes_it_on(batched):
    def passed_on(blocks, array):
        return estimate_channel(blocks, array, "data-aided", modulation="qpsk")

    keys = {**OFFSET, "num_snapshots": 200}
    methods = {"built in": "data-aided", "own": {"method": passed_on, "batched": batched}}
    trials = evaluate(methods, {**keys, "sweep": {"metrics.time": [500]}}, ["nmse_at", HELD])
    link = simulate(Scenario(**keys), 30, num_trials=2)
    stale = nmse(link.channel, link.at(times=[500])[:, 0])
    np.testing.assert_allclose(trials["held"], np.tile(stale, 2), rtol=0.1)
    assert (trials["nmse_at"] < trials["held"] / 100).all()


def test_the_forecast_at_time_0_is_the_methods_own_or_absent():
    def passed_on(blocks, array):
        return estimate_channel(blocks, array, "sbl")

    methods = ["sbl", {"method": passed_on, "like": "sbl"}, "nearest-port"]
    trials = evaluate(methods, {"num_ports": 8, "num_blocks": 2}, ["expected_nmse_at"])
    np.testing.assert_allclose(trials["expected_nmse_at"], trials["expected_nmse"], rtol=1e-4)
    assert flexlib.summarize(trials)["expected_nmse_at"].isna().sum() == 1


@pytest.mark.parametrize(
    ("sweep", "options", "message"),
    [
        ({"time": [1]}, {}, "Sweep metrics.time"),
        ({"metrics.tmie": [1]}, {}, "none of `metrics` has the option tmie"),
        ({"metrics.time": [1]}, {"time": 2}, "'nmse_at' also sets it"),
        ({}, {"time": "soon"}, "time must be"),
    ],
)
def test_a_wrong_time_is_refused(sweep, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate("ls-sweep", {"sweep": sweep}, {"metric": "nmse_at", "options": options})


def test_a_label_states_no_value_that_is_swept():
    def label(sweep):
        trials = evaluate("ls-sweep", {"sweep": sweep}, ["outage"])
        return trials.attrs["flexlib_metrics"]["outage"]["measure"]["label"]

    assert "0 dB" in label({})
    assert "0 dB" not in label({"metrics.threshold_db": [5, 10]})
