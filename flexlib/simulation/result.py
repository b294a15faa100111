"""What the simulator returns: the observations of some trials, and the truth behind them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.points import check_positions, check_times
from flexlib.arrays.steering import phasor, steer
from flexlib.arrays.subcarriers import check_frequencies
from flexlib.frame.blocks import Block
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.rays import Rays, require_ports
from flexlib.simulation.truth import TrueResponse

# These arrays of a `Simulation` have no axis of trials.
_SHARED_BY_TRIALS = ("users", "frequencies")


@dataclass(frozen=True, eq=False)
class Simulation:
    """Observations, and the truth behind them. Leading axes are trials, which ``[...]`` selects.

    Attributes
    ----------
    array : LinearArray or PlanarArray
        All N ports.
    blocks : list of Block
        What an estimator may see.
    channel : ndarray, shape (..., N, U)
        For OFDM, at frequency 0; `at` gives it at others. With `transmit`, U counts the
        transmitter's ports.
    angles_deg, gains : ndarray, shape (..., K)
        Each path's angle, and its complex gain at position 0. Users from a path table are
        padded to equal length with NaN and 0.
    users : ndarray, shape (K,)
        The user who owns each path.
    symbols : ndarray, shape (..., U, T)
        The data symbols of all blocks, in order. With `transmit`, U counts its chains.
    noise_variance : ndarray, shape (...)
    powers : ndarray, shape (..., K) or (..., U)
        What was drawn from `power_range`, for each path or each user.
    modulation
        As in the scenario.
    probe
        From `rebuild_trial`, for an adaptive method: what to call it with, in place of `blocks`.
    elevations_deg : ndarray, shape (..., K), or None
        On a plane, where `angles_deg` are the azimuths.
    frequencies : ndarray, shape (subcarriers,), or None
        For OFDM, in Hz from the carrier.
    delays : ndarray, shape (..., K), or None
        For OFDM: each path's delay in seconds, where it has a single one.
    response, rays
        What `at` reads.
    port_gains : ndarray, shape (..., N, U), or None
        The factors from `port_gain_db`, `port_phase_deg` and `taper_db`. `channel` and `at` include
        them, and the paths' `gains` do not.
    frequency_offsets : ndarray, shape (..., U)
        In cycles a symbol.
    earlier : tuple of Simulation
        With `num_frames`, the frames before this one, from the first on.
    transmit_array : LinearArray or PlanarArray, or None
        With `transmit`, all ports of the transmitter.
    departure_angles_deg, departure_elevations_deg : ndarray, shape (..., K), or None
        With `transmit`, the direction in which each path leaves.
    """

    array: Array
    blocks: list[Block]
    channel: np.ndarray
    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    symbols: np.ndarray
    noise_variance: np.ndarray
    powers: np.ndarray | None = None
    modulation: Any = None
    probe: Any = None
    elevations_deg: np.ndarray | None = None
    frequencies: np.ndarray | None = None
    delays: np.ndarray | None = None
    response: TrueResponse | None = None
    port_gains: np.ndarray | None = None
    rays: Rays | None = None
    frequency_offsets: np.ndarray | None = None
    earlier: tuple["Simulation", ...] = ()
    transmit_array: Array | None = None
    departure_angles_deg: np.ndarray | None = None
    departure_elevations_deg: np.ndarray | None = None

    def __getitem__(self, trials: int | slice | np.ndarray) -> "Simulation":
        """Return one trial, without the axis of trials; or several, with it."""
        blocks = [block[trials] for block in self.blocks]
        trial_values: dict[str, Any] = {
            name: value[trials]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray | TrueResponse | Rays) and name not in _SHARED_BY_TRIALS
        }
        earlier = tuple(frame[trials] for frame in self.earlier)
        return replace(self, blocks=blocks, earlier=earlier, **trial_values)

    def at(
        self,
        frequencies: ArrayLike | None = None,
        *,
        positions: ArrayLike | None = None,
        times: ArrayLike | None = None,
        transmit_positions: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the true channel (..., T, F, P, U), with the axes T and F only if they are given.

        Parameters
        ----------
        frequencies : array-like, shape (F,)
            In Hz from the carrier. A narrowband channel is the same at all of them.
        positions : array-like
            In the form of ``array.positions``, which are the default.
        times : array-like, shape (T,)
            In symbols, on the blocks' clock. The channel includes the turn by each user's frequency
            offset, and no gain of a chain or a block.
        transmit_positions : array-like
            With `transmit`, they take the place of the users. The default is all of its ports.

        Raises
        ------
        ValueError
            Where the scenario has no truth. A channel from a file or a function has it only at its
            ports and subcarriers, and one with errors of its ports only at those. Isotropic
            scattering holds for some wavelengths around the array.
        """
        wanted_frequencies = check_frequencies(0 if frequencies is None else frequencies)
        if positions is None and times is None and transmit_positions is None:
            channel = self._at_ports(wanted_frequencies)
        else:
            coordinates = check_positions(self.array, positions)
            wanted_times = check_times(times)
            if self.transmit_array is None and transmit_positions is None:
                channel = self._field(coordinates, wanted_frequencies, wanted_times)
            else:
                still = self._between(coordinates, transmit_positions)[..., None, None, :, :]
                channel = np.tile(still, (len(wanted_times), len(wanted_frequencies), 1, 1))
            if times is None:
                channel = channel[..., 0, :, :, :]
        return channel[..., 0, :, :] if frequencies is None else channel

    def _at_ports(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the channel (..., F, N, U) at the ports and at time 0."""
        response = self.response
        if response is None or self.frequencies is None:  # Then `channel` says it all.
            response = TrueResponse(np.zeros(1), self.channel[..., None, :, :])
        return response.at(frequencies)

    def _between(self, coordinates: np.ndarray, transmit_positions: ArrayLike | None) -> np.ndarray:
        """Return the channel (..., P, Q) of a link with two ends."""
        if self.transmit_array is None:
            raise ValueError(
                "`transmit_positions` needs a link with two ends. Give the scenario `transmit`."
            )
        try:
            transmit_coordinates = check_positions(self.transmit_array, transmit_positions)
        except ValueError as error:
            raise ValueError(f"`transmit_positions`: {error}") from None
        return channel_between(self, coordinates, transmit_coordinates)

    def _field(
        self, coordinates: np.ndarray, frequencies: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Return the channel (..., T, F, P, U) at the `coordinates` (P, d)."""
        if self.rays is None:
            ports = require_ports(self.array, coordinates, "this channel is given as matrices")
            still = self._at_ports(frequencies)[..., None, :, :, :].take(ports, axis=-2)
            channel = still.repeat(len(times), axis=-4)
        else:
            channel = self.rays.at(self.array, coordinates, frequencies, times)
            if self.port_gains is not None:
                reason = "port_gain_db, port_phase_deg and taper_db give each port a factor"
                ports = require_ports(self.array, coordinates, reason)
                channel *= self.port_gains[..., None, None, ports, :]
        if self.frequency_offsets is not None:
            turns = phasor(times[:, None] * self.frequency_offsets[..., None, :])
            channel = channel * turns[..., None, None, :]
        return channel


def channel_between(
    paths: Paths | Simulation, coordinates: np.ndarray, transmit_coordinates: np.ndarray
) -> np.ndarray:
    """Return ``Σₖ gₖ·exp(2j·π·(r·uₖ + t·vₖ))``, (..., P, Q), at P receive and Q transmit points."""
    if paths.departure_angles_deg is None:
        raise ValueError("these paths have no departures. Give the scenario `transmit`.")
    # Padding has no gain, so any direction will do for it.
    arrivals = np.nan_to_num(directions_of(paths.angles_deg, paths.elevations_deg))
    departures = directions_of(paths.departure_angles_deg, paths.departure_elevations_deg)
    departures = np.nan_to_num(departures)
    receive_responses = steer(coordinates, arrivals) * paths.gains[..., None, :]
    return receive_responses @ steer(transmit_coordinates, departures).mT
