"""What an estimate says of itself: its variances, its convergence, and no more than is true."""

from dataclasses import replace

import numpy as np
import pytest
from signals import make_block
from studies import ROOT

from benchmarks.links import worker
from benchmarks.links.drawing import draw_link
from benchmarks.links.limit import known_symbol_limit
from benchmarks.links.running import run_links
from benchmarks.links.summary import figures, losses
from flexlib import (
    LinearArray,
    ModelWarning,
    Scenario,
    estimate_channel,
    nmse,
    port_plan,
    simulate,
    theory,
)

ROOM = ROOT.parent / "shared" / "data" / "room" / "balder.npz"
DENSE = Scenario(num_ports=64, aperture=4, num_blocks=4, channel="jakes", num_users=1)
SHUFFLED = Scenario(ports="shuffled", min_separation_deg=3, num_snapshots=500)


def db(values):
    return 10 * np.log10(np.mean(values))


def test_a_slice_of_the_random_links():
    links = [draw_link(0, index) for index in range(24)]
    trials = run_links(links, 4, "data-aided", {"here": worker.answer})
    found = figures(trials)
    assert found["links"] == 24
    assert found["dB above the limit, median"] < 3.5
    assert found["silent, if the radio cannot hide, %"] < 2.5
    assert found["good trials with a warning, %"] < 3
    worse = trials.assign(nmse=trials.nmse * np.where(trials.link == 5, 10, 1))
    assert losses(worse, trials).round(9).loc[lambda change: change != 0].to_dict() == {5: 10}


def test_the_benchmarks_limit_is_the_known_symbol_bound():
    link = simulate(SHUFFLED, 20, num_trials=3)
    bound = theory.cramer_rao(
        "known-symbols",
        *(link.array, link.angles_deg, link.gains, link.noise_variance),
        num_snapshots=500,
        num_pilots=40,
        ports=SHUFFLED.port_plan,
    )
    np.testing.assert_allclose(known_symbol_limit(link, is_specular=True), bound.nmse, rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "scenario"),
    [
        ("data-aided", replace(SHUFFLED, ports="mra", min_separation_deg=20)),
        ("data-aided", replace(DENSE, num_snapshots=200)),
        ("sweep-nomp", SHUFFLED),
        ("ls-sweep", SHUFFLED),
        ("sbl", DENSE),
        ("lmmse", DENSE),
    ],
)
def test_port_variances_are_the_errors_at_each_port(method, scenario):
    link = simulate(scenario, 15, num_trials=300)
    csi = estimate_channel(link.blocks, link.array, method)
    assert csi.port_variances.shape == link.channel.shape
    ratios = (np.abs(csi.channel - link.channel) ** 2 / csi.port_variances).mean(axis=(0, 2))
    assert np.abs(10 * np.log10(ratios)).max() < 2.5
    total = csi.port_variances.sum(axis=(1, 2)) / (np.abs(csi.channel) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(total, csi.expected_nmse, rtol=0.2)


def test_stopping_early_is_said():
    link = simulate(SHUFFLED, 5, num_trials=4)
    assert estimate_channel(link.blocks, link.array, "data-aided").converged.tolist() == [True] * 4
    with pytest.warns(ModelWarning, match="in 4 of 4 trials.*max_iterations"):
        csi = estimate_channel(link.blocks, link.array, "data-aided", max_iterations=1)
    assert not csi.converged.any()


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
@pytest.mark.parametrize("index", range(6))
def test_a_trial_does_not_depend_on_its_batch(index):
    link = draw_link(1, index)
    truth, told = link.simulate(4), {"modulation": link.keys["modulation"]}
    together = estimate_channel(truth.blocks, truth.array, "data-aided", **told)
    alone = estimate_channel(
        [block[2] for block in truth.blocks], truth.array, "data-aided", **told
    )
    assert nmse(alone.channel, together.channel[2]) < 1e-12
    assert alone.expected_nmse == pytest.approx(together.expected_nmse[2], rel=1e-4)
    assert alone.warnings == together.warnings[2]


def test_narrow_clusters_have_no_silent_miss():
    clusters = {"channel": "clustered", "num_clusters": 2, "rays_per_cluster": 20}
    frame = {"num_blocks": 8, "num_users": 1, "num_pilots": 8, "num_snapshots": 1200}
    scenario = Scenario(num_ports=181, aperture=8, ray_spread_deg=2, **clusters, **frame)
    link = simulate(scenario, 15, num_trials=400)
    csi = estimate_channel(link.blocks, link.array, "data-aided")
    assert (nmse(csi.channel, link.channel) < 10 * csi.expected_nmse).all()


@pytest.mark.parametrize("num_chains", [4, 8])
def test_an_offset_does_not_set_the_data_against_the_pilots(num_chains):
    scenario = replace(SHUFFLED, num_users=3, num_chains=num_chains, frequency_offset=3e-3)
    link = simulate(replace(scenario, num_pilots=120, num_snapshots=2000), 25, num_trials=20)
    assert not any(estimate_channel(link.blocks, link.array, "data-aided").warnings)


@pytest.mark.parametrize("method", ["sbl", "lmmse", "data-aided"])
@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_tutorials_link_gets_no_warning(method, snr_db):
    link = simulate(DENSE, snr_db, num_trials=100)
    assert not any(estimate_channel(link.blocks, link.array, method).warnings)


@pytest.mark.skipif(not ROOM.exists(), reason="the measured room may not be shipped with flexlib")
@pytest.mark.filterwarnings("ignore:.*no few plane waves")
@pytest.mark.parametrize("num_blocks", [6, 7, 10])
@pytest.mark.parametrize("snr_db", [10, 30])
def test_a_measured_field_from_few_ports(rng, num_blocks, snr_db):
    room = np.load(ROOM)
    array, channel = LinearArray(room["positions"]), room["channels"][::2, :, None]
    channel = channel / np.sqrt(np.mean(np.abs(channel) ** 2, axis=1, keepdims=True))
    blocks = [
        make_block(rng, channel, ports, pilots=4, length=300, noise=10 ** (-snr_db / 20))
        for ports in port_plan(array, 4, "even", num_blocks)
    ]
    aided, learned = (estimate_channel(blocks, array, method) for method in ("data-aided", "sbl"))
    errors = [db(nmse(csi.channel, channel)) for csi in (aided, learned)]
    assert errors[0] < errors[1] + 0.5
    assert [db(csi.expected_nmse) for csi in (aided, learned)] == pytest.approx(errors, abs=5)


def test_false_chain_gains_do_not_outlast_a_better_fit_without_them():
    # When hopping, each chain keeps to a part of the array, so its gain resembles multipath.
    scenario = Scenario(path_table=ROOT / "config/munich/paths_28ghz.csv", ports="hopping")
    link = simulate(scenario, 20, num_trials=40, seed=1000)
    free, told = (
        nmse(estimate_channel(link.blocks, link.array, "data-aided", **own).channel, link.channel)
        for own in ({}, {"chain_gains": False})
    )
    assert free.mean() < 1.2 * told.mean()
