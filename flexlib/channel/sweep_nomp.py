"""A few paths, fitted to the pilots."""

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block
from flexlib.channel.least_squares import PortSums
from flexlib.channel.path_model import MAX_PATHS, PathModel, normalised
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.sector import FULL_RANGE
from flexlib.support.batching import Stopwatch
from flexlib.support.method import Method


def sweep_nomp(
    blocks: list[Block],
    array: LinearArray,
    *,
    search_deg: tuple[float, float] = FULL_RANGE,
    max_paths: int = MAX_PATHS,
) -> ChannelEstimate:
    """Least squares on the visited ports, then Newtonised orthogonal matching pursuit."""
    model, watch = PathModel(array, blocks, search_deg, max_paths, fall_back=False), Stopwatch()
    with watch.stage("calibration"):
        blocks, scale = normalised(blocks)
        sums = PortSums.of_pilots(blocks)
    with watch.stage("extraction"):
        fit = model.fit_pilots(blocks, sums)[0]
    return model.estimate(fit, scale, watch)


METHOD = Method(
    name="sweep-nomp",
    summary="least squares, then Newton-refined paths",
    kind="channel",
    function=sweep_nomp,
    requires="pilots, best on every port",
    uses_data=False,
    ports="sweep",
    cost=lambda work: 3e-3 * work.num_paths,
)
