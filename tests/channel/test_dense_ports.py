"""Estimators for many ports within a few wavelengths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import j0
from signals import gaussian, make_block
from studies import ROOT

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

SHARED = ROOT.parent / "shared" / "data"
BENCHMARK = Scenario(
    num_ports=256,
    aperture=10,
    num_blocks=10,
    num_users=1,
    num_pilots=10,
    channel="clustered",
    power_range=[1, 1],
    num_snapshots=10,
)
WITH_DATA = replace(BENCHMARK, num_snapshots=2000, num_pilots=40)


def errors(link, method, **options):
    return nmse(estimate_channel(link.blocks, link.array, method, **options).channel, link.channel)


def db(values):
    return 10 * np.log10(values)


@pytest.mark.parametrize("given", [False, True])
def test_lmmse_is_the_textbook_posterior_mean(rng, given):
    array, plan = LinearArray(rng.uniform(0, 3, 20)), [[0, 3, 7], [3, 9, 19]]
    root = gaussian(rng, 20, 6) / 6**0.5
    covariance = (
        root @ root.conj().T if given else j0(2 * np.pi * np.subtract.outer(*[array.positions] * 2))
    )
    channel = np.linalg.cholesky(covariance + 1e-9 * np.eye(20)) @ gaussian(rng, 20, 2)
    blocks = [make_block(rng, channel, ports, pilots=3, noise=0.3) for ports in plan]
    options = {"covariance": covariance} if given else {}
    found = estimate_channel(blocks, array, "lmmse", noise_variance=0.09, **options)
    rows = np.ravel(plan)
    seen = np.vstack([b.received_pilots @ np.linalg.pinv(b.pilots) for b in blocks])
    gain = covariance[:, rows] @ np.linalg.inv(covariance[np.ix_(rows, rows)] + 0.03 * np.eye(6))
    np.testing.assert_allclose(found.channel, gain @ seen, atol=1e-9)
    bound = theory.lmmse_error(array, plan, 0.09, num_symbols=6, **options)
    np.testing.assert_allclose(bound, (covariance - gain @ covariance[rows]).diagonal().real)


@pytest.mark.parametrize("method", ["lmmse", "sbl", "omp", "nearest-port"])
def test_results_do_not_depend_on_the_scale(method):
    link = simulate(BENCHMARK, 10, num_trials=3)
    plain = estimate_channel(link.blocks, link.array, method).channel
    for block in link.blocks:
        block.received_pilots *= 1e-120
    scaled = estimate_channel(link.blocks, link.array, method).channel
    np.testing.assert_allclose(scaled * 1e120, plain, atol=1e-6)


def test_lmmse_sees_that_the_power_is_not_one():
    link = simulate(replace(BENCHMARK, power_range=[1e-8, 1e-8]), 0, num_trials=100)
    assert db(errors(link, "lmmse", noise_variance=link.noise_variance).mean()) < -3.3


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (np.eye(40), r"must be \(256, 256\)"),
        (np.triu(np.ones((256, 256))), "not Hermitian"),
        (np.ones((256, 256)) - np.eye(256), "not positive semidefinite"),
        (np.full((256, 256), np.nan), "finite"),
    ],
)
def test_a_bad_covariance_is_refused(covariance, cause):
    with pytest.raises(ValueError, match=cause):
        errors(simulate(BENCHMARK, 0), "lmmse", covariance=covariance)


def test_too_large_an_array_is_refused_at_once():
    with pytest.raises(ValueError, match="limit for their product"):
        errors(simulate(Scenario(spacing=1000.1, ports="sweep"), 0), "sbl")


def test_omp_recovers_a_few_dft_atoms_and_nearest_port_copies(rng):
    array = LinearArray.uniform(64, 0.1)
    channel = np.fft.fft(np.eye(64))[:, [3, 17, 60]] @ gaussian(rng, 3, 1)
    blocks = [make_block(rng, channel, ports) for ports in port_plan(array, 4, "random", 6)]
    found = estimate_channel(blocks, array, "omp", num_atoms=5).channel
    np.testing.assert_allclose(found, channel, atol=1e-8)
    copied = estimate_channel(make_block(rng, channel, [41, 10]), array, "nearest-port").channel
    np.testing.assert_allclose(copied, channel[[10] * 26 + [41] * 38], atol=1e-12)


@pytest.mark.skipif(
    not SHARED.exists(), reason="the published curves may not be shipped with flexlib"
)
@pytest.mark.parametrize(
    ("method", "ports", "name", "low", "high"),
    [
        ("lmmse", "greedy", "S-BAR-bessel", -0.6, 0.6),
        ("nearest-port", "even", "SeLMMSE", -0.6, 0.6),
        ("omp", "random", "FAS-OMP", -0.7, 0.7),
        ("sbl", "even", "S-BAR-bessel", -2.5, -0.6),
    ],
)
def test_the_published_benchmark(method, ports, name, low, high):
    published = pd.read_csv(SHARED / "sbar" / "clustered_against_snr.csv").set_index(
        ["method", "snr_db"]
    )
    for snr_db in (0, 20):
        link = simulate(replace(BENCHMARK, ports=ports), snr_db, num_trials=250)
        told = {"noise_variance": link.noise_variance} if method == "lmmse" else {}
        gap = db(errors(link, method, **told)).mean() - published["nmse_db"][name, snr_db]
        assert low < gap < high


@pytest.mark.parametrize(
    ("fields", "snr_db", "margin_db"),
    [
        ({"channel": "jakes", "num_users": 2}, 10, 1),
        ({"channel": "rician"}, 20, 1),
        ({"num_clusters": 2}, 10, -2),
    ],
)
def test_data_aided_reaches_isotropic_interpolation_with_known_symbols(fields, snr_db, margin_db):
    scenario = replace(WITH_DATA, **fields)
    link = simulate(scenario, snr_db, num_trials=15)
    bound = theory.lmmse_error(
        link.array, scenario.port_plan, link.noise_variance, num_symbols=2040
    )
    relative = bound.mean(axis=1) / np.mean(np.abs(link.channel) ** 2, axis=(1, 2))
    assert db(np.mean(errors(link, "data-aided") / relative)) < margin_db


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
def test_data_aided_is_no_worse_than_sbl_at_low_snr():
    link = simulate(WITH_DATA, -10, num_trials=20)
    assert errors(link, "data-aided").mean() < errors(link, "sbl").mean()


@pytest.mark.skipif(not SHARED.exists(), reason="the measured room may not be shipped with flexlib")
def test_data_aided_on_a_measured_room(rng):
    room = np.load(SHARED / "room" / "balder.npz")
    array, channel = LinearArray(room["positions"]), room["channels"][::4, :, None]
    channel = channel / np.sqrt(np.mean(np.abs(channel) ** 2, axis=1, keepdims=True))
    plan = port_plan(array, 4, "even", 10)
    blocks = [
        make_block(rng, channel, ports, pilots=4, length=200, noise=0.1**0.5) for ports in plan
    ]
    assert db(nmse(estimate_channel(blocks, array, "data-aided").channel, channel).mean()) < -21


def test_nothing_collapses_without_a_spare_pilot():
    scenario = Scenario(
        num_ports=256, spacing=10 / 255, ports="hopping", paths_per_user=20, num_pilots=128
    )
    link = simulate(scenario, 30, num_trials=3)
    plain, paths, aided = (
        db(errors(link, m).mean()) for m in ("ls-sweep", "sweep-nomp", "data-aided")
    )
    assert paths < plain + 0.1
    assert aided < plain - 15


def test_sweep_nomp_says_when_it_cannot_tell_noise_from_paths():
    link = simulate(Scenario(ports="sweep", paths_per_user=40, num_pilots=20), 30, num_trials=5)
    with pytest.warns(ModelWarning, match="in 5 of 5 trials.*one more pilot"):
        errors(link, "sweep-nomp")


def test_trials_with_their_own_ports_equal_a_loop():
    link = simulate(replace(BENCHMARK, ports="random"), 20, num_trials=3)
    together = estimate_channel(link.blocks, link.array, "sweep-nomp")
    alone = estimate_channel([block[2] for block in link.blocks], link.array, "sweep-nomp")
    np.testing.assert_allclose(together.channel[2], alone.channel)
    np.testing.assert_allclose(together.angles_deg[2, together.users[2] == 0], alone.angles_deg)


@pytest.mark.filterwarnings("ignore:.*no few plane waves")
@pytest.mark.parametrize(("channel", "gain_db"), [("clustered", 3), ("jakes", -0.5)])
def test_on_ports_too_far_apart_data_aided_keeps_up_with_sbl_and_knows_its_error(channel, gain_db):
    link = simulate(replace(WITH_DATA, aperture=22, channel=channel), 20, num_trials=20, seed=5)
    csi = estimate_channel(link.blocks, link.array, "data-aided")
    error = db(nmse(csi.channel, link.channel).mean())
    assert error < db(errors(link, "sbl").mean()) - gain_db
    assert db(csi.expected_nmse.mean()) == pytest.approx(error, abs=4)


def test_sbl_learns_no_spectrum_from_isotropic_scattering_on_ports_too_far_apart():
    link = simulate(replace(WITH_DATA, aperture=22, channel="jakes"), 20, num_trials=40, seed=5)
    assert db(errors(link, "sbl").mean()) < db(errors(link, "lmmse").mean()) + 1


@pytest.mark.parametrize(
    "fields",
    [
        {"num_ports": 24, "channel": "jakes"},
        # With as many users as chains, only detected symbols show the noise.
        {"num_ports": 12, "aperture": 2, "paths_per_user": 3, "num_chains": 2},
    ],
)
def test_multipath_is_not_taken_for_noise_when_no_pilot_is_spare(fields):
    scenario = Scenario(ports="shuffled", num_pilots=12, num_snapshots=600, **fields)
    assert db(errors(simulate(scenario, 20, num_trials=10), "data-aided").mean()) < -35
