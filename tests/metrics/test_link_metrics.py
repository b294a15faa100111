"""The further metrics, against closed forms and brute force."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exp1, ndtr
from signals import gaussian

from flexlib import LinearArray
from flexlib.frame.modulation import alphabet
from flexlib.metrics import METRICS
from flexlib.metrics.receiver import Receiver


def link(channel, noise=0.1, chains=1, modulation="qpsk", visited=(0,)):
    channel = np.asarray(channel, dtype=complex)
    block = SimpleNamespace(received_pilots=np.zeros((1, chains, 1)), ports=visited)
    block.pilots, block.data = np.ones((1, 1)), None
    return SimpleNamespace(
        channel=channel,
        array=LinearArray(np.arange(channel.shape[1])),
        noise_variance=np.full(len(channel), noise),
        blocks=[block],
        modulation=modulation,
        frequencies=None,
        model=None,
        at=lambda _, times: channel[:, None],
    )


def band(channel, **keywords):
    """`channel` is (B, F, N, U). What lies at frequency 0 must play no part."""
    channel = np.asarray(channel, dtype=complex)
    flat = vars(link(np.nan * channel[:, 0], **keywords))

    flat["blocks"][0].pilots = np.ones((1, channel.shape[1]))

    def at(_, times=None):
        return channel if times is None else channel[:, None]

    return SimpleNamespace(**flat | {"frequencies": range(channel.shape[1]), "at": at})


def score(name, estimate, truth):
    return METRICS[name].function(link(estimate), truth)


def test_worst_user_selection_loss_and_alignment():
    truth, estimate = link([[[10, 1], [20, 0.5]]]), [[[10, 0], [20, 1.5]]]
    assert score("nmse_worst_user", estimate, truth) == pytest.approx(2 / 1.25)
    assert score("selection_loss_db", estimate, truth) == pytest.approx(10 * np.log10(4) / 2)
    assert score("nmse_aligned", 3j * truth.channel, truth) == pytest.approx(0)
    assert score("nmse_aligned", [[[1], [0]]], link([[[1], [1]]])) == pytest.approx(0.5)


def test_one_user_gets_its_best_ports_combined():
    truth = link([[[1], [3j], [0.5], [-2]]], noise=2, chains=2)
    assert score("rate", truth.channel, truth) == pytest.approx(np.log2(1 + 13 / 2))
    assert score("ber", truth.channel, truth) == pytest.approx(ndtr(-np.sqrt(13 / 2)))
    assert score("rate", [[[1], [0], [0], [0]]], truth) == pytest.approx(np.log2(1.5))
    assert (score("rate", 0 * truth.channel, truth), score("ber", 0 * truth.channel, truth)) == (
        0,
        0.5,
    )


def test_of_ports_with_one_estimate_the_measured_one_is_taken():
    true, copied = [[[1], [2], [3], [4], [1]]], [[[3], [3], [3], [3], [1]]]
    one, two = (link(true, noise=1, chains=count, visited=[2, 4]) for count in (1, 2))
    assert score("lowest_sinr", copied, one) == pytest.approx(9)
    assert score("selection_loss_db", copied, one) == pytest.approx(20 * np.log10(4 / 3))
    # The second chain cannot have that port too, and takes a copy.
    assert score("lowest_sinr", copied, two) == pytest.approx((3 + 2) ** 2 / 2)


def test_rayleigh_fading(rng):
    truth = link(gaussian(rng, 40_000, 1, 1), modulation="bpsk")
    assert score("rate", truth.channel, truth).mean() == pytest.approx(
        np.exp(0.1) * exp1(0.1) / np.log(2), rel=0.01
    )
    assert score("ber", truth.channel, truth).mean() == pytest.approx(
        (1 - np.sqrt(10 / 11)) / 2, rel=0.04
    )


def test_the_rate_of_several_users_is_that_of_the_mmse_receiver(rng):
    truth = link(gaussian(rng, 5, 3, 2), chains=3)
    errors = np.linalg.inv(np.eye(2) + truth.channel.conj().mT @ truth.channel / 0.1)
    np.testing.assert_allclose(
        score("rate", truth.channel, truth), -np.log2(np.einsum("buu->bu", errors).real).sum(axis=1)
    )


@pytest.mark.parametrize("modulation", ["8psk", "16qam"])
def test_bit_errors_from_a_wrong_estimate_equal_a_count(rng, modulation):
    truth = link(gaussian(rng, 1, 3, 2), noise=0.2, chains=3, modulation=modulation)
    estimate, points = truth.channel + 0.2 * gaussian(rng, 1, 3, 2), alphabet(modulation)
    receiver = Receiver(link(estimate), truth)
    gains, noise = (x[:, 0] for x in receiver.link(receiver.choose_ports()))
    sent = rng.integers(len(points), size=(2, 40_000))
    heard = gains[0] @ points[sent] + np.sqrt(noise[0, :, None]) * gaussian(rng, *sent.shape)
    decided, index = np.abs(heard[..., None] - points).argmin(axis=2), np.arange(len(points))
    gray = index ^ (index >> 1)
    codes = gray if modulation == "8psk" else 4 * gray[index // 4] + gray[index % 4]
    counted = np.bitwise_count(codes[sent] ^ codes[decided]).mean() / np.log2(len(points))
    assert score("ber", estimate, truth) == pytest.approx(counted, rel=0.04)


@pytest.mark.parametrize("snr", [0.5, 4, 30])
def test_bit_errors_of_16qam_have_the_closed_form(snr):
    """Its decisions depend on the amplitude, so a biased combiner would err more."""
    truth = link([[[0.6j], [-0.8]]], noise=1 / snr, chains=2, modulation="16qam")
    one, three, five = ndtr(-np.sqrt(snr / 5) * np.array([1, 3, 5]))
    assert score("ber", truth.channel, truth) == pytest.approx((3 * one + 2 * three - five) / 4)


@pytest.mark.parametrize("snr", [0.3, 3, 20])
def test_bit_errors_of_8psk_follow_from_the_density_of_the_phase(snr):
    def density(phase):
        along = np.sqrt(2 * snr) * np.cos(phase)
        peak = np.sqrt(2 * np.pi) * along * np.exp(along**2 / 2) * ndtr(along)
        return np.exp(-snr) * (1 + peak) / (2 * np.pi)

    steps = np.arange(8)
    gray = steps ^ (steps >> 1)
    wrong_bits = [np.bitwise_count(gray ^ np.roll(gray, step)).mean() for step in steps]
    chances = [
        quad(density, (step - 0.5) * np.pi / 4, (step + 0.5) * np.pi / 4)[0] for step in steps
    ]
    truth = link([[[1j]]], noise=1 / snr, modulation="8psk")
    assert score("ber", truth.channel, truth) == pytest.approx(np.dot(wrong_bits, chances) / 3)


def test_the_band_has_one_factor_and_one_port():
    # Port 0 is the best on the first subcarrier, and port 1 over the band.
    true = np.array([[[[3], [2]], [[0], [3]]]])
    truth, turned = band(true, noise=1), band(true * np.array([1, -1])[:, None, None])
    scores = {name: METRICS[name].function for name in METRICS}
    assert scores["nmse_aligned"](band(2j * true), truth) == pytest.approx(0)
    assert scores["nmse_aligned"](turned, truth) == pytest.approx(1 - (4 / 22) ** 2)
    assert scores["nmse_worst_user"](turned, truth) == pytest.approx(36 / 22)
    first_only = band(true * np.array([1, 0])[:, None, None])
    assert scores["selection_loss_db"](first_only, truth) == pytest.approx(10 * np.log10(13 / 9))
    assert scores["rate"](truth, truth) == pytest.approx(np.log2([5, 10]).mean())
    assert scores["ber"](truth, truth) == pytest.approx(ndtr([-2, -3]).mean())


@pytest.mark.parametrize("name", METRICS)
def test_a_flat_band_scores_as_one_subcarrier(rng, name):
    true = gaussian(rng, 4, 6, 2)
    found = true + 0.3 * gaussian(rng, 4, 6, 2)
    wide = (band(x[:, None].repeat(3, axis=1), chains=3) for x in (found, true))
    options = {"coherence_symbols": 5} if name == "net_rate" else {}
    flat = METRICS[name].function(link(found), link(true, chains=3), **options)
    np.testing.assert_allclose(METRICS[name].function(*wide, **options), flat)


def test_outage_is_the_share_of_users_and_subcarriers_under_the_threshold():
    # Two users on ports of their own: 10 and 0 dB on one subcarrier, 20 and 6 dB on the other.
    truth = band([[np.diag([10**0.5, 1]), np.diag([10, 2])]], noise=1, chains=2)
    outage = METRICS["outage"].function
    shares = [outage(truth, truth, threshold_db=level).item() for level in (-1, 1, 7, 11, 21)]
    assert METRICS["lowest_sinr"].function(truth, truth) == pytest.approx(1)
    assert shares == [0, 0.25, 0.5, 0.75, 1]
    assert outage(band(0 * truth.at(0), chains=2), truth, threshold_db=-100) == 1
