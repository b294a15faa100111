"""Signs of trouble that any method can see in the pilots and in its own estimate."""

import numpy as np

from flexlib.channel.blocks import Block
from flexlib.support.batching import abs2, hermitian

SLIPPED = (
    "the pilots explain too little of what was received in their place. They may have slipped by "
    "a symbol or be in another order: check their timing. An interferer, a turning phase or "
    "correlated noise looks the same."
)
NOT_A_FIELD = (
    "the phases at the ports do not follow their positions. Check that each block's ports are in "
    "the order of its rows, and the positions. Unequal RF chains, or a phase that turns from block "
    "to block, look the same: data-aided mends both, given the blocks' times."
)
TOO_FEW_PORTS = (
    "no few plane waves explain the visited ports, and these are too far apart to interpolate, so "
    "the other ports are unreliable. Visit more ports, as flexlib.port_plan's shuffled and "
    "flexlib.hopping_plan do, or calibrate the RF chains."
)
_MAX_CHECKED = 64


def pilot_doubts(blocks: list[Block]) -> dict[str, np.ndarray]:
    """What the pilots leave over should be noise, and so not arrive from the users' directions."""
    first = blocks[0]
    alike = [
        b for b in blocks[:_MAX_CHECKED] if b.received_pilots.shape == first.received_pilots.shape
    ]
    (num_users, length), size = first.pilots.shape, first.received_pilots.shape[1]
    if length == num_users or size <= num_users:
        return {}
    received, pilots = (
        np.stack([b.received_pilots for b in alike], axis=1),
        np.array([b.pilots for b in alike]),
    )
    received = received / np.abs(received).max(axis=(1, 2, 3), keepdims=True)
    channel = received @ hermitian(np.linalg.solve(pilots @ hermitian(pilots), pilots))
    rest = received - channel @ pilots
    # Chains may differ in their noise.
    weights = 1 / np.sqrt(abs2(rest).sum(axis=(1, 3), keepdims=True) + 1e-12)
    channel, rest = channel * weights, rest * weights
    along = abs2(hermitian(channel) @ rest).sum(axis=(2, 3)) / (
        abs2(channel).sum(axis=(2, 3)) + 1e-300
    )
    ratio = size * along.sum(axis=1) / (abs2(rest).sum(axis=(1, 2, 3)) + 1e-3)
    freedom = len(alike) * (length - num_users)
    return {SLIPPED: ratio > 1 + max(4.2 * np.sqrt((size - 1) / (size + 1) / freedom), 0.3)}


def is_scrambled(values: np.ndarray, unexplained: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether signatures (S, n) have the even size of one path, but not its phases.

    `unexplained` (S,) is the power at a port that one path leaves, and `noise` that of the noise.
    """
    power = abs2(values).mean(axis=1)
    excess = unexplained - noise
    # Further paths, like noise, would show as much in the size as in the phase.
    uneven = 2 * np.abs(values).var(axis=1)
    return (
        (excess > 0.2 * power)
        & (excess > 3 * noise)
        & (uneven < 0.25 * unexplained)
        & (values.shape[1] >= 12)
    )
