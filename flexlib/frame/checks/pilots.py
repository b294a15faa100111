"""Signs of trouble that any method can see in the pilots."""

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, hermitian

SLIPPED = (
    "the pilots explain too little of what was received in their place. They may have slipped by "
    "a symbol or be in another order: check their timing. An interferer, a turning phase or "
    "correlated noise looks the same."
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
    dof = len(alike) * (length - num_users)
    return {SLIPPED: ratio > 1 + max(4.2 * np.sqrt((size - 1) / (size + 1) / dof), 0.3)}
