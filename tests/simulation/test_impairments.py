"""Each impairment against a closed form."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from signals import FULL, steering

from flexlib import Scenario, simulate
from flexlib.simulation.impairments import ADC_STEPS, quantise


def one_user(snr_db=200, num_trials=1, **fields):
    base = {"angles_deg": [20], "power_range": (1, 1), "num_snapshots": 8, "num_pilots": 2}
    return simulate(Scenario(**{**base, **fields}), snr_db, num_trials=num_trials)


def distortion(truth, block=0):
    """What multiplies the ideal pilots of a block: (trials, M, Tp)."""
    seen = truth.blocks[block]
    return seen.received_pilots / (truth.channel[:, list(seen.ports)] @ seen.pilots)


def test_chain_errors_are_lognormal_and_stay_with_the_chain():
    truth = one_user(num_trials=1500, gain_error_db=2, phase_error_deg=20, ports=[[0, 1], [7, 9]])
    gains = distortion(truth)[..., 0]
    np.testing.assert_allclose(distortion(truth, 1)[..., 0], gains, atol=1e-8)
    assert np.mean(np.abs(gains) ** 2) == pytest.approx(
        np.exp((2 * np.log(10) / 10) ** 2 / 2), rel=0.03
    )
    assert np.cos(np.angle(gains)).mean() == pytest.approx(
        np.exp(-(np.radians(20) ** 2) / 2), abs=0.005
    )


def test_position_errors_decorrelate_the_true_channel():
    truth = one_user(num_trials=300, position_error=0.3)
    coherence = np.mean(truth.channel / (steering(FULL, [20]) * truth.gains[:, None]))
    assert coherence == pytest.approx(
        np.exp(-((2 * np.pi * 0.3 * np.sin(np.radians(20))) ** 2) / 2), abs=0.015
    )
    np.testing.assert_allclose(distortion(truth), 1, atol=1e-8)


@pytest.mark.parametrize(("ports", "leak"), [([0, 1], 0.2), ([0, 2], -0.1)])
def test_coupling_of_two_ports(ports, leak):
    turn = np.exp(1j * np.pi * ports[1] * np.sin(np.radians(20)))
    seen = distortion(one_user(coupling=0.2, ports=ports))[0, :, 0]
    np.testing.assert_allclose(seen, [1 + leak * turn, 1 + leak / turn], atol=1e-8)


def test_coloured_noise_has_an_exponential_covariance():
    truth = one_user(0, noise_correlation=0.7, num_snapshots=100_000)
    noise = truth.blocks[0].data[0] - truth.channel[0, :4] @ truth.symbols[0]
    np.testing.assert_allclose(
        np.cov(noise), 0.7 ** np.abs(np.subtract.outer(range(4), range(4))), atol=0.015
    )


def test_one_bit_follows_the_arcsine_law():
    y = one_user(3, adc_bits=1, modulation="gaussian", num_snapshots=100_000).blocks[0].data[0]
    ideal = np.exp(1j * np.pi * np.sin(np.radians(20))) / (1 + 10**-0.3)
    expected = 2 / np.pi * (np.arcsin(ideal.real) + 1j * np.arcsin(ideal.imag))
    assert np.mean(y[1] * y[0].conj()) / np.mean(np.abs(y[0]) ** 2) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(
    ("bits", "loss"), [(1, 1 - 2 / np.pi), (2, 0.1188), (3, 0.03744), (4, 0.01154)]
)
def test_adcs_lose_what_max_tabulated(bits, loss):
    fields = {"modulation": "gaussian", "num_snapshots": 100_000, "power_range": (7, 7)}
    exact, coarse = (one_user(5, adc_bits=b, **fields).blocks[0].data for b in (None, bits))
    assert np.var(coarse - exact) / np.var(exact) == pytest.approx(loss, rel=0.03)


@pytest.mark.parametrize("bits", ADC_STEPS)
def test_each_adc_step_is_the_best(bits):
    x = np.linspace(-7, 7, 200_001)
    errors = [(quantise(x + 0j, scale, bits).real - x) ** 2 for scale in (0.97, 1, 1.03)]
    assert np.argmin([integrate.trapezoid(e * stats.norm.pdf(x), x) for e in errors]) == 1


def test_near_field_is_the_spherical_wave_and_tends_to_the_plane_one():
    truth, theta = one_user(distance=30), np.radians(20)
    ranges = np.hypot(9.75 + 30 * np.sin(theta) - FULL.positions, 30 * np.cos(theta))
    wave = np.exp(-2j * np.pi * ranges) / ranges
    np.testing.assert_allclose(
        truth.channel[0, :, 0] / truth.channel[0, 0, 0], wave / wave[0], atol=1e-10
    )
    np.testing.assert_allclose(one_user(distance=1e12).channel, one_user().channel, atol=1e-8)


@pytest.mark.parametrize(
    ("field", "correlation"),
    [
        ("doppler", lambda x: special.j0(2 * np.pi * x)),
        ("frequency_offset", lambda x: np.sinc(2 * x)),
    ],
)
def test_time_correlation_about_the_middle_of_the_frame(field, correlation):
    truth = one_user(num_trials=3000, num_pilots=1, num_snapshots=20, **{field: 0.05})
    turns = truth.blocks[0].data[:, 0] / (truth.channel[:, 0] * truth.symbols[:, 0])
    np.testing.assert_allclose(
        turns.mean(axis=0), correlation(0.05 * np.r_[-10:0, 1:11]), atol=0.04
    )
    np.testing.assert_allclose(distortion(truth), 1, atol=1e-8)


def test_an_offset_turns_a_users_paths_together_and_doppler_does_not():
    for field, rank in [("frequency_offset", 1), ("doppler", 2)]:
        y = one_user(angles_deg=[[-30, 20]], num_snapshots=50, **{field: 0.05}).blocks[0].data[0]
        assert np.linalg.matrix_rank(y, tol=1e-6) == rank


def test_an_impairment_leaves_the_trials_as_they_were():
    ideal, impaired = one_user(0, 3), one_user(0, 3, phase_error_deg=1e-9, doppler=1e-15)
    np.testing.assert_allclose(impaired.blocks[0].data, ideal.blocks[0].data, atol=1e-9)


def receiver_gains(**levels):
    """(trials, blocks, symbols): what the levels multiply the data by, noise and all."""
    plain, changed = (
        np.stack(
            [b.data for b in simulate(Scenario(ports="sweep", **keys), 0, num_trials=60).blocks]
        )
        for keys in ({}, levels)
    )
    gains = changed / plain
    np.testing.assert_allclose(gains, gains[:, :, :1] * np.ones((4, 1)))
    return gains[:, :, 0].swapaxes(0, 1)


def test_block_gains_are_constant_in_a_block_and_have_the_stated_deviations():
    gains = receiver_gains(block_gain_db=2, block_phase_deg=10)
    np.testing.assert_allclose(gains / gains[..., :1], 1)
    assert (20 * np.log10(abs(gains))).std() == pytest.approx(2, rel=0.1)
    assert np.angle(gains, deg=True).std() == pytest.approx(10, rel=0.1)


def test_phase_noise_walks_away_from_the_middle_of_the_frame():
    phases = np.angle(receiver_gains(phase_noise_deg=0.5), deg=True)
    assert np.diff(phases[..., :100]).std() == pytest.approx(0.5, rel=0.02)
    assert phases[:, [0, -1], [0, -1]].std() == pytest.approx(0.5 * 1020**0.5, rel=0.2)
    assert not phases[:, 5, 0].round(9).any()
