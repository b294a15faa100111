"""Blocks whose symbols were all detected one step of the alphabet's symmetry off.

The data cannot tell, and one weak pilot may not either. But dense ports show the jump in phase.
"""

import numpy as np

from flexlib.channel.acquisition import outside_form
from flexlib.channel.frame import Layout
from flexlib.fitting.field import FieldModel

MAX_BLOCKS = 64
_PRICE = 3


def find_slips(
    layout: Layout, model: FieldModel, values: np.ndarray, pilots: np.ndarray, order: int
) -> np.ndarray:
    """The factors (S, blocks) that mend `values` (S, n), which are in units of their noise.

    `pilots` (S, blocks) is twice their overlap with the pilots' estimate, in units of its noise.
    """
    form = outside_form(model, values, np.eye(len(layout.sizes))[layout.blocks])
    turns = np.exp(2j * np.pi * np.arange(order) / order)
    spare, rows = len(layout.ports) - model.band.num_beams, np.arange(len(values))

    def nearest(factors: np.ndarray) -> np.ndarray:
        return turns[np.rint(np.angle(factors) * order / (2 * np.pi)).astype(int) % order]

    def cost(factors: np.ndarray) -> np.ndarray:
        outside = np.vecdot(factors, (form @ factors[..., None])[..., 0]).real
        level = np.maximum(outside / len(layout.ports), 1)
        return outside / level + spare * np.log(level) - np.vecdot(factors, pilots).real

    smoothest = np.linalg.eigh(form)[1][..., 0]
    smoothest = nearest(
        smoothest
        * np.exp(-1j * np.angle((np.sign(smoothest) ** order).sum(axis=1)) / order)[:, None]
    )
    best = np.ones(pilots.shape, dtype=complex)
    lowest = cost(best) - _PRICE
    for factors in (best.copy(), smoothest):
        for block in [*range(len(layout.sizes))] * 2:
            pull = form[:, block, block] * factors[:, block] - (form[:, block] * factors).sum(
                axis=1
            )
            level = np.maximum(
                np.vecdot(factors, (form @ factors[..., None])[..., 0]).real / len(layout.ports), 1
            )
            factors[:, block] = nearest(2 * pull / level + pilots[:, block])
        factors *= nearest(np.vecdot(factors, pilots))[:, None]
        better = rows[cost(factors) < lowest]
        best[better], lowest[better] = factors[better], cost(factors)[better]
    return best
