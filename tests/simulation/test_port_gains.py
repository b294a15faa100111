"""Ports that differ: their statistics, and that the truth and the samples both hold them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from studies import run_in_process, tiny

import flexlib
from flexlib import Scenario, simulate
from flexlib.simulation.training import channel_covariance
from flexlib.simulation.trials import one_trial

SHORT = {"num_ports": 12, "ports": "shuffled", "num_snapshots": 12, "num_pilots": 6}
ERRORS = {"port_gain_db": 2, "port_phase_deg": 30, "taper_db": 10}


def factors(num_trials, array=None, **errors):
    """Divide the true channel by that of equal ports. Returns (trials, ports, users)."""
    equal = Scenario(num_snapshots=1, num_pilots=2, ports=[0], **array or {"num_ports": 12})
    changed = simulate(replace(equal, **errors), 10, num_trials=num_trials)
    return changed.channel / simulate(equal, 10, num_trials=num_trials).channel


def db(values):
    return 20 * np.log10(np.abs(values))


def test_errors_are_normal_independent_and_shared_by_the_users():
    found = factors(800, port_gain_db=2, port_phase_deg=20)
    np.testing.assert_allclose(found[..., 0], found[..., 1])
    steps_db = (db(found[:, ::2, 0]) - db(found[:, 1::2, 0])).ravel()
    phases_deg = np.angle(found[..., 0], deg=True)
    assert stats.kstest(steps_db, "norm", (0, 2 * np.sqrt(2))).pvalue > 0.01
    assert stats.kstest(phases_deg.ravel(), "norm", (0, 20)).pvalue > 0.01
    assert abs(np.corrcoef(db(found[..., 0]).ravel(), phases_deg.ravel())[0, 1]) < 0.04


def test_a_sweep_scales_the_same_errors():
    small = factors(3, port_phase_deg=5)
    np.testing.assert_allclose(factors(3, port_phase_deg=10), small**2)


def test_each_user_lights_an_end_of_its_own():
    positions = np.array([0, 0.3, 1, 2.5, 4])
    powers_db = db(factors(400, {"positions": positions}, taper_db=20))
    falls_db = powers_db[:, :1] - powers_db
    starts_strong = falls_db[:, -1] > 0
    signs = np.where(starts_strong, 1, -1)[:, None]
    np.testing.assert_allclose(falls_db, signs * 5 * positions[:, None], atol=1e-9)
    assert starts_strong.mean() == pytest.approx(0.5, abs=0.06)
    assert np.mean(starts_strong[:, 0] == starts_strong[:, 1]) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("array", [{"grid": [5, 3]}, {"circle": 1.0, "num_ports": 9}])
def test_off_a_line_the_taper_has_any_direction(array):
    powers_db = db(factors(400, array, taper_db=12))[..., 0]
    np.testing.assert_allclose(np.ptp(powers_db, axis=1), 12)
    places = Scenario(**array).array.coordinates
    design = np.c_[places[:, :2], np.ones(len(places))]
    slopes = np.linalg.lstsq(design, powers_db.T)[0]
    np.testing.assert_allclose(design @ slopes, powers_db.T, atol=1e-9)
    bearings = np.arctan2(slopes[1], slopes[0])
    assert stats.kstest(bearings, "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01


def test_the_snr_is_the_mean_over_the_ports():
    truth = simulate(Scenario(**SHORT, port_gain_db=8, taper_db=30), 10, num_trials=5)
    power = np.mean(np.abs(truth.channel) ** 2, axis=(1, 2))
    np.testing.assert_allclose(power / truth.noise_variance, 10)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"ports": "random", "channel": "jakes"},
        {"doppler": 0.01, "paths_per_user": 2, "distance": 20},
        {"num_subcarriers": 8},
        {"num_subcarriers": 8, "doppler": 0.01, "channel": "cdl", "ports": "random"},
    ],
)
def test_the_truth_and_the_signal_have_the_gains_and_the_noise_does_not(keys):
    scenario = Scenario(**SHORT | keys | {"num_users": 1})
    equal, changed = (
        simulate(s, 200, num_trials=3) for s in (scenario, replace(scenario, **ERRORS))
    )
    noisy_equal = simulate(scenario, 0, num_trials=3)
    noisy_changed = simulate(replace(scenario, **ERRORS), 0, num_trials=3)
    gains = changed.port_gains
    assert equal.port_gains is None
    assert one_trial(changed, 1).port_gains.shape == (12, 1)
    np.testing.assert_allclose(changed.channel, equal.channel * gains)
    np.testing.assert_allclose(changed.at([0, 1234.5]), equal.at([0, 1234.5]) * gains[:, None])
    for index, block in enumerate(changed.blocks):
        own = gains[np.arange(3)[:, None], block.ports]
        for part in ("received_pilots", "data"):
            signal = getattr(equal.blocks[index], part)
            noise = getattr(noisy_equal.blocks[index], part) - signal
            received = getattr(noisy_changed.blocks[index], part)
            np.testing.assert_allclose(received, own * signal + noise, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "axes"), [((6, 12), "draws, ports"), ((6, 8, 12), "draws, frequencies, ports")]
)
def test_channels_from_a_file_get_them_too(tmp_path, shape, axes):
    np.save(tmp_path / "h.npy", np.full(shape, 1j))
    file = {"channel_file": tmp_path / "h.npy", "channel_axes": axes, "power_range": (1, 1)}
    truth = simulate(Scenario(**SHORT, **file, **ERRORS), 10, num_trials=2)
    np.testing.assert_allclose(truth.channel, 1j * truth.port_gains)
    np.testing.assert_allclose(truth.at([30e3])[:, 0], 1j * truth.port_gains)
    assert np.ptp(db(truth.channel)) > 5


def test_the_covariance_that_a_method_is_told_includes_them():
    scenario = Scenario(
        num_ports=6, spacing=0.1, channel="jakes", power_range=(1, 1), port_phase_deg=45
    )
    lags = np.subtract.outer(range(6), range(6))
    coherence = np.where(lags, np.exp(-(np.radians(45) ** 2)), 1)
    expected = special.j0(2 * np.pi * 0.1 * lags) * coherence
    np.testing.assert_allclose(channel_covariance(scenario), expected, atol=0.06)


@pytest.mark.parametrize("key", ERRORS)
@pytest.mark.parametrize(
    ("bound", "channel"), [("crb-known-symbols", "paths"), ("lmmse-bound", "jakes")]
)
def test_bounds_refuse_them(key, bound, channel):
    with pytest.raises(ValueError, match=f"ideal model only, and {key} is set"):
        flexlib.evaluate([bound], {"channel": channel, key: 1}, 10, num_trials=1, progress=False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"port_gain_db": -1}, "port_gain_db must"),
        ({"port_phase_deg": 361}, "port_phase_deg must"),
        ({"taper_db": -20}, "taper_db must"),
        ({"taper_db": "steep"}, "taper_db must"),
        ({"taper_db": 3, "num_ports": 1, "num_chains": 1}, "taper_db has no effect with num_ports"),
    ],
)
def test_bad_levels_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**keys)


def test_a_study_stores_them_only_where_it_names_them(tmp_path):
    store = run_in_process(tmp_path, tiny(algorithms=["ls-sweep"]))
    assert not [key for key in ERRORS if key in store.manifest.read_text()]

    scenarios = {"s": {"port_phase_deg": 5, "sweep": {"taper_db": [0, 10]}}}
    store = run_in_process(tmp_path, tiny(algorithms=["ls-sweep"], scenarios=scenarios), "swept")
    records = flexlib.load_trials(store.root)
    assert records.groupby("taper_db").size().to_dict() == {0: 12, 10: 12}
    trial = flexlib.rebuild_trial(store.root, records[records.taper_db == 10].iloc[0])
    np.testing.assert_allclose(np.ptp(db(trial.channel), axis=0), 10)
