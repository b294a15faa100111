"""How much of each user's signal a wideband frame holds, for the bounds."""

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2


def sent_energy(block: Block, frequencies: np.ndarray) -> np.ndarray:
    """(U, F): the energy of each user's pilots and data on each of the `frequencies`."""
    order = np.argsort(frequencies)

    def added_up(columns: np.ndarray | None, weights: np.ndarray | None = None) -> np.ndarray:
        places = order[np.searchsorted(frequencies[order], [] if columns is None else columns)]
        return np.bincount(places, weights, len(frequencies))

    pilots = np.array([added_up(block.pilot_frequencies, abs2(row)) for row in block.pilots])
    return pilots + added_up(block.data_frequencies)
