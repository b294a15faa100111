"""Test signals, made without flexlib's simulator."""

import itertools

import numpy as np

from flexlib import Block, LinearArray

FULL = LinearArray.uniform(40)
ULA = FULL.select([0, 1, 2, 3])
MRA = FULL.select([0, 1, 4, 6])
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
PAPER_METHODS = ["soc-music", "soc-newton-music", "foc-music", "foc-newton-music", "foc-music-sum"]


def steering(array, angles_deg):
    return np.exp(2j * np.pi * np.outer(array.positions, np.sin(np.radians(angles_deg))))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def every_combination(num_users, points=QPSK):
    """Symbols whose sample moments equal the exact ones."""
    return np.array(list(itertools.product(points, repeat=num_users))).T


def exact_snapshots(array, angles_deg, points=QPSK):
    gains = np.linspace(1, 2, len(angles_deg)) * np.exp(1j * np.arange(len(angles_deg)))
    return steering(array, angles_deg) * gains @ every_combination(len(angles_deg), points)


def noisy_snapshots(rng, array, angles_deg, *, trials=(), length=500, noise=0.1):
    symbols = rng.choice(QPSK, (*trials, len(angles_deg), length))
    return steering(array, angles_deg) @ symbols + noise * gaussian(
        rng, *trials, len(array), length
    )


def make_block(rng, channel, ports, *, pilots=8, length=500, noise=0.0, points=QPSK):
    """`pilots` is a matrix, or the length of orthogonal ones."""
    active, num_users = channel[..., ports, :], channel.shape[-1]
    if np.ndim(pilots) == 0:
        pilots = np.fft.fft(np.eye(pilots))[:num_users]
    data = active @ rng.choice(points, (*channel.shape[:-2], num_users, length))
    received = active @ pilots
    return Block(
        ports=ports,
        data=data + noise * gaussian(rng, *data.shape),
        pilots=pilots,
        received_pilots=received + noise * gaussian(rng, *received.shape),
    )
