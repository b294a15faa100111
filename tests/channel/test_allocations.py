"""Frames in which each user has its own allocation and its own modulation."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from signals import gaussian

import flexlib
from flexlib.channel.data_aided.detection import Detector
from flexlib.cli import main
from flexlib.frame.modulation import alphabet, user_alphabets

NUM_PORTS = 4
ARRAY = flexlib.LinearArray.uniform(NUM_PORTS)
FREQUENCIES = 30e3 * np.arange(-24, 24)


TIMES = np.arange(14) - 6.5
# It says that a user's channel is a guess outside its allocation.
allows_extrapolation = pytest.mark.filterwarnings("ignore:.*a user has no pilots near")


def slot(num_users, pilot_symbols=(2, 11)):
    """Return a slot of data, in which each user has a comb of pilots in the `pilot_symbols`."""
    pilots = np.full((num_users, len(TIMES), len(FREQUENCIES)), np.nan, dtype=complex)
    pilots[:, pilot_symbols] = 0
    for user in range(num_users):
        pilots[user, pilot_symbols, user::2] = 1
    return pilots


def two_allocations():
    """Return a slot in which user 1 has half the band, and also pilots under user 0's data."""
    pilots = np.full((2, 14, len(FREQUENCIES)), np.nan, dtype=complex)
    pilots[:, 2] = 0
    pilots[0, 2, 0::2] = 1
    pilots[1, 2, 1::2] = 1j
    pilots[1, 9, 1::2] = -1
    pilots[1, :, 24:] = 0
    return pilots


def transmit(pilots, modulations=("qpsk", "qpsk"), seed=0, snr_db=20, is_spread=False):
    """Return the grid that three paths a user deliver, and their channel (K, N, U)."""
    rng = np.random.default_rng(seed)
    shape = (len(pilots), 3)
    over_band = np.exp(-2j * np.pi * FREQUENCIES[:, None, None] * rng.uniform(0, 1e-6, shape))
    over_ports = np.exp(
        1j * np.pi * np.arange(NUM_PORTS)[:, None, None] * rng.uniform(-1, 1, shape)
    )
    channel = np.einsum("up,kup,nup->knu", gaussian(rng, *shape), over_band, over_ports)
    channel /= np.sqrt(np.mean(np.abs(channel) ** 2, axis=(0, 1)))
    data = [rng.choice(alphabet(name), pilots.shape[1:]) for name in modulations]
    if is_spread:
        data = np.fft.fft(data, norm="ortho")
    received = np.einsum("knu,usk->nsk", channel, np.where(np.isnan(pilots), data, pilots))
    return received + gaussian(rng, *received.shape) * 10 ** (-snr_db / 20), channel


def block_of(received, pilots):
    return flexlib.Block.from_grid(
        ports=range(NUM_PORTS),
        received=received,
        pilots=pilots,
        frequencies=FREQUENCIES,
        times=TIMES,
    )


def estimate(received, pilots, **options):
    return flexlib.estimate_channel(block_of(received, pilots), ARRAY, "data-aided", **options)


def error_db(csi, channel, pilots):
    """Return the NMSE of each user on its own subcarriers, all taken together."""
    is_own = np.broadcast_to((pilots != 0).any(axis=1).T[:, None], channel.shape)
    errors = np.abs(csi.at(FREQUENCIES) - channel)[is_own] ** 2
    return 10 * np.log10(errors.sum() / np.sum(np.abs(channel[is_own]) ** 2))


def forecast_db(csi):
    return 10 * np.log10(csi.expected_nmse)


def test_a_pilot_under_another_users_data_is_a_known_symbol_of_the_data():
    pilots = two_allocations()
    block = block_of(transmit(pilots)[0], pilots)
    assert set(block.pilot_times) == {2 - 6.5}
    assert np.isnan(block.known_symbols[0]).all()
    assert (block.known_symbols[1] == -1).sum() == 12
    assert (block.known_symbols[1, block.data_frequencies >= 0] == 0).all()


def test_a_block_whose_users_all_send_data_alike_has_no_known_symbols():
    pilots = two_allocations()[:1]
    assert "known_symbols" not in vars(block_of(transmit(pilots, ["qpsk"])[0], pilots))


def test_known_symbols_survive_a_file(tmp_path):
    pilots = two_allocations()
    block = block_of(transmit(pilots)[0], pilots)
    np.savez(tmp_path / "block.npz", **vars(block))
    (loaded,) = flexlib.read_blocks(tmp_path / "block.npz")
    np.testing.assert_equal(vars(loaded), vars(block))


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
@pytest.mark.parametrize("method", ["sbl", "lmmse", "sweep-nomp", "ls-sweep"])
def test_pilot_methods_ignore_pilots_under_data(method):
    pilots = two_allocations()
    received, _ = transmit(pilots)
    without = np.where(pilots == -1, np.nan, pilots)
    found = flexlib.estimate_channel(block_of(received, pilots), ARRAY, method).channel
    expected = flexlib.estimate_channel(block_of(received, without), ARRAY, method).channel
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"known_symbols": np.full((2, 4), np.nan)}, "must have the shape"),
        ({"known_symbols": [[np.nan, 0, 1], [0, 1, np.nan]]}, "no NaN in column 1"),
        ({"known_symbols": [[np.nan] * 3, [0, np.inf, 1]]}, "infinite"),
        ({"known_symbols": np.full((2, 3), np.nan), "data": None}, "has no data"),
    ],
)
def test_bad_known_symbols_are_refused(change, message):
    fields = {"pilots": np.eye(2), "received_pilots": np.eye(2), "data": np.ones((2, 3))}
    with pytest.raises(ValueError, match=message):
        flexlib.Block(ports=[0, 1], **fields | change)


@pytest.mark.parametrize(
    ("senders", "tolerance"),
    [
        (["bpsk", "16qam"], 1e-5),
        ([None, "qpsk", None, "8psk"], 1e-5),
        (["64qam", "qpsk", "bpsk"], 0.01),
        (["qpsk", None, "256qam", None], 0.01),
    ],
)
@pytest.mark.parametrize("offset", [0, 1e-3])
def test_the_detector_agrees_with_the_posterior_by_brute_force(rng, senders, tolerance, offset):
    """The first user without a modulation sends pilots of any size, and the second is silent."""
    num_users, length, noise = len(senders), 300, 0.1
    channel = gaussian(rng, 5, num_users)
    lags = np.arange(length) - 100.0
    offsets = offset * np.linspace(-1, 2, num_users)
    is_sender = np.array([name is not None for name in senders])
    known = np.zeros((num_users, length), dtype=complex)
    known[np.flatnonzero(~is_sender)[:1]] = gaussian(rng, length)
    choices = [alphabet(name) if name else [0] for name in senders]
    vectors = np.array(list(itertools.product(*choices))).T[..., None] + known[:, None]
    vectors *= np.exp(2j * np.pi * offsets[:, None, None] * lags)
    sent = vectors[:, rng.integers(vectors.shape[1], size=length), np.arange(length)]
    y = channel @ sent + np.sqrt(noise) * gaussian(rng, 5, length)

    residuals = y[:, None] - np.einsum("mu,uqt->mqt", channel, vectors)
    log_likelihoods = -np.sum(np.abs(residuals) ** 2, axis=0) / noise
    weighted = vectors * softmax(log_likelihoods, axis=0)
    log_likelihood = np.sum(logsumexp(log_likelihoods, axis=0) - np.log(len(log_likelihoods)))

    known[is_sender] = np.nan
    detector = Detector([alphabet(name or "64qam") for name in senders], num_users)
    arguments = (
        y[None],
        np.array([0]),
        channel[None],
        np.array([noise]),
        lags[None],
        offsets[None],
    )
    sums = detector.sums(*arguments, None if is_sender.all() else known[None])
    scale = tolerance * length
    np.testing.assert_allclose(sums.cross[0], y @ weighted.sum(axis=1).conj().T, atol=scale)
    gram = np.einsum("uqt,vqt->uv", weighted, vectors.conj())
    np.testing.assert_allclose(sums.gram[0], gram, atol=scale)
    drift = np.einsum("t,mqt,uqt->mu", lags, residuals, weighted.conj())
    np.testing.assert_allclose(sums.drift[0], drift, atol=scale * lags.std())
    found = sums.log_ratio[0] - np.vdot(y, y).real / noise
    assert found == pytest.approx(log_likelihood, abs=10 * scale)


def test_gaussian_data_beside_known_symbols_have_the_textbook_posterior(rng):
    channel = gaussian(rng, 4, 2)
    known = np.stack([np.full(50, np.nan), gaussian(rng, 50)])
    y = gaussian(rng, 4, 50)
    sums = Detector(None, 2).sums(
        y[None],
        np.array([0]),
        channel[None],
        np.ones(1),
        np.zeros((1, 50)),
        np.zeros((1, 2)),
        known[None],
    )
    covariance = np.outer(channel[:, 0], channel[:, 0].conj()) + np.eye(4)
    rest = y - np.outer(channel[:, 1], known[1])
    combiner = np.linalg.solve(covariance, channel[:, 0]).conj()
    means = np.stack([combiner @ rest, known[1]])
    spread = np.diag([50 * (1 - combiner @ channel[:, 0]), 0])
    np.testing.assert_allclose(sums.cross[0], y @ means.conj().T)
    np.testing.assert_allclose(sums.gram[0], means @ means.conj().T + spread)
    misfit = np.vdot(rest, np.linalg.solve(covariance, rest)).real
    expected = np.vdot(y, y).real - misfit - 50 * np.linalg.slogdet(covariance)[1]
    assert sums.log_ratio[0] == pytest.approx(expected)


@allows_extrapolation
@pytest.mark.parametrize(
    "silences",
    [
        [np.s_[1, :, 24:]],
        [np.s_[1, :, 12:]],
        [np.s_[1, 3:11]],
        [np.s_[0, :, :24], np.s_[1, :, 24:]],
    ],
    ids=["half the band", "a quarter", "few symbols", "a half each"],
)
def test_each_user_is_estimated_on_its_own_allocation(silences):
    pilots = slot(2)
    for elements in silences:
        pilots[elements] = 0
    received, channel = transmit(pilots, ["16qam", "qpsk"], seed=1)
    csi = estimate(received, pilots, modulation=["16qam", "qpsk"])
    error = error_db(csi, channel, pilots)
    assert error < error_db(estimate(received, pilots, use_data=False), channel, pilots) - 3
    assert forecast_db(csi) == pytest.approx(error, abs=5)
    assert csi.noise_variance == pytest.approx(0.01, rel=0.1)


def test_pilots_under_data_count_as_known_symbols():
    pilots = slot(2)
    pilots[1][np.isnan(pilots[1])] = 2j
    received, channel = transmit(pilots)
    csi = estimate(received, pilots)
    errors = np.mean(np.abs(csi.at(FREQUENCIES) - channel) ** 2, axis=(0, 1))
    assert 10 * np.log10(errors[1]) < -45
    assert csi.port_variances[:, 1].mean() < csi.port_variances[:, 0].mean() / 2


def test_point_sets_of_any_power_give_the_channel_on_the_scale_of_the_pilots():
    pilots = slot(2)
    pilots[1, 5] = 1
    received, channel = transmit(pilots, ["256qam", "bpsk"], snr_db=30)
    csi = estimate(received, pilots, modulation=["256qam", "bpsk"])
    assert error_db(csi, channel, pilots) < -48
    pilots[1] *= 3
    scaled = estimate(received, pilots, modulation=["256qam", [-3, 3]])
    np.testing.assert_allclose(scaled.channel * [1, 3], csi.channel, atol=1e-6)
    expected = scaled.port_variances.mean(axis=0).sum() / (1 + 1 / 9)
    assert scaled.expected_nmse == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("modulation", "sizes"),
    [
        ("16QAM", [16, 16]),
        (["16qam", "256qam"], [16, 256]),
        (np.array(["qpsk", "bpsk"]), [4, 2]),
        ([1, -1], [2, 2]),
        ([[1, 0], [-1, 0]], [2, 2]),
        (np.array([[1 + 1j, 1 - 1j], [-1 + 1j, -1 - 1j]]), [4, 4]),
        ([[1, -1], [1, -1]], [2, 2]),
        ([[1, 1j, -1], [2, 2j, -2]], [3, 3]),
        ([[1, -1], [1, 1j, -1]], [2, 3]),
        (("qpsk", [[1, 0], [0, 1], [-1, 0]]), [4, 3]),
    ],
)
def test_a_modulation_is_one_for_all_or_one_for_each(modulation, sizes):
    assert [len(points) for points in user_alphabets(modulation, 2)] == sizes


@pytest.mark.parametrize(
    ("modulation", "message"),
    [
        (["qpsk"] * 3, "lists 3 alphabet.*2 user"),
        (["qpsk", "gaussian"], "gaussian for only some"),
        (["qpsk", "17qam"], "17qam"),
    ],
)
def test_a_bad_list_of_modulations_is_refused(modulation, message):
    with pytest.raises(ValueError, match=message):
        user_alphabets(modulation, 2)


@allows_extrapolation
@pytest.mark.parametrize("flag", ["64qam,bpsk", "64qam;-1,1"])
def test_the_command_takes_a_modulation_for_each_user(tmp_path, flag):
    pilots = two_allocations()
    received, _ = transmit(pilots, ["64qam", "bpsk"])
    np.savez(tmp_path / "in.npz", **vars(block_of(received, pilots)))
    words = ["channel", tmp_path / "in.npz", "--num-ports", 4, "-o", tmp_path / "out.npz"]
    assert main([*map(str, words), "--modulation", flag]) == 0
    expected = estimate(received, pilots, modulation=["64qam", "bpsk"]).channel
    np.testing.assert_allclose(np.load(tmp_path / "out.npz")["channel"], expected)


@pytest.mark.parametrize("modulations", [["qpsk"], ["16qam", "64qam"]])
@pytest.mark.parametrize("snr_db", [5, 25])
def test_spread_data_are_noticed_and_work_as_gaussian(modulations, snr_db):
    pilots = slot(len(modulations))
    received, channel = transmit(pilots, modulations, snr_db=snr_db, is_spread=True)
    with pytest.warns(flexlib.ModelWarning) as caught:
        estimate(received, pilots, modulation=modulations)
    assert any("modulation='gaussian'" in str(warning.message) for warning in caught)
    csi = estimate(received, pilots, modulation="gaussian")
    error = error_db(csi, channel, pilots)
    assert error < error_db(estimate(received, pilots, use_data=False), channel, pilots)
    assert forecast_db(csi) == pytest.approx(error, abs=5)


@pytest.mark.parametrize("modulations", [["qpsk"], ["8psk"], ["qpsk", "64qam"]])
@pytest.mark.parametrize("pilot_symbols", [(2,), (2, 11)])
@pytest.mark.parametrize("offset", [0.015, -0.03])
def test_offsets_are_found_in_a_single_slot(modulations, pilot_symbols, offset):
    pilots = slot(len(modulations), pilot_symbols)
    received, channel = transmit(pilots, modulations, seed=2)
    received *= np.exp(2j * np.pi * offset * TIMES)[:, None]
    csi = estimate(received, pilots, modulation=modulations)
    np.testing.assert_allclose(csi.frequency_offsets, offset, atol=5e-4)
    assert error_db(csi, channel, pilots) < -38
