"""Least squares at every port."""

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.support.batching import Stopwatch
from flexlib.support.method import Method


def ls_sweep(blocks: list[Block], array: LinearArray) -> ChannelEstimate:
    watch = Stopwatch()
    with watch.stage("calibration"):
        sums = PortSums.of_pilots(blocks)
        if len(sums.ports) < array.num_ports:
            raise ValueError(
                f"ls-sweep needs pilots on every port, and the blocks visit {len(sums.ports)} of "
                f"{array.num_ports}. Use the port sets of flexlib.sweep_plan, or a method with a "
                "path model."
            )
        channel = sums.solve()[0]
    return ChannelEstimate.without_paths(channel, watch.seconds)


METHOD = Method(
    name="ls-sweep",
    summary="least squares at each port",
    kind="channel",
    function=ls_sweep,
    requires="pilots on every port",
    uses_data=False,
    ports="sweep",
)
