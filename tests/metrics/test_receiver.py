"""The receiver's options and the net rate, against brute force, closed forms and sums by hand."""

from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binomtest

import flexlib
from flexlib.metrics import METRICS
from flexlib.metrics.fixed_array import fixed_ports
from flexlib.metrics.net_rate import net_rate
from flexlib.metrics.rate import rate
from flexlib.metrics.receiver import Receiver

DENSE = {"channel": "jakes", "num_ports": 13, "aperture": 1.5, "num_chains": 2, "num_users": 1}


def simulated(num_trials=6, **keys):
    scenario = flexlib.Scenario(**DENSE | {"num_snapshots": 12, "num_pilots": 6} | keys)
    return flexlib.simulate(scenario, snr_db=10, num_trials=num_trials)


def evaluated(metrics, method="nearest-port", **keys):
    return flexlib.evaluate(method, DENSE | keys, 10, num_trials=2, metrics=metrics, progress=False)


def rate_on(truth, ports):
    power = (abs(truth.channel[:, ports, 0]) ** 2).sum(axis=1)
    return np.log2(1 + power / truth.noise_variance)


def test_a_spacing_gives_the_best_of_the_pairs_that_keep_it():
    truth = simulated()
    rates = [rate_on(truth, [a, b]) for a, b in combinations(range(13), 2) if b - a >= 4]
    assert rate(truth, truth, min_spacing=0.5) == pytest.approx(np.max(rates, axis=0))
    assert rate(truth, truth, ports=[1, 7]) == pytest.approx(rate_on(truth, [1, 7]))
    assert rate(truth, truth, ports="centred") == pytest.approx(rate_on(truth, [4, 8]))


def test_the_search_avoids_uncertain_ports():
    truth = simulated()
    variances = np.full(truth.channel.shape, 1e6)
    variances[:, [2, 9]] = 0
    estimate = SimpleNamespace(channel=truth.channel, port_variances=variances)
    assert (Receiver(estimate, truth, min_spacing=0.5).choose_ports() == [2, 9]).all()


@pytest.mark.parametrize(("visited", "keeps_spacing"), [([[0, 4], [8, 12]], True), ([5, 7], False)])
def test_ties_go_to_visited_ports_only_where_the_spacing_allows(visited, keeps_spacing):
    truth = simulated(ports=visited)
    estimate = flexlib.estimate_channel(truth.blocks, truth.array, "nearest-port")
    ports = Receiver(estimate, truth, min_spacing=0.5).choose_ports()
    assert (np.ptp(ports, axis=1) >= 4).all()
    assert not keeps_spacing or np.isin(ports, visited).all()


def test_a_centred_array_is_uniform_on_any_ports():
    line = flexlib.Scenario(num_ports=256, aperture=10, num_blocks=1).array
    ports = fixed_ports(line, 4, "centred", None)
    assert np.diff(ports).tolist() == [13, 13, 13]
    assert abs(ports.mean() - 127.5) <= 1
    plane = flexlib.Scenario(grid=[9, 9], spacing=0.25, num_blocks=1).array
    square = plane.positions[fixed_ports(plane, 4, "centred", 1.0)] - plane.positions.mean(axis=0)
    assert abs(square) == pytest.approx(np.full((4, 2), 0.5))


@pytest.mark.parametrize(("num_users", "threshold_db"), [(3, 0), (4, -3)])
def test_fama_on_independent_ports_has_its_closed_form(num_users, threshold_db):
    shape = (4000, 5, num_users)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    truth = simulated(1, num_ports=5, num_chains=1, num_users=num_users)
    truth = replace(truth, channel=real + 1j * imaginary, noise_variance=np.full(4000, 1e-9))
    outages = METRICS["outage"].function(truth, truth, user=1, threshold_db=threshold_db)
    expected = (1 - (1 + 10 ** (threshold_db / 10)) ** (1 - num_users)) ** 5
    assert binomtest(int(outages.sum()), len(outages), expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "pool"), [("rate", np.sum), ("ber", np.mean), ("lowest_sinr", np.min)]
)
def test_the_users_of_a_fixed_array_add_up(name, pool):
    truth = simulated(num_users=2)
    score = METRICS[name].function
    alone = [score(truth, truth, ports=[0, 9], user=user) for user in (0, 1)]
    assert not np.allclose(*alone, atol=0)
    assert pool(alone, axis=0) == pytest.approx(score(truth, truth, ports=[0, 9]))


def test_net_rate_charges_pilots_and_switches_and_credits_data():
    truth = simulated(ports=[[0, 4], [8, 12]])
    options = {"coherence_symbols": 100, "switch_symbols": 5}
    in_frame = sum(6 * np.minimum(rate_on(truth, block.ports), 2) for block in truth.blocks)
    for ports, num_switches in [([1, 7], 3), ([12, 8], 2)]:
        bits = in_frame + (100 - 6 - 12 - 5 * num_switches) * rate_on(truth, ports)
        assert net_rate(truth, truth, ports=ports, **options) == pytest.approx(bits / 100)
    assert not net_rate(truth, truth, coherence_symbols=17).any()


def test_a_pilot_method_that_never_moves_pays_only_its_pilots():
    options = {"ports": [0, 8]}
    net = {
        "metric": "net_rate",
        "options": options | {"coherence_symbols": 200, "switch_symbols": 9},
    }
    trials = evaluated([net, {"metric": "rate", "options": options}], ports=[0, 8], num_pilots=20)
    assert trials["net_rate"].tolist() == pytest.approx(0.9 * trials["rate"])


def test_net_rate_counts_ofdm_symbols():
    truth = simulated(num_subcarriers=8, pilot_spacing=1, delay_spread=1e-7, ports=[0, 8])
    assert net_rate(truth, truth, ports=[0, 8], coherence_symbols=18).all()
    assert not net_rate(truth, truth, ports=[0, 8], coherence_symbols=17.9).any()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rate", {"min_spacing": 2}, "1 would fit"),
        ("rate", {"min_spacing": -1}, "min_spacing must be"),
        ("ber", {"user": 1}, "numbered from 0 to 0"),
        ("outage", {"ports": "ula"}, "or centred"),
        ("outage", {"ports": [0, 13]}, "out of range"),
        ("rate", {"ports": [0, 4, 8]}, "2 RF chains"),
        ("rate", {"ports": [0, 1], "min_spacing": 0.5}, "0.125 wavelengths apart"),
        ("rate", {"ports": "centred", "min_spacing": 2}, "does not fit"),
        ("net_rate", {}, "needs the option `coherence_symbols`"),
    ],
)
def test_bad_options_are_refused_in_planning(name, options, message):
    with pytest.raises(ValueError, match=f"(?s)^scenario.*{message}"):
        evaluated({"metric": name, "options": options})


def test_a_run_names_each_trap_once_and_labels_state_the_options(capsys):
    evaluated(["rate"], sweep={"num_pilots": [20, 40]}, num_users=3)
    notes = capsys.readouterr().err
    assert notes.count("under half a wavelength") == notes.count("`user: 0`") == 1

    options = {"min_spacing": 0.5, "user": 0}
    trials = evaluated({"metric": "outage", "options": options}, num_users=3)
    evaluated(["rate"], aperture=6)
    assert not capsys.readouterr().err
    label = trials.attrs["flexlib_metrics"]["outage"]["measure"]["label"]
    assert label == "Outage probability (SINR < 0 dB), gaps ≥ 0.5 λ, user 0 alone"

    evaluated({"metric": "net_rate", "options": {"coherence_symbols": 10}})
    assert "can outlast `coherence_symbols`" in capsys.readouterr().err
