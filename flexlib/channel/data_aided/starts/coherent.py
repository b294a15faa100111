"""The starts of a receiver that stays coherent from block to block."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, better
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.phases import cycle_slips
from flexlib.channel.data_aided.starts.pilots import pilot_start
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take


def coherent_fit(
    problem: Problem, pilots: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> tuple[Fit, np.ndarray, np.ndarray]:
    """The best fit, the doubt about its offsets, and the objective of the pilots' first fit."""
    search, trials = OffsetSearch(problem, pilots), np.arange(len(noise))

    def fit_from(rows: np.ndarray, offsets: np.ndarray, noise: np.ndarray) -> Fit:
        radio = problem.radio.started(take(ideal, rows), "offsets", offsets[rows])
        return maximise(
            problem, pilot_start(pilots, rows, radio, noise[rows]).state, max_iterations
        )

    posterior = search.posterior(trials, ideal, noise)
    first = pilot_start(
        pilots, trials, problem.radio.started(ideal, "offsets", search.best(posterior)), noise
    )
    fit = maximise(problem, first.state, max_iterations)
    if problem.detector:
        # The fit separates the users better than the pilots did, and knows the noise better. With
        # no pilot to spare, multipath may have passed for noise.
        state = fit.state
        is_noisy = state.statistics.noise * SETTINGS.overstated_noise < noise
        is_noisy &= not problem.frame.layout.pilot_dof
        noise = np.minimum(noise, state.statistics.noise)
        is_doubtful = state.statistics.reliability.mean(axis=2).min(axis=1) < SETTINGS.reliable
        is_doubtful |= search.doubt(posterior, search.best(posterior)).any(axis=1)
        if (rows := np.flatnonzero(is_doubtful | is_noisy)).size:
            own = take(state, rows)
            posterior[rows] = search.posterior(rows, own.radio, noise[rows], own.statistics)
        found = problem.radio.offsets(state.radio) - ideal.known_offsets
        rivals, is_new = search.rivals(posterior, found)
        if (rows := np.flatnonzero(is_noisy | is_new)).size:
            rival = fit_from(rows, rivals, noise)
            lead = rival.objective - fit.objective[rows]
            posterior[rows] = search.judged(posterior[rows], found[rows], rivals[rows], lead)
            # Evenly timed blocks have aliases, which only the prior tells apart.
            fit = better(fit, rows, rival, search.log_odds(rivals[rows], found[rows]))
        if (mended := _without_slips(problem, pilots, fit.state)) is not None:
            fit = better(fit, mended.trials, maximise(problem, mended, max_iterations))
    fit = with_equal_chains(problem, fit, trials, max_iterations)
    found = problem.radio.offsets(fit.state.radio) - ideal.known_offsets
    return fit, search.doubt(posterior, found), first.objective


def with_equal_chains(problem: Problem, fit: Fit, rows: np.ndarray, max_iterations: int) -> Fit:
    """The `fit`, without its chain gains in those of the `rows` that do better so.

    False gains can hold themselves up, as the paths that are chosen under them take up their error.
    """
    if not (rows := rows[problem.radio.is_on(fit.state.radio, "chains")[rows]]).size:
        return fit
    own = take(fit.state, rows)
    start = select(problem, rows, own.statistics, problem.radio.without(own.radio, "chains"))
    if not (wins := start.objective > fit.objective[rows]).any():
        return fit
    return better(fit, rows[wins], maximise(problem, take(start.state, wins), max_iterations))


def _without_slips(problem: Problem, pilots: Problem, state: State) -> State | None:
    """A start for the trials in which whole blocks of symbols seem to be rotated."""
    layout, statistics = problem.frame.layout, state.statistics
    order = problem.detector.symmetry if problem.detector else 0
    can_show = (
        problem.field.band.is_oversampled and 1 < len(layout.sizes) <= SETTINGS.max_slip_blocks
    )
    if (
        order < 2 or not can_show or layout.subcarriers.has_delays
    ):  # OFDM has too many pilots to slip.
        return None
    first = e_step(
        problem.frame, state.trials, problem.radio.offsets(state.radio), statistics.noise
    )
    overlap = layout.by_block(statistics.channel.conj() * first.channel * pilots.field.weights)
    scores = 2 * overlap / first.variances[..., None]
    seen = problem.measurement(statistics, state.radio)
    values = seen.values / np.sqrt(seen.noise)[:, None]
    factors = cycle_slips(problem.field, layout, values, scores.reshape(len(values), -1), order)
    factors = factors.reshape(scores.shape)[..., layout.blocks]
    if not (rows := np.flatnonzero((factors != 1).any(axis=(1, 2)))).size:
        return None
    mended = take(replace(statistics, channel=statistics.channel * factors), rows)
    quick = replace(problem, is_start=True)
    return select(quick, state.trials[rows], mended, take(state.radio, rows)).state
