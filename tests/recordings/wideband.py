"""Wideband channels and CSI, made without flexlib."""

import numpy as np

SPACING = 312.5e3
INTEL = np.r_[-28:0:2, -1:28:2, 28]


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def response(ports, frequencies, angles=(-20, 35), delays=(40e-9, 310e-9), gains=(1, 0.6j)):
    """(K, M), on ports half a wavelength apart."""
    steering = turn(0.5 * np.outer(np.sin(np.radians(angles)), ports))
    return turn(-np.outer(frequencies, delays)) * gains @ steering


def packets(rng, channel, frequencies, count=20, level=0.03):
    """(P, K, M), each with a gain, a phase and a timing of its own. Their means are 1 and 0 s."""
    delays, sizes = rng.uniform(-200e-9, 200e-9, count), rng.uniform(-0.3, 0.3, count)
    factors = turn(rng.random((count, 1)) - np.outer(delays - delays.mean(), frequencies))
    clean = channel + level * noise(rng, count, *channel.shape[-2:])
    return clean * (factors * np.exp(sizes - sizes.mean())[:, None])[..., None]


def error_db(found, truth):
    """After the best common phase."""
    found = found * np.exp(1j * np.angle(np.vdot(found, truth)))
    return 20 * np.log10(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def grid(rng, ports, frequencies, symbols=4):
    """One user, with pilots on every other subcarrier of the first symbol, and QPSK elsewhere."""
    sent = turn(rng.integers(4, size=(symbols, len(frequencies))) / 4 + 1 / 8)
    pilots = np.full((1, *sent.shape), np.nan, dtype=complex)
    pilots[0, 0, ::2] = sent[0, ::2]
    received = response(ports, frequencies).T[:, None] * sent
    received += 0.02 * noise(rng, *received.shape)
    return {"ports": np.array(ports), "received": received, "pilots": pilots}
