"""The symbol sums against closed forms, and shortcuts that must change nothing but rounding."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from signals import gaussian

from flexlib.channel.data_aided import detection
from flexlib.channel.data_aided.detection import Detector
from flexlib.channel.data_aided.detection.sums import Snapshots, SymbolSums
from flexlib.channel.data_aided.starts.offsets import first_aliases
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.modulation import alphabet
from flexlib.support.batching import abs2, take

LAGS = np.arange(2000) - 999.5


def blocks_of(rng, points, num_users, snrs, offsets):
    """As `Detector.sums` takes them. `snrs` are of all users and chains together."""
    channel = gaussian(rng, len(snrs), 4, num_users)
    noise, offsets = abs2(channel).sum(axis=(1, 2)) / snrs, np.outer(offsets, range(num_users))
    turns = np.exp(2j * np.pi * offsets[..., None] * LAGS)
    y = channel @ (rng.choice(points, turns.shape) * turns)
    y += np.sqrt(noise)[:, None, None] * gaussian(rng, *y.shape)
    return y, np.arange(len(y)), channel, noise, np.tile(LAGS, (len(y), 1)), offsets


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_single_precision_costs_a_faint_block_little(rng, monkeypatch, modulation):
    points, snrs = (
        alphabet(modulation),
        np.full(6, 0.99 * SETTINGS.single_precision_energy / len(LAGS)),
    )
    blocks = blocks_of(rng, points, 2, snrs, [0, 1e-3] * 3)
    single = Detector([points] * 2, 2).sums(*blocks)
    monkeypatch.setattr(detection, "SETTINGS", replace(SETTINGS, single_precision_energy=0))
    double = Detector([points] * 2, 2).sums(*blocks)
    assert 0 < np.abs(single.log_ratio - double.log_ratio).max() < 0.02
    np.testing.assert_allclose(single.gram, double.gram, atol=1e-5 * len(LAGS))


@pytest.mark.parametrize("num_users", [2, 5])
def test_a_block_is_detected_alike_beside_any_others(rng, num_users):
    points = alphabet("qpsk")
    detector = Detector([points] * num_users, num_users)
    y, rows, *others = blocks_of(
        rng, points, num_users, [1e4, 0.5, 20, 1e4, 20], [1e-3, 0, 0, 0, 1e-3]
    )
    together = detector.sums(y, rows, *others)
    for row in rows[:, None]:
        alone = detector.sums(y, row, *(values[row] for values in others))
        for name, value in vars(take(together, row)).items():
            np.testing.assert_allclose(getattr(alone, name), value, rtol=1e-12, atol=1e-9)


def test_the_tree_shows_noise_far_below_single_precision(rng):
    blocks = blocks_of(rng, points := alphabet("16qam"), 3, [1e11], [0])
    sums, y, noise = Detector([points] * 3, 3).sums(*blocks), blocks[0], blocks[3]
    explained = np.vecdot(sums.cross, sums.cross @ np.linalg.inv(sums.gram)).real.sum()
    energy = abs2(y).sum() - np.trace(sums.lost[0]).real
    assert (energy - explained) / (4 * sums.count) == pytest.approx(noise, rel=0.1)


def test_the_drift_of_pilots_is_their_residual_weighted_by_time(rng):
    channel, pilots, y = gaussian(rng, 4, 2), gaussian(rng, 2, 9), gaussian(rng, 4, 9)
    lags = np.arange(9.0) - 20
    rotations = np.exp(2j * np.pi * np.outer([0.01, -0.02], lags))
    noise = np.full((1, 1, 1), 0.3)
    snapshots = Snapshots(y[None], channel[None], noise, lags[None], rotations[None])
    sums = SymbolSums.of_pilots(snapshots, pilots[None])
    symbols = pilots * rotations
    residual = y - channel @ symbols
    drift = np.einsum("t,mt,ut->mu", lags, residual, symbols.conj())
    np.testing.assert_allclose(sums.drift[0], drift)
    assert sums.log_ratio[0] == pytest.approx((abs2(y).sum() - abs2(residual).sum()) / 0.3)


@pytest.mark.parametrize("snr", [0.3, 1, 3, 100])
def test_the_phase_information_of_qpsk_has_its_closed_form(snr):
    """QPSK is two binary channels u = snr + √snr·N(0, 1), whose soft symbols are tanh(u).

    The phase's score is u₁·tanh(u₂) − u₂·tanh(u₁), and a pilot's has the variance 2·snr.
    """

    def mean(function):
        def integrand(x):
            return function(snr + np.sqrt(snr) * x) * stats.norm.pdf(x)

        return integrate.quad(integrand, -8, 8)[0]

    reliability = mean(lambda u: np.tanh(u) ** 2)
    score_variance = 2 * (snr**2 + snr) * reliability - 2 * mean(lambda u: u * np.tanh(u)) ** 2
    share = Detector([alphabet("qpsk")], 1).phase_reliability(np.full((1, 1, 1), reliability))
    assert share.item() == pytest.approx(score_variance / (2 * snr), abs=0.025)


def test_only_evenly_timed_blocks_have_aliases():
    grid, times = np.arange(-40, 41) / 800, 50.0 * np.arange(5) - 7
    aliases = first_aliases(grid, times)
    assert aliases.tolist() == [index % 16 for index in range(81)]
    times[-1] += 1
    assert first_aliases(grid, times).tolist() == list(range(81))
