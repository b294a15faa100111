"""The paper's two stages: blind sensing from the data, then calibration from the pilots."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.calibration import calibrate
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.result import DoaEstimate
from flexlib.frame.blocks import Block
from flexlib.frame.checks.pilots import pilot_doubts
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method


def sense_and_calibrate(
    method: Method, blocks: list[Block], array: Array, /, **options: Any
) -> ChannelEstimate:
    num_sources = options.pop("num_sources", len(blocks[0].pilots))
    doa = DoaEstimate.of(method.function(*sensing_data(blocks, array), num_sources, **options))
    estimate = calibrate(blocks, array, doa)
    seconds = {**doa.seconds, "calibration": estimate.seconds["calibration"]}
    doubts = list_warnings(len(estimate.channel), pilot_doubts(blocks))
    doubts = doubts if doa.warnings is None else doubts + doa.warnings
    return replace(estimate, seconds=seconds, doa=doa, warnings=doubts)


def sensing_data(blocks: list[Block], array: Array) -> tuple[np.ndarray, Array]:
    """The snapshots to sense from, and their array.

    Port sets that are shifts of each other share a signal subspace, so their data are joined.
    Of several shapes, the one with the most snapshots is used.
    """
    shapes: dict[tuple[float, ...], list[tuple[tuple[int, ...], np.ndarray]]] = {}
    for block in blocks:
        if block.data is not None:
            offsets = array.positions[list(block.ports)] - array.positions[block.ports[0]]
            shapes.setdefault(tuple(offsets.round(9).ravel()), []).append((block.ports, block.data))
    if not shapes:
        raise ValueError(
            "sensing needs data snapshots, and no block has any. Pass Block(data=...), or use a "
            "method that works from pilots alone, such as ls-sweep."
        )
    group = max(shapes.values(), key=lambda group: sum(data.shape[2] for _, data in group))
    ports, data = group[0]
    if len(shapes) > 1:
        warnings.warn(
            f"the blocks' port sets have {len(shapes)} different shapes, and blind sensing uses "
            f"only the data of those shaped like {list(ports)}. data-aided uses all of it.",
            stacklevel=4,
        )
    if len(group) > 1:
        data = np.concatenate([data for _, data in group], axis=2)
    return data, array.select(ports)
