"""From the best fit to what the caller gets: at time 0, and on the scale of the samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.diagnostics import diagnose
from flexlib.channel.data_aided.forecast import forecast
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.channel.data_aided.motion import FittedTrials
from flexlib.channel.data_aided.options import MotionOption
from flexlib.channel.data_aided.unchecked import list_unchecked
from flexlib.channel.fitted_model import FittedModel
from flexlib.channel.result import ChannelEstimate, channel_fields, rescaled_power
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, join_trials, take
from flexlib.support.coded_warnings import list_warnings

_ROUNDING = 1e-14


class _ListedPaths(NamedTuple):
    """The `parameters` (B, U, P, D) and `gains` (B, U, P) of the paths that a result lists.

    `common_doppler` (B, U) has been taken from their Doppler shifts, and counts as an offset.
    """

    parameters: np.ndarray
    gains: np.ndarray
    common_doppler: np.ndarray


def to_estimate(
    groups: list[FittedTrials],
    offset_risk: np.ndarray,
    scale: np.ndarray,
    symbol_powers: np.ndarray,
    motion: MotionOption,
) -> ChannelEstimate:
    """Turn the fits of all `groups` of trials into the result, with its forecast and warnings.

    The samples were divided by `scale` (B,), and the symbols by the roots of `symbol_powers` (U,).
    `offset_risk` (B, U) is the chance that a user's frequency offset is far off. `motion` is what
    the caller said of the channel's.
    """
    estimates = []
    for problem, fit in groups:
        rows = fit.state.trials
        estimates.append(
            _of_group(problem, fit, offset_risk[rows], scale[rows], symbol_powers, motion)
        )
    order = np.concatenate([fit.state.trials for _, fit in groups]).argsort()
    return replace(take(join_trials(estimates), order), seconds=groups[0].problem.watch.seconds)


def _of_group(
    problem: Problem,
    fit: Fit,
    offset_risk: np.ndarray,
    scale: np.ndarray,
    symbol_powers: np.ndarray,
    motion: MotionOption,
) -> ChannelEstimate:
    """Return the estimate of the trials of one `fit`, from their arguments of `to_estimate`."""
    state = fit.state
    model = problem.radio
    layout = problem.frame.layout
    fitted_field, channel, variances, field_variances, is_lost = forecast(problem, fit)
    # The fit counts on samples across the whole band, of which a user fills only its share.
    variances /= layout.band_shares.mean(axis=1, keepdims=True)
    # A wrong offset turns the whole channel. Where that is likely, a warning takes over.
    offset_risk = np.where(model.is_on(state.radio, "offsets")[:, None], offset_risk, 0)
    if problem.field.spread:  # The Doppler shifts make up for it, if the symbols were detected.
        offset_risk *= state.statistics.reliability.mean(axis=2) < SETTINGS.reliable
    variances += np.minimum(offset_risk, SETTINGS.uncertain_offset_risk)[..., None] * abs2(channel)

    # The channel takes the chains' mean gain, and its offset's turn from mid-frame to time 0.
    offsets = model.offsets(state.radio)
    chain_gains = model.chain_gains(state.radio)
    mean_gain = np.where(model.is_on(state.radio, "chains"), chain_gains.mean(axis=1), 1)[:, None]
    turns = phasor(offsets * problem.field.now)
    factors = turns * mean_gain * scale[:, None] / symbol_powers**0.5

    paths = _listed_paths(problem, fit)
    path_fields = problem.field.visited.listed(
        paths.parameters,
        paths.gains * factors[..., None],
        problem.field.response.effects,
        problem.field.now,
    )
    port_fields = channel_fields(
        layout.subcarriers,
        channel.mT,
        variances.mT,
        factors[:, None],
        coverage=layout.coverage_at_targets(),
    )
    # The blocks were divided by their noise levels, and rounding must not pass for a gain.
    block_gains = model.block_gains(state.radio) * problem.frame.noise_levels[state.trials, None]
    block_gains[np.isclose(block_gains, 1, rtol=_ROUNDING, atol=0)] = 1
    may_move = motion.switch is not False
    still_span = layout.span if may_move and not problem.field.spread else np.inf
    warning_flags = diagnose(problem, state, variances, offset_risk, is_lost, motion)
    return ChannelEstimate(
        **port_fields,
        **path_fields,
        seconds=problem.watch.seconds,
        noise_variance=rescaled_power(state.statistics.noise, scale),
        frequency_offsets=offsets + paths.common_doppler,
        chain_gains=chain_gains / mean_gain,
        block_gains=block_gains.mT,
        doppler_spreads=np.full(offsets.shape, problem.field.spread),
        block_delays=model.block_delays(state.radio).mT if layout.subcarriers.has_delays else None,
        warnings=list_warnings(len(scale), warning_flags),
        converged=state.progress.has_converged,
        unchecked=list_unchecked(problem, state, channel, variances, motion),
        model=FittedModel.of(
            fitted_field, factors, variances - field_variances, offsets, still_span
        ),
    )


def _listed_paths(problem: Problem, fit: Fit) -> _ListedPaths:
    """Return the paths of each user's best hypothesis that has any.

    Where offsets are sought, the strongest path's Doppler shift counts as one.
    """
    rank = (fit.hypotheses.num_paths > 0).argmax(axis=2)
    is_best = (rank == 0)[..., None]
    runner_up = take(fit.hypotheses, (*np.indices(rank.shape), rank))
    parameters = np.where(is_best[..., None], fit.state.field.paths, runner_up.paths)
    gains = np.where(is_best, fit.state.field.gains, runner_up.gains)

    doppler_column = problem.field.response.columns["doppler"]
    strongest = abs2(gains).argmax(axis=2, keepdims=True)
    common_doppler = np.take_along_axis(parameters[..., doppler_column], strongest, axis=2)
    # The paths of a hypothesis that lost are only listed, and say nothing of the offset.
    counts_as_offset = is_best & ("offsets" in problem.radio.groups)
    common_doppler = np.where(counts_as_offset, common_doppler, 0)
    parameters[..., doppler_column] -= common_doppler
    gains = gains * phasor(common_doppler * problem.field.now)
    return _ListedPaths(parameters, gains, common_doppler[..., 0])
