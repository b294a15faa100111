"""The model that a DOA method's estimate keeps: plane waves that stand still."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.steering import steer
from flexlib.channel.result import ChannelMoments


@dataclass(frozen=True, eq=False)
class PlaneWaveModel:
    """The channel ``Σ_k g_k·exp(2j·π·position·direction_k)`` of each user.

    `directions` (..., K, d) are NaN for a path that is missing. `gains` (..., K, U) are 0 for all
    users but a path's owner.
    """

    directions: np.ndarray
    gains: np.ndarray

    def moments(self, coordinates: np.ndarray, times: np.ndarray) -> ChannelMoments:
        """Sum the paths at `coordinates` (P, d). They have no forecast."""
        channel = steer(coordinates, np.nan_to_num(self.directions)) @ self.gains
        return ChannelMoments(held_still(channel[..., None, :, :], times), None)


def held_still(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Repeat `values` (..., R, P, U) at each of the `times`, to (..., T, R, P, U)."""
    return values[..., None, :, :, :].repeat(len(times), axis=-4)
