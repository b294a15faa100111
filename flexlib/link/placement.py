"""Where to put the antennas, for a known or an estimated channel."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, distinct
from flexlib.channel.result import ChannelMoments
from flexlib.link.between_ports import PositionSearch, Region
from flexlib.link.both_ends import (
    End,
    best_coordinates_of_ends,
    best_ports_of_ends,
    between,
    value_at,
)
from flexlib.link.field import ChannelField, as_positions
from flexlib.link.objectives import Objective, ObjectiveFunction, as_objective
from flexlib.link.placement_search import best_ports
from flexlib.link.port_selection import on_ports
from flexlib.link.spacing import check_spacing, fits
from flexlib.support.checks import check_count, check_flag, check_number


@dataclass(frozen=True, eq=False)
class Placement:
    """The result of `place_antennas`. Leading axes are trials.

    Attributes
    ----------
    ports : ndarray, shape (..., M), or None
        Ascending. None with `continuous`, where the antennas are between the ports.
    positions : ndarray, shape (..., M), (..., M, 2) or (..., M, 3)
        In wavelengths, in the form of ``array.positions``.
    value : ndarray, shape (...)
        The objective, on the channel that was given. An estimate's expected error counts as noise.
    transmit_ports, transmit_positions : ndarray or None
        The same for the transmitter's antennas, if they move.
    array, transmit_array, objective
        As they were given.
    """

    ports: np.ndarray | None
    positions: np.ndarray
    value: np.ndarray
    array: Array = field(repr=False)
    objective: str | ObjectiveFunction
    transmit_ports: np.ndarray | None = None
    transmit_positions: np.ndarray | None = None
    transmit_array: Array | None = field(default=None, repr=False)

    def value_on(self, channel: Any, *, noise_variance: ArrayLike | None = None) -> np.ndarray:
        """Return the objective (...) of these antennas on another `channel`, such as the truth.

        The arguments are as for `place_antennas`, with the same trials. The combiner and any
        water-filling are those of this `channel`, as if it were measured again after the move.
        """
        other = ChannelField.checked(channel, self.array, noise_variance, self.transmit_array)
        if other.shape != self.value.shape:
            raise ValueError(
                f"this placement is for trials of shape {self.value.shape}, and `channel` has "
                f"{other.shape}. Give the channel of the same trials."
            )
        goal = as_objective(self.objective)
        if self.transmit_array is not None:
            by_trial = [
                value_at(self._at_both_ends(trial, index), goal)
                for trial, index in zip(other.trials(), np.ndindex(other.shape), strict=True)
            ]
            return np.reshape(by_trial, other.shape)
        if self.ports is not None:
            values = _values_at_ports(other, self.ports.reshape(self.value.size, -1), goal)
            return values.reshape(other.shape)
        other.check_readable()
        coordinates = self.positions.reshape(self.value.size, -1, self.array.dimensions)
        return _values_between_ports(other, coordinates, goal).reshape(other.shape)

    def _at_both_ends(self, trial: ChannelField, index: tuple[int, ...]) -> ChannelMoments:
        """Return one `trial`'s moments (M, T) between the antennas of the placement at `index`."""
        if self.ports is not None and self.transmit_ports is not None:
            return between(_narrowband(trial), self.ports[index], self.transmit_ports[index])
        assert self.transmit_positions is not None
        trial.check_readable()
        positions = (self.positions[index], self.transmit_positions[index])
        return _narrowband(trial, *(end.reshape(len(end), -1) for end in positions))


def place_antennas(
    channel: Any,
    array: Array,
    num_antennas: int,
    *,
    noise_variance: ArrayLike | None = None,
    min_spacing: float = 0.5,
    objective: str | ObjectiveFunction = "rate",
    continuous: bool = False,
    transmit_array: Array | None = None,
    num_transmit_antennas: int | None = None,
) -> Placement:
    """Choose the positions of `num_antennas` antennas that maximise an objective.

    Among the ports, the choice is exact for one antenna, and for one narrowband user on a line.
    Otherwise it is the best of several placements that no move of one antenna improves. It draws
    nothing at random, and a trial's result does not depend on its batch.

    Parameters
    ----------
    channel : array_like of shape (..., N, U), ChannelEstimate or Simulation
        The leading axes of an array are trials. An OFDM estimate or simulation is scored over its
        whole band. An estimate's expected error counts as noise.
    array : LinearArray, PlanarArray or SpatialArray
        The N ports.
    num_antennas : int
    noise_variance : float or array_like of shape (...), optional
        Of one received sample, for symbols of power 1. By default the estimate's or the
        simulation's own.
    min_spacing : float
        The least distance between two antennas, in wavelengths.
    objective : {"rate", "lowest_sinr", "capacity"} or callable
        The sum rate after an MMSE combiner, in bit/s/Hz; the lowest SINR of any user on any
        subcarrier, linear; or the capacity by water-filling, if the columns share a power of 1. A
        function gets the channels (K, F, M, U) of K placements in units of the noise, and returns
        K values to maximise. The antennas come in any order.
    continuous : bool
        Also allow positions between the ports, within their convex hull. It needs a simulation, or
        an estimate that keeps a model.
    transmit_array : LinearArray or PlanarArray, optional
        The ports that the channel's columns stand for, if the transmitter's antennas move too. An
        estimate or a simulation with two ends has its own. The two ends move in turn.
    num_transmit_antennas : int, optional
        Needed with two ends. For "rate" and "lowest_sinr", each of them sends a stream of power 1,
        as a user does. For "capacity" they share a power of 1.

    Raises
    ------
    ValueError
        If the antennas do not fit. The message says what would.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> array = LinearArray([0, 0.25, 0.5, 0.75])
    >>> place_antennas([[3], [4], [3], [1]], array, 2, noise_variance=1).positions
    array([0. , 0.5])
    """
    check_array(array)
    count = check_count("`num_antennas`", num_antennas)
    min_spacing = check_number("`min_spacing`", min_spacing, low=0)
    goal = as_objective(objective)
    transmit_array = _transmit_array(channel, transmit_array, num_transmit_antennas)
    given = ChannelField.checked(channel, array, noise_variance, transmit_array)
    continuous = check_flag("`continuous`", continuous)
    if transmit_array is not None:
        transmit_count = check_count("`num_transmit_antennas`", num_transmit_antennas)
        receiver = End("array", array.coordinates, count, min_spacing)
        transmitter = End("transmit_array", transmit_array.coordinates, transmit_count, min_spacing)
        return _place_both_ends(given, (receiver, transmitter), objective, continuous)

    ports = None
    if continuous:
        coordinates = _best_coordinates(given, count, min_spacing, objective)
        values = _values_between_ports(given, coordinates, goal)
    else:
        ports, values = _best_of_ports(given, count, min_spacing, objective)
        coordinates = array.coordinates[ports]
        ports = ports.reshape(*given.shape, count)
    positions = as_positions(array, coordinates.reshape(*given.shape, count, -1))
    return Placement(ports, positions, values.reshape(given.shape), array, objective)


def _transmit_array(channel: Any, given: Array | None, count: int | None) -> Array | None:
    """Return the transmitter's ports: those `given`, or the `channel`'s. None for one end."""
    array = getattr(channel, "transmit_array", None) if given is None else given
    if array is None:
        if count is not None:
            raise ValueError(
                "`num_transmit_antennas` needs a `transmit_array`: the ports that the columns of "
                "`channel` stand for."
            )
        return None
    if not isinstance(array, Array):
        raise ValueError(
            f"`transmit_array` must be a LinearArray or PlanarArray, not a {type(array).__name__}."
        )
    if count is None:
        raise ValueError("the transmitter's antennas move too. Give `num_transmit_antennas`.")
    return array


def _place_both_ends(
    given: ChannelField, ends: tuple[End, End], objective: str | ObjectiveFunction, continuous: bool
) -> Placement:
    """Place the antennas of the receiver and of the transmitter, one trial at a time."""
    assert given.transmit_array is not None
    goal = as_objective(objective)
    if continuous:
        given.check_readable()
        found = [
            best_coordinates_of_ends(partial(_narrowband, trial), ends, goal)
            for trial in given.trials()
        ]
    else:
        found = [best_ports_of_ends(_narrowband(trial), ends, goal) for trial in given.trials()]
    receive, transmit, values = (
        np.reshape(part, given.shape + np.shape(part[0])) for part in zip(*found, strict=True)
    )

    ports = transmit_ports = None
    if not continuous:
        ports, transmit_ports = receive, transmit
        receive = given.array.coordinates[ports]
        transmit = given.transmit_array.coordinates[transmit_ports]
    return Placement(
        ports=ports,
        positions=as_positions(given.array, receive),
        value=values,
        array=given.array,
        objective=objective,
        transmit_ports=transmit_ports,
        transmit_positions=as_positions(given.transmit_array, transmit),
        transmit_array=given.transmit_array,
    )


def _narrowband(trial: ChannelField, *coordinates: np.ndarray) -> ChannelMoments:
    """Return one `trial`'s moments (P, Q) at the `coordinates` of both ends, or at the ports."""
    mean, variance = trial.read(*coordinates)
    return ChannelMoments(mean[0, 0], None if variance is None else variance[0, 0])


def _best_of_ports(
    given: ChannelField, count: int, min_spacing: float, objective: str | ObjectiveFunction
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best ports (B, M), and their values (B,)."""
    goal = as_objective(objective)
    ports, values = [], []
    for batch in given.batches():
        channel = goal.whitened(*batch.read())
        chosen = best_ports(channel, None, given.array.coordinates, count, min_spacing, objective)
        ports.append(chosen)
        values.append(goal.value(on_ports(channel, chosen)))
    return np.concatenate(ports), np.concatenate(values)


def _best_coordinates(
    given: ChannelField, count: int, min_spacing: float, objective: str | ObjectiveFunction
) -> np.ndarray:
    """Return the best coordinates (B, M, d), by ascents from the best ports and lattice points."""
    given.check_readable()
    ports = given.array.coordinates
    if len(ports) == 1:
        raise ValueError("`continuous` moves between the ports, so `array` needs at least two.")
    region = Region.around(ports)
    fine, _ = distinct(np.concatenate([ports, region.lattice()]))
    grids = [grid for grid in (ports, fine) if fits(grid, count, min_spacing)]
    if not grids:
        check_spacing(fine, count, min_spacing)  # Raises, and says what would fit.
    goal = as_objective(objective)

    def best_of(trial: ChannelField) -> np.ndarray:
        def read(coordinates: np.ndarray) -> np.ndarray:
            return goal.whitened(*trial.read(coordinates))[0]

        search = PositionSearch(read, region, min_spacing, goal)
        peaks = []
        for grid in grids:
            chosen = best_ports(read(grid)[None], None, grid, count, min_spacing, objective)
            peaks.append(search.ascend(grid[chosen[0]]))
        best = max(peaks, key=search.value)
        by_x_then_y = np.lexsort(best.T[::-1])
        return best[by_x_then_y]

    return np.array([best_of(trial) for trial in given.trials()])


def _values_at_ports(given: ChannelField, ports: np.ndarray, goal: Objective) -> np.ndarray:
    """Return each trial's objective (B,) at its `ports` (B, M)."""
    batches = list(given.batches())
    values = [
        goal.value(on_ports(goal.whitened(*batch.read()), chosen))
        for batch, chosen in zip(batches, np.split(ports, len(batches)), strict=True)
    ]
    return np.concatenate(values)


def _values_between_ports(
    given: ChannelField, coordinates: np.ndarray, goal: Objective
) -> np.ndarray:
    """Return each trial's objective (B,) at its `coordinates` (B, M, d)."""
    values = [
        goal.value(goal.whitened(*trial.read(antennas)))
        for trial, antennas in zip(given.trials(), coordinates, strict=True)
    ]
    return np.concatenate(values)
