"""A second fit for the trials whose channel moves, with time as an axis of the field.

A frame is fitted as a still one first. Where that leaves signs of motion, the Doppler spread is
estimated, and EM goes on with a few nodes in time within each block. The objective (4) of
docs/data-aided.md then judges between the fits.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.doppler_spread import refined_spreads, spread_range
from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import e_step
from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.channel.data_aided.options import MotionOption
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, take


class FittedTrials(NamedTuple):
    """The `fit` of some trials of a frame, and the `problem` that it solves."""

    problem: Problem
    fit: Fit


class _Limits(NamedTuple):
    """Each trial's `largest_spread` to try, and its `least_objective` that is worth refining."""

    largest_spread: np.ndarray
    least_objective: np.ndarray


class _TimeResolution(NamedTuple):
    """A Doppler `spread`, and the nodes and segments that a block needs for it."""

    spread: float
    num_times: int
    num_segments: int


def with_motion(
    problem: Problem, fit: Fit, option: MotionOption, max_iterations: int
) -> list[FittedTrials]:
    """Let the channel move in the trials whose still `fit` gains by it.

    Returns groups of trials that share a Doppler spread, in which each trial occurs once.
    """
    still = FittedTrials(problem, fit)
    if option.switch is False:
        return [still]
    if option.spread:
        spreads = ceilings = np.full(len(fit.objective), option.spread)
    else:
        with problem.watch.stage("extraction"):
            spreads, ceilings = spread_range(problem, fit.state, always_try=bool(option.switch))
    if not spreads.any():
        return [still]
    log_odds = _prior_log_odds(option)
    limits = _Limits(ceilings, fit.objective - log_odds - SETTINGS.negligible_evidence)
    first = FittedTrials(replace(problem, white_when_still=_white_shares(problem, fit.state)), fit)
    competitors = latest = _refit(first, spreads, max_iterations)
    # A fit in motion shows the spread and the noise better, and they may call for another.
    for _ in range(SETTINGS.spread_rounds - 1):
        latest = [new for old in latest for new in _refined(old, limits, option, max_iterations)]
        competitors = competitors + latest
    return _winners(still, competitors, log_odds)


def _white_shares(problem: Problem, state: State) -> np.ndarray | None:
    """Return the share (B, U) of the power that is white beyond the noise, if the ports show it."""
    if not problem.field.subspace.is_oversampled:
        return None
    measurement = problem.measurement(state.statistics, state.radio)
    power = abs2(measurement.values).mean(axis=1) + measurement.noise
    shares = (state.field.white.ravel() - measurement.noise) / power
    return shares.reshape(state.field.white.shape)


def _prior_log_odds(option: MotionOption) -> float:
    """Return the log odds of motion. A stated spread forces it, and "auto" makes it pay."""
    if option.spread:
        return np.inf
    return 0 if option.switch else -SETTINGS.effect_penalty


def _winners(
    still: FittedTrials, competitors: list[FittedTrials], log_odds: float
) -> list[FittedTrials]:
    """Keep each trial's fit with the highest objective, given the prior `log_odds` of motion.

    The `still` fit has all trials of the frame, in their order.
    """
    groups = [still, *competitors]
    objectives = np.full((len(groups), len(still.fit.objective)), -np.inf)
    objectives[0] = still.fit.objective - log_odds
    for index, (_, fit) in enumerate(competitors, start=1):
        objectives[index, fit.state.trials] = fit.objective
    best = np.nanargmax(objectives, axis=0)
    return [
        FittedTrials(problem, take(fit, best[fit.state.trials] == index))
        for index, (problem, fit) in enumerate(groups)
        if index in best
    ]


def _refined(
    old: FittedTrials, limits: _Limits, option: MotionOption, max_iterations: int
) -> list[FittedTrials]:
    """Go on from an `old` fit in motion, under the spreads that it shows unless one is given."""
    is_hopeful = old.fit.objective > limits.least_objective[old.fit.state.trials]
    if not is_hopeful.any():
        return []
    old = FittedTrials(old.problem, take(old.fit, is_hopeful))
    spreads = limits.largest_spread[old.fit.state.trials]
    if not option.spread:
        with old.problem.watch.stage("extraction"):
            spreads = np.minimum(spreads, refined_spreads(old.problem, old.fit.state))
    return _refit(old, spreads, max_iterations)


def _refit(old: FittedTrials, spreads: np.ndarray, max_iterations: int) -> list[FittedTrials]:
    """Go on from an `old` fit under these `spreads` (B,), where they call for another model.

    That is so if the spread is neither 0 nor the old one, or if the blocks need a finer resolution.
    """
    state = old.fit.state
    layout = old.problem.frame.layout
    snrs = abs2(state.channel).mean(axis=2).max(axis=1) / state.statistics.noise
    rows_by_resolution: dict[_TimeResolution, list[int]] = {}
    for row in np.flatnonzero(spreads).tolist():
        resolution = _resolution(layout, spreads[row].item(), snrs[row])
        is_finer = resolution.num_times > layout.num_times
        is_finer |= resolution.num_segments > layout.num_segments
        if is_finer or resolution.spread != old.problem.field.spread:
            rows_by_resolution.setdefault(resolution, []).append(row)
    fits = []
    for resolution, rows in rows_by_resolution.items():
        problem = _in_motion(old.problem, resolution)
        start = _start(problem, old.problem, take(state, np.array(rows)))
        fits.append(FittedTrials(problem, maximise(problem, start, max_iterations)))
    return fits


def _resolution(layout: Layout, spread: float, snr: float) -> _TimeResolution:
    """Resolve the blocks as finely as a `spread` needs, at a sample's `snr`.

    A wave that turns by ±x over a block has the share ``(2k + 1)·(xᵏ / (2k + 1)!!)²`` of its power
    in the polynomial of degree k. Within one of S segments, holding it errs by ``x² / (3·S²)``.
    """
    # Clarke's shifts have a root mean square of spread/√2.
    edge_phase = np.pi * spread * layout.longest_block / math.sqrt(2)
    block_snr = snr * layout.symbols_per_value
    num_times = 2
    while num_times < SETTINGS.max_time_nodes:
        amplitude = edge_phase**num_times / math.prod(range(2 * num_times + 1, 0, -2))
        if (2 * num_times + 1) * amplitude**2 * block_snr < SETTINGS.negligible_change:
            break
        num_times += 1
    needed = max(edge_phase * math.sqrt(snr / 3 / SETTINGS.negligible_change), 2 * num_times)
    # Fewer segments than the fit before had would lose against it, whatever the spread.
    needed = max(needed, layout.num_segments)
    num_segments = min(2 ** math.ceil(math.log2(needed)), layout.max_segments)
    return _TimeResolution(spread, min(num_times, num_segments), num_segments)


def _in_motion(problem: Problem, resolution: _TimeResolution) -> Problem:
    """Return the problem of the same frame, for a channel that moves."""
    layout = problem.frame.layout.in_segments(resolution.num_times, resolution.num_segments)
    field = replace(
        problem.field,
        ports=layout.at_first_frequency(layout.ports),
        times=layout.at_first_frequency(layout.times),
        weights=layout.weights(with_data=True),
        effects=problem.field.effects | {"doppler": None},
        spread=resolution.spread,
    )
    return replace(
        problem,
        frame=problem.frame.in_layout(layout),
        field=field,
        radio=RadioModel(layout, *problem.radio.switches),
        not_sought=tuple(name for name in problem.not_sought if name != "doppler"),
    )


def _start(problem: Problem, old_problem: Problem, old: State) -> State:
    """Carry an `old` state over to the nodes of a `problem`, and choose the hypotheses afresh."""
    frame = problem.frame
    offsets = problem.radio.offsets(old.radio)
    noise = old.statistics.noise
    channel = frame.layout.resampled(old.channel, old_problem.frame.layout, offsets)
    # The blocks may have been divided by other noise levels.
    rescaling = old_problem.frame.noise_levels[old.trials] / frame.noise_levels[old.trials]
    channel *= rescaling[:, None, frame.layout.blocks]
    radio = replace(old.radio, known_blocks=old.radio.known_blocks * rescaling[:, None])
    with problem.watch.stage("statistic"):
        statistics = e_step(frame, old.trials, offsets, noise, problem.detector, channel)
    return select(replace(problem, is_start=True), old.trials, statistics, radio).state
