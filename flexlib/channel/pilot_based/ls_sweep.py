"""Least squares at every port."""

import warnings

import numpy as np

from flexlib.arrays.geometry import AliasingWarning, Array
from flexlib.channel.pilot_based.linear_interpolation import interpolate_linearly
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block, visited_ports
from flexlib.support.batching import Stopwatch
from flexlib.support.method import Method


def ls_sweep(blocks: list[Block], array: Array) -> ChannelEstimate:
    """``h = y·pᴴ·(p·pᴴ)⁻¹`` at each port, for the pilots p and what the port received of them.

    For OFDM that is done on each subcarrier with a pilot, and interpolated linearly between them.
    """
    if (count := len(visited_ports(blocks))) < array.num_ports:
        raise ValueError(
            f"ls-sweep needs pilots on every port, and the blocks visit {count} of "
            f"{array.num_ports}. Use the port sets of flexlib.sweep_plan, or a method with a "
            "path model."
        )
    watch = Stopwatch()
    with watch.stage("calibration"):
        heard = Observations(blocks)
    (noise, dof), doubts = _noise(heard, array), {}
    if sum(len(block.ports) for block in blocks) > len(array):  # Else it leaves no residual.
        doubts = heard.block_gain_doubts(heard.values, noise, dof)
    if heard.sounding is None:
        variances = noise[:, None, None] / heard.precision
        fields = heard.fields(heard.values, variances, noise, doubts, shrunk=False)
    else:
        response, channel, variances = interpolate_linearly(heard, heard.sounding)
        fields = heard.fields(channel, variances, noise, doubts, shrunk=False)
        fields |= {"response": response, "channel": response.at(np.zeros(1))[:, 0]}
    return ChannelEstimate.without_paths(seconds=watch.seconds, **fields)


def _noise(heard: Observations, array: Array) -> tuple[np.ndarray, float]:
    """And its degrees of freedom. Without a spare pilot, that needs the geometry."""
    spare, blocks = heard.spare, heard.blocks
    if spare.dof:
        return spare.energy / spare.dof, spare.dof
    with warnings.catch_warnings(action="ignore", category=AliasingWarning):
        try:
            visited = VisitedPorts(array, visited_ports(blocks), None, MAX_PATHS)
            return pilot_noise(blocks, visited)[:2]
        except ValueError:  # The array is too small or too large to search.
            return np.full(len(spare.energy), np.nan), 1


METHOD = Method(
    name="ls-sweep",
    summary="least squares at each port",
    kind="channel",
    function=ls_sweep,
    requires="pilots on every port",
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="sweep",
    shares="pilots",
)
