"""The OFDM frame, and what the impairments do to it."""

from dataclasses import replace

import numpy as np
import pytest

from flexlib import ModelWarning, Scenario, simulate
from flexlib.simulation.trials import Probe, TrialBatch, one_trial

LINK = {"num_ports": 8, "ports": "shuffled", "num_subcarriers": 16, "power_range": (1, 1)}


def link(**keys):
    return Scenario(**LINK | keys)


def ideal(truth):
    """For each block: what it holds, what an ideal radio would, and the times and frequencies."""
    first = 0
    for block in truth.blocks:
        symbols = truth.symbols[..., first : (first := first + block.data.shape[-1])]
        pilots = np.broadcast_to(block.pilots, (len(symbols), *block.pilots.shape))
        frequencies = np.r_[block.pilot_frequencies, block.data_frequencies]
        channel = truth.at(frequencies)[:, :, list(block.ports)]
        yield (
            np.concatenate([block.received_pilots, block.data], axis=2),
            np.einsum("btmu,but->bmt", channel, np.concatenate([pilots, symbols], axis=2)),
            np.r_[block.pilot_times, block.data_times],
            frequencies,
        )
    assert first == truth.symbols.shape[-1]


def test_a_path_turns_with_its_angle_and_its_delay():
    scenario = link(angles_deg=[[-20, 30], 5], delays=[[-1e-7, 4e-7], 2e-7])
    truth = one_trial(simulate(scenario, 10, num_trials=2), 1)
    np.testing.assert_array_equal(truth.frequencies, 30e3 * np.arange(-8, 8))
    np.testing.assert_array_equal(truth.delays, [-1e-7, 4e-7, 2e-7])
    across = np.exp(1j * np.pi * np.outer(range(8), np.sin(np.radians([-20, 30, 5]))))
    for frequencies in (truth.frequencies, [1234.5, 1e6]):
        along = np.exp(-2j * np.pi * np.outer(frequencies, [-1e-7, 4e-7, 2e-7]))
        expected = along[:, None] * across * truth.gains @ [[1, 0], [1, 0], [0, 1]]
        np.testing.assert_allclose(truth.at(frequencies), expected, atol=1e-12)


@pytest.mark.parametrize("channel", ["paths", "jakes", "clustered", "rician", "cdl"])
@pytest.mark.parametrize("array", [{}, {"grid": [4, 2], "distance": 9, "position_error": 0.1}])
def test_frequency_0_is_the_narrowband_trial(channel, array):
    keys = {"channel": channel, "ports": "even", **array}
    wide, narrow = (simulate(link(num_subcarriers=k, **keys), 0, num_trials=2) for k in (16, 1))
    np.testing.assert_array_equal(wide.channel, narrow.channel)
    np.testing.assert_allclose(wide.at(0), narrow.at(1e6), atol=1e-12)
    alone = TrialBatch(link(**keys), 0, [1]).observe(0)
    np.testing.assert_array_equal(alone.blocks[1].data[0], wide.blocks[1].data[1])


@pytest.mark.parametrize(
    "keys", [{}, {"num_users": 6}, {"num_pilots": 5, "num_snapshots": 7, "num_subcarriers": 15}]
)
def test_blocks_hold_the_channel_times_the_symbols_in_noise_of_the_stated_variance(keys):
    truth = simulate(link(channel="cdl", **keys), 20, num_trials=40)
    for held, expected, *_ in ideal(truth):
        assert np.mean(abs(held - expected) ** 2) == pytest.approx(0.01, rel=0.04)


def test_users_have_combs_in_the_middle_of_the_block():
    block = simulate(link(), 10).blocks[1]
    subcarriers = (block.pilot_frequencies / 30e3 + 8).astype(int)
    assert subcarriers.tolist() == [0, 1, 4, 5, 8, 9, 12, 13]
    np.testing.assert_allclose(abs(block.pilots), [[1, 0] * 4, [0, 1] * 4])
    assert set(block.pilot_times) == {6.5} and block.data.shape == (1, 4, 14 * 16 - 8)
    assert set(block.data_times) == set(np.arange(0.5, 14))


def test_users_who_share_a_comb_are_orthogonal_on_each_subcarrier():
    block = simulate(link(num_users=5, pilot_spacing=2), 10).blocks[0]
    pilots = block.pilots[:, block.pilot_frequencies == 0]
    np.testing.assert_allclose(pilots @ pilots.conj().T, np.diag([3, 0, 3, 0, 3]), atol=1e-12)


def test_pilots_are_heard_alike_without_data_and_through_a_probe():
    whole, pilots = (TrialBatch(link(), 0, [0], with_data) for with_data in (True, False))
    expected, block = (frame.observe(5).blocks[0] for frame in (whole, pilots))
    assert block.data is None
    np.testing.assert_array_equal(block.received_pilots, expected.received_pilots)
    np.testing.assert_array_equal(Probe(whole, 5)(expected.ports).data, expected.data[0])


def ratios(num_trials=3, **keys):
    truth = simulate(link(num_users=1, **keys), 200, num_trials=num_trials)
    return [(held / expected, *rest) for held, expected, *rest in ideal(truth)]


@pytest.mark.parametrize("key", ["frequency_offset", "doppler"])
def test_a_phase_turns_from_one_ofdm_symbol_to_the_next(key):
    ratio, times, _ = ratios(**{key: 0.01})[0]
    rates = np.angle(ratio) / (2 * np.pi * times)
    assert np.ptp(rates, axis=(1, 2)).max() < 1e-8 and 1e-3 < abs(rates).max() <= 0.01


def test_each_block_has_a_timing_error_of_the_stated_deviation():
    delays = []
    for ratio, _, frequencies in ratios(400, block_delay=5e-8):
        delays.append(np.angle(ratio[:, 0, 0]) / (-2 * np.pi * frequencies[0]))
        expected = np.exp(-2j * np.pi * np.outer(delays[-1], frequencies))
        np.testing.assert_allclose(ratio[:, 3], expected, atol=1e-8)
    np.testing.assert_allclose(np.cov(delays) / 5e-8**2, np.eye(2), atol=0.2)


@pytest.mark.parametrize(
    ("key", "count"), [("phase_error_deg", 4), ("block_phase_deg", 2), ("phase_noise_deg", 28)]
)
def test_a_gain_belongs_to_a_chain_or_a_block_or_an_ofdm_symbol(key, count):
    phases = np.sort(np.angle([ratio for ratio, *_ in ratios(1, **{key: 10})]), axis=None)
    assert (np.diff(phases) > 1e-7).sum() + 1 == count


def test_the_adc_rounds_the_samples_in_time():
    """Max (1960) gives the error of three bits on a Gaussian."""
    truth = simulate(link(num_users=1, num_subcarriers=128, adc_bits=3), 200, num_trials=5)
    held, expected, *_ = next(ideal(truth))
    assert np.mean(abs(held - expected) ** 2) == pytest.approx(0.03744, rel=0.08)


def test_the_default_frame_is_a_slot_a_block_whichever_ports_are_chosen():
    for ports in ("ula", "shuffled"):
        scenario = Scenario(num_ports=32, num_subcarriers=3276, ports=ports)
        assert (scenario.num_pilots, scenario.num_snapshots) == (8, 104)
        assert Scenario(**scenario.keywords()) == scenario == replace(scenario)
    assert Scenario().frequencies is None and not Scenario().is_wideband


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"num_subcarriers": 1, "pilot_spacing": 2}, "pilot_spacing has no effect without"),
        ({"num_subcarriers": 1, "delays": [0, 0]}, "delays has no effect without"),
        ({"num_subcarriers": 1, "block_delay": 1e-8}, "block_delay has no effect without"),
        ({"num_subcarriers": 0}, "num_subcarriers must be a whole number"),
        ({"pilot_spacing": 17}, "only 16 subcarriers"),
        ({"delay_spread": 100}, "Delays are in seconds"),
        ({"delays": [0, 100]}, "Delays are in seconds"),
        ({"delays": [0]}, r"delays needs a number for each path; the users have \[1, 1\]"),
        ({"delays": [0, 0], "delay_spread": 1e-8}, "delay_spread has no effect beside delays"),
        ({"delays": [0, 0], "channel": "jakes"}, "delays has no effect with channel: jakes"),
        ({"channel": "cdl", "profile": "F"}, "profile"),
        ({"num_users": 5, "num_pilots": 2}, "need at least 4"),
        ({"num_subcarriers": 3276, "num_snapshots": 2000}, "counts OFDM symbols"),
    ],
)
def test_bad_wideband_scenarios(keys, cause):
    with pytest.raises(ValueError, match=cause):
        link(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"delays": [-4e-6, -4e-6]},
        {"delays": [6e-6, 7e-6]},
        {"channel": "cdl", "delay_spread": 2e-6},
    ],
)
def test_delays_that_alias_are_warned_of(keys):
    with pytest.warns(ModelWarning, match="will alias.*Lower pilot_spacing"):
        link(**keys)
    link(**keys, pilot_spacing=1)
