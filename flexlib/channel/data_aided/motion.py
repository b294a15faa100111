"""A second fit for the trials whose channel moves, with time as an axis of the field.

A frame is fitted as a still one first. Where that leaves signs of motion, the Doppler spread is
estimated, and EM goes on with a few nodes in time within each block. The objective (4) of
docs/data-aided.md then judges between the fits.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import e_step
from flexlib.channel.data_aided.forecast import squared_drift_rate
from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.channel.data_aided.options import MotionOption
from flexlib.fitting.doppler import candidate_spreads
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spread import spread_likelihoods
from flexlib.support.batching import abs2, take


class FittedTrials(NamedTuple):
    """The `fit` of some trials of a frame, and the `problem` that it solves."""

    problem: Problem
    fit: Fit


class _Resolution(NamedTuple):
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
    competitors = []
    latest = [(still, _first_spreads(problem, fit.state, option))]
    for _ in range(SETTINGS.spread_rounds):
        fits = [new for old, spreads in latest for new in _refit(old, spreads, max_iterations)]
        competitors += fits
        if option.spread:
            break
        latest = [(new, _better_spreads(new.problem, new.fit.state)) for new in fits]
    log_odds = np.inf if option.spread else 0 if option.switch else -SETTINGS.effect_penalty
    return _winners(still, competitors, log_odds)


def _winners(
    still: FittedTrials, competitors: list[FittedTrials], log_odds: float
) -> list[FittedTrials]:
    """Keep each trial's fit with the highest objective, given the prior `log_odds` of motion."""
    groups = [still, *competitors]
    objectives = np.full((len(groups), len(still.fit.objective)), -np.inf)
    objectives[0] = still.fit.objective - log_odds
    for index, (_, fit) in enumerate(competitors, start=1):
        objectives[index, fit.state.trials] = fit.objective
    best = objectives.argmax(axis=0)
    return [
        FittedTrials(problem, take(fit, best[fit.state.trials] == index))
        for index, (problem, fit) in enumerate(groups)
        if index in best
    ]


def _first_spreads(problem: Problem, state: State, option: MotionOption) -> np.ndarray:
    """Return the Doppler spread (B,) that a still fit suggests, or 0 where it shows no motion.

    Fast motion shows as a drift within the blocks. Slow motion shows only between them, where the
    still fit takes it for a white part.
    """
    num_trials = len(state.trials)
    if option.spread:
        return np.full(num_trials, option.spread)
    drift_rate = squared_drift_rate(problem, state, counts_common_rotation=False)
    # Clarke's spectrum changes a channel by 2π²·spread² of its power in a squared symbol's time.
    spreads = np.sqrt(drift_rate / 2) / np.pi
    has_white_part = (state.field.white > state.statistics.variances).any(axis=1)
    rows = np.flatnonzero((has_white_part | bool(option.switch)) & (spreads == 0))
    if rows.size and problem.frame.layout.num_blocks > 1:
        candidates = np.append(0, _candidates(problem.frame.layout))
        evidence = _spread_evidence(problem, take(state, rows), candidates)
        evidence[:, 0] += 0 if option.switch else SETTINGS.effect_penalty
        spreads[rows] = candidates[evidence.argmax(axis=1)]
    return spreads


def _better_spreads(problem: Problem, state: State) -> np.ndarray:
    """Return the spread (B,) with the most evidence, or 0 where the fit's own is about as good."""
    candidates = _candidates(problem.frame.layout)
    evidence = _spread_evidence(problem, state, candidates)
    evidence[:, np.abs(candidates - problem.field.spread).argmin()] += SETTINGS.start_penalty
    spreads = candidates[evidence.argmax(axis=1)]
    return np.where(spreads == problem.field.spread, 0, spreads)


def _candidates(layout: Layout) -> np.ndarray:
    return candidate_spreads(layout.span, layout.longest_block)


def _spread_evidence(problem: Problem, state: State, spreads: np.ndarray) -> np.ndarray:
    """Return the log likelihood (B, spreads) of isotropic scattering, for all users together."""
    with problem.watch.stage("extraction"):
        measurement = problem.measurement(state.statistics, state.radio)
        by_user = spread_likelihoods(problem.field, measurement, spreads)
    return by_user.reshape(len(state.trials), -1, len(spreads)).sum(axis=1)


def _refit(old: FittedTrials, spreads: np.ndarray, max_iterations: int) -> list[FittedTrials]:
    """Go on from an `old` fit under other `spreads` (B,), in the trials where those are not 0."""
    state = old.fit.state
    layout = old.problem.frame.layout
    snrs = abs2(state.channel).mean(axis=2).max(axis=1) / state.statistics.noise
    rows_by_resolution: dict[_Resolution, list[int]] = {}
    for row in np.flatnonzero(spreads).tolist():
        resolution = _resolution(layout, spreads[row], snrs[row])
        rows_by_resolution.setdefault(resolution, []).append(row)
    fits = []
    for resolution, rows in rows_by_resolution.items():
        problem = _in_motion(old.problem, resolution)
        start = _start(problem, old.problem, take(state, np.array(rows)))
        fits.append(FittedTrials(problem, maximise(problem, start, max_iterations)))
    return fits


def _resolution(layout: Layout, spread: float, snr: float) -> _Resolution:
    """Round a `spread` to a candidate, and resolve the blocks as finely as a sample's `snr` needs.

    A wave that turns by ±x over a block has the share ``(2k + 1)·(xᵏ / (2k + 1)!!)²`` of its power
    in the polynomial of degree k. Within one of S segments, it changes by ``x² / (3·S²)``.
    """
    candidates = _candidates(layout)
    spread = candidates[np.abs(np.log(candidates / spread)).argmin()].item()
    half_turn = np.pi * spread * layout.longest_block / math.sqrt(2)
    block_snr = snr * layout.symbols_per_value
    num_times = 2
    while num_times < SETTINGS.max_time_nodes:
        amplitude = half_turn**num_times / math.prod(range(2 * num_times + 1, 0, -2))
        if (2 * num_times + 1) * amplitude**2 * block_snr < SETTINGS.negligible_change:
            break
        num_times += 1
    needed = max(half_turn * math.sqrt(snr / 3 / SETTINGS.negligible_change), 2 * num_times)
    num_segments = min(2 ** math.ceil(math.log2(needed)), layout.max_segments)
    return _Resolution(spread, min(num_times, num_segments), num_segments)


def _in_motion(problem: Problem, resolution: _Resolution) -> Problem:
    """Return the problem of the same frame, for a channel that moves."""
    layout = problem.frame.layout.in_segments(resolution.num_times, resolution.num_segments)
    field = replace(
        problem.field,
        ports=layout.at_first_frequency(layout.ports),
        times=layout.at_first_frequency(layout.times),
        weights=layout.weights(with_data=True),
        effects=problem.field.effects | {"doppler": problem.field.effects["doppler"] or None},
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
    """Carry an `old` state over to the nodes of a `problem`, and choose the hypotheses afresh.

    Symbols are detected so as to agree with the old channel, so its error shows best in the pilots.
    Where it is evident there, the channel is first moved to agree with them.
    """
    frame = problem.frame
    offsets = problem.radio.offsets(old.radio)
    noise = old.statistics.noise
    channel = frame.layout.resampled(old.channel, old_problem.frame.layout, offsets)
    with problem.watch.stage("statistic"):
        if problem.detector:
            pilots = e_step(frame, old.trials, offsets, noise, channel=channel)
            channel = pilots.channel
        statistics = e_step(frame, old.trials, offsets, noise, problem.detector, channel)
    return select(problem, old.trials, statistics, old.radio).state
