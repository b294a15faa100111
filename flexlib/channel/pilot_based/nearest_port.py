"""Least squares, copied from the nearest visited port: SeLMMSE in arXiv:2312.06551."""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_warnings
from flexlib.support.batching import slices
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method


def nearest_port(blocks: list[Block], array: Array) -> ChannelEstimate:
    sums, places = PortSums.of_pilots(blocks), array.coordinates
    nearest = [
        ((places[part, None] - places[sums.ports]) ** 2).sum(axis=2).round(12).argmin(axis=1)
        for part in slices(len(array), 2**20 // len(sums.ports))
    ]
    channel = sums.solve()[0][:, np.concatenate(nearest)]
    return ChannelEstimate.without_paths(
        channel, {}, warnings=list_warnings(len(channel), pilot_warnings(blocks))
    )


METHOD = Method(
    name="nearest-port",
    summary="least squares, copied from the nearest visited port",
    kind="channel",
    function=nearest_port,
    requires="pilots",
    uses_data=False,
    ports="even",
)
