import dataclasses
import inspect

import numpy as np
import pytest
from scipy import stats
from signals import FULL, steering

from flexlib import Scenario, simulate
from flexlib.simulation.keys import KEYS
from flexlib.simulation.scenario import scenario_keys
from flexlib.simulation.trials import TrialBatch


@pytest.mark.parametrize(
    ("modulation", "fourth_moment"),
    [("bpsk", 1), ("QPSK", 1), ("8psk", 1), ("16qam", 1.32), ("64qam", 1.381), ("gaussian", 2)],
)
def test_symbols_have_their_textbook_moments(modulation, fourth_moment):
    symbols = simulate(Scenario(modulation=modulation), 0, num_trials=40).symbols
    assert np.mean(np.abs(symbols) ** 2) == pytest.approx(1, rel=0.01)
    assert np.mean(np.abs(symbols) ** 4) == pytest.approx(fourth_moment, rel=0.02)
    assert abs(np.mean(symbols**2)) == pytest.approx(float(modulation == "bpsk"), abs=0.01)


def test_observations_follow_the_model_and_the_snr():
    scenario = Scenario(angles_deg=[[-45, 0], 40], path_weights=[[1, 0.9], 1], ports="mra")
    truth = simulate(scenario, 7, num_trials=20)
    paths = steering(FULL, [-45, 0, 40]) * truth.gains[:, None]
    np.testing.assert_allclose(truth.channel, paths @ [[1, 0], [1, 0], [0, 1]], atol=1e-12)
    powers = np.abs(truth.gains / [1, 0.9, 1]) ** 2
    assert stats.kstest(powers.ravel(), stats.uniform(1, 9).cdf).pvalue > 0.01
    np.testing.assert_allclose(truth.noise_variance, powers.mean(axis=1) / 10**0.7)
    block = truth.blocks[0]
    noise = block.data - truth.channel[:, [0, 1, 4, 6]] @ truth.symbols
    np.testing.assert_allclose(noise.var(axis=(1, 2)), truth.noise_variance, rtol=0.05)
    np.testing.assert_allclose(block.pilots @ block.pilots.conj().T, 40 * np.eye(2), atol=1e-12)


def test_random_angles_are_distributed_as_by_rejection(rng):
    scenario = Scenario(num_users=3, min_separation_deg=20, num_snapshots=1)
    angles = simulate(scenario, 0, num_trials=2000).angles_deg
    assert np.diff(np.sort(angles)).min() >= 20
    uniform = rng.uniform(-60, 60, (20_000, 3))
    accepted = uniform[np.diff(np.sort(uniform)).min(axis=1) >= 20]
    for measure in (lambda a: a[:, 0], lambda a: np.ptp(a, axis=1)):
        assert stats.ks_2samp(measure(angles), measure(accepted)).pvalue > 0.01


def test_perturbation_is_uniform():
    scenario = Scenario(angles_deg=[10], perturbation_deg=0.5, num_snapshots=1)
    angles = simulate(scenario, 0, num_trials=500).angles_deg[:, 0]
    assert stats.kstest(angles, stats.uniform(9.5, 1).cdf).pvalue > 0.01


def test_a_trial_depends_on_its_index_and_seed_alone():
    scenario = Scenario(num_snapshots=30)
    whole = simulate(scenario, 0, num_trials=5, seed=3).blocks[0].data
    np.testing.assert_array_equal(
        TrialBatch(scenario, 3, range(4, 5)).observe(0).blocks[0].data, whole[4:]
    )
    assert not np.allclose(simulate(scenario, 0, num_trials=5, seed=4).blocks[0].data, whole)


def test_every_snr_scales_the_same_noise():
    clean, weak, strong = (simulate(Scenario(), snr).blocks[0].data for snr in (200, 20, 0))
    np.testing.assert_allclose(strong - clean, 10 * (weak - clean), atol=1e-7)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"modulation": "16-qam"}, "Did you mean '16qam'"),
        ({"angles_deg": [0, 100]}, "from broadside"),
        ({"angles_deg": [0, 10], "num_users": 3}, "angles_deg lists 2"),
        ({"angles_deg": [0, 10], "min_separation_deg": 3}, "no effect"),
        ({"angles_deg": [[0, 5], 10], "path_weights": [1, 1]}, "each path"),
        ({"num_users": 8, "min_separation_deg": 20}, "do not fit"),
        ({"num_users": 6, "ports": "sweep"}, "at least 60"),
        ({"ports": [0, 1, 4], "num_chains": 4}, "ports lists 3"),
        ({"num_ports": 5, "ports": "mra"}, "spans 7 ports"),
        ({"num_snapshots": 10**9}, "would need .* GB"),
        ({"num_snapshots": "many"}, "num_snapshots must be a whole number"),
    ],
)
def test_bad_scenarios(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**fields)


def test_a_scenarios_signature_lists_its_keywords_with_their_types_and_defaults():
    parameters = inspect.signature(Scenario).parameters
    for field in dataclasses.fields(Scenario):
        assert parameters[field.name].annotation is not inspect.Parameter.empty
        if field.name not in ("ports", "model_keys", "num_snapshots", "num_pilots"):
            assert parameters[field.name].default == field.default
    assert len(parameters) == len(dataclasses.fields(Scenario))
    assert not [
        key for key in scenario_keys() if key not in parameters and key not in Scenario.__doc__
    ]


@pytest.mark.parametrize("name", [name for name, key in KEYS.items() if key.check])
def test_every_range_in_the_table_is_enforced(name):
    keys = {"num_subcarriers": 8, name: "nonsense"}
    with pytest.raises(ValueError, match=name):
        Scenario(**keys)


@pytest.mark.parametrize("name", [name for name, key in scenario_keys().items() if key.check])
def test_every_default_is_within_its_range(name):
    key = scenario_keys()[name]
    assert key.default is None or key.check(name, key.default) == key.default


def test_a_narrowband_truth_is_read_as_one_frequency():
    truth = simulate(Scenario(num_snapshots=1, port_gain_db=3), 0, num_trials=2)
    assert truth.frequencies is None
    assert truth.response.frequencies.tolist() == [0]
    expected = np.stack([truth.channel] * 2, axis=1)
    np.testing.assert_array_equal(truth.at([0, 1e6]), expected)
    np.testing.assert_array_equal(dataclasses.replace(truth, response=None).at([0, 1e6]), expected)
