"""A few paths, fitted to the pilots."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.domains.sector import FULL_RANGE
from flexlib.arrays.geometry import Array
from flexlib.arrays.response import Response
from flexlib.arrays.steering import steering_table
from flexlib.channel.block_checks import block_gain_doubts
from flexlib.channel.blocks import Block, normalised
from flexlib.channel.field_checks import NOT_A_FIELD, is_scrambled
from flexlib.channel.least_squares import PortSums
from flexlib.channel.pilot_checks import pilot_doubts
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate, relative_error, rescaled_power
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.nomp import nomp
from flexlib.fitting.paths import Signatures
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch, abs2
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method

# Without a spare pilot, noise and weak paths look alike. So many strong ones suggest weak ones too.
_MANY_PATHS = 5
_MUCH_LEFT, _LOST = 0.2, 0.05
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
    """Least squares on the visited ports, then Newtonised orthogonal matching pursuit.

    For a user's estimate z it minimises ``‖z − Σ_p g_p·a(u_p)‖²`` over the gains and directions,
    and adds a path while that falls by more than a false-alarm threshold.

    References
    ----------
    Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process. 64(19), 2016.
    """
    watch = Stopwatch()
    with watch.stage("calibration"):
        blocks, scale = normalised(blocks)
        sums = PortSums.of_pilots(blocks)
        visited = VisitedPorts(array, sums.ports, search_deg, max_paths)
        seen, precision = sums.solve()
    with watch.stage("extraction"):
        noise, dof, is_unsure = pilot_noise(blocks, visited)
        by_user = (
            x.swapaxes(1, 2).reshape(-1, len(sums.ports))
            for x in (seen, precision / noise[:, None, None])
        )
        signatures = Signatures(*by_user)
        paths, gains = nomp(visited, signatures, dof, final_steps=4)
        channel = Response(visited.coordinates).field(paths, gains)
        rest = signatures.values - channel[:, sums.ports]
        spare = len(sums.ports) - (1 + paths.shape[2] / 2) * (gains != 0).sum(axis=1)
        share = _share_of_channel(rest, signatures, spare, dof)
        is_rich = is_unsure & ((gains != 0).sum(axis=1) >= _MANY_PATHS)
        share = np.where(is_rich, 1, share)
        channel[:, sums.ports] += share[:, None] * rest
        variances, excess = _port_variances(visited, signatures, paths, gains, rest, share, dof)
    errors = variances.mean(axis=1)
    power, left = (abs2(x).mean(axis=1) for x in (signatures.values, rest))
    level = (1 / signatures.precision).mean(axis=1)
    table = steering_table(visited.coordinates[sums.ports], visited.grid.points)
    strongest = abs2(signatures.values.conj() @ table.T).max(axis=1) / len(sums.ports) ** 2
    num_beams = min(len(sums.ports), visited.grid.num_beams)
    is_odd = is_scrambled(signatures.values, (power - strongest) * (excess > 0), level, num_beams)
    is_lost = (share > 0) & (errors > _LOST * power) & (not visited.covers_all)
    doubts = pilot_doubts(blocks) | {
        _NO_SPARE_PILOT: is_unsure
        & (left > _MUCH_LEFT * power).reshape(len(scale), -1).all(axis=1),
        NOT_A_FIELD: is_odd.reshape(len(scale), -1).any(axis=1),
        _TOO_RICH: is_lost.reshape(len(scale), -1).any(axis=1),
    }
    shape, factor = (len(scale), seen.shape[2], -1), scale[:, None, None]
    # Weak paths may only stand in for such gains.
    is_strong = abs2(gains) > SETTINGS.strong_path * abs2(gains).max(axis=1, keepdims=True)
    strong = Response(visited.coordinates).field(paths, gains * is_strong)
    doubts |= block_gain_doubts(blocks, strong.reshape(shape).mT, noise, dof)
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
        port_variances=rescaled_power(variances.reshape(shape).mT, factor),
        noise_variance=rescaled_power(noise, scale),
        warnings=list_doubts(len(scale), doubts),
    )


def _port_variances(
    visited: VisitedPorts,
    signatures: Signatures,
    paths: np.ndarray,
    gains: np.ndarray,
    rest: np.ndarray,
    share: np.ndarray,
    dof: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean squared error at each port (S, N), and the power of the paths that were missed."""
    count, size = rest.shape
    noise, num_paths = (1 / signatures.precision).mean(axis=1), (gains != 0).sum(axis=1)
    spare = np.maximum(size - (1 + paths.shape[2] / 2) * num_paths, 0.5)
    excess = (abs2(rest).sum(axis=1) / spare - noise).clip(0)
    # Beside a lone path, a slight excess is more likely chance.
    excess *= (num_paths > 1) | (excess > 2 * noise * np.sqrt(1 / spare + 1 / dof))
    weights = signatures.precision[0] / signatures.precision[0].mean()
    model = FieldModel(visited, visited.ports, weights, {}, has_diffuse=False)
    field = replace(model.empty(count), paths=paths, gains=gains)
    seen = Measurement(signatures.values, noise + excess, dof)
    variances = Posterior(model, field, seen).at_all_ports()[1] + excess[:, None]
    kept = np.ix_(share > 0, visited.ports)
    variances[kept] = np.minimum(variances[kept], noise[share > 0, None])
    return variances, excess


def _share_of_channel(
    rest: np.ndarray, signatures: Signatures, spare: np.ndarray, dof: float
) -> np.ndarray:
    """Where the paths leave more than noise, the James-Stein share of the rest is channel."""
    cost = (signatures.precision * abs2(rest)).sum(axis=1)
    is_poor = cost > spare + 3 * np.sqrt(spare + spare**2 / dof) + 4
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
