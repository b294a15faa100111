"""Least squares at every port."""

import warnings

import numpy as np

from flexlib.arrays.domains.sector import FULL_RANGE
from flexlib.arrays.geometry import AliasingWarning, Array
from flexlib.channel.block_checks import block_gain_doubts
from flexlib.channel.blocks import Block, normalised, visited_ports
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.channel.pilot_checks import pilot_doubts
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate, relative_error, rescaled_power
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method


def ls_sweep(blocks: list[Block], array: Array) -> ChannelEstimate:
    """``h = y·pᴴ·(p·pᴴ)⁻¹`` at each port, for the pilots p and what the port received of them."""
    watch = Stopwatch()
    with watch.stage("calibration"):
        sums = PortSums.of_pilots(blocks)
        if len(sums.ports) < array.num_ports:
            raise ValueError(
                f"ls-sweep needs pilots on every port, and the blocks visit {len(sums.ports)} of "
                f"{array.num_ports}. Use the port sets of flexlib.sweep_plan, or a method with a "
                "path model."
            )
        channel, precision = sums.solve()
    blocks, scale = normalised(blocks)
    noise, dof = _noise(blocks, array)
    doubts = pilot_doubts(blocks)
    if sum(len(block.ports) for block in blocks) > len(array):  # Else it leaves no residual.
        doubts |= block_gain_doubts(blocks, channel / scale[:, None, None], noise, dof)
    return ChannelEstimate.without_paths(
        channel,
        watch.seconds,
        expected_nmse=relative_error(
            noise[:, None] * (1 / precision).mean(axis=1),
            channel / scale[:, None, None],
            shrunk=False,
        ),
        port_variances=rescaled_power(noise[:, None, None] / precision, scale[:, None, None]),
        noise_variance=rescaled_power(noise, scale),
        warnings=list_doubts(len(scale), doubts),
    )


def _noise(blocks: list[Block], array: Array) -> tuple[np.ndarray, float]:
    """And its degrees of freedom. Without a spare pilot that needs the geometry."""
    spare = spare_pilots(blocks)
    if spare.dof:
        return spare.energy / spare.dof, spare.dof
    with warnings.catch_warnings(action="ignore", category=AliasingWarning):
        try:
            visited = VisitedPorts(array, visited_ports(blocks), FULL_RANGE, MAX_PATHS)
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
    forecasts=True,
    ports="sweep",
)
