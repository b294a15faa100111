"""Where EM starts. The objective has local maxima, so it judges between several starts."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.phases import chain_phases, cycle_slips
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take, with_rows


def best_fit(
    problem: Problem, pilots: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> tuple[Fit, np.ndarray]:
    """From a first guess of the `noise` (B,). `pilots` is the problem without the data.

    It also returns the chance (B, U) that an offset is far off.
    """
    search, trials = OffsetSearch(problem, pilots), np.arange(len(noise))

    def fit_from(rows: np.ndarray, offsets: np.ndarray, noise: np.ndarray) -> Fit:
        radio = problem.radio.started(take(ideal, rows), "offsets", offsets[rows])
        return maximise(problem, _pilot_start(pilots, rows, radio, noise[rows]), max_iterations)

    posterior = search.posterior(trials, ideal, noise)
    fit = fit_from(trials, search.best(posterior), noise)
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
            fit = _better(fit, rows, rival, search.log_odds(rivals[rows], found[rows]))
        if (mended := _without_slips(problem, pilots, fit.state)) is not None:
            fit = _better(fit, mended.trials, maximise(problem, mended, max_iterations))
    if (equal := _with_equal_chains(problem, fit)) is not None:
        fit = _better(fit, equal.trials, maximise(problem, equal, max_iterations))
    found = problem.radio.offsets(fit.state.radio) - ideal.known_offsets
    return fit, search.doubt(posterior, found)


def _better(fit: Fit, rows: np.ndarray, rival: Fit, log_odds: np.ndarray | float = 0) -> Fit:
    """With the `rival` fit of some `rows` wherever its objective is higher."""
    wins = rival.objective + log_odds > fit.objective[rows]
    return with_rows(fit, rows[wins], take(rival, wins))


def _pilot_start(pilots: Problem, trials: np.ndarray, radio: Radio, noise: np.ndarray) -> State:
    """A fit of the pilots alone: with equal chains, or with the phases that they suggest."""
    layout, offsets = pilots.frame.layout, pilots.radio.offsets(radio)
    with pilots.watch.stage("calibration"):
        statistics = e_step(pilots.frame, trials, offsets, noise)
    # The search has fixed the offsets to about a step of its grid.
    information = np.full(offsets.shape, (SETTINGS.offsets_per_cycle * layout.span) ** 2)
    statistics = replace(
        statistics, offset_information=information, offset_score=information * offsets
    )
    fit = select(pilots, trials, statistics, radio)
    if "chains" in pilots.radio.groups:
        values = fit.values / np.sqrt(statistics.variances)[..., None]
        phases = chain_phases(pilots.field, layout, values)
        if (rows := np.flatnonzero(phases.any(axis=1))).size:
            turned = pilots.radio.with_chain_phases(take(radio, rows), phases[rows])
            fit = _better(fit, rows, select(pilots, trials[rows], take(statistics, rows), turned))
    return fit.state


def _with_equal_chains(problem: Problem, fit: Fit) -> State | None:
    """A start for the trials that do better without their chain gains.

    False gains can hold themselves up, as the paths that are chosen under them take up their error.
    """
    if not (rows := np.flatnonzero(problem.radio.is_on(fit.state.radio, "chains"))).size:
        return None
    own = take(fit.state, rows)
    rival = select(problem, own.trials, own.statistics, problem.radio.without(own.radio, "chains"))
    wins = rival.objective > fit.objective[rows]
    return take(rival.state, wins) if wins.any() else None


def _without_slips(problem: Problem, pilots: Problem, state: State) -> State | None:
    """A start for the trials in which whole blocks of symbols seem to be rotated."""
    layout, statistics = problem.frame.layout, state.statistics
    order = problem.detector.symmetry if problem.detector else 0
    can_show = (
        problem.field.band.is_oversampled and 1 < len(layout.sizes) <= SETTINGS.max_slip_blocks
    )
    if order < 2 or not can_show:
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
