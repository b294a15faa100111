"""Causes that `data-aided` reads from the equalised data, on made and on measured packets."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from grids import Link, data_grid
from signals import QPSK, gaussian

from flexlib import Block, LinearArray, ModelWarning, estimate_channel

RENEW = Path(__file__).parents[3] / "shared" / "data" / "renew"
TURNED = "phase changes from symbol to symbol"
DISTORTED = "radio distorts them"


@pytest.fixture
def link(rng):
    pilots = data_grid(1, 14)
    pilots[0, 0] = 1
    return Link(rng, pilots, snr_db=25)


def said_of(block, array, method="data-aided", **options):
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return estimate_channel(block, array, method, **options).warnings.item()


def sending(rng, link, data):
    """Return the link's block, with these `data` (13, K) after its symbol of pilots."""
    sent = np.vstack([link.pilots[0, :1], data])
    noise = 0.05 * gaussian(rng, *link.received.shape)
    return link.block(received=link.channel[..., 0].T[:, None] * sent + noise, times=range(14))


@pytest.mark.parametrize("deviation", [0.2, 3])
def test_a_phase_for_each_data_symbol_is_named(rng, link, deviation):
    data = rng.choice(QPSK, (13, 72)) * np.exp(1j * deviation * rng.normal(size=(13, 1)))
    said = said_of(sending(rng, link, data), link.array)
    assert TURNED in said and "alphabet" not in said


def test_a_saturating_amplifier_is_named(rng, link):
    waveform = np.fft.ifft(rng.choice(QPSK, (13, 72)), norm="ortho")
    data = np.fft.fft(waveform / (1 + abs(waveform / 1.5) ** 4) ** 0.25, norm="ortho")
    said = said_of(sending(rng, link, 1.05 * data), link.array)
    assert DISTORTED in said and "disagree" not in said


@pytest.mark.parametrize(
    "points", [np.exp(0.25j * np.pi * np.arange(8)), QPSK * np.exp(0.3j)], ids=["8psk", "rotated"]
)
def test_another_alphabet_is_neither(rng, link, points):
    said = said_of(sending(rng, link, rng.choice(points, (13, 72))), link.array)
    assert said and TURNED not in said and DISTORTED not in said


def test_a_dead_chain_that_is_kept_does_not_clip(link):
    received = link.received[:2] * [[[1]], [[0]]]
    said = said_of(link.block(ports=[0, 1], received=received), link.array)
    assert "could not be left out" in said and "clips" not in said


@pytest.mark.skipif(not RENEW.exists(), reason="the RENEW packets may not be shipped with flexlib")
@pytest.mark.parametrize("modulation", ["16qam", "qpsk"])
def test_packets_from_the_air_get_their_real_cause(modulation):
    with np.load(RENEW / f"{modulation}.npz") as packet:
        block = Block.from_grid(**packet)
    array = LinearArray.uniform(8)
    said = said_of(block, array, modulation=modulation)
    assert all(DISTORTED in line for line in said.splitlines())
    assert DISTORTED in said or modulation == "qpsk"
    assert said_of(block, array, "sbl") == ""
