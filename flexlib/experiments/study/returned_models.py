"""The models in what a user's method has returned, so that a metric can read them at any time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate, ChannelMoments
from flexlib.support.batching import take


@dataclass(frozen=True, eq=False)
class ReturnedModels:
    """The model of a user's method. A trial for which it returned none has its channel, held.

    Attributes
    ----------
    estimates : ndarray of object, shape (...)
        Each trial's `ChannelEstimate` with a model, or None.
    channels : ndarray, shape (..., F, N, U)
        At time 0, on the ports of the `array` and at the ascending `frequencies`. With a
        `transmit_array`, U counts its ports.
    """

    estimates: np.ndarray
    channels: np.ndarray
    array: Array
    frequencies: tuple[float, ...]
    transmit_array: Array | None = None

    def moments(
        self,
        coordinates: np.ndarray,
        times: np.ndarray,
        transmit_coordinates: np.ndarray | None = None,
    ) -> ChannelMoments:
        """Read the channel (..., T, F, P, U). A variance that was not forecast is NaN."""
        *trials_shape, num_frequencies, _, num_columns = self.channels.shape
        where = {"positions": _as_positions(self.array, coordinates), "times": times}
        is_at_ports = np.array_equal(coordinates, self.array.coordinates)
        if self.transmit_array is not None and transmit_coordinates is not None:
            num_columns = len(transmit_coordinates)
            where["transmit_positions"] = _as_positions(self.transmit_array, transmit_coordinates)
            is_at_ports &= np.array_equal(transmit_coordinates, self.transmit_array.coordinates)
        shape = (*trials_shape, len(times), num_frequencies, len(coordinates), num_columns)
        mean = np.empty(shape, dtype=complex)
        variance = np.full(shape, np.nan)
        for trial, estimate in np.ndenumerate(self.estimates):
            if estimate is not None:
                moments = estimate.moments_at(self.frequencies, **where)
                mean[trial] = moments.mean
                variance[trial] = np.nan if moments.variance is None else moments.variance
            elif is_at_ports:
                mean[trial] = self.channels[trial]
            else:
                raise ValueError(
                    "the method returned no model of the channel, so it cannot be read at "
                    "`positions`. Return the whole result of estimate_channel."
                )
        return ChannelMoments(mean, variance)


def _as_positions(array: Array, coordinates: np.ndarray) -> np.ndarray:
    return coordinates.reshape(-1, *array.positions.shape[1:])


def estimates_with_models(returned: Any, trials: int | slice) -> Any:
    """Return the estimate of each of a call's `trials`, or None if it has `returned` no model."""
    if not isinstance(returned, ChannelEstimate) or returned.model is None:
        return None
    if isinstance(trials, int):
        return returned
    return [take(returned, trial) for trial in range(len(returned.channel))]
