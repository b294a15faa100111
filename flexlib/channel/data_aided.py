"""Pilots and unknown data symbols together: the one estimator for every kind of channel."""

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, normalised, visited_ports
from flexlib.channel.detection import Detector
from flexlib.channel.frame import Frame, Layout
from flexlib.channel.iteration import Iteration
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.field import FieldModel
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.uncertainty import Linearised
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch, abs2, join_trials, slices
from flexlib.support.checks import check_count, check_flag
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method, Workload
from flexlib.support.modulation import alphabet

_SAMPLES_PER_PASS = 2**20
# Shares of a user's power: in the remainder, and in the expected error.
_RICH, _LOST = 0.003, 0.03
_TOO_FEW_PORTS = (
    "no few plane waves explain the visited ports, and these are too far apart to interpolate, so "
    "the other ports are unreliable. Visit more ports, as flexlib.hopping_plan does, or calibrate "
    "the RF chains."
)


def data_aided(
    blocks: list[Block],
    array: LinearArray,
    *,
    modulation: str = "qpsk",
    search_deg: tuple[float, float] = FULL_RANGE,
    max_paths: int = MAX_PATHS,
    max_iterations: int = 30,
    use_data: bool = True,
) -> ChannelEstimate:
    detector = Detector(alphabet(modulation), len(blocks[0].pilots))
    max_iterations = check_count("max_iterations", max_iterations)
    visited = VisitedPorts(array, visited_ports(blocks), search_deg, max_paths)
    blocks, scale = normalised(blocks)
    layout = Layout(blocks)
    with_data = check_flag("use_data", use_data) and bool(layout.lengths.any())
    models = [FieldModel(visited, layout.ports, layout.weights(flag)) for flag in (False, True)]
    noise, freedom, _ = pilot_noise(blocks, visited)
    size = max(int(layout.sizes @ layout.lengths) * with_data, len(array), 16 * len(layout.ports))
    parts = []
    for trials in slices(len(scale), _SAMPLES_PER_PASS // size):
        watch = Stopwatch()
        with watch.stage("calibration"):
            frame = Frame(blocks, layout, scale, trials, with_data)
        iteration = Iteration(frame, layout, models[0], noise[trials], freedom, watch)
        if with_data:
            iteration.run(models[1], detector, max_iterations)
        parts.append(_estimate(iteration, visited, scale[trials, None, None]))
    return join_trials(parts)


def _estimate(iteration: Iteration, visited: VisitedPorts, scale: np.ndarray) -> ChannelEstimate:
    field, shape = iteration.field, (len(scale), iteration.num_users, -1)
    with iteration.watch.stage("extraction"):
        channel = iteration.model.at_all_ports(field, iteration.values, iteration.variances)
        errors = Linearised(iteration.model, field, iteration.variances).errors()
    power = abs2(field.fitted).mean(axis=1)
    is_rich = field.white + field.spectrum.sum(axis=1) > _RICH * power
    is_lost = is_rich & (errors.mean(axis=1) > _LOST * power + 10 * iteration.variances)
    doubts = list_doubts(len(scale), {_TOO_FEW_PORTS: is_lost.reshape(len(scale), -1).any(axis=1)})
    paths = field.paths.reshape(*shape, field.paths.shape[2])
    listed = visited.listed(paths, field.gains.reshape(shape) * scale)
    return ChannelEstimate(
        channel.reshape(shape).swapaxes(1, 2) * scale,
        *listed,
        iteration.watch.seconds,
        warnings=doubts,
    )


def _cost(work: Workload) -> float:
    """At low SNR, where it iterates longest."""
    detector = Detector(alphabet(work.modulation), work.num_users)
    levels = work.num_users if detector.vectors is None else 1
    return 3e-3 * work.num_paths + 2.5e-7 * work.num_snapshots * detector.depth * levels


METHOD = Method(
    name="data-aided",
    summary="pilots and detected data together",
    kind="channel",
    function=data_aided,
    requires="pilots, data and its modulation",
    needs=("modulation",),
    cost=_cost,
)
