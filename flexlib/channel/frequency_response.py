"""A wideband estimate's channel at a few frequencies, and its interpolation between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexlib.arrays.subcarriers import interpolation


class KnotNeighbours(NamedTuple):
    """The indices of the knots `below` and `above` each of F frequencies.

    A frequency lies this `fraction` of the way from the first to the second. All are (F,).
    """

    below: np.ndarray
    above: np.ndarray
    fraction: np.ndarray


def neighbouring_knots(knots: np.ndarray, frequencies: np.ndarray) -> KnotNeighbours:
    """Place `frequencies` between ascending `knots`. Beyond those, both neighbours are the end."""
    indices = np.interp(frequencies, knots, np.arange(len(knots)))
    return KnotNeighbours(np.floor(indices).astype(int), np.ceil(indices).astype(int), indices % 1)


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A channel's `values` (..., R, N, U) at ascending `frequencies` (..., R), padded with NaN.

    Between them it holds the delays of the `window` (..., 2), in seconds. Where that is NaN, it is
    linear between them, and constant beyond them. `shares` (..., R, U) are their weights in a mean
    over each user's subcarriers, if the method forecasts.
    """

    frequencies: np.ndarray
    values: np.ndarray
    window: np.ndarray
    shares: np.ndarray | None = None

    @classmethod
    def linear(cls, frequencies: np.ndarray, values: np.ndarray) -> "FrequencyResponse":
        """Join `values` (..., R, N, U) by straight lines. All trials share the `frequencies`."""
        trials_shape = values.shape[:-3]
        knots = np.broadcast_to(frequencies, (*trials_shape, len(frequencies)))
        return cls(knots, values, window=np.full((*trials_shape, 2), np.nan))

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """Interpolate the channel (..., F, N, U) at F `frequencies`."""
        trials_shape = self.window.shape[:-1]
        channel = np.empty((*trials_shape, len(frequencies), *self.values.shape[-2:]), complex)
        for trial in np.ndindex(trials_shape):
            is_padding = np.isnan(self.frequencies[trial])
            knots = self.frequencies[trial][~is_padding]
            values = self.values[trial][: len(knots)]
            window = self.window[trial]
            if np.isnan(window).any():
                below, above, fraction = neighbouring_knots(knots, frequencies)
                fraction = fraction[:, None, None]
                channel[trial] = (1 - fraction) * values[below] + fraction * values[above]
            else:
                channel[trial] = np.tensordot(interpolation(knots, frequencies, window), values, 1)
        return channel

    def interpolate(self, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Interpolate other `values` (..., T, R, P, U) at the knots, to (..., T, F, P, U)."""
        by_knot = values.swapaxes(-4, -3)
        *leading, num_times, num_points, num_users = by_knot.shape
        folded = replace(self, values=by_knot.reshape(*leading, -1, num_users))
        shape = (*leading[:-1], len(frequencies), num_times, num_points, num_users)
        return folded.at(frequencies).reshape(shape).swapaxes(-4, -3)

    def mean_over_band(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (..., T, R, P, U) over each user's subcarriers, to (..., T, 1, P, U)."""
        assert self.shares is not None
        shares = self.shares[..., None, :, None, :]
        return np.sum(shares * values, axis=-3, keepdims=True, where=~np.isnan(shares))

    def at_carrier(self) -> np.ndarray:
        """Interpolate the channel (..., N, U) at frequency 0."""
        return self.at(np.zeros(1))[..., 0, :, :]
