"""Each study runs twice: with code that reads its arguments, and with code that wrecks them."""

import threading

import numpy as np
import pandas as pd
import pytest
from studies import run_in_process, tiny, without_times

from flexlib import Scenario, load_trials
from flexlib.experiments.study.copies import own_copy

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")

CODE = """
import numpy as np
import flexlib

def wreck(*values):
    for value in values if WRECKS else []:
        if isinstance(value, np.ndarray):
            value[...] = 7
        elif isinstance(value, (list, dict)):
            wreck(*(value.values() if isinstance(value, dict) else value))
            value.clear()
        elif isinstance(value, tuple):
            wreck(*value)
        elif hasattr(value, "__dict__"):
            wreck(vars(value))

def fit(array, training, covariance, scenario, scales):
    model = {"gain": np.array([abs(training).mean() + abs(covariance).mean() + scales[0]])}
    wreck(array, training, covariance, scenario, scales)
    return model

def channel(blocks, array, model, training, covariance, noise_variance, scenario, scales):
    told = abs(training).mean() + abs(covariance).mean() + scenario.num_ports + scales[0]
    told = (told + model["gain"][0] + np.asarray(noise_variance))[..., None, None]
    result = flexlib.estimate_channel(blocks, array, "nearest-port").channel * (1 + 1 / told)
    wreck(blocks, array, model, training, covariance, noise_variance, scenario, scales)
    return result

def angles(y, array, num_sources):
    result = flexlib.estimate_doa(y, array, num_sources).angles_deg
    wreck(y, array)
    return result

def adaptive(probe, array):
    blocks = [probe([0, 2, 4, 6]), probe([1, 3, 5, 7])]
    result = flexlib.estimate_channel(blocks, array, "nearest-port").channel
    wreck(array, probe.blocks)
    if WRECKS:
        probe.num_blocks = probe.seconds = None
    return result

def first(estimate, truth):
    seen = sum(abs(block.received_pilots).sum() + abs(block.pilots).sum() for block in truth.blocks)
    value = seen + abs(estimate.channel - truth.channel).sum() + truth.array.aperture
    value += len(estimate.seconds) + truth.users.sum()
    wreck(estimate, truth)
    return value

def second(estimate, truth):
    return first(estimate, truth)

def draw(rng, array, num_users, spread):
    result = array.steering(rng.uniform(-spread[0], spread[0], num_users))
    wreck(array, spread)
    return result
"""
TRAINED = {
    "method": "mine.py:channel",
    "kind": "channel",
    "train": "fit",
    "needs": ["training", "covariance", "noise_variance", "scenario"],
    "training_draws": 5,
    "options": {"scales": [2]},
}


@pytest.mark.parametrize(
    ("algorithm", "more"),
    [
        (TRAINED, {}),
        (TRAINED | {"batched": True}, {}),
        ({"method": "mine.py:angles", "kind": "doa"}, {}),
        ({"method": "mine.py:adaptive", "kind": "adaptive"}, {"num_blocks": 2}),
        ("soc-newton-music", {}),
        ("ls-sweep", {"channel": "mine.py:draw", "channel_options": {"spread": [50]}}),
    ],
    ids=["trained", "batched", "doa", "adaptive", "metric", "channel function"],
)
def test_writing_to_arguments_changes_no_record(tmp_path, algorithm, more):
    config = tiny(
        seeds=[0, 1],
        trials_per_seed=3,
        algorithms=[algorithm],
        metrics=["mine.py:first", "mine.py:second", "rate"],
        scenarios={"s": {"num_ports": 8, **more}},
    )
    records = []
    for wrecks in (False, True):
        (folder := tmp_path / str(wrecks)).mkdir()
        (folder / "mine.py").write_text(f"WRECKS = {wrecks}\n{CODE}")
        trials = load_trials(run_in_process(folder, config).root)
        records.append(without_times(trials).drop(columns="fingerprint"))
    assert len(records[0]) == 12
    pd.testing.assert_frame_equal(*records, check_exact=True)


def test_a_model_that_cannot_be_copied_whole_is_copied_in_part():
    model = {"lock": threading.Lock(), "weights": np.zeros(2)}
    own = own_copy(model)
    own["weights"] += 1
    assert own["lock"] is model["lock"]
    assert not model["weights"].any()


def test_a_scenarios_default_options_are_its_own(tmp_path):
    (tmp_path / "draw.py").write_text("def draw(rng, array, num_users): ...\n")
    scenario = Scenario(channel=f"{tmp_path / 'draw.py'}:draw")
    own = own_copy(scenario)
    own.channel_options["spread"] = 1
    assert scenario.channel_options == {}
    assert own == scenario
