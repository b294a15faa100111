"""The link that a receiver would set up from its estimate, judged on the true channel."""

from typing import Any

import numpy as np

from flexlib.frame.blocks import Block, visited_mask
from flexlib.link.combining import EqualisedLink, equalise, mmse_combiner, sinr
from flexlib.link.placement_search import best_ports
from flexlib.link.port_selection import break_ties, choose_best_ports, on_ports
from flexlib.link.spacing import is_free
from flexlib.metrics.band import over_band
from flexlib.metrics.fixed_array import fixed_ports
from flexlib.support.checks import check_count, check_number
from flexlib.support.method import Workload

# The options of a `Receiver`, with what each adds to a metric's label.
QUALIFIERS = {
    "ports": ", fixed ports {}",
    "min_spacing": ", gaps ≥ {} λ",
    "user": ", user {} alone",
}


class Receiver:
    """A receiver that picks its ports and its MMSE combiner from an `estimate` of the `truth`.

    It has as many chains as the `truth`'s blocks. With no option, it picks greedily by capacity.

    Parameters
    ----------
    min_spacing : float, optional
        In wavelengths. The ports are those of the highest expected rate that keep this distance.
    ports : list of int or "centred", optional
        A fixed array, in place of any choice.
    user : int, optional
        The one user whom the receiver serves. The others only interfere.

    Attributes
    ----------
    users : slice
        The users who are served.
    """

    def __init__(
        self,
        estimate: Any,
        truth: Any,
        min_spacing: float | None = None,
        ports: Any = None,
        user: int | None = None,
    ) -> None:
        if getattr(truth, "transmit_array", None) is not None:
            raise ValueError(
                "this metric scores users who stay where they are, and with `transmit` both ends "
                "move. Use the metric capacity."
            )
        if min_spacing is not None:
            min_spacing = check_number("min_spacing", min_spacing, low=0)
        if user is not None:
            user = _check_user(user, truth.channel.shape[-1])
        self.users = slice(None) if user is None else slice(user, user + 1)
        self._estimate = estimate
        self._truth = truth
        self._min_spacing = min_spacing
        self._ports = ports
        self._user = user
        self._num_chains = truth.blocks[0].received_pilots.shape[-2]
        self._noise_deviation = np.sqrt(truth.noise_variance)[:, None, None, None]
        self._estimated = over_band(estimate, truth) / self._noise_deviation

    def choose_ports(self) -> np.ndarray:
        """Return the ports (B, M) that the chains connect to."""
        if self._ports is not None:
            fixed = fixed_ports(self._truth.array, self._num_chains, self._ports, self._min_spacing)
            return np.tile(fixed, (len(self._estimated), 1))

        if self._min_spacing is None and self._user is None:
            ports = choose_best_ports(self._estimated, self._num_chains)
        else:
            ports = self._search()
        if self._estimate is self._truth:  # Ports that tie are then equally good.
            return ports
        moved = prefer_visited(ports, self._estimated, self._truth.blocks)
        if not self._min_spacing:
            return moved
        return _move_where_spaced(ports, moved, self._truth.array.coordinates, self._min_spacing)

    def link(self, ports: np.ndarray) -> EqualisedLink:
        """Apply the combiner for the `ports` (B, M) to the true channel there.

        Returns gains (B, F, U, U) and noise powers (B, F, U), for all users.
        """
        combiner = mmse_combiner(on_ports(self._estimated, ports))
        true = on_ports(over_band(self._truth, self._truth), ports) / self._noise_deviation
        return equalise(combiner, true)

    def sinr(self) -> np.ndarray:
        """Return the true SINR (B, F, served users) on the chosen ports."""
        return sinr(self.link(self.choose_ports()))[..., self.users]

    def _search(self) -> np.ndarray:
        """Return the ports (B, M) of the best rate, with the expected error counted as noise."""
        coordinates = self._truth.array.coordinates
        min_spacing = self._min_spacing or 0.0
        variances = getattr(self._estimate, "port_variances", None)
        if variances is not None:
            variances = variances[:, None] / self._noise_deviation**2
        return best_ports(
            self._estimated, variances, coordinates, self._num_chains, min_spacing, user=self._user
        )


def _check_user(user: Any, num_users: int) -> int:
    """Return `user` as an int, if it is the index of one of the users."""
    index = check_count("user", user, minimum=0)
    if index >= num_users:
        raise ValueError(f"`user` is {index}, but users are numbered from 0 to {num_users - 1}.")
    return index


def _move_where_spaced(
    ports: np.ndarray, wanted: np.ndarray, coordinates: np.ndarray, min_spacing: float
) -> np.ndarray:
    """Move each of the `ports` (B, M) to its `wanted` one, if that keeps the spacing."""
    ports = ports.copy()
    num_chains = ports.shape[1]
    # One move can make room for another, so each chain gets several turns.
    for chain in np.tile(np.arange(num_chains), num_chains):
        others = coordinates[np.delete(ports, chain, axis=1)]
        has_room = is_free(coordinates[wanted[:, [chain]]], others, min_spacing)[:, 0]
        ports[has_room, chain] = wanted[has_room, chain]
    return ports


def search_seconds(work: Workload) -> float:
    """Return the CPU seconds that `min_spacing` or `user` adds, for one trial and subcarrier.

    From several starts, each chain rates every port a few times. A lone chain does so once.
    """
    if work.num_chains == 1:
        return work.num_ports * (4e-8 + 3e-8 * work.num_users)
    inversion = 1.5e-5 + 8e-7 * work.num_users**2
    rating = work.num_ports * (8e-8 + 5e-8 * work.num_users)
    return 30 * work.num_chains * (inversion + rating)


def link_seconds(work: Workload) -> float:
    """Return the CPU seconds of a `Receiver` without options, for one trial and subcarrier.

    For each chain, the choice of ports inverts a matrix and rates every port.
    """
    inversion = 1e-6 + 1e-7 * work.num_users**2
    rating = work.num_ports * (4e-8 + 1e-8 * work.num_users)
    return work.num_chains * (inversion + rating)


def prefer_visited(ports: np.ndarray, estimated: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Move each of the `ports` (B, M) to the visited port whose estimate it copies, if any.

    A method such as nearest-port gives many ports one value in the `estimated` channel
    (B, F, N, U). A receiver would take the port at which it measured that value.
    """
    num_trials, _, num_ports, _ = estimated.shape
    return break_ties(ports, estimated, visited_mask(blocks, num_trials, num_ports))
