"""What channel estimators return."""

from dataclasses import dataclass

import numpy as np

from flexlib.doa.result import DoaEstimate


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The result of `estimate_channel`.

    Attributes
    ----------
    channel : ndarray, shape (..., N, U)
        At every port of the array, with users in the order of the pilots' rows.
    angles_deg : ndarray, shape (..., P)
        The paths of all users, ascending and padded with NaN. P is 0 without a path model.
    gains : ndarray, shape (..., P)
        Each path's complex gain at position 0; 0 for padding.
    users : ndarray, shape (..., P)
        The user who owns each path; -1 for padding.
    seconds : dict
        CPU time of each stage, for all trials together.
    doa : DoaEstimate or None
        The blind sensing stage, for methods that have one.
    warnings : ndarray of str, shape (...), or None
        What the method doubts about each trial, one message a line. They are issued too.
    """

    channel: np.ndarray
    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    seconds: dict[str, float]
    doa: DoaEstimate | None = None
    warnings: np.ndarray | None = None

    @classmethod
    def without_paths(cls, channel: np.ndarray, seconds: dict[str, float]) -> "ChannelEstimate":
        none = np.zeros((*channel.shape[:-2], 0))
        return cls(channel, none, none.astype(complex), none.astype(int), seconds)
