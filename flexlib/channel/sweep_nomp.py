"""A few paths, fitted to the pilots."""

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, normalised
from flexlib.channel.least_squares import PortSums
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.paths import PathFitter, Signatures, longest
from flexlib.fitting.responses import Response
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch, abs2
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method

# Without a spare pilot, noise and weak paths look alike. So many strong ones suggest weak ones too.
_MANY_PATHS = 5
_MUCH_LEFT = 0.2
_NO_SPARE_PILOT = (
    "the paths leave much of the pilots unexplained, and no pilot is spare to tell whether that is "
    "noise or further paths. Send one more pilot a block, or use sbl."
)


def sweep_nomp(
    blocks: list[Block],
    array: LinearArray,
    *,
    search_deg: tuple[float, float] = FULL_RANGE,
    max_paths: int = MAX_PATHS,
) -> ChannelEstimate:
    """Least squares on the visited ports, then Newtonised orthogonal matching pursuit."""
    watch = Stopwatch()
    with watch.stage("calibration"):
        blocks, scale = normalised(blocks)
        sums = PortSums.of_pilots(blocks)
        visited = VisitedPorts(array, sums.ports, search_deg, max_paths)
        seen, precision = sums.solve()
    with watch.stage("extraction"):
        noise, freedom, is_unsure = pilot_noise(blocks, visited)
        by_user = (
            x.swapaxes(1, 2).reshape(-1, len(sums.ports))
            for x in (seen, precision / noise[:, None, None])
        )
        signatures = Signatures(*by_user)
        fitter = PathFitter(Response(visited.coordinates[sums.ports]), visited.grid)
        orders = fitter.select(
            signatures, visited.max_paths, visited.threshold(freedom), visited.targets
        )
        paths, gains = fitter.refit(signatures, longest(orders, visited.max_paths), 4)
        channel = Response(visited.coordinates).field(paths, gains)
        rest = signatures.values - channel[:, sums.ports]
        spare = len(sums.ports) - fitter.freedom_per_path * (gains != 0).sum(axis=1)
        share = _share_of_channel(rest, signatures, spare, freedom)
        is_rich = is_unsure & ((gains != 0).sum(axis=1) >= _MANY_PATHS)
        channel[:, sums.ports] += np.where(is_rich, 1, share)[:, None] * rest
    left = abs2(rest).sum(axis=1) / abs2(signatures.values).sum(axis=1).clip(1e-300)
    doubts = {_NO_SPARE_PILOT: is_unsure & (left.reshape(len(scale), -1).min(axis=1) > _MUCH_LEFT)}
    shape, factor = (len(scale), seen.shape[2], -1), scale[:, None, None]
    listed = visited.listed(paths.reshape(*shape, paths.shape[2]), gains.reshape(shape) * factor)
    return ChannelEstimate(
        channel.reshape(shape).swapaxes(1, 2) * factor,
        *listed,
        watch.seconds,
        warnings=list_doubts(len(scale), doubts),
    )


def _share_of_channel(
    rest: np.ndarray, signatures: Signatures, spare: np.ndarray, freedom: float
) -> np.ndarray:
    """Where the paths leave more than noise, the James-Stein share of the rest is channel."""
    cost = (signatures.precision * abs2(rest)).sum(axis=1)
    is_poor = cost > spare + 3 * np.sqrt(spare + spare**2 / freedom) + 4
    return np.where(is_poor, 1 - spare / np.maximum(cost, spare), 0)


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
