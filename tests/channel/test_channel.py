import itertools

import numpy as np
import pytest
from signals import FULL, gaussian, make_block, steering

from flexlib import (
    Block,
    DoaEstimate,
    Scenario,
    estimate_channel,
    nmse,
    simulate,
    sweep_plan,
    theory,
)
from flexlib.channel.sensing import calibrate
from flexlib.frame.blocks import as_batch

PORTS = [0, 1, 4, 6]


def test_users_come_in_the_order_of_the_pilots(rng):
    channel = steering(FULL, [40, -30, 5]) * [1, 2j, -0.5]
    csi = estimate_channel([make_block(rng, channel, PORTS)], FULL)
    np.testing.assert_allclose(csi.channel, channel, atol=1e-7)
    assert csi.users.tolist() == [1, 2, 0]


def test_a_user_without_an_angle_gets_zeros(rng):
    channel = steering(FULL, [40, 10])
    csi = estimate_channel(make_block(rng, channel, [0, 1, 2, 3]), FULL, search_deg=(0, 35))
    np.testing.assert_allclose(csi.channel, channel * [0, 1], atol=1e-7)
    assert csi.users.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("owners", "num_users"), [([0, 1, 0], 2), ([2, 0, 1], 3), ([1, 1, 0, 0], 2)]
)
@pytest.mark.parametrize("enumerated", [0, 1024])
def test_calibration_equals_brute_force(rng, monkeypatch, enumerated, owners, num_users):
    monkeypatch.setattr("flexlib.channel.sensing._MAX_ENUMERATED", enumerated)
    angles, ports = np.linspace(-50, 45, len(owners)), [0, 1, 4, 7, 9]
    channel = steering(FULL, angles) * gaussian(rng, len(owners)) @ np.eye(num_users)[owners]
    block = make_block(rng, channel, ports, pilots=gaussian(rng, num_users, 6), noise=0.1)
    a, fits = steering(FULL, angles), []
    for guess in itertools.product(range(num_users), repeat=len(owners)):
        model = np.einsum("mk,kt->mtk", a[ports], block.pilots[list(guess)]).reshape(30, -1)
        gains, residual, *_ = np.linalg.lstsq(model, block.received_pilots.ravel())
        fits.append((residual[0], a * gains @ np.eye(num_users)[list(guess)]))
    found = calibrate(as_batch(block, FULL)[0], FULL, DoaEstimate.of(angles[None])).channel[0]
    np.testing.assert_allclose(found, min(fits, key=lambda fit: fit[0])[1], atol=1e-9)


@pytest.mark.parametrize("snr_db", [-10, 20])
def test_ls_sweep_follows_its_formula(snr_db):
    simulation = simulate(Scenario(ports="sweep", num_snapshots=10), snr_db, num_trials=400)
    csi = estimate_channel(simulation.blocks, simulation.array, "ls-sweep")
    expected = 10 ** (-snr_db / 10) * 40 / (4 * 40)
    assert theory.ls_sweep_nmse(snr_db, 40, 4, 40) == pytest.approx(expected)
    assert nmse(csi.channel, simulation.channel).mean() == pytest.approx(expected, rel=0.02)


def test_known_angles_give_a_line_k_times_below_the_papers():
    scenario = Scenario(angles_deg=[-25, 20], num_snapshots=1)
    simulation = simulate(scenario, 10, num_trials=3000)
    csi = calibrate(
        as_batch(simulation.blocks, FULL)[0], FULL, DoaEstimate.of(simulation.angles_deg)
    )
    measured = nmse(csi.channel, simulation.channel).mean()
    assert measured == pytest.approx(theory.known_doa_nmse(10, 4, 40), rel=0.05)
    assert measured == pytest.approx(theory.sensing_nmse(10, 2, 4, 40) / 2, rel=0.05)


@pytest.mark.parametrize("method", ["ls-sweep", "soc-newton-music"])
def test_a_sweep_of_blocks_with_leading_axes(rng, method):
    channel = steering(FULL, [33, -8]) * gaussian(rng, 2, 3, 1, 2)
    blocks = [make_block(rng, channel, ports, length=20) for ports in sweep_plan(FULL, 6)]
    np.testing.assert_allclose(estimate_channel(blocks, FULL, method).channel, channel, atol=1e-7)


def test_unused_data_is_reported(rng):
    channel = steering(FULL, [33, -8])
    blocks = [make_block(rng, channel, [0, 1, 2, 3], length=9), make_block(rng, channel, PORTS)]
    with pytest.warns(UserWarning, match=r"only the data of those shaped like \[0, 1, 4, 6\]"):
        np.testing.assert_allclose(estimate_channel(blocks, FULL).channel, channel, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pilots": np.ones((2, 1)), "received_pilots": np.ones((4, 1))}, "too few pilots"),
        ({"pilots": np.ones((2, 2))}, "rank-deficient"),
        ({"ports": [0, 1, 1, 2]}, "repeated"),
        ({"ports": [0, 1, 2, 40]}, "out of range"),
        ({"data": np.ones((50, 4))}, "transposed"),
        ({"data": np.ones((3, 4, 50))}, "same trials"),
        ({"data": None}, "needs data"),
        ({"received_pilots": np.ones((4, 3))}, "one column a pilot"),
        ({"received_pilots": np.full((4, 2), np.inf)}, "NaN or infinity"),
        ({"received_pilots": np.zeros((4, 2))}, "all zero"),
    ],
)
def test_bad_blocks(rng, change, cause):
    fields = {"ports": PORTS, "data": gaussian(rng, 4, 50), "pilots": np.eye(2)}
    with pytest.raises(ValueError, match=cause):
        estimate_channel([Block(**{**fields, "received_pilots": np.ones((4, 2)), **change})], FULL)


def test_ls_sweep_needs_every_port(rng):
    with pytest.raises(ValueError, match="visit 4 of 40"):
        estimate_channel([make_block(rng, steering(FULL, [0]), PORTS)], FULL, "ls-sweep")
