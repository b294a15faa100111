"""The choice of the ports that the RF chains connect to, for a known channel.

A channel is (B, F, N, U): trials, subcarriers, ports and users. A chain has one port for all
subcarriers, so a choice of M ports is (B, M).

References
----------
Gharavi-Alkhansari and Gershman, "Fast antenna subset selection in MIMO systems", IEEE Transactions
on Signal Processing 52(2), 2004.
"""

import numpy as np

from flexlib.support.batching import hermitian


def on_ports(channel: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """Return the `channel` (B, F, N, U) at each trial's `ports` (B, M), as (B, F, M, U)."""
    return np.take_along_axis(channel, ports[:, None, :, None], axis=2)


def choose_best_ports(channel: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` ports (B, count) greedily: each next one is that which adds most capacity.

    The capacity of a channel H at the chosen ports is ``log det(I + HᴴH)``, summed over the
    subcarriers.
    """
    trials = np.arange(len(channel))[:, None]
    chosen = np.zeros((len(channel), 0), dtype=int)
    for _ in range(count):
        merit = _capacity_merit(channel, chosen)
        merit[trials, chosen] = -1  # Below any merit, so no port is chosen twice.
        best = merit.argmax(axis=1, keepdims=True)
        chosen = np.hstack([chosen, best])
    return chosen


def _capacity_merit(channel: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return a merit (B, N) that ranks the ports by the capacity that each adds to the `chosen`.

    On each subcarrier, a port with the row h adds ``log(1 + h·(I + HᴴH)⁻¹·hᴴ)``.
    """
    _, num_subcarriers, _, num_users = channel.shape
    chosen_channel = on_ports(channel, chosen)
    error_covariance = np.linalg.inv(np.eye(num_users) + hermitian(chosen_channel) @ chosen_channel)
    added_snr = np.vecdot(channel, channel @ error_covariance).real
    if num_subcarriers == 1:
        # The logarithm would change no order, but its rounding would move ties.
        return added_snr[:, 0]
    return np.log1p(added_snr.clip(0)).sum(axis=1)


def break_ties(ports: np.ndarray, channel: np.ndarray, is_preferred: np.ndarray) -> np.ndarray:
    """Swap each of the `ports` (B, M) for a free, preferred port with exactly the same channel.

    `is_preferred` is (B, N). A port stays if it is preferred itself, or has no such twin.
    """
    trials = np.arange(len(channel))[:, None]
    ports = ports.copy()
    for chain in range(ports.shape[1]):
        port = ports[:, [chain]]
        has_same_channel = (channel == on_ports(channel, port)).all(axis=(1, 3))
        is_twin = is_preferred & has_same_channel
        is_twin[trials, ports] = False  # Those ports are taken.
        should_move = is_twin.any(axis=1) & ~is_preferred[trials, port][:, 0]
        ports[should_move, chain] = is_twin.argmax(axis=1)[should_move]
    return ports
