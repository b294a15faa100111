"""In a sequence of frames, the slow parts of a link stay, and the fast ones are drawn anew."""

from dataclasses import replace

import numpy as np
import pytest

from flexlib import Scenario, simulate
from flexlib.simulation.trials import one_trial

SMALL = {"num_ports": 8, "num_snapshots": 4, "num_pilots": 4, "num_users": 1}


def samples(link):
    return np.concatenate([block.received_pilots for block in link.blocks], axis=-1)


def test_the_last_frames_are_the_same_however_many_came_before():
    scenario = Scenario(**SMALL, ports="random", block_phase_deg=20, channel="rician")
    single = simulate(scenario, 10, num_trials=2)
    short = simulate(replace(scenario, num_frames=2, angle_drift_deg=1), 10, num_trials=2)
    long = simulate(replace(scenario, num_frames=4, angle_drift_deg=1), 10, num_trials=3)
    assert [len(link.earlier) for link in (single, short, long)] == [0, 1, 3]
    long = one_trial(long, slice(2))
    np.testing.assert_allclose(samples(long), samples(single))
    np.testing.assert_allclose(samples(long.earlier[-1]), samples(short.earlier[0]))


def test_only_the_first_frames_may_carry_data():
    last = simulate(Scenario(**SMALL, num_frames=4, num_data_frames=2), 10)
    has_data = [frame.blocks[0].data is not None for frame in (*last.earlier, last)]
    assert has_data == [True, True, False, False]


def test_what_is_slow_stays_and_what_is_fast_is_new():
    errors = {"port_gain_db": 1, "frequency_offset": 0.01, "doppler": 0.01}
    scenario = Scenario(**SMALL, **errors, ports="random", num_subcarriers=8, num_frames=2)
    last = simulate(scenario, 10, num_trials=4)
    (first,) = last.earlier
    for name in ["angles_deg", "delays", "powers", "port_gains", "frequency_offsets"]:
        np.testing.assert_array_equal(getattr(first, name), getattr(last, name))
    np.testing.assert_allclose(abs(first.gains), abs(last.gains))
    assert not np.isclose(first.gains, last.gains).any()
    assert not np.array_equal(first.symbols, last.symbols)
    assert not np.array_equal(first.blocks[0].ports, last.blocks[0].ports)


@pytest.mark.parametrize(("block_gain_db", "stays"), [(0, True), (3, False)])
def test_chains_keep_their_gains_and_blocks_do_not(block_gain_db, stays):
    scenario = Scenario(**SMALL, gain_error_db=3, block_gain_db=block_gain_db, num_frames=2)
    last = simulate(scenario, 200)
    gains = [samples(frame)[0, :, 0] / frame.channel[0, :4, 0] for frame in (*last.earlier, last)]
    assert np.allclose(*gains) == stays


@pytest.mark.parametrize("channel", ["paths", "jakes", "rician", "clustered", "cdl"])
def test_frames_have_equal_power_and_independent_gains(channel):
    keys = {"rays_per_cluster": 3} if channel == "clustered" else {}
    band = {"num_subcarriers": 4, "subcarrier_spacing": 1e6, "pilot_spacing": 1}
    scenario = Scenario(**SMALL, **keys, **band, channel=channel, power_range=[1, 1], num_frames=2)
    last = simulate(scenario, 10, num_trials=200)
    before, now = (frame.at([-2e6]) for frame in (*last.earlier, last))
    assert np.mean(abs(before) ** 2) == pytest.approx(1, abs=0.15)
    assert abs(np.mean(before * now.conj())) < 0.15


def test_clusters_walk_as_a_whole_in_independent_steps():
    clusters = {"channel": "clustered", "num_clusters": 2, "rays_per_cluster": 2}
    scenario = Scenario(**SMALL, **clusters, num_frames=3, angle_drift_deg=0.01)
    last = simulate(scenario, 10, num_trials=300)
    steps = np.diff([frame.angles_deg for frame in (*last.earlier, last)], axis=0)
    assert np.median(abs(steps[..., 0] - steps[..., 1])) < 1e-9
    of_clusters = steps[..., ::2].swapaxes(1, 2).reshape(4, -1)
    np.testing.assert_allclose(np.cov(of_clusters / 0.01), np.eye(4), atol=0.25)


def test_only_the_line_of_sight_drifts_in_isotropic_scattering():
    scenario = Scenario(**SMALL, grid=[4, 2], channel="rician", num_frames=2, angle_drift_deg=1)
    last = simulate(scenario, 10)
    has_moved = ~np.isclose(last.earlier[0].rays.directions, last.rays.directions)[0]
    assert has_moved[0].all()
    assert not has_moved[1:].any()
    with pytest.raises(ValueError, match="angle_drift_deg has no effect on scattering"):
        Scenario(channel="jakes", num_frames=2, angle_drift_deg=1)
