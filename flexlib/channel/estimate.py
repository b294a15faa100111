"""The public entry point for channel estimation."""

from collections.abc import Sequence
from typing import Any

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block, as_batch
from flexlib.channel.methods import CHANNEL_METHODS, PER_TRIAL_OPTIONS, run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.methods import DOA_METHODS
from flexlib.support.batching import unflatten
from flexlib.support.checks import check_name, per_trial
from flexlib.support.doubts import warn_of


def estimate_channel(
    blocks: Block | Sequence[Block],
    array: Array,
    method: str = "soc-newton-music",
    **options: Any,
) -> ChannelEstimate:
    """Reconstruct every user's channel at all ports of `array`.

    Parameters
    ----------
    blocks : sequence of Block
        One block, or several for a sweep or for hopping. The channel is the same in all.
    array : LinearArray or PlanarArray
        The full array of N ports, which the blocks' `ports` index.
    method : str
        A name from ``flexlib methods``. A DOA method senses angles from the data. The pilots
        then decide which user owns each path, and its gain. A user with no path gets zeros.
    **options
        The method's options. DOA methods also take ``num_sources``, the number of paths of all
        users together; the default is one for each user.

    Raises
    ------
    ValueError
        If the blocks disagree with each other or with `array`, if the method cannot work on
        them, or for an unknown method or option.

    References
    ----------
    Cao et al., arXiv:2604.27626, Section II-C.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> import numpy as np
    >>> array, ports = LinearArray.uniform(40), [0, 1, 4, 6]
    >>> channel = array.steering([30, -10]) * [1, 2j]
    >>> symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], size=(2, 100))
    >>> pilots = np.array([[1, 1], [1, -1]])
    >>> block = Block(ports=ports, data=channel[ports] @ symbols, pilots=pilots,
    ...               received_pilots=channel[ports] @ pilots)
    >>> np.allclose(estimate_channel([block], array).channel, channel)
    True
    """
    check_name("method", method, [*DOA_METHODS, *CHANNEL_METHODS])
    entry = DOA_METHODS[method] if method in DOA_METHODS else CHANNEL_METHODS[method]
    entry.check_options(options, also=entry.needs)
    batch, shape = as_batch(blocks, array)
    for name in PER_TRIAL_OPTIONS:
        if options.get(name) is not None:
            options[name] = per_trial(name, options[name], shape)
    estimate = run_method(entry, batch, array, options)
    warn_of(estimate.warnings)
    return unflatten(estimate, shape)
