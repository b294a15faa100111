"""Keys and numbers, as a reader sees them."""

import math

import pytest

from flexlib.experiments.report import escaping, numerals, words
from flexlib.simulation.scenario import scenario_keys


def test_every_scenario_key_has_words():
    assert set(words.PARAMETERS) == {*scenario_keys(), "snr_db"}
    assert not any("_" in words.of_axis(key) for key in words.PARAMETERS)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("with_data", "With data"),
        ("cdl_a", "CDL-A"),
        ("los_ula", "LoS ULA"),
        ("offset_16qam", "Offset 16QAM"),
        ("random_3deg", "Random 3°"),
        ("mmWave_28ghz", "mmWave 28 GHz"),
        ("my own $x_1$", "my own $x_1$"),
    ],
)
def test_a_scenarios_name(name, expected):
    assert words.of_name(name) == expected


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ({"separation_deg": 5, "snr_db": -10.0}, "Separation = 5°, SNR = −10 dB"),
        ({"modulation": "qpsk", "delay_spread": 3e-7}, "Modulation = QPSK, delay spread = 300 ns"),
        ({"options.grid_step_deg": 0.5, "num_atoms": 4}, "Grid step = 0.5°, number of atoms = 4"),
        ({"doppler": 1e-5}, "Largest Doppler shift = 10⁻⁵ cycles/symbol"),
        ({"adc_bits": None, "aperture": 1}, "ADC resolution = none, aperture = 1 wavelength"),
    ],
)
def test_a_point(point, expected):
    assert words.of_point(point) == expected


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-10, -9.67, math.nan], ["−10.0", "−9.7", "–"]),
        ([33.343, 0.0271], ["33.343", "0.027"]),
        ([-10, -9.67, 2.91e-5, 0], ["−1.00×10¹", "−9.67×10⁰", "2.91×10⁻⁵", "0"]),
        ([512000, 64, -math.inf], ["512000", "64", "−∞"]),
    ],
)
def test_a_column_has_one_format(values, expected):
    decimals = numerals.decimals_for(values)
    assert [numerals.in_column(value, decimals) for value in values] == expected


def test_only_mathematics_escapes_escaping():
    text = r"a_1 \$5 $x_1 ≤ λ$ 5%"
    assert escaping.latex(text, math=True) == (
        r"a\_1 \$5 $x_1 \ensuremath{\le} \ensuremath{\lambda}$ 5\%"
    )
    assert escaping.latex("$x_1$") == r"\$x\_1\$"
    assert escaping.figure(text, math=True) == text
    assert escaping.latex("−2.9×10⁻⁵") == r"$-$2.9$\times$10\textsuperscript{$-$5}"


def test_a_key_of_the_transmitter_has_words():
    assert words.of_axis("transmit.aperture") == "Aperture of the transmitter (wavelengths)"
