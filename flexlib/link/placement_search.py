"""The search for the ports that maximise an objective, with a least spacing between them.

A channel is (B, F, N, U): trials, subcarriers, ports and users, in units of the noise.

References
----------
Fedorov, "Theory of Optimal Experiments", 1972, for the exchanges.

Mei, Wei, Ning, Chen and Zhang, "Movable-antenna position optimization: a graph-based approach",
IEEE Wireless Communications Letters 13(7), 2024, for one user on a line.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.link.objectives import Objective, ObjectiveFunction, SumRate, as_objective
from flexlib.link.spacing import along_line, best_on_line, is_free, spaced_placements
from flexlib.link.spacing import check_spacing as check_spacing
from flexlib.support.batching import abs2, slices

# On 256 ports, many more starts than these gain about 0.01 bits. Fewer ports get more starts for
# the same work, since antennas that are crowded block each other's moves.
_MIN_STARTS = 14
_STARTS_TIMES_PORTS = 256 * _MIN_STARTS
# A quick search may overlook a move, so its best few results go on to an exact one.
NUM_FINALISTS = 3
# Exchanges end after a few rounds. This bound only stops rounding errors from going in a circle.
_MAX_ROUNDS = 30
# Channel entries scanned at once: few enough to stay in the processor's cache.
_SCANNED_ENTRIES = 2**16
# Approximate number of channel entries in the trials that are searched together.
_SEARCHED_ENTRIES = 2**17


def best_ports(
    channel: np.ndarray,
    variances: np.ndarray | None,
    coordinates: np.ndarray,
    count: int,
    min_spacing: float,
    objective: str | ObjectiveFunction = "rate",
    user: int | None = None,
) -> np.ndarray:
    """Choose `count` ascending ports (B, count), at least `min_spacing` apart.

    The `variances` (B, F or 1, N, U) of the channel's error count as noise. The ports lie at
    `coordinates` (N, d). With a `user`, only its SINR counts, and the others interfere.

    The choice is exact for one antenna, and for one narrowband user on a line. Otherwise it is the
    best of several placements that no move of one antenna improves.
    """
    goal = as_objective(objective, user)
    check_spacing(coordinates, count, min_spacing)
    channel = goal.whitened(channel, variances)
    # For one narrowband user, every named objective grows with the sum of the antennas' powers.
    is_additive = channel.shape[1] == channel.shape[3] == 1 and not callable(objective)
    line = along_line(coordinates) if is_additive else None

    ports = np.empty((len(channel), count), dtype=int)
    trial_size = int(np.prod(channel.shape[1:]))
    for trials in slices(len(channel), max(1, _SEARCHED_ENTRIES // trial_size)):
        part = channel[trials]
        if count == 1:
            no_antennas = part[:, :, :0]
            ports[trials, 0] = goal.merits(no_antennas, part).argmax(axis=1)
        elif line is not None:
            ports[trials] = best_on_line(abs2(part[:, 0, :, 0]), line, count, min_spacing)
        else:
            # A custom objective may need all M antennas, so the greedy start uses the sum rate.
            greedy_goal = SumRate() if callable(objective) else goal
            greedy = PortSearch(
                greedy_goal.conditioned(part), coordinates, min_spacing, greedy_goal
            )
            starts = _starts(greedy, count)
            search = PortSearch(goal.conditioned(part), coordinates, min_spacing, goal)
            if goal.has_quick_merits:
                starts = replace(search, is_quick=True).leaders(starts, NUM_FINALISTS)
            ports[trials] = search.best_from(starts)
    return np.sort(ports)


@dataclass(frozen=True, eq=False)
class PortSearch:
    """Searches the ports of a `channel` (B, F, N, U) by moving one antenna at a time.

    Its methods work on R placements at once, each of which belongs to one of the `trials` (R,).
    If it `is_quick`, exchanges go by the objective's `quick_merits`.
    """

    channel: np.ndarray
    coordinates: np.ndarray
    min_spacing: float
    objective: Objective
    is_quick: bool = False

    def best_from(self, starts: np.ndarray) -> np.ndarray:
        """Improve all `starts` (B, S, M) by exchanges, and return each trial's best (B, M)."""
        return self.leaders(starts, 1)[:, 0]

    def leaders(self, starts: np.ndarray, number: int) -> np.ndarray:
        """Improve all `starts` (B, S, M), and return each trial's best few (B, `number`, M)."""
        num_trials, num_starts, count = starts.shape
        trials = np.repeat(np.arange(num_trials), num_starts)
        ports = np.sort(self.exchange(trials, starts.reshape(-1, count)))
        values = self.objective.value(self._at(trials, ports))
        order = np.argsort(-values.reshape(num_trials, num_starts), kind="stable")
        return np.take_along_axis(ports.reshape(starts.shape), order[:, :number, None], axis=1)

    def exchange(self, trials: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """Move each antenna of `ports` (R, M) in turn to its best free port, until none moves."""
        ports = ports.copy()
        count = ports.shape[1]
        num_settled = np.zeros(len(ports), dtype=int)
        for antenna in np.tile(np.arange(count), _MAX_ROUNDS):
            active = np.flatnonzero(num_settled < count)
            if len(active) == 0:
                break
            held = np.delete(ports[active], antenna, axis=1)
            moving = ports[active, antenna, None] if self.is_quick else None
            merits = self.merits(trials[active], held, moving)
            current_merit = merits[np.arange(len(active)), ports[active, antenna]]
            does_move = merits.max(axis=1) > current_merit
            ports[active[does_move], antenna] = merits.argmax(axis=1)[does_move]
            num_settled[active] = np.where(does_move, 1, num_settled[active] + 1)
        return ports

    def merits(
        self, trials: np.ndarray, held: np.ndarray, moving: np.ndarray | None = None
    ) -> np.ndarray:
        """Rank all ports (R, N) for an antenna beside those `held` (R, K); -inf if too near.

        Given the port (R, 1) that the antenna is `moving` from, the ranking is the quick one.
        """
        merits = np.empty((len(trials), len(self.coordinates)))
        at_held = self._at(trials, held)
        for rows in slices(len(trials), max(1, _SCANNED_ENTRIES // self.channel[0].size)):
            candidates = self.channel[trials[rows]]
            if moving is None:
                of_all = self.objective.merits(at_held[rows], candidates)
            else:
                at_moving = self._at(trials[rows], moving[rows])
                of_all = self.objective.quick_merits(at_held[rows], at_moving, candidates)
            is_allowed = is_free(self.coordinates, self.coordinates[held[rows]], self.min_spacing)
            merits[rows] = np.where(is_allowed, of_all, -np.inf)
        return merits

    def _at(self, trials: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """Return the channel (R, F, K, U) at `ports` (R, K)."""
        return self.channel[trials[:, None], :, ports].swapaxes(1, 2)


def spaced_starts(coordinates: np.ndarray, count: int, min_spacing: float) -> np.ndarray:
    """Return the placements (S, count) on `coordinates` (N, d) to start from in any channel."""
    num_starts = max(_MIN_STARTS, _STARTS_TIMES_PORTS // len(coordinates))
    return spaced_placements(coordinates, count, min_spacing)[:num_starts]


def _starts(search: PortSearch, count: int) -> np.ndarray:
    """Return placements (B, S, count) to start from: a greedy one, and channel-independent ones."""
    spaced = spaced_starts(search.coordinates, count, search.min_spacing)
    trials = np.arange(len(search.channel))
    greedy = np.zeros((len(trials), 0), dtype=int)
    for _ in range(count):
        merits = search.merits(trials, greedy)
        greedy = np.column_stack([greedy, merits.argmax(axis=1)])
    # Greedy choices can leave no free port for the last antenna. Replace such a start.
    ran_out_of_ports = np.isneginf(merits.max(axis=1))
    greedy[ran_out_of_ports] = spaced[-1]
    return np.concatenate([greedy[:, None], np.tile(spaced, (len(trials), 1, 1))], axis=1)
