"""A few paths, fitted to the pilots."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.field_checks import NOT_A_FIELD, is_scrambled
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.nomp import nomp
from flexlib.fitting.paths import Signatures
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import Stopwatch, abs2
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
    search_deg: Any = None,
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
        heard = Observations(blocks)
        visited = VisitedPorts(array, heard.ports, search_deg, max_paths, heard.modes)
    (count, size, num_users), spare = heard.values.shape, heard.spare
    with watch.stage("extraction"):
        if heard.sounding:
            noise, dof, is_unsure = spare.energy / spare.dof, spare.dof, False
        else:
            noise, dof, is_unsure = pilot_noise(heard.blocks, visited)
        by_user = (heard.values, heard.precision / noise[:, None, None])
        signatures = Signatures(*(x.mT.reshape(-1, size) for x in by_user))
        weights = signatures.precision[0] / signatures.precision[0].mean()
        model = FieldModel(visited, visited.ports, weights, {}, has_diffuse=False)
        paths, gains = nomp(visited, signatures, dof, final_steps=4)
        rest = signatures.values - model.response.field(paths, gains)
        cost, left_over, excess = _left_over(model, signatures, rest, gains, dof)
        # Where the paths leave more than noise, the James-Stein share of the rest is channel.
        is_poor = cost > left_over + 3 * np.sqrt(left_over + left_over**2 / dof) + 4
        share = np.where(is_poor, 1 - left_over / np.maximum(cost, left_over), 0)
        share = np.where(is_unsure & ((gains != 0).sum(axis=1) >= _MANY_PATHS), 1, share)
        field = replace(model.empty(len(paths)), paths=paths, gains=gains, white=excess)
        seen = Measurement(signatures.values, (1 / signatures.precision).mean(axis=1), dof)
        if visited.has_delays:
            seen = replace(seen, noise=1 / signatures.precision.mean(axis=1))
        channel, variances = _at_all_ports(model, field, seen, rest, share)
    power, left = (abs2(x).mean(axis=1) for x in (signatures.values, rest))
    strongest = abs2(model.fitter.overlaps(signatures.values.conj())).max(axis=1) / size**2
    num_beams = min(size, visited.grid.num_beams)
    is_odd = is_scrambled(
        signatures.values, (power - strongest) * (excess > 0), seen.noise, num_beams
    )
    is_lost = (share > 0) & (variances.mean(axis=1) > _LOST * power) & (not visited.covers_all)
    doubts = {
        _NO_SPARE_PILOT: is_unsure & (left > _MUCH_LEFT * power).reshape(count, -1).all(axis=1),
        NOT_A_FIELD: is_odd.reshape(count, -1).any(axis=1),
        _TOO_RICH: is_lost.reshape(count, -1).any(axis=1),
    }
    # Weak paths may only stand in for the blocks' gains.
    is_strong = abs2(gains) > SETTINGS.strong_path * abs2(gains).max(axis=1, keepdims=True)
    shape, strong = (count, num_users, -1), model.response.field(paths, gains * is_strong)
    doubts |= heard.block_gain_doubts(strong.reshape(shape).mT, noise, dof)
    return ChannelEstimate(
        **heard.fields(
            channel.reshape(shape).mT, variances.reshape(shape).mT, noise, doubts, False
        ),
        **visited.listed(
            paths.reshape(*shape, paths.shape[2]), gains.reshape(shape) * heard.scale[:, None, None]
        ),
        seconds=watch.seconds,
    )


def _left_over(
    model: FieldModel, signatures: Signatures, rest: np.ndarray, gains: np.ndarray, dof: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost of the `rest`, its degrees of freedom, and the power of the paths that were missed.

    Over frequency, only the modes count in which the channel is strong.
    """
    modes = model.visited.modes
    num_paths = (gains != 0).sum(axis=1)
    shape = (len(rest), -1, len(modes))
    strength = modes.strengths[modes.is_strong].mean()
    rest = modes.components(rest.reshape(shape))[..., modes.is_strong].reshape(len(rest), -1)
    precision = signatures.precision.reshape(shape).mean(axis=2)
    variances = 1 / precision.repeat(modes.is_strong.sum(), axis=1)
    spare, noise = (
        np.maximum(rest.shape[1] - model.fitter.dof_per_path * num_paths, 0.5),
        variances.mean(axis=1),
    )
    excess = (abs2(rest).sum(axis=1) / spare - noise).clip(0)
    # Beside a lone path, a slight excess is more likely chance.
    is_real = excess > 2 * noise * np.sqrt(1 / spare + 1 / dof)
    excess *= is_real | ((num_paths > 1) & (not model.visited.has_delays))
    return (abs2(rest) / variances).sum(axis=1), spare, excess / strength


def _at_all_ports(
    model: FieldModel, field: Field, seen: Measurement, rest: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The channel and its mean squared error (S, N). The field's white part is what was missed.

    The visited ports keep a `share` of the `rest`; over frequency, as a Wiener filter has it.
    """
    visited, excess, noise = model.visited, field.white, seen.noise
    paths_alone = replace(field, white=0 * excess)
    variances = Posterior(model, paths_alone, replace(seen, noise=noise + excess)).at_all_ports()[1]
    variances += excess[:, None]
    channel = model.response_at(visited.coordinates).field(field.paths, field.gains)
    kept, limit, by_port = (
        share[:, None, None] * rest[..., None],
        noise,
        (len(rest), len(visited.array), -1),
    )
    if visited.has_delays:
        modes = visited.modes
        filters = excess[:, None] / (excess[:, None] * modes.strengths + noise[:, None])
        components = modes.components(rest.reshape(len(rest), -1, len(modes)))
        kept = components * (filters * (share > 0)[:, None])[:, None] @ modes.cross_covariance().T
        limit = noise * (filters @ modes.strengths) / len(modes) + variances.min(axis=1) - excess
    channel.reshape(by_port)[:, visited.ports] += kept
    rows, own = np.ix_(share > 0, visited.ports), variances.reshape(by_port)
    own[rows] = np.minimum(own[rows], limit[share > 0, None, None])
    return channel, variances


METHOD = Method(
    name="sweep-nomp",
    summary="least squares, then Newton-refined paths",
    kind="channel",
    function=sweep_nomp,
    requires="pilots, best on every port",
    uses_data=False,
    wideband=True,
    forecasts=True,
    ports="sweep",
    shares="pilots",
    cost=lambda work: 3e-3 * work.num_paths,
)
