"""A few paths, fitted to the pilots."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block, normalised
from flexlib.channel.least_squares import PortSums
from flexlib.channel.pilot_checks import NOT_A_FIELD, is_scrambled, pilot_doubts
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate, relative_error, rescaled_power
from flexlib.fitting.effects import with_no_effects
from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.paths import PathFitter, Signatures, longest
from flexlib.fitting.responses import Response
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.uncertainty import Linearised
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch, abs2
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method

# Without a spare pilot, noise and weak paths look alike. So many strong ones suggest weak ones too.
_MANY_PATHS = 5
_MUCH_LEFT, _LOST = 0.2, 0.01
_TOO_RICH = (
    "no few paths explain the visited ports, so the other ports are unreliable. Use sbl or "
    "data-aided, which also know diffuse channels."
)
_NO_SPARE_PILOT = (
    "the paths leave much of the pilots unexplained, and no pilot is spare to tell whether that is "
    "noise or further paths. Send one more pilot a block, or use sbl."
)


def sweep_nomp(
    blocks: list[Block],
    array: Array,
    *,
    search_deg: Any = FULL_RANGE,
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
        share = np.where(is_rich, 1, share)
        channel[:, sums.ports] += share[:, None] * rest
        errors, excess = _expected_errors(visited, signatures, paths, gains, rest, share, freedom)
    power, left = (abs2(x).mean(axis=1) for x in (signatures.values, rest))
    level = (1 / signatures.precision).mean(axis=1)
    is_odd = is_scrambled(
        signatures.values, np.maximum(left, power - abs2(gains).max(axis=1)) * (excess > 0), level
    )
    is_lost = (share > 0) & (errors > _LOST * power) & (not visited.covers_all)
    doubts = pilot_doubts(blocks) | {
        _NO_SPARE_PILOT: is_unsure
        & (left > _MUCH_LEFT * power).reshape(len(scale), -1).all(axis=1),
        NOT_A_FIELD: is_odd.reshape(len(scale), -1).any(axis=1),
        _TOO_RICH: is_lost.reshape(len(scale), -1).any(axis=1),
    }
    shape, factor = (len(scale), seen.shape[2], -1), scale[:, None, None]
    origin = Response(-visited.centre[None])
    return ChannelEstimate(
        channel=channel.reshape(shape).mT * factor,
        **visited.listed(
            paths.reshape(*shape, paths.shape[2]), gains.reshape(shape) * factor, origin
        ),
        seconds=watch.seconds,
        expected_nmse=relative_error(
            errors.reshape(shape[:2]), channel.reshape(shape).mT, shrunk=False
        ),
        noise_variance=rescaled_power(noise, scale),
        warnings=list_doubts(len(scale), doubts),
    )


def _expected_errors(
    visited: VisitedPorts,
    signatures: Signatures,
    paths: np.ndarray,
    gains: np.ndarray,
    rest: np.ndarray,
    share: np.ndarray,
    freedom: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean squared error at a port (S,), and the power of the paths that were missed."""
    count, size = rest.shape
    noise, num_paths = (1 / signatures.precision).mean(axis=1), (gains != 0).sum(axis=1)
    spare = np.maximum(size - (1 + paths.shape[2] / 2) * num_paths, 0.5)
    excess = (abs2(rest).sum(axis=1) / spare - noise).clip(0)
    # Beside a lone path, a slight excess is more likely chance.
    excess *= (num_paths > 1) | (excess > 2 * noise * np.sqrt(1 / spare + 1 / freedom))
    weights = signatures.precision[0] / signatures.precision[0].mean()
    field = Field(
        with_no_effects(paths),
        gains,
        np.ones(count, bool),
        np.zeros((count, 0)),
        np.zeros(count),
        rest,
        np.zeros(count),
    )
    fitted = Linearised(FieldModel(visited, visited.ports, weights), field, noise + excess).errors()
    missed = fitted.mean(axis=1) + excess
    seen = size / len(visited.array) * (share > 0)
    return (1 - seen) * missed + seen * np.minimum(noise, missed), excess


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
    forecasts=True,
    ports="sweep",
    cost=lambda work: 3e-3 * work.num_paths,
)
