"""Each channel model over frequency."""

import numpy as np
import pytest
from scipy.special import j0
from signals import gaussian

from flexlib import Scenario, simulate
from flexlib.simulation.training import channel_covariance

LINK = {"num_ports": 4, "num_snapshots": 1, "power_range": (1, 1), "pilot_spacing": 1}
BAND = {"num_subcarriers": 6, "subcarrier_spacing": 3e5, "delay_spread": 2e-7}
GAPS = 3e5 * np.subtract.outer(range(6), range(6))
EXPONENTIAL = 1 / (1 + 2j * np.pi * 2e-7 * GAPS)


def sampled_covariance(scenario, num_trials=1500):
    """Over subcarriers, and within each over ports."""
    truth = simulate(scenario, 0, num_trials=num_trials)
    rows = np.moveaxis(truth.at(truth.frequencies), 3, 1).reshape(2 * num_trials, -1)
    return rows.T @ rows.conj() / len(rows)


@pytest.mark.parametrize(
    "keys", [{"channel": "jakes"}, {"channel": "clustered", "rays_per_cluster": 3}]
)
def test_scattering_has_an_exponential_profile_that_separates_from_space(keys):
    scenario = Scenario(**LINK, **BAND, **keys)
    expected = np.kron(EXPONENTIAL, j0(np.pi * np.subtract.outer(range(4), range(4))))
    np.testing.assert_allclose(sampled_covariance(scenario), expected, atol=0.08)
    np.testing.assert_allclose(scenario.model.frequency_covariance(scenario), EXPONENTIAL)


def test_isotropic_scattering_on_a_plane_keeps_its_profile_over_a_wide_band():
    scenario = Scenario(**LINK, channel="jakes", grid=[2, 2], num_subcarriers=600)
    truth = simulate(scenario, 0, num_trials=60)
    channel = truth.at(truth.frequencies)
    for lag in (0, 50, 300):
        found = np.mean(channel[:, lag:] * channel[:, : 600 - lag].conj())
        assert found == pytest.approx(1 / (1 + 2j * np.pi * 1e-7 * 30e3 * lag), abs=0.07)


def test_a_line_of_sight_comes_at_delay_0():
    covariance = sampled_covariance(Scenario(**LINK, **BAND, channel="rician", k_factor_db=0))
    np.testing.assert_allclose(covariance[::4, ::4], (1 + EXPONENTIAL) / 2, atol=0.07)


def test_random_paths_have_the_delay_spread():
    delays = simulate(Scenario(**LINK, **BAND, paths_per_user=20), 0, num_trials=100).delays
    np.testing.assert_allclose([delays.mean(), delays.std()], 2e-7, rtol=0.06)


@pytest.mark.parametrize("profile", "ABCDE")
def test_a_cdl_profile_has_unit_power_and_the_delay_spread(profile):
    scenario = Scenario(**LINK, channel="cdl", profile=profile, num_subcarriers=2, num_users=1)
    truth = simulate(scenario, 0)
    powers, delays = abs(truth.gains[0]) ** 2, truth.delays[0]
    assert powers.sum() == pytest.approx(1)
    assert np.sqrt(powers @ (delays - powers @ delays) ** 2) == pytest.approx(1e-7, rel=0.01)
    # The standard states K-factors of 13.3 and 22 dB for the first cluster.
    if k_factor_db := {"D": 13.3, "E": 22}.get(profile):
        assert 10 * np.log10(powers[0] / powers[1:21].sum()) == pytest.approx(k_factor_db)


@pytest.mark.parametrize("array", [{}, {"grid": [2, 2]}])
def test_cdl_draws_have_the_stated_covariance(array):
    scenario = Scenario(**LINK, **array, channel="cdl", profile="B", num_subcarriers=2)
    sampled = sampled_covariance(scenario, 1000)[:4, :4]
    np.testing.assert_allclose(sampled, channel_covariance(scenario), atol=0.08)


def test_a_path_table_gives_its_delays_and_is_scaled_over_the_band(tmp_path):
    table = tmp_path / "paths.csv"
    header = "user,angle_deg,gain_re,gain_im,delay_s\n"
    table.write_text(header + "a,0,1,0,1e-7\na,0,-1,0,9e-7\nb,30,2,0,3e-7\n")
    keys = LINK | {"path_table": table, "num_subcarriers": 32}
    truth = simulate(Scenario(**keys), 0)
    channel = truth.at(truth.frequencies)[0]
    np.testing.assert_allclose(np.mean(abs(channel) ** 2, axis=(0, 1)), 1)
    notch = abs(np.sin(np.pi * 8e-7 * truth.frequencies))
    found = abs(channel[:, 0, int(truth.angles_deg[0, 0] == 30)])
    np.testing.assert_allclose(found / found.max(), notch / notch.max(), atol=1e-12)
    assert sorted(truth.delays[~np.isnan(truth.delays)]) == [1e-7, 3e-7, 9e-7]
    with pytest.raises(ValueError, match="delay_spread has no effect beside path_table"):
        Scenario(**keys, delay_spread=1e-8)
    table.write_text("user,angle_deg,gain_re,gain_im\na,0,1,0\nb,30,2,0\n")
    with pytest.raises(ValueError, match="needs one column 'delay_s'"):
        Scenario(**keys)


@pytest.mark.parametrize("users", [(), (2,)])
def test_a_file_has_an_axis_of_frequencies(tmp_path, users):
    draws = gaussian(np.random.default_rng(0), 5, 6, 4, *users)
    np.save(file := tmp_path / "h.npy", draws.T)
    axes = "users, " * len(users) + "ports, frequencies, draws"
    keys = LINK | {"channel_file": file, "channel_axes": axes}
    truth = simulate(Scenario(**keys), 0, num_trials=3)
    channel = truth.at(30e3 * np.arange(-3, 3))
    stored = draws.reshape(5, 6, 4, -1)[..., -1] / np.sqrt(np.mean(abs(draws) ** 2))
    assert all(np.isclose(own[..., 1], stored).all(axis=(1, 2)).any() for own in channel)
    np.testing.assert_array_equal(truth.at([30e3, 0]), np.stack([channel[:, 4], truth.channel], 1))
    with pytest.raises(ValueError, match="only at its subcarriers"):
        truth.at(15e3)
    with pytest.raises(ValueError, match="num_subcarriers is 8, but channel_file lists 6"):
        Scenario(**keys, num_subcarriers=8)


def test_a_file_without_frequencies_is_not_wideband(tmp_path):
    np.save(file := tmp_path / "h.npy", gaussian(np.random.default_rng(0), 5, 4))
    with pytest.raises(ValueError, match="has no axis of frequencies"):
        Scenario(channel_file=file, num_subcarriers=8)


def test_a_function_is_told_the_frequencies(tmp_path):
    (file := tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "def ramp(rng, array, num_users, frequencies):\n"
        "    return np.multiply.outer(1 + frequencies / 1e6, np.ones((len(array), num_users)))\n"
        "def flat(rng, array, num_users): ...\n"
    )
    truth = simulate(Scenario(**LINK, channel=f"{file}:ramp", num_subcarriers=4), 0)
    np.testing.assert_allclose(truth.at(truth.frequencies)[0, :, 3, 1], [0.94, 0.97, 1, 1.03])
    with pytest.raises(ValueError, match="then frequencies and channel_options"):
        Scenario(**LINK, channel=f"{file}:flat", num_subcarriers=4)
