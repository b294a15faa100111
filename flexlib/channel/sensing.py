"""The paper's two stages: blind sensing from the data, then calibration from the pilots."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.calibration import calibrate
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.result import DoaEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_doubts
from flexlib.support.coded_warnings import coded, list_warnings, warn
from flexlib.support.method import Method

# Port sets have the same shape if their offsets, in wavelengths, agree to so many decimals.
_SHAPE_DECIMALS = 9


def sense_and_calibrate(
    method: Method, blocks: list[Block], array: Array, /, **options: Any
) -> ChannelEstimate:
    """Find the directions with a DOA `method`, and then their users and gains from the pilots.

    The blocks have one axis of trials. Unless `num_sources` is given, each user has one path.
    """
    num_users = len(blocks[0].pilots)
    num_sources = options.pop("num_sources", num_users)
    snapshots, subarray = _sensing_data(blocks, array)
    doa = DoaEstimate.of(method.function(snapshots, subarray, num_sources, **options))
    estimate = calibrate(blocks, array, doa)

    seconds = {**doa.seconds, "calibration": estimate.seconds["calibration"]}
    warnings = list_warnings(len(estimate.channel), pilot_doubts(blocks))
    if doa.warnings is not None:
        warnings = warnings + doa.warnings
    return replace(estimate, seconds=seconds, doa=doa, warnings=warnings)


def _sensing_data(blocks: list[Block], array: Array) -> tuple[np.ndarray, Array]:
    """Return the snapshots (B, M, T) to sense from, and the array of their ports.

    Port sets that are shifts of each other share a signal subspace, so their data are joined.
    Of several shapes, the one with the most snapshots is used.
    """
    data_by_shape: dict[tuple[float, ...], list[np.ndarray]] = {}
    ports_by_shape: dict[tuple[float, ...], tuple[int, ...]] = {}
    for block in blocks:
        if block.data is not None:
            offsets = array.positions[list(block.ports)] - array.positions[block.ports[0]]
            shape = tuple(offsets.round(_SHAPE_DECIMALS).ravel())
            data_by_shape.setdefault(shape, []).append(block.data)
            ports_by_shape.setdefault(shape, block.ports)
    if not data_by_shape:
        raise ValueError(
            "sensing needs data snapshots, and no block has any. Pass Block(data=...), or use a "
            "method that works from pilots alone, such as ls-sweep."
        )

    def num_snapshots(shape: tuple[float, ...]) -> int:
        return sum(data.shape[2] for data in data_by_shape[shape])

    best_shape = max(data_by_shape, key=num_snapshots)
    ports = ports_by_shape[best_shape]
    if len(data_by_shape) > 1:
        message = (
            f"the blocks' port sets have {len(data_by_shape)} different shapes, and blind sensing "
            f"uses only the data of those shaped like {list(ports)}. data-aided uses all of it."
        )
        warn(coded("mixed-port-sets", message))
    parts = data_by_shape[best_shape]
    snapshots = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    return snapshots, array.select(ports)
