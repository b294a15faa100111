"""What the baselines for two ends share: grids of directions, and the estimate from their paths."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.geometry import Array, angles_of, sorted_angles
from flexlib.arrays.steering import MAX_TABLE_BYTES, steer
from flexlib.channel.path_model import held_still
from flexlib.channel.result import ChannelEstimate, ChannelMoments


@dataclass(frozen=True, eq=False)
class PairedWaveModel:
    """The channel ``Σ_k g_k·exp(2j·π·(r·arrival_k + t·departure_k))`` between positions r and t.

    `arrivals` and `departures` (..., K, d) are NaN for a missing path, whose `gains` (..., K) is 0.
    """

    arrivals: np.ndarray
    departures: np.ndarray
    gains: np.ndarray

    def channel(self, coordinates: np.ndarray, transmit_coordinates: np.ndarray) -> np.ndarray:
        """Sum the paths (..., P, Q) between P `coordinates` and Q `transmit_coordinates`."""
        receive = steer(coordinates, np.nan_to_num(self.arrivals))
        transmit = steer(transmit_coordinates, np.nan_to_num(self.departures))
        return (receive * self.gains[..., None, :]) @ transmit.mT

    def moments(
        self, coordinates: np.ndarray, times: np.ndarray, transmit_coordinates: np.ndarray
    ) -> ChannelMoments:
        """Read the `channel`, which stands still and has no forecast."""
        channel = self.channel(coordinates, transmit_coordinates)
        return ChannelMoments(held_still(channel[..., None, :, :], times), None)


def estimate_of_paths(
    model: PairedWaveModel, array: Array, transmit_array: Array, warnings: np.ndarray
) -> ChannelEstimate:
    """Return the estimate that a `model` of B trials gives at all pairs of ports."""
    arrivals = sorted_angles(model.arrivals)
    departures = np.take_along_axis(model.departures, arrivals.order[..., None], axis=1)
    departure_angles_deg, departure_elevations_deg = angles_of(departures)
    return ChannelEstimate(
        channel=model.channel(array.coordinates, transmit_array.coordinates),
        angles_deg=arrivals.azimuths_deg,
        elevations_deg=arrivals.elevations_deg,
        departure_angles_deg=departure_angles_deg,
        departure_elevations_deg=departure_elevations_deg,
        gains=np.take_along_axis(model.gains, arrivals.order, axis=1),
        users=np.where(np.isnan(arrivals.azimuths_deg), -1, 0),
        seconds={},
        warnings=warnings,
        model=model,
    )


def check_table_size(num_directions: int, num_rows: int) -> None:
    """Refuse a grid whose table of complex numbers would take too much memory."""
    if np.dtype(complex).itemsize * num_directions * num_rows > MAX_TABLE_BYTES:
        raise ValueError(
            f"a grid of {num_directions:,} directions at one end is too large to search. Check "
            "that the positions are in wavelengths, or give a smaller `grid_size`."
        )


def cosine_grid(size: int) -> np.ndarray:
    """Return the centres of `size` equal cells of a direction cosine, between −1 and 1."""
    return (2 * np.arange(size) + 1) / size - 1


def direction_grid(axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Combine the cosines along each of d `axes`, with the last axis running fastest.

    Returns the directions (G, d), and flags (G,) for the visible ones, inside the unit circle.
    """
    directions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return directions, (directions**2).sum(axis=1) <= 1
