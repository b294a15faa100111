"""Writes draws of Sionna's CDL channels to a file, for check_cdl.py."""

import sys

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import CDL, AntennaArray

# Not square, so that a transposed array fails.
COLUMNS, ROWS, SPACING = 5, 3, 0.7
SUBCARRIERS, SUBCARRIER_SPACING, DELAY_SPREAD = 6, 300e3, 100e-9
CARRIER = 3.5e9


def channels(profile, num_draws=20_000, batch=250):
    """(draws, subcarriers, rows, columns)."""
    element = ("single", "V", "omni", CARRIER)
    station = AntennaArray(ROWS, COLUMNS, *element, SPACING, SPACING)
    model = CDL(profile, DELAY_SPREAD, CARRIER, AntennaArray(1, 1, *element), station, "uplink")
    frequencies = SUBCARRIER_SPACING * (torch.arange(SUBCARRIERS) - SUBCARRIERS // 2)
    draws = [
        cir_to_ofdm_channel(frequencies, *model(batch, 1, 1.0)) for _ in range(num_draws // batch)
    ]
    # Sionna counts down each column, and flexlib along each row from the bottom one.
    by_port = torch.cat(draws).numpy().reshape(num_draws, COLUMNS, ROWS, SUBCARRIERS)
    return by_port[:, :, ::-1].transpose(0, 3, 2, 1)


if __name__ == "__main__":
    config.seed = 0
    np.savez(
        sys.argv[1],
        spacing=SPACING,
        subcarrier_spacing=SUBCARRIER_SPACING,
        delay_spread=DELAY_SPREAD,
        **{profile: channels(profile) for profile in "ABCDE"},
    )
