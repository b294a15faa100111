"""How much of each user's signal a wideband frame holds, for the bounds."""

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2


def sent_energy(block: Block, frequencies: np.ndarray) -> np.ndarray:
    """Return the energy (U, F) of each user's pilots and data on each of the `frequencies`.

    A data symbol has the energy 1.
    """
    pilot_energies = [
        _sum_by_subcarrier(frequencies, block.pilot_frequencies, abs2(user_pilots))
        for user_pilots in block.pilots
    ]
    data_energy = _sum_by_subcarrier(frequencies, block.data_frequencies)
    return np.array(pilot_energies) + data_energy


def _sum_by_subcarrier(
    frequencies: np.ndarray,
    column_frequencies: np.ndarray | None,
    column_energies: np.ndarray | None = None,
) -> np.ndarray:
    """Sum the energies of a block's columns, by default 1 each, on each of the `frequencies`."""
    if column_frequencies is None:
        return np.zeros(len(frequencies))
    order = np.argsort(frequencies)
    subcarriers = order[np.searchsorted(frequencies[order], column_frequencies)]
    return np.bincount(subcarriers, column_energies, minlength=len(frequencies))
