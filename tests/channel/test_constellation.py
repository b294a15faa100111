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
    """Return one user's OFDM link, with a symbol of pilots and then 13 of data."""
    pilots = data_grid(1, 14)
    pilots[0, 0] = 1
    return Link(rng, pilots, snr_db=25)


def warnings_of(block, array, method="data-aided", **options):
    """Return the warnings of the estimate from one `block`, one a line."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return estimate_channel(block, array, method, **options).warnings.item()


def block_with_data(rng, link, data):
    """Return the link's block, with these `data` (13, K) after its symbol of pilots."""
    sent = np.vstack([link.pilots[0, :1], data])
    noise = 0.05 * gaussian(rng, *link.received.shape)
    received = link.channel[..., 0].T[:, None] * sent + noise
    return link.block(received=received, times=range(14))


@pytest.mark.parametrize("deviation", [0.2, 3])
def test_a_phase_for_each_data_symbol_is_named(rng, link, deviation):
    data = rng.choice(QPSK, (13, 72)) * np.exp(1j * deviation * rng.normal(size=(13, 1)))
    messages = warnings_of(block_with_data(rng, link, data), link.array)
    assert TURNED in messages and "alphabet" not in messages
    assert "[turning-phase]\n" in messages


def test_a_saturating_amplifier_is_named(rng, link):
    waveform = np.fft.ifft(rng.choice(QPSK, (13, 72)), norm="ortho")
    # Rapp's model of an amplifier, which saturates at 1.5.
    amplified = waveform / (1 + abs(waveform / 1.5) ** 4) ** 0.25
    data = np.fft.fft(amplified, norm="ortho")
    messages = warnings_of(block_with_data(rng, link, 1.05 * data), link.array)
    assert DISTORTED in messages and "disagree" not in messages
    assert "[distortion]\n" in messages


@pytest.mark.parametrize(
    "points", [np.exp(0.25j * np.pi * np.arange(8)), QPSK * np.exp(0.3j)], ids=["8psk", "rotated"]
)
def test_another_alphabet_is_neither(rng, link, points):
    messages = warnings_of(block_with_data(rng, link, rng.choice(points, (13, 72))), link.array)
    assert messages and TURNED not in messages and DISTORTED not in messages


def test_a_dead_chain_that_is_kept_does_not_clip(link):
    received = link.received[:2] * [[[1]], [[0]]]
    messages = warnings_of(link.block(ports=[0, 1], received=received), link.array)
    assert "could not be left out" in messages and "clips" not in messages


@pytest.mark.skipif(not RENEW.exists(), reason="the RENEW packets may not be shipped with flexlib")
@pytest.mark.parametrize("modulation", ["16qam", "qpsk"])
def test_packets_from_the_air_get_their_real_cause(modulation):
    with np.load(RENEW / f"{modulation}.npz") as packet:
        block = Block.from_grid(**packet)
    array = LinearArray.uniform(8)
    messages = warnings_of(block, array, modulation=modulation)
    assert all(DISTORTED in line for line in messages.splitlines())
    assert DISTORTED in messages or modulation == "qpsk"
    assert warnings_of(block, array, "sbl") == ""
