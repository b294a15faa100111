"""An entry that reuses its results runs over a trial's frames, as a user's own loop would."""

import numpy as np
import pytest

import flexlib
from flexlib import Scenario, estimate_channel, nmse, simulate
from flexlib.experiments.running import scoring
from flexlib.experiments.running.costs import trial_seconds
from flexlib.experiments.study.methods import METHODS
from flexlib.simulation.trials import TrialBatch, one_trial

SMALL = {"num_ports": 8, "num_snapshots": 40, "num_pilots": 8}
SEQUENCE = {**SMALL, "angles_deg": [-20, 30], "num_frames": 3, "angle_drift_deg": 0.05}


def evaluate(methods, scenario, **keywords):
    return flexlib.evaluate(methods, scenario, 10, num_trials=4, progress=False, **keywords)


@pytest.mark.parametrize("piece_seconds", [120, 1e-9])
def test_a_study_reuses_as_a_loop_over_the_frames_does(monkeypatch, piece_seconds):
    monkeypatch.setattr(scoring, "_PLANNED_PIECE_SECONDS", piece_seconds)
    link = simulate(Scenario(**SEQUENCE), 10, num_trials=4)
    estimate = None
    for frame in (*link.earlier, link):
        estimate = estimate_channel(frame.blocks, link.array, "soc-newton-music", prior=estimate)
    methods = {
        "reusing": {"method": "soc-newton-music", "reuse": True},
        "alone": "soc-newton-music",
    }
    errors = evaluate(methods, SEQUENCE).groupby("algorithm")["nmse"].apply(list)
    np.testing.assert_allclose(errors["reusing"], nmse(estimate.channel, link.channel))
    assert errors["reusing"] != errors["alone"]


def test_other_entries_draw_no_earlier_frames(monkeypatch):
    single = evaluate("soc-music", {**SEQUENCE, "num_frames": 1})
    monkeypatch.delattr(TrialBatch, "earlier_frames")
    assert evaluate("soc-music", SEQUENCE)["nmse"].equals(single["nmse"])


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("ports", ["ula", "random"])
def test_an_own_method_gets_what_it_returned_for_the_same_trial(ports, batched):
    def accumulate(blocks, array, *, prior):
        sample = blocks[0].received_pilots[..., :1, :1]
        return sample * np.ones((len(array), 2)) + (0 if prior is None else 0.5 * prior)

    scenario = Scenario(**SEQUENCE, ports=ports)
    trials = evaluate({"method": accumulate, "needs": ["prior"], "batched": batched}, scenario)
    link = simulate(scenario, 10, num_trials=4)
    channel = None
    for frame in (*link.earlier, link):
        channel = accumulate(frame.blocks, link.array, prior=channel)
    np.testing.assert_allclose(trials["nmse"], nmse(channel, link.channel))


def test_own_doa_and_adaptive_methods_get_their_prior_too():
    def counting(y, array, num_sources, *, prior):
        return np.array([0, 40]) if prior is None else prior + 1

    def probing(probe, array, *, prior):
        sample = probe([0, 1, 2, 3]).received_pilots[0, 0]
        return np.full((len(array), 2), sample) if prior is None else prior

    trials = evaluate({"method": counting, "kind": "doa", "reuse": True}, SEQUENCE)
    assert trials["estimated_angles_deg"][3].tolist() == [2, 42]

    sequence = {**SEQUENCE, "num_blocks": 1}
    trials = evaluate({"method": probing, "kind": "adaptive", "reuse": True}, sequence)
    link = one_trial(simulate(Scenario(**sequence, ports=[0, 1, 2, 3]), 10, num_trials=4), 3)
    from_first_frame = np.full((8, 2), link.earlier[0].blocks[0].received_pilots[0, 0])
    assert trials["nmse"][3] == pytest.approx(nmse(from_first_frame, link.channel))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"method": "ls-sweep", "reuse": True}, "ls-sweep takes no prior.* soc-music"),
        ({"method": "crb-stochastic", "needs": ["prior"]}, "crb-stochastic takes no prior"),
        ({"method": "soc-music", "options": {"prior": 1}}, "Set `reuse: true`"),
        ({"method": lambda blocks, array: 0, "reuse": True}, "unexpected keyword argument 'prior'"),
    ],
)
def test_reuse_is_refused_where_no_prior_is_taken(entry, message):
    with pytest.raises(ValueError, match=message):
        evaluate({"label": entry}, SEQUENCE)


def test_an_own_option_may_be_called_prior():
    def scaled(blocks, array, *, prior):
        return np.full((len(array), 2), prior)

    entry = {"method": scaled, "options": {"prior": 0}, "ports": "random"}
    assert evaluate(entry, SEQUENCE)["nmse"].tolist() == [1] * 4


def test_the_planned_time_counts_the_frames_that_run():
    scenario, method = Scenario(num_frames=20), METHODS["soc-music"]
    alone = trial_seconds(scenario, method)
    assert alone == trial_seconds(Scenario(), method)
    assert 15 * alone < trial_seconds(scenario, method, reuses=True) <= 20 * alone
