import itertools

import numpy as np
import pytest
from scipy.special import softmax
from signals import FULL, QPSK, gaussian, make_block, steering
from studies import ROOT

from flexlib import (
    Block,
    LinearArray,
    ModelWarning,
    Scenario,
    estimate_channel,
    hopping_plan,
    nmse,
    simulate,
    sweep_plan,
    theory,
)
from flexlib.channel.data_aided.detection import Detector
from flexlib.frame.modulation import alphabet, user_alphabets


def mean_db(estimate, channel):
    return 10 * np.log10(nmse(estimate.channel, channel).mean())


@pytest.mark.parametrize(
    ("modulation", "num_users", "noise", "tolerance"),
    [("qpsk", 2, 1, 1e-6), ("qpsk", 5, 0.1, 0.01), ("qpsk", 5, 2, 0.02), ("16qam", 3, 0.3, 0.02)],
)
@pytest.mark.parametrize("offset", [0, 1e-3])
def test_detectors_agree_with_the_posterior_by_brute_force(
    rng, modulation, num_users, noise, tolerance, offset
):
    points, channel = alphabet(modulation), gaussian(rng, 4, num_users)
    lags, offsets = np.arange(600) - 299.5, offset * np.linspace(-1, 2, num_users)
    turns = np.exp(2j * np.pi * offsets[:, None] * lags)
    y = channel @ (rng.choice(points, (num_users, 600)) * turns) + np.sqrt(noise) * gaussian(
        rng, 4, 600
    )
    vectors = (
        np.array(list(itertools.product(points, repeat=num_users))).T[..., None] * turns[:, None]
    )
    distances = (np.abs(y[:, None] - np.einsum("mu,uqt->mqt", channel, vectors)) ** 2).sum(axis=0)
    posterior = softmax(-distances / noise, axis=0)
    sums = Detector(user_alphabets(modulation, num_users), num_users).sums(
        y[None], np.array([0]), channel[None], np.array([noise]), lags[None], offsets[None]
    )
    cross = y @ (vectors * posterior).sum(axis=1).conj().T
    gram = np.einsum("uqt,vqt->uv", vectors * posterior, vectors.conj())
    assert np.linalg.norm(sums.cross[0] - cross) < tolerance * np.linalg.norm(cross)
    assert np.linalg.norm(sums.gram[0] - gram) < 2 * tolerance * np.linalg.norm(gram)


@pytest.mark.parametrize("method", ["data-aided", "sweep-nomp"])
@pytest.mark.parametrize("plan", [[[0, 1, 4, 6]], sweep_plan(FULL, 4), hopping_plan(FULL, 3)])
def test_without_noise_the_paths_and_their_owners_are_exact(rng, method, plan):
    gains = np.array([1, 2j, 0.7 - 0.2j])
    channel = steering(FULL, [-35.2, 20.7, 84]) * gains @ [[1, 0], [0, 1], [1, 0]]
    csi = estimate_channel(
        [make_block(rng, channel, ports, length=50) for ports in plan], FULL, method
    )
    np.testing.assert_allclose(csi.channel, channel, atol=1e-4)
    np.testing.assert_allclose(csi.angles_deg, [-35.2, 20.7, 84], atol=1e-4)
    np.testing.assert_allclose(csi.gains, gains, atol=1e-4)
    assert csi.users.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("fields", "snr_db", "count"),
    [
        ({"angles_deg": [-25, -20], "ports": "mra"}, 10, 150),
        ({"min_separation_deg": 3, "ports": "hopping", "num_pilots": 20}, 10, 100),
        ({"min_separation_deg": 3, "ports": "optimal", "modulation": "bpsk"}, 10, 100),
        ({"angles_deg": [-55, -32, -10, 10, 32, 55], "ports": "mra"}, 15, 30),
        (
            {
                "angles_deg": [-40, 3, 30],
                "positions": np.arange(20) ** 1.2 / 4,
                "modulation": "64qam",
            },
            30,
            50,
        ),
    ],
)
def test_data_aided_comes_near_the_known_symbol_bound(fields, snr_db, count):
    scenario = Scenario(num_snapshots=500, **fields)
    truth = simulate(scenario, snr_db, num_trials=count)
    csi = estimate_channel(truth.blocks, truth.array, "data-aided", modulation=scenario.modulation)
    bound = theory.cramer_rao(
        "known-symbols",
        *(truth.array, truth.angles_deg, truth.gains, truth.noise_variance),
        num_snapshots=500,
        num_pilots=scenario.num_pilots,
        ports=scenario.port_plan,
    )
    assert mean_db(csi, truth.channel) == pytest.approx(10 * np.log10(bound.nmse.mean()), abs=1.2)


@pytest.mark.parametrize(
    "fields", [{}, {"modulation": "gaussian"}, {"num_users": 4, "modulation": "16qam"}]
)
@pytest.mark.filterwarnings("ignore:.*SNR is too low")
def test_the_data_helps_even_at_minus_ten_db(fields):
    scenario = Scenario(ports="hopping", min_separation_deg=3, **fields)
    truth = simulate(scenario, -10, num_trials=30)
    both, pilots = (
        estimate_channel(
            truth.blocks, FULL, "data-aided", modulation=scenario.modulation, use_data=flag
        )
        for flag in (True, False)
    )
    assert mean_db(both, truth.channel) < mean_db(pilots, truth.channel) - 1


def test_where_no_paths_fit_it_equals_least_squares_with_known_symbols(rng):
    channel = gaussian(rng, 10, 40, 2)
    blocks = [
        make_block(rng, channel, p, pilots=4, length=200, noise=0.05) for p in hopping_plan(FULL, 4)
    ]
    measured = mean_db(estimate_channel(blocks, FULL, "data-aided"), channel)
    assert measured == pytest.approx(10 * np.log10(0.05**2 / 204), abs=0.5)


def test_extrapolating_rich_multipath_warns(rng):
    channel = gaussian(rng, 40, 2)
    with pytest.warns(ModelWarning, match="hopping_plan"):
        csi = estimate_channel(
            make_block(rng, channel, [0, 1, 4, 6], noise=1e-3), FULL, "data-aided"
        )
    np.testing.assert_allclose(csi.channel[[0, 1, 4, 6]], channel[[0, 1, 4, 6]], atol=1e-3)


def test_hopping_gains_17_db_or_more_on_ray_traced_users():
    scenario = Scenario(path_table=ROOT / "config" / "munich" / "paths_28ghz.csv", ports="hopping")
    truth = simulate(scenario, 20, num_trials=20)
    aided, plain = (estimate_channel(truth.blocks, FULL, m) for m in ("data-aided", "ls-sweep"))
    assert mean_db(plain, truth.channel) == pytest.approx(-26, abs=0.4)
    assert mean_db(aided, truth.channel) < -43


def test_sweep_nomp_needs_no_spare_pilot():
    scenario = Scenario(ports="sweep", num_pilots=20, paths_per_user=2, min_separation_deg=8)
    truth = simulate(scenario, 20, num_trials=60)
    # Least squares gives -26 dB here, and two paths have 3 of a user's 40 complex unknowns.
    expected = -26 + 10 * np.log10(3 / 40)
    assert mean_db(
        estimate_channel(truth.blocks, FULL, "sweep-nomp"), truth.channel
    ) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("num_users", [2, 5])
def test_a_batch_equals_its_trials_at_any_scale(rng, num_users):
    array, ports = LinearArray.uniform(12), [0, 1, 4, 6, 11]
    channel = steering(array, np.linspace(-40, 50, num_users)) * (
        2 + gaussian(rng, 3, 1, num_users)
    )
    block = make_block(rng, channel, ports, noise=0.4, points=QPSK)
    together = estimate_channel(block, array, "data-aided").channel
    for trial, scale in enumerate([1, 1e-150, 1e150]):
        alone = Block(
            ports=ports,
            data=scale * block.data[trial],
            pilots=block.pilots,
            received_pilots=scale * block.received_pilots[trial],
        )
        np.testing.assert_allclose(
            estimate_channel(alone, array, "data-aided").channel / scale, together[trial], atol=1e-5
        )


def test_bad_data_and_options(rng):
    block = make_block(rng, steering(FULL, [0, 30]), [0, 1, 4, 6])
    with pytest.raises(ValueError, match="Did you mean 'qpsk'"):
        estimate_channel(block, FULL, "data-aided", modulation="qspk")
    block.data[2, 17] = np.nan
    with pytest.raises(ValueError, match="row 2, snapshot 17"):
        estimate_channel(block, FULL, "data-aided")


def test_a_slight_gain_error_is_not_taken_for_a_pair_of_paths():
    # On the MRA, two paths a third of the lattice's period to either side add up to one path.
    scenario = Scenario(angles_deg=[-25, 20], ports="mra", gain_error_db=0.1)
    truth = simulate(scenario, 10, num_trials=60)
    estimate = estimate_channel(truth.blocks, truth.array, "data-aided")
    assert mean_db(estimate, truth.channel) < -28
