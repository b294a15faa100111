"""Least squares on the pilots: the error that no estimator should exceed at the visited ports.

It is written here, and not taken from flexlib, so that all versions meet the same baseline.
"""

import numpy as np

from flexlib import Simulation
from flexlib.frame.blocks import Block


def least_squares(truth: Simulation) -> np.ndarray:
    """Estimate ``h = y·pᴴ·(p·pᴴ)⁻¹`` at each visited port, from all blocks that visit it.

    With OFDM that is done on each subcarrier with a pilot, and interpolated linearly between them.
    Returns (trials, subcarriers, ports, users), with zeros at the ports that were not visited.
    """
    band = np.zeros(1) if truth.frequencies is None else truth.frequencies
    num_trials, num_ports, num_users = truth.channel.shape
    cross = np.zeros((num_trials, num_ports, len(band), num_users), dtype=complex)
    gram = np.zeros((*cross.shape, num_users), dtype=complex)
    trials = np.arange(num_trials)[:, None]
    for block in truth.blocks:
        pilots = _by_subcarrier(block, band)
        cross[trials, block.ports] += np.einsum(
            "bmt,fut->bmfu", block.received_pilots, pilots.conj()
        )
        gram[trials, block.ports] += pilots.conj() @ pilots.mT
    is_sent = np.einsum("...uu->...u", gram).real > 0
    # A user who is silent on a subcarrier gets 0 there, until the interpolation.
    gram += np.eye(num_users) * ~is_sent[..., None]
    channel = np.linalg.solve(gram, cross[..., None])[..., 0]
    for trial, port, user in np.argwhere(is_sent.any(axis=2) & ~is_sent.all(axis=2)):
        has_pilot = is_sent[trial, port, :, user]
        values = channel[trial, port, has_pilot, user]
        channel[trial, port, :, user] = np.interp(band, band[has_pilot], values)
    return channel.swapaxes(1, 2)


def _by_subcarrier(block: Block, band: np.ndarray) -> np.ndarray:
    """Return the pilots (subcarriers, users, symbols), each 0 off its own subcarrier."""
    if block.pilot_frequencies is None:
        return block.pilots[None]
    return block.pilots * (block.pilot_frequencies == band[:, None, None])
