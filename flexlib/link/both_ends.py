"""The search for the antennas of a receiver and a transmitter, which move in turn.

While one end stays, the other has the problem of a single end: the transmitter's is that of the
transposed channel. A channel is one trial's moments (N, N_t), in units of the noise.

An estimate's error is noise at the receive antennas. The transmitter's turn counts it at its own
antennas, as on the reverse link, so a turn is kept only if the exact value rises.

References
----------
Ma, Zhu and Zhang, "MIMO capacity characterization for movable antenna systems", IEEE Transactions
on Wireless Communications 23(4), 2024.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.result import ChannelMoments
from flexlib.link.between_ports import PositionSearch, Region
from flexlib.link.objectives import Objective
from flexlib.link.placement_search import NUM_FINALISTS, PortSearch, best_ports, spaced_starts
from flexlib.link.spacing import fits
from flexlib.support.batching import abs2

_RECEIVER, _TRANSMITTER = 0, 1
# Every turn that is kept raises the value, so this bound only limits the time.
_MAX_ROUNDS = 12
# Between the ports, the turns end when a round adds less than this share of the value.
_LEAST_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class End:
    """One end's `count` antennas, on ports at `coordinates` (N, d). Errors call it by `name`."""

    name: str
    coordinates: np.ndarray
    count: int
    min_spacing: float

    def starts(self) -> np.ndarray:
        """Return placements (S, count) that keep the spacing, or refuse if there is none."""
        try:
            return spaced_starts(self.coordinates, self.count, self.min_spacing)
        except ValueError as error:
            raise ValueError(f"on `{self.name}`, {error}") from None

    def region(self) -> Region:
        """Return the convex hull of the ports."""
        if len(self.coordinates) == 1:
            raise ValueError(
                f"`continuous` moves between the ports, so `{self.name}` needs at least two."
            )
        return Region.around(self.coordinates)


class ChosenEnds(NamedTuple):
    """The ports or the coordinates of each end's antennas, and their objective."""

    receive: np.ndarray
    transmit: np.ndarray
    value: float


def between(channel: ChannelMoments, receive: np.ndarray, transmit: np.ndarray) -> ChannelMoments:
    """Return the moments (..., M, T) between ports `receive` (..., M) and `transmit`."""
    pairs = (receive[..., :, None], transmit[..., None, :])
    mean, variance = channel
    return ChannelMoments(mean[pairs], None if variance is None else variance[pairs])


def value_at(antennas: ChannelMoments, goal: Objective) -> np.ndarray:
    """Return the objective (...) of the moments (..., M, T) between the `antennas`."""
    return goal.value(_seen_by(_RECEIVER, antennas, goal))


def _seen_by(side: int, channel: ChannelMoments, goal: Objective) -> np.ndarray:
    """Return a `channel` (..., P, Q) whitened, as (..., 1, ·, ·) with the rows of this `side`."""
    mean, variance = channel
    if side == _TRANSMITTER:
        mean, variance = mean.mT, None if variance is None else variance.mT
    return goal.whitened(mean, variance)[..., None, :, :]


def _goal_of(side: int, goal: Objective) -> Objective:
    return goal.transposed() if side == _TRANSMITTER else goal


def best_ports_of_ends(
    channel: ChannelMoments, ends: tuple[End, End], goal: Objective
) -> ChosenEnds:
    """Choose the ascending ports of the receiver and of the transmitter, from several starts."""
    ports = _starts(channel, ends)
    if goal.has_quick_merits:
        ports, values = _take_turns(channel, ends, goal, ports, is_quick=True)
        finalists = np.argsort(-values, kind="stable")[:NUM_FINALISTS]
        ports = [of_end[finalists] for of_end in ports]
    (receive, transmit), values = _take_turns(channel, ends, goal, ports, is_quick=False)
    best = values.argmax()
    return ChosenEnds(np.sort(receive[best]), np.sort(transmit[best]), values[best])


def _starts(channel: ChannelMoments, ends: tuple[End, End]) -> list[np.ndarray]:
    """Return each end's ports (S, count) to start from.

    In the first start, each end suits the other's port of the strongest pair. So one antenna at
    each end is placed exactly. The other starts do not depend on the channel.
    """
    spaced = [end.starts() for end in ends]
    num_spaced = max(map(len, spaced))
    # Equal arrays have equal starts, which would otherwise always meet each other.
    spaced[_TRANSMITTER] = spaced[_TRANSMITTER][::-1]

    powers = abs2(channel.mean)
    if channel.variance is not None:
        powers /= 1 + channel.variance
    row, column = np.unravel_index(powers.argmax(), powers.shape)
    starts = []
    for end, of_end, others in zip(ends, (powers[:, column], powers[row]), spaced, strict=True):
        one_user = np.sqrt(of_end)[None, None, :, None]
        first = best_ports(one_user, None, end.coordinates, end.count, end.min_spacing)
        starts.append(np.concatenate([first, np.resize(others, (num_spaced, end.count))]))
    return starts


def _take_turns(
    channel: ChannelMoments,
    ends: tuple[End, End],
    goal: Objective,
    starts: list[np.ndarray],
    is_quick: bool,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Improve the `starts` until neither end moves. Return both ends' ports and the values (S,)."""
    ports = [of_end.copy() for of_end in starts]
    values = value_at(between(channel, *ports), goal)
    num_settled = np.zeros(len(values), dtype=int)
    for side in (_RECEIVER, _TRANSMITTER) * _MAX_ROUNDS:
        active = np.flatnonzero(num_settled < len(ends))
        if len(active) == 0:
            break
        end = ends[side]
        end_goal = _goal_of(side, goal)
        tried = [of_end[active] for of_end in ports]
        tried[side] = np.arange(len(end.coordinates))
        # Each start holds the other end elsewhere, and so is a trial of its own to the search.
        candidates = end_goal.conditioned(_seen_by(side, between(channel, *tried), goal))
        search = PortSearch(candidates, end.coordinates, end.min_spacing, end_goal, is_quick)
        tried[side] = search.best_from(ports[side][active, None])

        new_values = value_at(between(channel, *tried), goal)
        is_better = new_values > values[active]
        ports[side][active[is_better]] = tried[side][is_better]
        values[active[is_better]] = new_values[is_better]
        num_settled[active] = np.where(is_better, 1, num_settled[active] + 1)
    return ports, values


def best_coordinates_of_ends(
    read: Callable[..., ChannelMoments], ends: tuple[End, End], goal: Objective
) -> ChosenEnds:
    """Choose each end's coordinates (count, d) between the ports, by turns from the best ports.

    ``read(receive, transmit)`` gives the moments (P, Q) at coordinates (P, d) and (Q, d), and
    ``read()`` those at the ports.
    """
    regions = [end.region() for end in ends]
    if all(fits(end.coordinates, end.count, end.min_spacing) for end in ends):
        *ports, _ = best_ports_of_ends(read(), ends, goal)
        antennas = [end.coordinates[chosen] for end, chosen in zip(ends, ports, strict=True)]
    else:
        antennas = [_any_fit(end, region) for end, region in zip(ends, regions, strict=True)]

    value = float(value_at(read(*antennas), goal))
    for _ in range(_MAX_ROUNDS):
        before = value
        for side in (_RECEIVER, _TRANSMITTER):
            tried = _turn_between_ports(read, antennas, side, regions[side], ends[side], goal)
            new_value = float(value_at(read(*tried), goal))
            if new_value > value:
                antennas, value = tried, new_value
        if not value - before > _LEAST_GAIN * abs(value):
            break
    receive, transmit = (of_end[np.lexsort(of_end.T[::-1])] for of_end in antennas)
    return ChosenEnds(receive, transmit, value)


def _any_fit(end: End, region: Region) -> np.ndarray:
    """Return coordinates (count, d) that keep the spacing, on the ports or on a fine lattice."""
    fine = replace(end, coordinates=np.concatenate([end.coordinates, region.lattice()]))
    return fine.coordinates[fine.starts()[0]]


def _turn_between_ports(
    read: Callable[..., ChannelMoments],
    antennas: list[np.ndarray],
    side: int,
    region: Region,
    end: End,
    goal: Objective,
) -> list[np.ndarray]:
    """Move the `antennas` of one `side` to better points of a lattice, and climb from there."""

    def moved_to(coordinates: np.ndarray) -> list[np.ndarray]:
        return [coordinates if index == side else held for index, held in enumerate(antennas)]

    def read_end(coordinates: np.ndarray) -> np.ndarray:
        return _seen_by(side, read(*moved_to(coordinates)), goal)

    end_goal = _goal_of(side, goal)
    points = np.concatenate([antennas[side], region.lattice()])
    candidates = end_goal.conditioned(read_end(points)[None])
    search = PortSearch(candidates, points, end.min_spacing, end_goal, is_quick=True)
    start = points[search.best_from(np.arange(end.count)[None, None])[0]]
    return moved_to(PositionSearch(read_end, region, end.min_spacing, end_goal).ascend(start))
