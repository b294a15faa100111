"""The starts of a receiver that stays coherent from block to block."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, keep_better
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.phases import chain_phases, cycle_slips
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take, with_rows


class CoherentFit(NamedTuple):
    """The best `fit`, and the chance (B, U) that each of its offsets is far off.

    `first_objective` (B,) is that of the pilots' first fit, which later starts must beat.
    """

    fit: Fit
    offset_risk: np.ndarray
    first_objective: np.ndarray


def coherent_fit(
    problem: Problem, pilot_problem: Problem, ideal: Radio, noise: np.ndarray, max_iterations: int
) -> CoherentFit:
    """Run EM from the pilots' fit at the likeliest offsets, and then from any restarts.

    Those are other offsets or a lower noise, mended cycle slips, and forgotten chain gains.
    """
    trials = np.arange(len(noise))
    search = OffsetSearch(problem, pilot_problem)
    posterior = search.posterior(trials, ideal, noise)
    radio = problem.radio.started(ideal, "offsets", search.best(posterior))
    first = pilot_start(pilot_problem, trials, radio, noise)
    fit = maximise(problem, first.state, max_iterations)
    if problem.detector:
        fit = _with_other_offsets(
            problem, pilot_problem, fit, search, posterior, ideal, noise, max_iterations
        )
        mended = _without_slips(problem, pilot_problem, fit.state)
        if mended is not None:
            fit = keep_better(fit, mended.trials, maximise(problem, mended, max_iterations))
    if problem.remembered_gains is not None:
        fit = _without_stale_gains(problem, fit, max_iterations)
    offsets = problem.radio.offsets(fit.state.radio) - ideal.known_offsets
    return CoherentFit(fit, search.risk(posterior, offsets), first.objective)


def pilot_statistics(
    pilot_problem: Problem, trials: np.ndarray, radio: Radio, noise: np.ndarray
) -> Statistics:
    """Measure the channel by least squares on the pilots, at the `radio`'s searched offsets."""
    offsets = pilot_problem.radio.offsets(radio)
    with pilot_problem.watch.stage("calibration"):
        statistics = e_step(pilot_problem.frame, trials, offsets, noise)
    # The search has fixed the offsets to about a step of its grid.
    precision = (SETTINGS.offsets_per_cycle * pilot_problem.frame.layout.span) ** 2
    information = np.full(offsets.shape, precision)
    return replace(statistics, offset_information=information, offset_score=information * offsets)


def pilot_start(pilot_problem: Problem, trials: np.ndarray, radio: Radio, noise: np.ndarray) -> Fit:
    """Fit the pilots alone: with equal chains, the phases that they suggest, or earlier gains."""
    statistics = pilot_statistics(pilot_problem, trials, radio, noise)
    fit = select(pilot_problem, trials, statistics, radio)
    if "chains" in pilot_problem.radio.groups:
        values = pilot_problem.field.strongest_modes(
            fit.values / np.sqrt(statistics.variances)[..., None]
        )
        phases = chain_phases(
            pilot_problem.field.narrowband, pilot_problem.frame.layout.narrowband, values
        )
        rows = np.flatnonzero(phases.any(axis=1))
        if rows.size:
            turned = pilot_problem.radio.with_chain_phases(take(radio, rows), phases[rows])
            competitor = select(pilot_problem, trials[rows], take(statistics, rows), turned)
            fit = keep_better(fit, rows, competitor)
    if pilot_problem.remembered_gains is not None:
        gains = pilot_problem.remembered_gains[trials]
        rows = np.flatnonzero((gains != 1).any(axis=1))
        if rows.size:
            as_before = take(replace(radio, known_gains=gains), rows)
            competitor = select(pilot_problem, trials[rows], take(statistics, rows), as_before)
            # The pilots alone may not show slight gains, which the data have shown before.
            fit = keep_better(fit, rows, competitor, SETTINGS.effect_penalty)
    return _with_searched_offsets(pilot_problem, fit, radio)


def _without_stale_gains(problem: Problem, fit: Fit, max_iterations: int) -> Fit:
    """Start from equal chains where the `fit` of all trials took an earlier frame's gains.

    Stale gains can hold themselves up, as the paths that are chosen under them take up their error.
    """
    rows = np.flatnonzero((fit.state.radio.known_gains != 1).any(axis=1))
    if not rows.size:
        return fit
    state = take(fit.state, rows)
    equal = problem.radio.without(state.radio, "chains")
    equal = replace(equal, known_gains=np.ones_like(equal.known_gains))
    start = select(problem, rows, state.statistics, equal)
    wins = start.objective > fit.objective[rows]
    if not wins.any():
        return fit
    return keep_better(fit, rows[wins], maximise(problem, take(start.state, wins), max_iterations))


def _with_searched_offsets(pilot_problem: Problem, fit: Fit, searched: Radio) -> Fit:
    """Restore the `searched` offsets in the trials whose `fit` switched them off.

    The evidence for them lies within the blocks, where this fit does not look. EM judges them next.
    """
    model = pilot_problem.radio
    is_dropped = model.is_on(searched, "offsets") & ~model.is_on(fit.state.radio, "offsets")
    if not is_dropped.any():
        return fit
    offsets = model.offsets(searched) - searched.known_offsets
    restored = model.started(take(fit.state.radio, is_dropped), "offsets", offsets[is_dropped])
    radio = with_rows(fit.state.radio, is_dropped, restored)
    return replace(fit, state=replace(fit.state, radio=radio))


def _with_other_offsets(
    problem: Problem,
    pilot_problem: Problem,
    fit: Fit,
    search: OffsetSearch,
    posterior: np.ndarray,
    ideal: Radio,
    first_noise: np.ndarray,
    max_iterations: int,
) -> Fit:
    """Start again where the `fit` makes other offsets probable, or shows far less noise.

    The offsets' `posterior` is updated in place with what the fit and the restart show.
    """
    state = fit.state
    # With no pilot to spare, multipath may have passed for noise.
    is_noise_overstated = state.statistics.noise * SETTINGS.overstated_noise < first_noise
    is_noise_overstated &= not problem.frame.layout.pilot_dof
    noise = np.minimum(first_noise, state.statistics.noise)

    # The fit separates the users better than the pilots did, so an uncertain search is repeated.
    is_uncertain = state.statistics.reliability.mean(axis=2).min(axis=1) < SETTINGS.reliable
    is_uncertain |= search.risk(posterior, search.best(posterior)).any(axis=1)
    rows = np.flatnonzero(is_uncertain | is_noise_overstated)
    if rows.size:
        part = take(state, rows)
        posterior[rows] = search.posterior(rows, part.radio, noise[rows], part.statistics)

    offsets = problem.radio.offsets(state.radio) - ideal.known_offsets
    candidates, has_candidate = search.restart_offsets(posterior, offsets)
    rows = np.flatnonzero(is_noise_overstated | has_candidate)
    if not rows.size:
        return fit
    radio = problem.radio.started(take(ideal, rows), "offsets", candidates[rows])
    start = pilot_start(pilot_problem, rows, radio, noise[rows])
    competitor = maximise(problem, start.state, max_iterations)
    lead = competitor.objective - fit.objective[rows]
    posterior[rows] = search.updated_by_fits(posterior[rows], offsets[rows], candidates[rows], lead)
    # Evenly timed blocks have aliases, which only the prior tells apart.
    return keep_better(fit, rows, competitor, search.log_odds(candidates[rows], offsets[rows]))


def _without_slips(problem: Problem, pilot_problem: Problem, state: State) -> State | None:
    """Return a start for the trials in which whole blocks of symbols seem to be rotated.

    Such a cycle slip is a turn by the alphabet's symmetry. Only dense ports and the pilots show it.
    """
    layout = problem.frame.layout
    statistics = state.statistics
    symmetry = problem.detector.symmetry if problem.detector else 0
    can_slip = symmetry > 1 and not layout.subcarriers.has_delays  # OFDM has too many pilots.
    can_show = problem.field.subspace.is_oversampled and layout.num_blocks > 1
    if not can_slip or not can_show or layout.num_blocks > SETTINGS.max_slip_blocks:
        return None
    offsets = problem.radio.offsets(state.radio)
    of_pilots = e_step(problem.frame, state.trials, offsets, statistics.noise)
    overlaps = layout.by_block(
        statistics.channel.conj() * of_pilots.channel * pilot_problem.field.weights
    )
    scores = 2 * overlaps / of_pilots.variances[..., None]
    measurement = problem.measurement(statistics, state.radio)
    values = measurement.values / np.sqrt(measurement.noise)[:, None]
    turns = cycle_slips(problem.field, layout, values, scores.reshape(len(values), -1), symmetry)
    turns = turns.reshape(scores.shape)[..., layout.blocks]
    rows = np.flatnonzero((turns != 1).any(axis=(1, 2)))
    if not rows.size:
        return None
    mended = take(replace(statistics, channel=statistics.channel * turns), rows)
    quick = replace(problem, is_start=True)
    return select(quick, state.trials[rows], mended, take(state.radio, rows)).state
