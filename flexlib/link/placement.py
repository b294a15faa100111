"""Where to put the antennas, for a known or an estimated channel."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, distinct
from flexlib.link.between_ports import PositionSearch, Region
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
    array, objective
        As they were given.
    """

    ports: np.ndarray | None
    positions: np.ndarray
    value: np.ndarray
    array: Array = field(repr=False)
    objective: str | ObjectiveFunction

    def value_on(self, channel: Any, *, noise_variance: ArrayLike | None = None) -> np.ndarray:
        """Return the objective (...) of these antennas on another `channel`, such as the truth.

        The arguments are as for `place_antennas`, with the same trials. The combiner is that of
        this `channel`, as if the receiver measured it again after the move.
        """
        other = ChannelField.checked(channel, self.array, noise_variance)
        if other.shape != self.value.shape:
            raise ValueError(
                f"this placement is for trials of shape {self.value.shape}, and `channel` has "
                f"{other.shape}. Give the channel of the same trials."
            )
        goal = as_objective(self.objective)
        if self.ports is not None:
            values = _values_at_ports(other, self.ports.reshape(self.value.size, -1), goal)
            return values.reshape(other.shape)
        other.check_readable()
        coordinates = self.positions.reshape(self.value.size, -1, self.array.dimensions)
        return _values_between_ports(other, coordinates, goal).reshape(other.shape)


def place_antennas(
    channel: Any,
    array: Array,
    num_antennas: int,
    *,
    noise_variance: ArrayLike | None = None,
    min_spacing: float = 0.5,
    objective: str | ObjectiveFunction = "rate",
    continuous: bool = False,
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
    given = ChannelField.checked(channel, array, noise_variance)
    continuous = check_flag("`continuous`", continuous)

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
