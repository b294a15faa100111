"""From the best fit to what the caller gets: at time 0, and on the scale of the samples."""

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.diagnostics import diagnose
from flexlib.channel.data_aided.forecast import forecast
from flexlib.channel.data_aided.model import Fit, Problem
from flexlib.channel.data_aided.unchecked import list_unchecked
from flexlib.channel.result import ChannelEstimate, channel_fields, rescaled_power
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, take
from flexlib.support.coded_warnings import list_warnings


def findings(
    problem: Problem,
    fit: Fit,
    offset_doubt: np.ndarray,
    scale: np.ndarray,
    symbol_power: np.ndarray,
) -> ChannelEstimate:
    """The samples were divided by `scale` (B,), and the symbols by the root of `symbol_power`."""
    model, radio, state = problem.field, problem.radio, fit.state
    layout = problem.frame.layout
    fitted, channel, variances, is_lost = forecast(problem, fit)
    # The fit counts on samples across the whole band, of which a user fills only its share.
    variances /= layout.band_shares.mean(axis=1, keepdims=True)
    offsets, gains = radio.offsets(state.radio), radio.chain_gains(state.radio)
    offset_doubt = offset_doubt * radio.is_on(state.radio, "offsets")[:, None]
    # A wrong offset turns the whole channel. Where that is likely, a warning takes over.
    variances += np.minimum(offset_doubt, SETTINGS.unsure_offset)[..., None] * abs2(channel)
    common = np.where(radio.is_on(state.radio, "chains"), gains.mean(axis=1), 1)[:, None]
    factors = (phasor(offsets * model.now) * common * scale[:, None] / symbol_power**0.5)[..., None]
    paths, path_gains, shifts = _paths(problem, fit)
    subcarriers = layout.subcarriers
    return ChannelEstimate(
        **channel_fields(
            subcarriers, channel.mT, variances.mT, factors.mT, coverage=layout.coverage_at_targets()
        ),
        **model.visited.listed(paths, path_gains * factors, model.response.effects, model.now),
        seconds=problem.watch.seconds,
        block_delays=radio.block_delays(state.radio).mT if subcarriers.has_delays else None,
        noise_variance=rescaled_power(state.statistics.noise, scale),
        frequency_offsets=offsets + shifts,
        chain_gains=gains / common,
        block_gains=(radio.block_gains(state.radio) * problem.frame.noise_levels[:, None]).mT,
        warnings=list_warnings(
            len(scale), diagnose(problem, state, variances, offset_doubt, is_lost)
        ),
        models=fitted.user_models(factors[..., 0]),
        converged=state.progress.has_converged,
        unchecked=list_unchecked(problem, state, channel, variances),
    )


def _paths(problem: Problem, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of each user's best hypothesis that has any, and their gains.

    Where offsets are sought, the strongest path's Doppler shift (B, U) counts as one.
    """
    rank = (fit.hypotheses.num_paths > 0).argmax(axis=2)
    rival, best = take(fit.hypotheses, (*np.indices(rank.shape), rank)), fit.state.field
    paths = np.where(rank[..., None, None], rival.paths, best.paths)
    gains = np.where(rank[..., None], rival.gains, best.gains)
    dopplers = paths[..., problem.field.response.columns["doppler"]]
    shifts = np.take_along_axis(dopplers, abs2(gains).argmax(axis=2, keepdims=True), axis=2)
    # The paths of a hypothesis that lost are only listed, and say nothing of the offset.
    shifts *= (rank == 0)[..., None] & ("offsets" in problem.radio.groups)
    dopplers -= shifts
    return paths, gains * phasor(shifts * problem.field.now), shifts[..., 0]
