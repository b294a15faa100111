"""data-aided on imperfect radios, and what every method says of its own estimate."""

from dataclasses import replace

import numpy as np
import pytest
from signals import FULL, QPSK, gaussian, steering

import flexlib
from flexlib import (
    Block,
    ModelWarning,
    Scenario,
    estimate_channel,
    estimate_doa,
    nmse,
    port_plan,
    simulate,
)
from flexlib.arrays.response import EFFECTS, Response
from flexlib.metrics.aligned import nmse_aligned

LINK = Scenario(ports="shuffled", min_separation_deg=3)
DENSE = Scenario(num_ports=256, aperture=10, num_blocks=10, channel="jakes", num_users=1)
CHANNEL = steering(FULL, [-31, 12]) * [1, 0.8j]


def db(values):
    return 10 * np.log10(np.mean(values))


def frame(
    rng, points=QPSK, offsets=(0, 0), gains=1, timed=True, start=0, slip=0, spoil=None, order=None
):
    """Made without the simulator: pilots lead each block, and the clock starts at `start`."""
    blocks = []
    for index, ports in enumerate(port_plan(FULL, 4, "shuffled")):
        pilots = np.vstack([np.ones(8), [1, -1, -1, 1, 1, 1, -1, -1]]) * rng.choice(QPSK, 8)
        sent = np.hstack([pilots, rng.choice(points, (2, 151))])
        times = start + 170 * index + np.arange(159)
        y = CHANNEL[ports] @ (sent * np.exp(2j * np.pi * np.outer(offsets, times)))
        y = np.reshape(gains, (-1, 1)) * y + 0.15 * gaussian(rng, *y.shape)
        y = (spoil(y) if spoil else y)[:, slip : 158 + slip]
        clock = {"pilot_times": times[:8], "data_times": times[8:158]} if timed else {}
        listed = order(ports) if order else ports
        blocks.append(
            Block(ports=listed, pilots=pilots, received_pilots=y[:, :8], data=y[:, 8:], **clock)
        )
    return blocks


def test_the_responses_rates_are_its_derivatives(rng):
    response = Response(rng.uniform(-8, 8, (9, 1)), rng.uniform(-900, 900, 9), EFFECTS)
    paths = np.array([[0.4, 0.03, 2e-4], [-0.7, -0.01, -1e-4]])
    for index, step in enumerate(1e-9 * np.eye(3)):
        slope = (response(paths + step) - response(paths - step)) / 2e-9
        np.testing.assert_allclose(
            response.log_derivatives(paths)[..., index] * response(paths), slope, rtol=1e-4
        )


@pytest.mark.parametrize("start", [-850, 0])
def test_it_finds_the_offsets_and_the_gains_and_the_channel_at_time_0(rng, start):
    gains = np.array([1.1, 0.9j, 0.8 + 0.3j, 1 - 0.5j])
    csi = estimate_channel(
        frame(rng, offsets=(4e-3, -7e-3), gains=gains, start=start), FULL, "data-aided"
    )
    np.testing.assert_allclose(csi.frequency_offsets, [4e-3, -7e-3], atol=3e-6)
    np.testing.assert_allclose(csi.chain_gains, gains / gains.mean(), atol=0.02)
    assert csi.noise_variance == pytest.approx(0.15**2, rel=0.05)
    assert nmse(csi.channel, CHANNEL * gains.mean()) < 6 * csi.expected_nmse < 1e-3


def test_on_an_ideal_radio_it_finds_nothing(rng):
    csi = estimate_channel(frame(rng), FULL, "data-aided")
    assert not csi.frequency_offsets.any() and not csi.dopplers.any()
    assert (csi.chain_gains == 1).all() and np.isinf(csi.distances).all()


def test_options_pin_and_forbid(rng):
    gains, offsets = np.array([1, 2j, -1, 0.5]), (1e-3, 0)
    blocks = frame(rng, offsets=offsets, gains=gains)
    csi = estimate_channel(blocks, FULL, "data-aided", frequency_offsets=offsets, chain_gains=gains)
    assert db(nmse(csi.channel, CHANNEL)) < -42
    with pytest.warns(ModelWarning) as caught:
        csi = estimate_channel(blocks, FULL, "data-aided", frequency_offsets=False, doppler=False)
    assert not csi.frequency_offsets.any()
    assert any("phase turns" in str(warning.message) for warning in caught)
    forced = estimate_channel(
        frame(rng), FULL, "data-aided", frequency_offsets=True, chain_gains=True, near_field=True
    )
    assert forced.frequency_offsets.all() and (forced.chain_gains != 1).all()
    for options, cause in [
        ({"chain_gains": [1, 2]}, "4 finite gains"),
        ({"doppler": "on"}, "auto"),
    ]:
        with pytest.raises(ValueError, match=cause):
            estimate_channel(blocks, FULL, "data-aided", **options)


@pytest.mark.parametrize(
    ("scenario", "snr_db", "limit_db"),
    [
        (replace(LINK, frequency_offset=1e-2), 10, -45),
        (replace(LINK, frequency_offset=1e-3), 0, -33),
        (replace(LINK, frequency_offset=3e-3, modulation="16qam", num_users=3), 22, -56),
        (replace(LINK, frequency_offset=3e-3, modulation="8psk", num_users=1), 15, -49),
        (replace(LINK, frequency_offset=1e-2, ports="mra", min_separation_deg=10), 15, -35),
        (replace(LINK, gain_error_db=1, phase_error_deg=90), 10, -45),
        (replace(LINK, distance=40), 10, -44),
        (replace(LINK, doppler=1e-4, paths_per_user=2, min_separation_deg=8), 10, -43),
        (replace(DENSE, frequency_offset=1e-3, gain_error_db=1, phase_error_deg=60), 10, -32),
    ],
)
def test_it_follows_each_effect_and_knows_its_error(scenario, snr_db, limit_db):
    link = simulate(scenario, snr_db, num_trials=12, seed=3)
    csi = estimate_channel(link.blocks, link.array, "data-aided", modulation=scenario.modulation)
    errors = nmse_aligned(csi, link) if scenario.gain_error_db else nmse(csi.channel, link.channel)
    assert db(errors) < limit_db
    assert db(csi.expected_nmse) == pytest.approx(db(errors), abs=3.5)
    if scenario.distance:
        assert np.nanmedian(csi.distances) == pytest.approx(40, rel=0.02)


def test_with_gaussian_symbols_an_offset_is_followed_but_not_sure():
    """They show no tone, so the aliases of the blocks' timing stay possible."""
    link = simulate(
        replace(LINK, frequency_offset=1e-3, modulation="gaussian"), 10, num_trials=12, seed=3
    )
    with pytest.warns(ModelWarning, match="offset to be sure"):
        csi = estimate_channel(link.blocks, link.array, "data-aided", modulation="gaussian")
    assert db(nmse(csi.channel, link.channel)) < -31


def test_blocks_that_lock_a_quarter_turn_off_are_mended():
    link = simulate(replace(DENSE, channel="clustered", num_pilots=10), 0, num_trials=25)
    assert (
        db(nmse(estimate_channel(link.blocks, link.array, "data-aided").channel, link.channel))
        < -21
    )


@pytest.mark.parametrize(
    "points", [np.array([1, 1j, -1, -1j]), 2 * QPSK, np.exp(2j * np.pi * np.arange(3) / 3)]
)
def test_an_alphabet_may_be_given_by_its_points(rng, points):
    csi = estimate_channel(
        frame(rng, points, offsets=(2e-3, 0), start=-850), FULL, "data-aided", modulation=points
    )
    assert db(nmse(csi.channel, CHANNEL)) < -44


@pytest.mark.parametrize(
    ("method", "scenario"),
    [
        ("ls-sweep", LINK),
        ("ls-sweep", replace(LINK, num_pilots=20)),
        ("sweep-nomp", LINK),
        ("lmmse", DENSE),
        ("sbl", DENSE),
        ("data-aided", LINK),
    ],
)
def test_forecasts_hold_and_sound_frames_get_no_warning(method, scenario):
    link = simulate(scenario, 10, num_trials=100)
    csi = estimate_channel(link.blocks, link.array, method)
    assert db(csi.expected_nmse) == pytest.approx(db(nmse(csi.channel, link.channel)), abs=1.5)
    assert np.mean(csi.noise_variance / link.noise_variance) == pytest.approx(1, abs=0.15)


def interfered(y):
    return y + 0.7 * gaussian(np.random.default_rng(1), 4, 1) * gaussian(
        np.random.default_rng(2), y.shape[1]
    )


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        ("data-aided", {"offsets": (1e-4, 0), "timed": False}, "pilot_times"),
        ("data-aided", {"offsets": (0, 1e-2), "timed": False}, "pilot_times"),
        ("data-aided", {"points": 1.5 * QPSK}, "another scale"),
        ("data-aided", {"points": np.array([1, 1j, -1, -1j])}, "rotated"),
        (
            "data-aided",
            {"points": np.add.outer([-3, -1, 1, 3], [-3j, -1j, 1j, 3j]).ravel() / 10**0.5},
            "wrong",
        ),
        ("data-aided", {"slip": 1}, "slipped"),
        ("data-aided", {"spoil": interfered}, "interferer"),
        ("data-aided", {"spoil": lambda y: y.view(float).clip(-1, 1).view(complex)}, "clips"),
        ("data-aided", {"order": sorted}, "order of its rows"),
        ("sweep-nomp", {"order": sorted}, "order of its rows"),
        ("sbl", {"order": sorted}, "order of its rows"),
        *(
            (method, {"slip": 1}, "slipped")
            for method in ("ls-sweep", "sweep-nomp", "sbl", "lmmse")
        ),
    ],
)
def test_a_broken_assumption_is_named(rng, method, fault, cause):
    with pytest.warns(ModelWarning) as caught:
        estimate_channel(frame(rng, **fault), FULL, method)
    assert cause in " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("modulation", "cause"), [("bpsk", "noncircular=True"), ("gaussian", "look Gaussian")]
)
@pytest.mark.filterwarnings("ignore:.*a peak is under 10 dB")
def test_fourth_order_methods_name_symbols_that_they_cannot_use(modulation, cause):
    link = simulate(Scenario(angles_deg=[-20, 25], modulation=modulation), 10, num_trials=5)
    with pytest.warns(ModelWarning, match=f"in 5 of 5 trials.*{cause}"):
        estimate_doa(link.blocks[0].data, link.array.select([0, 1, 2, 3]), 2, "foc-music")


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ({"pilot_times": [0, 1], "data_times": [2, 3]}, "3 real numbers"),
        ({"pilot_times": [0, np.nan], "data_times": [2, 3, 4]}, "NaN"),
        ({"pilot_times": [0, 1], "data_times": [1, 2, 3]}, "time 1 is repeated"),
        ({"pilot_times": [0, 1]}, "data_times is missing"),
        ({"pilot_times": [0, 1e-6], "data_times": [2e-6, 3e-6, 4e-6]}, "symbol rate"),
    ],
)
def test_bad_times_are_refused(times, cause):
    with pytest.raises(ValueError, match=cause):
        Block(ports=[0], pilots=[[1, 1]], received_pilots=[[1, 1]], data=[[1, 1, 1]], **times)


def test_blocks_share_one_clock(rng):
    timed, untimed = frame(rng), frame(rng, timed=False)
    with pytest.raises(ValueError, match="one clock"):
        estimate_channel([timed[0], timed[0]], FULL, "data-aided")
    with pytest.raises(ValueError, match="for all, or for none"):
        estimate_channel([timed[0], untimed[1]], FULL, "data-aided")
    assert set(vars(untimed[0])) == {"ports", "pilots", "received_pilots", "data"}


def test_mutual_coupling_is_named_and_its_inverse_mends_it():
    link = simulate(replace(LINK, coupling=0.2), 10, num_trials=6, seed=3)
    with pytest.warns(ModelWarning, match="in 6 of 6 trials: ports that are active together"):
        estimate_channel(link.blocks, link.array, "data-aided")
    mended = []
    for block in link.blocks:
        steps = np.abs(np.subtract.outer(block.ports, block.ports))
        inverse = np.linalg.inv(np.where(steps, -0.2 * (-1.0) ** steps / np.maximum(steps, 1), 1))
        samples = {"data": inverse @ block.data, "received_pilots": inverse @ block.received_pilots}
        mended.append(Block(ports=block.ports, pilots=block.pilots, **samples))
    csi = estimate_channel(mended, link.array, "data-aided")
    assert db(nmse(csi.channel, link.channel)) < -44


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
def test_a_strong_users_offset_helps_to_find_a_weak_users():
    radio = replace(LINK, frequency_offset=1e-3, gain_error_db=1, phase_error_deg=10, distance=100)
    link = simulate(radio, 0, num_trials=30, seed=1000)
    csi = estimate_channel(link.blocks, link.array, "data-aided")
    assert db(nmse_aligned(csi, link)) < -32


def test_an_offset_that_is_missed_is_warned_of():
    link = simulate(replace(LINK, frequency_offset=1e-3), -5, num_trials=30, seed=1000)
    with pytest.warns(ModelWarning, match="offset to be sure"):
        csi = estimate_channel(link.blocks, link.array, "data-aided")
    is_lost = nmse(csi.channel, link.channel) > 0.2
    assert is_lost.any() and all(csi.warnings[is_lost])


def test_known_offsets_with_their_axes_exchanged_are_refused():
    link = flexlib.simulate(flexlib.Scenario(num_snapshots=40), snr_db=10, num_trials=3)
    with pytest.raises(ValueError, match="frequency_offsets must be"):
        estimate_channel(link.blocks, link.array, "data-aided", frequency_offsets=np.zeros((2, 3)))


@pytest.mark.parametrize("chain_gains", ["auto", True])
def test_chain_gains_and_a_spectrum_are_learned_together(chain_gains):
    link = Scenario(ports="shuffled", channel="clustered", num_users=1)
    unequal = replace(link, gain_error_db=1, phase_error_deg=10)
    errors = []
    for scenario in (link, unequal):
        trials = simulate(scenario, 15, seed=3, num_trials=12)
        found = estimate_channel(trials.blocks, trials.array, "data-aided", chain_gains=chain_gains)
        errors.append(np.median(nmse_aligned(found, trials)))
    assert db(errors[1]) < db(errors[0]) + 3
