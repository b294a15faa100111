"""Faults in a frame are left out or named, and sound frames pass untouched."""

import warnings
from functools import partial

import numpy as np
import pytest
from grids import FREQUENCIES, Link, data_grid
from signals import QPSK, gaussian

from flexlib import (
    Block,
    LinearArray,
    ModelWarning,
    Scenario,
    estimate_channel,
    estimate_doa,
    nmse,
    read_blocks,
    simulate,
)

TIMES = np.arange(14) - 6.5
LINE = LinearArray.uniform(6)


def slot(rng, num_users=1):
    """Return the `pilots` of 14 symbols, of which 2 and 11 hold a comb for each user."""
    pilots = data_grid(num_users, 14)
    pilots[:, [2, 11]] = 0
    for user in range(num_users):
        pilots[user, 2::9, user::2] = rng.choice(QPSK, (2, 36))
    return pilots


@pytest.fixture
def link(rng):
    return Link(rng, slot(rng), num_ports=8)


def replaced(samples, where, values):
    samples = samples.copy()
    samples[where] = values
    return samples


def only_warning(work):
    """Return the result of `work`, and the one message that it warns with."""
    with pytest.warns(ModelWarning) as caught:
        result = work()
    assert len(caught) == 1, [str(one.message) for one in caught]
    return result, str(caught[0].message)


def quietly(work):
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return work()


def with_samples(block, change):
    samples = {name: change(getattr(block, name)) for name in ("received_pilots", "data")}
    return Block(**vars(block) | samples)


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
@pytest.mark.parametrize("num_users", [1, 2])
def test_rounding_errors_in_the_pilots_are_zeros(rng, kind, num_users):
    link = Link(rng, slot(rng, num_users))
    again = np.fft.fft(np.fft.ifft(np.nan_to_num(link.pilots)).astype(kind))
    rounded = np.where(np.isnan(link.pilots), np.nan, again)
    assert link.score("ls-sweep", pilots=rounded) == pytest.approx(link.score("ls-sweep"), abs=0.01)


def test_masked_elements_of_a_grid_are_left_out(link):
    is_lost = replaced(np.zeros(link.received.shape, bool), np.s_[3, 11], True)
    received = np.ma.array(np.where(is_lost, np.nan, link.received), mask=is_lost)
    without = link.block(pilots=replaced(link.pilots, np.s_[:, 11], 0))
    for given in (received, list(received)):
        np.testing.assert_equal(vars(link.block(received=given)), vars(without))


def test_a_chain_that_is_masked_throughout_is_dead(link):
    received = replaced(np.ma.array(link.received), 5, np.ma.masked)
    (error_db, _), message = only_warning(lambda: link.score("sweep-nomp", received=received))
    assert "masked: chain(s) 5," in message
    assert error_db < -30


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (np.s_[:, :, [2, 11]], "mask of the samples leaves too few pilots"),
        (np.s_[0, :, 4], "mask of the samples differs between the trials"),
        (np.s_[:], "hides a sample of every symbol"),
    ],
)
def test_masks_that_cannot_be_followed_are_refused(link, where, message):
    received = replaced(np.ma.array([link.received] * 2), where, np.ma.masked)
    with pytest.raises(ValueError, match=message):
        link.block(received=received)


def test_other_masked_arrays_are_refused(link):
    with pytest.raises(ValueError, match="pilots has masked entries"):
        link.block(pilots=np.ma.masked_invalid(link.pilots))
    with pytest.raises(ValueError, match="true has masked entries"):
        nmse(np.ones((2, 1)), np.ma.array(np.ones((2, 1)), mask=[[1], [0]]))


@pytest.mark.parametrize(
    "fault",
    [
        lambda rng, y: 0,
        lambda rng, y: 1 + 1j,
        lambda rng, y: 0.1 * gaussian(rng, *y.shape),
        lambda rng, y: 10 * gaussian(rng, *y.shape),
        lambda rng, y: 1e-3 * y,
        lambda rng, y: 1e3 * y,
    ],
    ids=["zero", "stuck", "noise", "strong noise", "weak", "strong"],
)
@pytest.mark.parametrize("method", ["data-aided", "sweep-nomp"])
def test_a_dead_chain_is_left_out(rng, link, method, fault):
    received = replaced(link.received, 3, fault(rng, link.received[3]))
    (error_db, _), message = only_warning(lambda: link.score(method, received=received))
    assert "chain(s) 3," in message and "was left out" in message
    assert error_db < -30


@pytest.mark.parametrize("gain_db", [-30, -20, 20])
def test_a_weak_or_strong_port_is_not_dead(rng, gain_db):
    link = Link(rng, slot(rng), snr_db=np.inf)
    link.received[1] *= 10 ** (gain_db / 20)
    block = link.block(received=link.received + 0.1 * gaussian(rng, *link.received.shape))
    assert estimate_channel(block, link.array, "ls-sweep").warnings == ""


def test_a_port_in_a_null_is_not_dead(rng):
    channel = LINE.steering([0, 20]) @ [1, -1]
    pilots = rng.choice(QPSK, 1000)
    received = np.outer(channel, pilots) + 0.01 * gaussian(rng, 6, 1000)
    block = Block(ports=range(6), pilots=pilots, received_pilots=received)
    assert abs(channel[0]) < 1e-9
    assert estimate_channel(block, LINE, "ls-sweep").warnings == ""


def test_a_method_that_needs_the_dead_chain_says_so(link):
    received = replaced(link.received, 3, 0)
    _, message = only_warning(lambda: link.score("ls-sweep", received=received))
    assert "chain(s) 3," in message
    assert message.endswith("could not be left out, so the estimate is unreliable. [dead-chain]")


def test_a_method_that_needs_one_fault_keeps_them_all(link):
    received = replaced(replaced(link.received, 3, 0), np.s_[:, 5], 0)
    block = link.block(received=received)
    estimate = quietly(lambda: estimate_channel(block, link.array, "ls-sweep"))
    of_chain, of_symbol = estimate.warnings.item().splitlines()
    assert of_chain.endswith("the estimate is unreliable. [dead-chain]")
    assert of_symbol.endswith("the estimate is unreliable. [dead-symbol]")


@pytest.mark.parametrize(
    ("where", "factor", "code"),
    [
        (np.s_[3], 0, "dead-chain"),
        (np.s_[3], 1e3, "outlying-chain"),
        (np.s_[:, 5], 0, "dead-symbol"),
        (np.s_[:, 5], 10, "outlying-symbol"),
        (np.s_[..., 37], 10, "outlying-subcarrier"),
    ],
)
def test_the_code_of_a_fault_ends_its_warning(link, where, factor, code):
    received = replaced(link.received, where, factor * link.received[where])
    _, message = only_warning(lambda: link.score("sweep-nomp", received=received))
    assert message.endswith(f" That was left out. [{code}]")


@pytest.mark.parametrize("method", ["data-aided", "sbl", "soc-newton-music"])
def test_a_batch_is_judged_as_its_trials_are_alone(method):
    ports = "sweep" if method == "soc-newton-music" else "shuffled"
    scenario = Scenario(num_ports=16, ports=ports, num_snapshots=400)
    link = simulate(scenario, snr_db=20, num_trials=4, seed=0)
    is_live = np.ones((4, 4, 1))
    is_live[1, 2] = is_live[3, 0] = 0
    blocks = [with_samples(block, lambda y: y * is_live) for block in link.blocks]
    estimate = quietly(lambda: estimate_channel(blocks, link.array, method))
    assert ["dead chain" in text for text in estimate.warnings] == [False, True, False, True]
    assert (nmse(estimate.channel, link.channel) < 0.01).all()
    for trial in range(4):
        trial_blocks = [block[trial] for block in blocks]
        alone = quietly(partial(estimate_channel, trial_blocks, link.array, method))
        assert alone.warnings == estimate.warnings[trial]
        np.testing.assert_allclose(alone.channel, estimate.channel[trial], atol=1e-5)


def test_known_chain_gains_stay_with_their_chains():
    link = simulate(Scenario(num_ports=16, ports="shuffled"), snr_db=20, num_trials=1, seed=0)
    gains = np.array([1, 2j, -1, 0.5])
    factors = (gains * [1, 0, 1, 1])[:, None]
    blocks = [with_samples(block, lambda y: y * factors) for block in link.blocks]
    estimate = quietly(
        lambda: estimate_channel(blocks, link.array, "data-aided", chain_gains=gains)
    )
    assert estimate.chain_gains.shape == (1, 4)
    assert nmse(estimate.channel, link.channel) < 1e-3


def test_a_chain_that_only_one_block_loses_shifts_the_gains():
    link = simulate(Scenario(num_ports=16, ports="shuffled"), snr_db=20, num_trials=1, seed=0)
    gains = np.array([1, 1.3j, -1, 0.7])[:, None]
    blocks = [with_samples(block, lambda y: y * gains) for block in link.blocks]
    blocks[1] = with_samples(blocks[1], lambda y: replaced(y, np.s_[:, 1], 0))
    estimate = quietly(lambda: estimate_channel(blocks, link.array, "data-aided"))
    assert "[shifted-chains]\n" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("where", "fault", "name"),
    [
        (np.s_[..., 36], lambda rng, y: y + 10, "subcarrier(s) at 0 Hz"),
        (np.s_[..., 36], lambda rng, y: y + 1, "subcarrier(s) at 0 Hz"),
        (np.s_[..., 37], lambda rng, y: y + 10, "subcarrier(s) at 30000 Hz"),
        (np.s_[..., 38], lambda rng, y: 0, "subcarrier(s) at 60000 Hz"),
        (np.s_[2, :, 38], lambda rng, y: 0, "subcarrier(s) at 60000 Hz"),
        (np.s_[..., 38], lambda rng, y: 0.1 * gaussian(rng, *y.shape), "subcarrier(s) at 60000 Hz"),
        (np.s_[:, 11], lambda rng, y: 0, "time 4.5."),
        (np.s_[:, 11], lambda rng, y: 0.1 * gaussian(rng, *y.shape), "time 4.5."),
        (np.s_[:, 2], lambda rng, y: y + 10 * gaussian(rng, *y.shape), "time -4.5."),
        (np.s_[:, 5], lambda rng, y: y + 10 * gaussian(rng, *y.shape), "time -1.5."),
    ],
)
def test_a_bad_subcarrier_or_symbol_is_left_out(rng, link, where, fault, name):
    received = replaced(link.received, where, fault(rng, link.received[where]))
    (error_db, _), message = only_warning(
        lambda: link.score("data-aided", received=received, times=TIMES)
    )
    assert name in message and "was left out" in message
    assert error_db < -45


def test_symbols_without_times_are_counted(rng, link):
    received = replaced(link.received, np.s_[:, 11], 0.1 * gaussian(rng, 8, 72))
    _, message = only_warning(lambda: link.score("sbl", received=received))
    assert "pilot symbol(s) 1, counting from 0" in message


@pytest.mark.parametrize("value", [0, 100])
def test_a_bad_narrowband_pilot_is_left_out(rng, value):
    channel = LINE.steering([20])
    received = replaced(channel + 0.01 * gaussian(rng, 6, 8), np.s_[:, 5], value)
    block = Block(ports=range(6), pilots=np.ones(8), received_pilots=received)
    estimate, message = only_warning(lambda: estimate_channel(block, LINE, "ls-sweep"))
    assert "pilot symbol(s) 5," in message
    assert nmse(estimate.channel, channel) < 1e-4


@pytest.mark.parametrize("num_guards", [0, 6])
def test_a_grid_in_the_order_of_an_fft_is_named(rng, tmp_path, num_guards):
    pilots = slot(rng)
    pilots[..., :num_guards] = pilots[..., 72 - num_guards :] = 0
    link = Link(rng, pilots)
    grids = {name: np.fft.ifftshift(getattr(link, name), -1) for name in ("received", "pilots")}
    with pytest.warns(ModelWarning) as caught:
        link.score("sbl", **grids)
    assert "in an FFT's order" in str(caught[0].message)
    block = link.block(**grids, frequencies=np.fft.ifftshift(FREQUENCIES))
    assert estimate_channel(block, link.array, "sbl").warnings == ""
    if num_guards:
        np.savez(tmp_path / "grid.npz", ports=range(4), **grids)
        with pytest.warns(ModelWarning, match='subcarrier_order="fft"'):
            read_blocks(tmp_path / "grid.npz", subcarrier_spacing=30e3)


@pytest.mark.parametrize("times", [None, TIMES])
@pytest.mark.parametrize("method", ["data-aided", "sbl", "ls-sweep"])
def test_pilot_symbols_of_opposite_sign_are_named(link, method, times):
    received = link.received * (-1) ** np.arange(14)[:, None]
    with pytest.warns(ModelWarning) as caught:
        link.score(method, received=received, times=times)
    assert "phase changes from symbol to symbol" in str(caught[0].message)


def test_narrowband_pilots_with_phases_of_their_own_are_named(rng):
    received = LINE.steering([20]) * np.exp(1j * rng.normal(size=8)) + 0.1 * gaussian(rng, 6, 8)
    block = Block(ports=range(6), pilots=np.ones(8), received_pilots=received)
    estimate = quietly(lambda: estimate_channel(block, LINE, "lmmse"))
    assert "phase changes from symbol to symbol" in estimate.warnings.item()


def test_an_offset_is_named_only_to_a_method_that_does_not_follow_it(link):
    received = link.received * np.exp(2j * np.pi * 0.015 * TIMES)[:, None]
    assert link.score("data-aided", received=received, times=TIMES)[0] < -45
    with pytest.warns(ModelWarning, match="If it is a frequency offset"):
        link.score("sbl", received=received, times=TIMES)


@pytest.mark.parametrize("snr_db", [-10, 10, 40])
@pytest.mark.parametrize(
    "keys",
    [
        {"num_users": 1, "paths_per_user": 5},
        {"num_users": 3, "channel": "jakes", "block_gain_db": 6, "block_phase_deg": 360},
        {"taper_db": 30, "port_gain_db": 3, "port_phase_deg": 360},
        {"num_subcarriers": 24, "delay_spread": 5e-7, "channel": "jakes"},
    ],
)
def test_sound_frames_pass(keys, snr_db):
    scenario = Scenario(num_ports=12, ports="shuffled", **keys)
    link = simulate(scenario, snr_db=snr_db, num_trials=5 if scenario.is_wideband else 50, seed=1)
    estimate = quietly(lambda: estimate_channel(link.blocks, link.array, "lmmse"))
    message = "".join(estimate.warnings)
    assert not any(words in message for words in ("left out", "FFT", "symbol to symbol")), message


def snapshots(rng, num_trials):
    sent = rng.choice(QPSK, (num_trials, 2, 200))
    return LINE.steering([-20, 35]) @ sent + 0.1 * gaussian(rng, num_trials, 6, 200)


@pytest.mark.parametrize("num_sources", [2, "auto"])
@pytest.mark.parametrize("method", ["soc-newton-music", "mvdr", "esprit"])
def test_directions_of_a_batch_are_those_of_its_trials_alone(rng, method, num_sources):
    y = snapshots(rng, 4)
    y[1, 2] = y[3, 0] = 0
    y[2, 4] *= 100
    estimate = quietly(lambda: estimate_doa(y, LINE, num_sources, method))
    assert "2, counting from 0" in estimate.warnings[1] and "all zero" in estimate.warnings[1]
    assert "antenna 4, counting from 0, is far off" in estimate.warnings[2]
    for trial, samples in enumerate(y):
        alone = quietly(partial(estimate_doa, samples, LINE, num_sources, method))
        assert alone.warnings == estimate.warnings[trial]
        count = len(alone.angles_deg)
        np.testing.assert_allclose(alone.angles_deg, estimate.angles_deg[trial, :count], atol=1e-6)


def test_masked_snapshots_are_left_out(rng):
    y = snapshots(rng, 1)[0]
    is_lost = replaced(np.zeros(y.shape, bool), np.s_[2, 50:90], True)
    estimate = estimate_doa(np.ma.array(np.where(is_lost, 99, y), mask=is_lost), LINE, 2)
    without = estimate_doa(np.delete(y, np.s_[50:90], axis=1), LINE, 2)
    np.testing.assert_allclose(estimate.angles_deg, without.angles_deg)
