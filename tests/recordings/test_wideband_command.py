"""`flexlib channel` on OFDM, from the file to the paths."""

import re

import numpy as np
import pytest
import scipy.io
from recordings.wideband import INTEL, SPACING, error_db, grid, noise, packets, response, turn

from flexlib import ChannelEstimate, LinearArray
from flexlib.channel.beam_squint import squint_nmse

F = SPACING * np.arange(-16, 16)


def printed_paths(text):
    """Degrees and nanoseconds."""
    return np.array(re.findall(r"(\S+)° +(\S+) ns", text), dtype=float).T


def test_the_refusal_of_doa_leads_to_four_paths_on_three_antennas(run, rng):
    angles, delays = [-55, -20, 15, 45], np.array([190, 20, 70, 130])
    channel = response(range(3), 1e6 * np.arange(30), angles, 1e-9 * delays, [0.6, 1, 0.9j, 0.8])
    np.save("paths.npy", channel.T + 0.01 * noise(rng, 3, 30))
    refusal = run("doa paths.npy --num-antennas 3 --sources 4", ok=False).err
    output = run(re.search(r"flexlib (channel .*)", refusal)[1])
    np.testing.assert_allclose(printed_paths(output.out), [angles, delays], atol=0.5)
    with np.load("paths_channel.npz") as result:
        np.testing.assert_allclose(result["delays"], 1e-9 * delays, atol=5e-10)
        assert error_db(result["frequency_response"][..., 0], channel) < -48
    assert not output.err


def test_packets_of_an_intel_card_give_the_ports_that_it_lacks(run, rng):
    frequencies = SPACING * INTEL
    np.save("csi.npy", packets(rng, response([0, 1, 4], frequencies), frequencies))
    output = run(
        "channel csi.npy --subcarrier-spacing 312.5kHz --subcarriers -28..-2..2,-1..27..2,28 "
        "--ports 0 1 4 --num-ports 8 --carrier 5.32GHz"
    )
    np.testing.assert_allclose(printed_paths(output.out), [[-20, 35], [40, 310]], atol=0.5)
    assert "mean packet" in output.out
    with np.load("csi_channel.npz") as result:
        assert np.array_equal(result["frequencies"], frequencies)
        assert error_db(result["frequency_response"][..., 0], response(range(8), frequencies)) < -45


@pytest.mark.parametrize("flags", ["", "--modulation qpsk"])
def test_a_grid_gives_the_channel_at_all_ports_and_subcarriers(run, rng, flags):
    scipy.io.savemat("grid.mat", grid(rng, [0, 1, 4, 6], F))
    run(f"channel grid.mat --subcarrier-spacing 312.5kHz --num-ports 8 {flags}")
    found = scipy.io.loadmat("grid_channel.mat")["frequency_response"]
    assert found.shape == (32, 8, 1)
    assert error_db(found[..., 0], response(range(8), F)) < (-45 if flags else -38)


def test_the_carrier_warns_of_a_band_too_wide_for_the_aperture(run, rng):
    np.save("csi.npy", response(range(8), F) + 0.1 * noise(rng, 32, 8))
    command = "channel csi.npy --method sweep-nomp --subcarrier-spacing 10MHz --carrier"
    assert not run(f"{command} 60GHz --spacing 0.00249").err
    assert "same across the band" in run(f"{command} 2GHz --spacing 0.5 --in-wavelengths").err
    assert "add --in-wavelengths" in run(f"{command} 2GHz --spacing 0.5").err


def test_the_error_across_the_band_is_as_the_manual_states():
    array, carrier = LinearArray.uniform(81, 0.125), 1e9
    frequencies = np.linspace(-3e6, 3e6, 101)  # B·D/fc = 0.06
    endfire = ChannelEstimate(np.ones((81, 1)), np.array([90.0]), np.ones(1), np.zeros(1), {})
    lacking = turn(np.outer(frequencies / carrier, array.positions - array.positions.mean()))
    stated = 10 * np.log10(squint_nmse(endfire, array, frequencies, carrier))
    assert stated == pytest.approx(error_db(np.ones_like(lacking), lacking), abs=0.05)
    assert stated == pytest.approx(-30, abs=0.2)
