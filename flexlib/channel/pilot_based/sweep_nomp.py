"""A few paths, fitted to the pilots."""

from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.field_checks import SCRAMBLED_PHASES, is_scrambled
from flexlib.channel.pilot_based.observations import Observations
from flexlib.channel.pilot_based.pair_nomp import pair_nomp
from flexlib.channel.pilot_based.pursued_model import PursuedModel, path_errors
from flexlib.channel.pilot_noise import NoiseEstimate, pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.nomp import nomp
from flexlib.fitting.paths import Signatures
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import Stopwatch, abs2, unflatten
from flexlib.support.coded_warnings import coded
from flexlib.support.method import Method

# The Newton steps that refine all paths together, once their number is settled.
_FINAL_NEWTON_STEPS = 4
# Without a spare pilot, noise and weak paths look alike. So many strong ones suggest weak ones too.
_MANY_PATHS = 5
# The residual keeps this many degrees of freedom, even where the paths could fit anything.
_LEAST_RESIDUAL_DOF = 0.5
# A residual is more than noise beyond so many standard deviations of its cost, plus an allowance
# for the long tail of a cost that has few degrees of freedom.
_POOR_FIT_DEVIATIONS = 3
_POOR_FIT_ALLOWANCE = 4
# The power of missed paths is evident beyond so many of its standard deviations in noise.
_MISSED_POWER_DEVIATIONS = 2
# The shares of a user's power above which the residual, and the forecast error, get a warning.
_LARGE_RESIDUAL = 0.2
_LARGE_ERROR = 0.05
_TOO_FEW_PORTS = coded(
    "too-few-ports",
    "no few paths explain the visited ports, so the other ports are unreliable. Use sbl or "
    "data-aided, which also know diffuse channels.",
)
_NO_SPARE_PILOT = coded(
    "no-spare-pilot",
    "the paths leave much of the pilots unexplained, and no pilot is spare to tell whether that is "
    "noise or further paths. Send one more pilot a block, or use sbl.",
)


class _PathFit(NamedTuple):
    """The paths of S signatures, and what they leave unexplained.

    Attributes
    ----------
    model, measurement : FieldModel and Measurement
        The visited ports, and the least-squares values z (S, n) there.
    paths, gains : ndarray, shapes (S, P, d) and (S, P)
        Each path's parameters and gain, padded with NaN and 0.
    residual : ndarray, shape (S, n)
        z minus the paths.
    missed_power : ndarray, shape (S,)
        The power at a port of the paths that were not found.
    channel_share : ndarray, shape (S,)
        The share of the residual that is taken for channel; 0 where it is only noise.
    """

    model: FieldModel
    measurement: Measurement
    paths: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    missed_power: np.ndarray
    channel_share: np.ndarray


class _ResidualSize(NamedTuple):
    """The size of S residuals, in the modes over frequency in which the channel is strong.

    `energy` is their sum of squares, and `cost` the same with each term over its noise variance.
    `dof` is what the paths leave of the degrees of freedom, and `noise` the mean variance.
    All are (S,).
    """

    energy: np.ndarray
    cost: np.ndarray
    dof: np.ndarray
    noise: np.ndarray


def sweep_nomp(
    blocks: list[Block],
    array: Array,
    *,
    search_deg: Any = None,
    max_paths: int = MAX_PATHS,
    transmit_array: Array | None = None,
) -> ChannelEstimate:
    """Fit a few paths to the pilots, by Newtonised orthogonal matching pursuit.

    For a user's least-squares estimate z at the visited ports, it minimises ``‖z − Σ g_p·a(u_p)‖²``
    over the gains and the directions within `search_deg`, with each port weighted by its precision.
    It adds a path, up to `max_paths`, while that falls by more than a false-alarm threshold. Where
    the paths leave more than noise, the visited ports keep a share of the rest.

    With a `transmit_array`, a path's response at a pair of ports is ``a(u_p)·b(v_p)``, for its
    arrival u and its departure v. The evidence then chooses the number of paths, and which of them
    share a direction. `search_deg` bounds only the arrivals.

    References
    ----------
    Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process. 64(19), 2016.
    """
    if transmit_array is not None:
        return pair_nomp(blocks, array, transmit_array, search_deg, max_paths)
    watch = Stopwatch()
    with watch.stage("calibration"):
        observations = Observations(blocks)
        visited = VisitedPorts(array, observations.ports, search_deg, max_paths, observations.modes)
    with watch.stage("extraction"):
        noise = _estimate_noise(observations, visited)
        fit = _fit_paths(observations, visited, noise)
        scale = observations.scale.repeat(observations.num_users)
        channel, variances, model = _at_all_ports(fit, scale)

    by_user = (observations.num_trials, observations.num_users, -1)
    warning_flags = _fit_warnings(fit, variances, noise)
    strong_part = _strong_part(fit).reshape(by_user).mT
    warning_flags |= observations.block_gain_warnings(strong_part, noise.variance, noise.dof)
    port_fields = observations.result_fields(
        channel.reshape(by_user).mT,
        variances.reshape(by_user).mT,
        noise.variance,
        warning_flags,
        shrunk=False,
    )
    path_fields = visited.listed(
        fit.paths.reshape(*by_user, fit.paths.shape[2]),
        fit.gains.reshape(by_user) * observations.scale[:, None, None],
    )
    model = unflatten(model, by_user[:2])
    return ChannelEstimate(**port_fields, **path_fields, seconds=watch.seconds, model=model)


def _estimate_noise(observations: Observations, visited: VisitedPorts) -> NoiseEstimate:
    """Estimate the noise variance of a sample."""
    # A sounding always shows the noise, in the delays that the channel leaves empty. One frequency
    # has no such delays, and may have no spare pilot either.
    if visited.has_delays:
        spare = observations.spare
        return NoiseEstimate(spare.energy / spare.dof, spare.dof)
    return pilot_noise(observations.blocks, visited)


def _fit_paths(observations: Observations, visited: VisitedPorts, noise: NoiseEstimate) -> _PathFit:
    """Pursue the paths of each user in each trial, and judge what they leave."""
    num_values = observations.values.shape[1]
    values = observations.values.mT.reshape(-1, num_values)
    precision = observations.precision / noise.variance[:, None, None]
    precision = precision.mT.reshape(-1, num_values)
    weights = precision[0] / precision[0].mean()
    model = FieldModel(visited, visited.ports, weights, {}, has_diffuse=False)

    paths, gains = nomp(visited, Signatures(values, precision), noise.dof, _FINAL_NEWTON_STEPS)
    residual = values - model.response.field(paths, gains)
    num_paths = np.count_nonzero(gains, axis=1)
    size = _residual_size(model, residual, precision, num_paths)
    return _PathFit(
        model=model,
        measurement=Measurement(values, _mean_variance(visited, precision), noise.dof),
        paths=paths,
        gains=gains,
        residual=residual,
        missed_power=_missed_power(visited, size, num_paths, noise.dof),
        channel_share=_channel_share(size, num_paths, noise),
    )


def _mean_variance(visited: VisitedPorts, precision: np.ndarray) -> np.ndarray:
    """Return one noise variance (S,) for values whose `precision` is (S, n)."""
    # A node's precision is in proportion to its share of the band, so a plain mean of the variances
    # would overrate the narrow nodes. On one frequency each value is a port, and all count alike.
    if visited.has_delays:
        return 1 / precision.mean(axis=1)
    return (1 / precision).mean(axis=1)


def _residual_size(
    model: FieldModel, residual: np.ndarray, precision: np.ndarray, num_paths: np.ndarray
) -> _ResidualSize:
    """Measure the `residual` (S, n) that `num_paths` (S,) leave of values with this `precision`."""
    modes = model.visited.modes
    by_node = (len(residual), -1, len(modes))
    components = modes.components(residual.reshape(by_node))[..., modes.is_strong]
    energies = abs2(components.reshape(len(residual), -1))
    port_precision = precision.reshape(by_node).mean(axis=2)
    variances = 1 / port_precision.repeat(modes.is_strong.sum(), axis=1)
    dof = energies.shape[1] - model.fitter.dof_per_path * num_paths
    return _ResidualSize(
        energy=energies.sum(axis=1),
        cost=(energies / variances).sum(axis=1),
        dof=np.maximum(dof, _LEAST_RESIDUAL_DOF),
        noise=variances.mean(axis=1),
    )


def _missed_power(
    visited: VisitedPorts, size: _ResidualSize, num_paths: np.ndarray, noise_dof: float
) -> np.ndarray:
    """Return the power (S,) of the paths that were missed: the residual's excess over the noise."""
    excess = (size.energy / size.dof - size.noise).clip(0)
    chance_excess = _MISSED_POWER_DEVIATIONS * size.noise * np.sqrt(1 / size.dof + 1 / noise_dof)
    is_credible = excess > chance_excess
    # On one frequency the values are few, so a real excess is seldom evident. There any excess
    # counts, except beside a lone path, where a slight one is more likely chance.
    if not visited.has_delays:
        is_credible |= num_paths > 1
    modes = visited.modes
    return np.where(is_credible, excess, 0) / modes.strengths[modes.is_strong].mean()


def _channel_share(size: _ResidualSize, num_paths: np.ndarray, noise: NoiseEstimate) -> np.ndarray:
    """Return the share (S,) of the residual that is channel.

    Where the paths leave more than noise, it is James and Stein's ``1 − dof / cost``.
    """
    deviation = np.sqrt(size.dof + size.dof**2 / noise.dof)
    is_poor_fit = size.cost > size.dof + _POOR_FIT_DEVIATIONS * deviation + _POOR_FIT_ALLOWANCE
    share = np.where(is_poor_fit, 1 - size.dof / np.maximum(size.cost, size.dof), 0)
    if noise.may_include_paths:
        share[num_paths >= _MANY_PATHS] = 1
    return share


def _at_all_ports(fit: _PathFit, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, PursuedModel]:
    """Return the channel and its mean squared error, both (S, N·targets), and the model to keep.

    The channel is that of the paths. The visited ports also keep a part of the residual. The
    model has a row for each signature, and the factors `scale` (S,) to the samples' scale.
    """
    model = fit.model
    visited = model.visited
    noise = fit.measurement.noise
    channel = model.response_at(visited.coordinates).field(fit.paths, fit.gains)
    # The missed paths disturb the fit like noise, and are an error themselves.
    errors = path_errors(model, fit.paths, fit.gains, noise + fit.missed_power, visited.coordinates)
    variances = errors + fit.missed_power[:, None]

    # Over frequency the modes differ in strength, so each needs a share of its own. One frequency
    # takes the share that its residual shows, which may be 1 where the noise level is in question.
    if visited.has_delays:
        kept_residual, visited_error = _wiener_filtered_residual(fit, variances)
    else:
        kept_residual = fit.channel_share[:, None, None] * fit.residual[..., None]
        visited_error = noise
    visited_error = np.where(fit.channel_share > 0, visited_error, np.inf)

    # Both are views, so writing to them changes the results.
    by_port = (len(channel), len(visited.array), -1)
    channel_by_port = channel.reshape(by_port)
    variances_by_port = variances.reshape(by_port)
    channel_by_port[:, visited.ports] += kept_residual
    variances_by_port[:, visited.ports] = np.minimum(
        variances_by_port[:, visited.ports], visited_error[:, None, None]
    )
    used = slice(np.count_nonzero(fit.gains, axis=1).max(initial=1))
    kept_model = PursuedModel(
        observed=np.full(len(channel), model.without_tables()),
        paths=fit.paths[:, used].copy(),
        gains=fit.gains[:, used].copy(),
        noise=noise,
        missed_power=fit.missed_power,
        scale=scale,
        kept_residual=kept_residual,
        visited_error=visited_error,
        largest_error=errors.max(axis=1),
    )
    return channel, variances, kept_model


def _wiener_filtered_residual(
    fit: _PathFit, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the missed paths at the visited ports, mode by mode.

    Returns them (S, ports, targets), and the error (S,) that then remains at such a port.
    `variances` (S, N·targets) are the errors of the paths alone.
    """
    modes = fit.model.visited.modes
    noise = fit.measurement.noise
    missed_power = fit.missed_power[:, None]
    filters = missed_power / (missed_power * modes.strengths + noise[:, None])
    applied_filters = np.where(fit.channel_share[:, None] > 0, filters, 0)
    components = modes.components(fit.residual.reshape(len(fit.residual), -1, len(modes)))
    missed_paths = (components * applied_filters[:, None]) @ modes.cross_covariance().T
    filter_error = noise * (filters @ modes.strengths) / len(modes)
    return missed_paths, filter_error + variances.min(axis=1) - fit.missed_power


def _fit_warnings(
    fit: _PathFit, variances: np.ndarray, noise: NoiseEstimate
) -> dict[str, np.ndarray]:
    """Flag the trials (B,) that the paths explain badly, given the forecast `variances`."""
    by_trial = (len(noise.variance), -1)
    power = abs2(fit.measurement.values).mean(axis=1)
    has_large_residual = abs2(fit.residual).mean(axis=1) > _LARGE_RESIDUAL * power
    has_large_error = (fit.channel_share > 0) & (variances.mean(axis=1) > _LARGE_ERROR * power)
    has_unvisited_ports = not fit.model.visited.covers_all
    return {
        _NO_SPARE_PILOT: noise.may_include_paths & has_large_residual.reshape(by_trial).all(axis=1),
        SCRAMBLED_PHASES: _has_scrambled_phases(fit, power).reshape(by_trial).any(axis=1),
        _TOO_FEW_PORTS: has_unvisited_ports & has_large_error.reshape(by_trial).any(axis=1),
    }


def _has_scrambled_phases(fit: _PathFit, power: np.ndarray) -> np.ndarray:
    """Flag the signatures (S,) of this `power` that have the size of one path, but not its phases.

    Only those count of which the paths have missed something.
    """
    values = fit.measurement.values
    num_values = values.shape[1]
    strongest_beam = abs2(fit.model.fitter.overlaps(values.conj())).max(axis=1) / num_values**2
    unexplained = np.where(fit.missed_power > 0, power - strongest_beam, 0)
    num_beams = min(num_values, fit.model.visited.grid.num_beams)
    return is_scrambled(values, unexplained, fit.measurement.noise, num_beams)


def _strong_part(fit: _PathFit) -> np.ndarray:
    """Return the field (S, n) of the strong paths. Weak ones may stand in for the blocks' gains."""
    powers = abs2(fit.gains)
    is_strong = powers > SETTINGS.strong_path * powers.max(axis=1, keepdims=True)
    return fit.model.response.field(fit.paths, np.where(is_strong, fit.gains, 0))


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
