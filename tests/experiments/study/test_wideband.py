"""Studies over subcarriers, against sums that are written out."""

import runpy

import numpy as np
import pandas as pd
import pytest
from studies import ROOT, run_in_process, write_config

import flexlib
from flexlib.experiments.report.angle_delay import angle_delay_power
from flexlib.experiments.report.stages import redraw
from flexlib.experiments.running.pictured_trials import write_pictured_trials
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.methods import METHODS
from flexlib.simulation.trials import TrialBatch

LINK = {
    "num_ports": 8,
    "ports": "sweep",
    "num_subcarriers": 12,
    "subcarrier_spacing": 30e3,
    "pilot_spacing": 3,
    "num_pilots": 2,
    "num_snapshots": 4,
    "delay_spread": 5e-7,
}
OWN = """
import numpy as np
import flexlib

def ramp(blocks, array, frequencies):
    return np.ones((len(array), 2)) * frequencies[:, None, None] / 1e5

def ramps(blocks, array, frequencies):
    return np.stack([ramp(blocks, array, frequencies)] * len(blocks[0].received_pilots))

def probing(probe, array, frequencies):
    return ramp([probe([0, 2, 4, 6])], array, frequencies)

def passed_on(blocks, array):
    return flexlib.estimate_channel(blocks, array, "ls-sweep")

def flat(blocks, array):
    return np.ones((len(array), 2))

def angles(y, array, num_sources):
    return [0]

def by_hand(estimate, truth):
    return flexlib.nmse(estimate.at(truth.frequencies), truth.at(truth.frequencies), wideband=True)
"""


def own(name, kind="channel", **keys):
    return {"method": f"own.py:{name}", "kind": kind, **keys}


def study(folder, algorithms, link=LINK, **changes):
    (folder / "own.py").write_text(OWN)
    config = {"snr_db": 10, "trials_per_seed": 3, "scenarios": {"s": link}}
    return config | {"algorithms": algorithms, **changes}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder, told = tmp_path_factory.mktemp("wideband"), {"needs": ["frequencies"]}
    algorithms = [
        "ls-sweep",
        own("passed_on", like="ls-sweep"),
        own("ramp", ports=[0, 2, 4, 6], **told),
        own("ramps", ports=[0, 2, 4, 6], batched=True, **told),
        own("probing", "adaptive", **told),
    ]
    figures = {"picture": {"kind": "angle_delay", "scenario": "s"}, "curve": {"scenario": "s"}}
    config = study(folder, algorithms, metrics=["own.py:by_hand", "rate"], figures=figures)
    return run_in_process(folder, config)


def test_own_methods_and_metrics_are_scored_on_all_subcarriers(store):
    trials = flexlib.load_trials(store.root)
    np.testing.assert_allclose(trials["by_hand"], trials["nmse"])
    scores = trials.pivot(index="trial", columns="algorithm", values="nmse")
    np.testing.assert_allclose(scores["passed_on"], scores["ls-sweep"])
    for _, record in trials[trials["algorithm"].isin(["ramp", "ramps", "probing"])].iterrows():
        trial = flexlib.rebuild_trial(store.root, record)
        waves = np.exp(-2j * np.pi * trial.frequencies[:, None, None] * trial.delays)
        true = trial.array.steering(trial.angles_deg) * trial.gains * waves
        errors, powers = abs(true - trial.frequencies[:, None, None] / 1e5) ** 2, abs(true) ** 2
        assert record["channel_power"] == pytest.approx(powers.mean())
        assert record["nmse"] == pytest.approx(errors.sum() / powers.sum())
        assert record["nmse_active"] == pytest.approx(errors[:, ::2].sum() / powers[:, ::2].sum())


def test_the_report_has_the_picture_and_the_pilots_share(store):
    write_pictured_trials(store)
    redraw(store)
    assert "tapered Fourier transform" in (store.root / "report.html").read_text()
    row = pd.read_csv(store.root / "tables" / "pilot_overhead.csv").iloc[0]
    blocks = flexlib.simulate(flexlib.Scenario(**LINK), 10).blocks
    share = sum(block.pilots.shape[1] for block in blocks) / (6 * 12)
    assert row["pilots (% of the elements)"] == pytest.approx(100 * share, rel=1e-3)
    assert row["pilots (fewest)"] == 2


def test_the_picture_shows_a_path_where_it_is():
    array, frequencies = flexlib.LinearArray.uniform(16), 30e3 * np.arange(-16, 16)
    channel = np.exp(-2j * np.pi * frequencies[:, None] * 2e-6) * array.steering([30])[:, 0]
    power = angle_delay_power(channel, array, frequencies, 1e-6 * np.arange(-5, 6))
    assert np.unravel_index(power.argmax(), power.shape) == (7, 240)


@pytest.mark.parametrize(
    ("algorithm", "changes", "cause"),
    [
        ("omp", {}, "omp is for one subcarrier, and the scenario has 12. Use data-aided"),
        (own("angles", "doa"), {}, "for one subcarrier.*of the kind channel"),
        ("crb-stochastic", {}, "for one subcarrier.*Use crb-known-symbols"),
        ("lmmse-bound", {"link": LINK | {"channel": "rician"}}, "channel: jakes"),
        ("crb-known-symbols", {"figures": {"f": {"scenario": "s", "theory": True}}}, "formulas"),
        (own("flat"), {"figures": {"f": {"scenario": "s", "kind": "angle_delay"}}}, "built-in"),
    ],
)
def test_what_is_for_one_subcarrier_is_refused_at_planning(tmp_path, algorithm, changes, cause):
    with pytest.raises(ConfigError, match=cause):
        plan_study(write_config(tmp_path, study(tmp_path, [algorithm], **changes)), {})


def test_an_own_method_that_returns_one_subcarrier_is_told_the_mend(tmp_path):
    with pytest.raises(AssertionError, match=r"\(12, 8, 2\) is expected.*needs: \[frequencies\]"):
        run_in_process(tmp_path, study(tmp_path, [own("flat")]))


def test_one_path_has_four_unknowns_worth_of_noise():
    scenario = flexlib.Scenario(**LINK, num_users=1, power_range=[1, 1])
    bound = METHODS["crb-known-symbols"].function(flexlib.simulate(scenario, 10), scenario)
    # Each real unknown takes half a noise variance, out of 4 chains × 6 symbols × 12 subcarriers.
    assert bound["nmse"] == pytest.approx(4 * 0.05 / (4 * 6 * 12))


@pytest.mark.parametrize("name", ["lmmse-bound", "lmmse-known-symbols"])
@pytest.mark.parametrize("ports", ["even", "random"])
def test_the_linear_bounds_against_one_large_wiener_filter(name, ports):
    link = LINK | {"channel": "jakes", "num_ports": 10, "spacing": 0.2, "ports": ports}
    scenario, method = flexlib.Scenario(**link, num_blocks=2), METHODS[name]
    truth = TrialBatch(scenario, 0, range(2), method.uses_data).observe(5)
    bound, frequencies = method.function(truth, scenario), truth.frequencies
    unit = np.kron(
        scenario.model.frequency_covariance(scenario), truth.array.isotropic_covariance()
    )
    for trial, true in enumerate(truth.at(frequencies)):
        errors, noise = np.empty(true.shape), truth.noise_variance[trial]
        for user, power in enumerate(truth.powers[trial]):
            rows = []
            for block in (block[trial] for block in truth.blocks):
                sent = list(zip(block.pilot_frequencies, block.pilots[user], strict=True))
                sent += [(f, 1) for f in block.data_frequencies] if method.uses_data else []
                picks = np.eye(10)[list(block.ports)]
                rows += [symbol * np.kron(frequencies == f, picks) for f, symbol in sent]
            seen, channel = np.vstack(rows), true[..., user].ravel()
            cross = power * unit @ seen.conj().T
            wiener = cross @ np.linalg.inv(seen @ cross + noise * np.eye(len(seen)))
            bias = abs(wiener @ seen @ channel - channel) ** 2
            errors[..., user] = (bias + noise * (abs(wiener) ** 2).sum(axis=1)).reshape(12, 10)
        visited, powers = np.unique([b[trial].ports for b in truth.blocks]), abs(true) ** 2
        active = errors[:, visited].sum() / powers[:, visited].sum()
        assert bound["nmse"][trial] == pytest.approx(errors.sum() / powers.sum())
        assert bound["nmse_active"][trial] == pytest.approx(active)


def test_the_example_of_an_own_method():
    path = ROOT / "examples" / "ofdm_method.py"
    trials = runpy.run_path(str(path))["trials"].query("algorithm == 'nearest pilot'")
    # One noisy pilot at 10 dB, on a channel that hardly changes from one pilot to the next.
    assert 0.05 < trials["nmse"].median() < 0.2
