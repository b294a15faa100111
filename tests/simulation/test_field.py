"""The truth at any position and time is the channel that the samples went through."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from flexlib import Scenario, simulate
from flexlib.simulation.trials import one_trial

SMALL = {"num_ports": 8, "ports": "sweep", "num_snapshots": 6, "num_pilots": 4}
MOVING = {"doppler": 0.02, "frequency_offset": 0.03}
NO_NOISE_DB = 200


@pytest.mark.parametrize(
    "keys",
    [
        {"paths_per_user": 3, "distance": 9},
        {"channel": "jakes", "position_error": 0.1, "port_phase_deg": 40, "taper_db": 6},
        {"channel": "clustered", "grid": [4, 2], "num_clusters": 2},
    ],
)
def test_narrowband_pilots_went_through_the_truth_at_their_times(keys):
    link = simulate(Scenario(**SMALL, **MOVING, **keys), NO_NOISE_DB, num_trials=2)
    for block in link.blocks:
        positions = link.array.positions[list(block.ports)]
        channel = link.at(positions=positions, times=block.pilot_times)
        expected = np.einsum("btpu,ut->bpt", channel, block.pilots)
        np.testing.assert_allclose(block.received_pilots, expected, atol=1e-8)


@pytest.mark.parametrize("channel", ["paths", "rician", "cdl"])
def test_ofdm_pilots_went_through_the_truth_at_their_times(channel):
    scenario = Scenario(**SMALL, **MOVING, channel=channel, num_subcarriers=8, port_gain_db=2)
    link = simulate(scenario, NO_NOISE_DB, num_trials=2)
    for block in link.blocks:
        truth = link.at(block.pilot_frequencies, times=block.pilot_times)
        at_own_time = np.einsum("bttpu->btpu", truth)[:, :, list(block.ports)]
        expected = np.einsum("btpu,ut->bpt", at_own_time, block.pilots)
        np.testing.assert_allclose(block.received_pilots, expected, atol=1e-8)


def test_between_its_ports_a_channel_is_that_of_a_denser_array():
    dense = Scenario(num_ports=9, aperture=4, paths_per_user=2, distance=20, num_subcarriers=8)
    truth = simulate(dense, 10, num_trials=2)
    link = simulate(replace(dense, num_ports=5), 10, num_trials=2)
    between = link.at(link.frequencies, positions=truth.array.positions)
    np.testing.assert_allclose(between, truth.at(truth.frequencies), atol=1e-12)


def test_only_given_axes_appear_also_in_a_pickled_trial():
    link = simulate(Scenario(**SMALL, **MOVING, position_error=0.1), 10, num_trials=3)
    np.testing.assert_array_equal(link.at(), link.channel)
    assert link.at([0, 1e6], positions=[0.5]).shape == (3, 2, 1, 2)
    assert link.at([1e6], times=[0, 1, 2, 3]).shape == (3, 4, 1, 8, 2)
    trial = pickle.loads(pickle.dumps(one_trial(link, 2)))
    np.testing.assert_allclose(trial.at(times=[40]), link.at(times=[40])[2])


def test_matrices_have_a_truth_at_their_ports_only(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "h.npy", rng.normal(size=(9, 8)) + 1j * rng.normal(size=(9, 8)))
    scenario = Scenario(**SMALL, channel_file=tmp_path / "h.npy", frequency_offset=0.03)
    link = simulate(scenario, NO_NOISE_DB)
    block = link.blocks[1]
    channel = link.at(positions=link.array.positions[list(block.ports)], times=block.pilot_times)
    expected = np.einsum("btpu,ut->bpt", channel, block.pilots)
    np.testing.assert_allclose(block.received_pilots, expected, atol=1e-8)
    with pytest.raises(ValueError, match=r"matrices.* only at the ports, and not at 0\.3"):
        link.at(positions=[0.5, 0.3])
    with pytest.raises(ValueError, match="num_frames has no effect on channels that are given as"):
        replace(scenario, num_frames=2)


@pytest.mark.parametrize("key", ["position_error", "port_gain_db", "taper_db"])
def test_errors_of_the_ports_leave_no_truth_between_them(key):
    link = simulate(Scenario(**SMALL, **{key: 0.1}), 10)
    with pytest.raises(ValueError, match=f"{key}.* only at the ports"):
        link.at(positions=[0.3])


def test_isotropic_scattering_is_read_as_far_as_it_holds():
    link = simulate(Scenario(**SMALL, channel="jakes", num_users=1), 10)
    reach = link.rays.reach
    correlation = np.exp(2j * np.pi * reach * link.rays.directions).mean()
    assert abs(correlation - j0(2 * np.pi * reach)) < 1e-3
    assert link.at(positions=[reach - 0.01]).shape == (1, 1, 1)
    with pytest.raises(ValueError, match="isotropic only over"):
        link.at(positions=[reach + 0.01])
