"""The estimate of an earlier frame, as the `prior` of the next."""

import math
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate
from flexlib.support.batching import map_arrays, take


def checked_prior(
    prior: Any, array: Array, num_users: int, trials_shape: tuple[int, ...]
) -> ChannelEstimate:
    """Return a caller's `prior` with one axis of trials, or say why it does not suit the frame.

    The frame's trials have the shape `trials_shape`. A prior without trial axes serves them all.
    """
    if not isinstance(prior, ChannelEstimate):
        raise ValueError(
            f"`prior` must be what estimate_channel returned for an earlier frame, or None, not "
            f"{type(prior).__name__}. Pass that whole result."
        )
    if prior.array != array:
        raise ValueError(
            "`prior` was estimated on another array. Give every frame the same full array, and "
            "choose the ports in its blocks; or leave `prior` out."
        )
    if prior.channel.shape[-1] != num_users:
        raise ValueError(
            f"`prior` has {prior.channel.shape[-1]} user(s), and the blocks' pilots have "
            f"{num_users}. Leave `prior` out when the users change."
        )
    prior_shape = prior.channel.shape[:-2]
    if prior_shape not in ((), trials_shape):
        raise ValueError(
            f"`prior` holds trials of the shape {prior_shape}, and the blocks {trials_shape}. Pass "
            "the estimate of the same trials, or that of a single frame for all."
        )

    num_rows = math.prod(prior_shape)
    num_axes = len(prior_shape)
    by_trial = map_arrays(prior, lambda values: values.reshape(num_rows, *values.shape[num_axes:]))
    if prior_shape == trials_shape:
        return by_trial
    return take(by_trial, np.zeros(math.prod(trials_shape), dtype=int))
