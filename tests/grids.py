"""Resource grids of a few paths, made without the simulator."""

import numpy as np
from signals import QPSK, gaussian

from flexlib import Block, LinearArray, estimate_channel, nmse

SPACING = 30e3
FREQUENCIES = SPACING * np.arange(-36, 36)


def data_grid(num_users, num_symbols):
    """Return `pilots` in which every element carries data."""
    return np.full((num_users, num_symbols, len(FREQUENCIES)), np.nan, dtype=complex)


class Link:
    """Three paths a user, on ports half a wavelength apart that each have a chain."""

    def __init__(self, rng, pilots, num_ports=4, snr_db=20, delays=None):
        shape = (len(pilots), 3)
        self.pilots = pilots
        self.array = LinearArray.uniform(num_ports)
        delays = rng.uniform(0, 1e-6, shape) if delays is None else np.array(delays)
        over_band = np.exp(-2j * np.pi * FREQUENCIES[:, None, None] * delays)
        over_ports = self.array.steering(rng.uniform(-60, 60, shape))
        channel = np.einsum("up,kup,unp->knu", gaussian(rng, *shape), over_band, over_ports)
        self.channel = channel / np.sqrt(np.mean(abs(channel) ** 2, axis=(0, 1)))
        noise = gaussian(rng, num_ports, *pilots.shape[1:]) * 10 ** (-snr_db / 20)
        sent = np.where(np.isnan(pilots), rng.choice(QPSK, pilots.shape), pilots)
        self.received = np.einsum("knu,usk->nsk", self.channel, sent) + noise

    def block(self, batch=False, **changes):
        fields = {
            "ports": range(len(self.array)),
            "received": self.received[None] if batch else self.received,
            "pilots": self.pilots,
            "frequencies": FREQUENCIES,
        }
        return Block.from_grid(**fields | changes)

    def score(self, method, **changes):
        """Return the real NMSE and the forecast one, in dB."""
        found = estimate_channel(self.block(**changes), self.array, method)
        error = nmse(found.at(FREQUENCIES), self.channel, wideband=True)
        return 10 * np.log10([error, found.expected_nmse])
