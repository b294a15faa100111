"""The public entry point for channel estimation, and the table of its methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, ChannelEstimate, as_visits
from flexlib.channel.data_aided import data_aided
from flexlib.channel.least_squares import ls_sweep
from flexlib.channel.path_model import sweep_nomp
from flexlib.channel.sensing import sense_and_calibrate
from flexlib.doa.estimate import DoaEstimate
from flexlib.doa.methods import DOA_METHODS
from flexlib.support.checks import check_name, keyword_options

_Estimate = TypeVar("_Estimate", ChannelEstimate, DoaEstimate)


@dataclass(frozen=True)
class ChannelMethod:
    summary: str
    needs: str
    run: Callable[..., ChannelEstimate]
    # A sweep uses no data, and by default visits every port.
    sweeps: bool


CHANNEL_METHODS = {
    "ls-sweep": ChannelMethod("least squares at each port", "pilots on every port", ls_sweep, True),
    "sweep-nomp": ChannelMethod(
        "least squares, then Newton-refined paths", "pilots, best on every port", sweep_nomp, True
    ),
    "data-aided": ChannelMethod(
        "pilots and detected data together", "pilots, data and its modulation", data_aided, False
    ),
}


def method_options(method: str) -> list[str]:
    """The options that `estimate_channel` takes for `method`."""
    check_name("method", method, [*DOA_METHODS, *CHANNEL_METHODS])
    if method in DOA_METHODS:
        return ["num_sources", *DOA_METHODS[method].options]
    return keyword_options(CHANNEL_METHODS[method].run)


def estimate_channel(
    blocks: Block | Sequence[Block],
    array: LinearArray,
    method: str = "soc-newton-music",
    **options: Any,
) -> ChannelEstimate:
    """Reconstruct every user's channel at all ports of `array`.

    Parameters
    ----------
    blocks : sequence of Block
        One block, or several for a sweep or for hopping. The channel is the same in all.
    array : LinearArray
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
    >>> array, ports = LinearArray.uniform(40), [0, 1, 4, 6]
    >>> channel = array.steering([30, -10]) * [1, 2j]
    >>> symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], size=(2, 100))
    >>> pilots = np.array([[1, 1], [1, -1]])
    >>> block = Block(ports=ports, data=channel[ports] @ symbols, pilots=pilots,
    ...               received_pilots=channel[ports] @ pilots)
    >>> np.allclose(estimate_channel([block], array).channel, channel)
    True
    """
    known = method_options(method)
    for option in options:
        check_name(f"option of {method}", option, known)
    visits, shape = as_visits(blocks, array)
    if method in DOA_METHODS:
        estimate = sense_and_calibrate(visits, array, method, **options)
    else:
        estimate = CHANNEL_METHODS[method].run(visits, array, **options)
    doa = None if estimate.doa is None else _unflatten(estimate.doa, shape)
    return replace(_unflatten(estimate, shape), doa=doa)


def _unflatten(estimate: _Estimate, shape: tuple[int, ...]) -> _Estimate:
    arrays: dict[str, Any] = {
        name: value.reshape(shape + value.shape[1:])
        for name, value in vars(estimate).items()
        if isinstance(value, np.ndarray)
    }
    return replace(estimate, **arrays)
