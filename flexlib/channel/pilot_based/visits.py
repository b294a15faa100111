"""The pilots of a moving channel, cut into visits so short that it is nearly still in each."""

from typing import NamedTuple

import numpy as np

from flexlib.frame.blocks import Block, pilot_frequencies_of, with_fields, without_columns
from flexlib.frame.columns import separates_users

# A fit's time grows with the cube of the visits of all chains, so blocks are cut into no more.
_MOST_CHAIN_VISITS = 512


class VisitTimes(NamedTuple):
    """When each of n values shows each user's channel.

    Least squares averages the channel over a visit, and so shows it at the pilots' mean `times`
    (n, U). Its change within the visit leaks between users: if user v's channel changes by d a
    symbol, the value of user u gains ``leakage[:, u, v]·d``.
    """

    times: np.ndarray
    leakage: np.ndarray


def cut_into_visits(blocks: list[Block]) -> list[Block]:
    """Cut each block's pilots into the shortest runs of symbols that can stand for the block.

    Such a run separates the users, and has each on all of its subcarriers. The first keeps the
    data, whose subcarriers are wanted too.
    """
    if blocks[0].pilot_times is None:
        raise ValueError(
            "`doppler` needs to know when the pilots were sent. Give each block its `pilot_times`, "
            "in symbols on one clock."
        )
    most_runs = max(_MOST_CHAIN_VISITS // sum(len(block.ports) for block in blocks), 1)
    visits = []
    for block in blocks:
        runs = _shortest_runs(block)
        num_runs = runs.max() + 1
        runs = runs * min(most_runs, num_runs) // num_runs
        num_data = 0 if block.data is None else block.data.shape[-1]
        for run in np.unique(runs):
            is_dropped = np.append(runs != run, np.full(num_data, run > 0))
            visits.append(without_columns(block, is_dropped))
    return visits


def _shortest_runs(block: Block) -> np.ndarray:
    """Return the number (Tp,) of each pilot's run. An incomplete last run joins the one before."""
    times = np.asarray(block.pilot_times)
    _, subcarriers = np.unique(pilot_frequencies_of(block), return_inverse=True)
    users, columns = np.nonzero(block.pilots)
    # A number for each pair of a user and a subcarrier on which it sends.
    pairs = subcarriers[columns] * len(block.pilots) + users
    num_pairs = len(np.unique(pairs))

    ends = [-np.inf]
    for end in np.unique(times):
        is_in_run = (times > ends[-1]) & (times <= end)
        has_all_pairs = len(np.unique(pairs[is_in_run[columns]])) == num_pairs
        is_long_enough = is_in_run.sum() >= len(block.pilots)
        if has_all_pairs and is_long_enough and separates_users(block.pilots[:, is_in_run]):
            ends.append(end)
    return np.searchsorted(ends[1:-1], times)


def with_own_ports(visits: list[Block]) -> list[Block]:
    """Number the chains of all `visits` in turn as their ports, so that no port repeats."""
    ends = np.cumsum([len(visit.ports) for visit in visits])
    return [
        with_fields(visit, ports=tuple(range(end - len(visit.ports), end)))
        for visit, end in zip(visits, ends, strict=True)
    ]


def visit_times(visits: list[Block]) -> VisitTimes:
    """Return the times and the leakage of each chain in each of the `visits`."""
    mean_times, leakages = [], []
    for visit in visits:
        times = np.asarray(visit.pilot_times)
        start = times.min()
        # Entry (v, u) is what least squares gives user u of a unit slope of user v's channel.
        slopes = (visit.pilots * (times - start)) @ np.linalg.pinv(visit.pilots)
        delays = slopes.diagonal().real
        mean_times += [start + delays] * len(visit.ports)
        leakages += [(slopes - np.diag(slopes.diagonal())).T] * len(visit.ports)
    return VisitTimes(np.array(mean_times), np.array(leakages))
