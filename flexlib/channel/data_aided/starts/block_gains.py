"""The starts of a receiver whose gain changes from block to block."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.impairments import BLOCK_GAINS, OWN_GAINS, SHARED_GAINS, Radio
from flexlib.channel.data_aided.model import (
    Fit,
    Problem,
    State,
    better,
    has_no_order,
    is_flat,
    strongest_mode,
)
from flexlib.channel.data_aided.starts.coherent import with_equal_chains
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.phases import chain_phases_within_blocks
from flexlib.channel.data_aided.starts.pilots import pilot_statistics
from flexlib.channel.data_aided.starts.synchronise import align_delays, synchronise
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import flatten, take

# The gains that each start seeks, and whether it first turns the chains by much.
_SYNCHRONISED_STARTS = [(SHARED_GAINS, False), (SHARED_GAINS, True), (OWN_GAINS, False)]


def with_block_gains(
    problem: Problem,
    pilots: Problem,
    fit: Fit,
    ideal: Radio,
    noise: np.ndarray,
    bar: np.ndarray,
    max_iterations: int,
) -> tuple[Fit, np.ndarray]:
    """Add block gains to the coherent `fit` wherever they raise its objective.

    Large gains are sought by synchronising the blocks, where the fit has found no order. Such a
    start is only followed if it beats the `bar` (B,), the objective of the coherent fit's start.
    Small gains are then sought by a local step. Returns the fit, and the trials (B,) that a
    synchronised start won.
    """
    model = problem.radio
    odds = 2 * SETTINGS.effect_penalty * model.expects_block_gains
    is_still_flat = is_flat(problem, fit)
    # Very unequal chains may only hide an anchor that disagrees with itself.
    is_open = model.variance(fit.state.radio, "chains") > (SETTINGS.max_chain_gain / 2) ** 2
    is_open |= is_still_flat
    is_synchronised = np.zeros(len(noise), dtype=bool)

    if (trials := np.flatnonzero(is_open)).size:
        radio = take(ideal, trials)
        search = OffsetSearch(problem, pilots)
        offsets = search.best(search.within_blocks(trials, radio, noise[trials]))
        radio = model.started(radio, "offsets", offsets)
        statistics = pilot_statistics(pilots, trials, radio, noise[trials])
        for names, turns_chains in _SYNCHRONISED_STARTS:
            rows = np.flatnonzero(is_open[trials])
            own = radio
            if turns_chains and rows.size:
                own = _with_turned_chains(pilots, statistics, radio)
                rows = rows[model.is_on(own, "chains")[rows]]
            if names[0] not in model.groups or not rows.size:
                continue
            start = _synchronised_start(
                pilots, trials[rows], take(statistics, rows), take(own, rows), names, bar - odds
            )
            if start is None:
                continue
            rival = maximise(problem, start, max_iterations)
            before = fit.objective[start.trials]
            is_first = ~is_synchronised[start.trials]
            is_rival_flat = is_flat(problem, rival)
            # The users share the ports' own phases, so each repeats the same chance agreement.
            repeats = np.where(is_rival_flat, model.layout.num_users, 1)
            log_odds = (odds - repeats * _chance_lead(problem)) * is_first
            fit = better(fit, start.trials, rival, log_odds)
            wins = fit.objective[start.trials] != before
            won = start.trials[wins]
            is_synchronised[won] = True
            is_still_flat[won] = is_rival_flat[wins]
            is_open[won] = is_still_flat[won]

    if (start := _with_jitter(problem, pilots, fit)) is not None:
        rival = maximise(problem, start, max_iterations)
        log_odds = odds - _chance_lead(problem) * is_flat(problem, rival)
        fit = better(fit, start.trials, rival, log_odds)
    rows = np.flatnonzero(model.is_on(fit.state.radio, *BLOCK_GAINS))
    return with_equal_chains(problem, fit, rows, max_iterations), is_synchronised


def _chance_lead(problem: Problem) -> float:
    """Return how far free gains may raise the objective by chance, as they thin out a spectrum."""
    return SETTINGS.start_penalty * len(problem.frame.layout.sizes)


def _synchronised_start(
    pilots: Problem,
    trials: np.ndarray,
    statistics: Statistics,
    radio: Radio,
    names: tuple[str, ...],
    bar: np.ndarray,
) -> State | None:
    """Synchronise the pilots of some `trials`, and return the start of those worth following."""
    radio = _synchronised(pilots, statistics, radio, names)
    rows = np.flatnonzero(_may_show_order(pilots, statistics, radio))
    if not rows.size:
        return None
    start = select(pilots, trials[rows], take(statistics, rows), take(radio, rows))
    lead = start.objective - bar[trials[rows]]
    if not pilots.field.band.is_oversampled:  # Otherwise the data may yet bring order.
        lead -= _chance_lead(pilots) * is_flat(pilots, start)
    is_hopeful = (lead > 0) & pilots.radio.is_on(start.state.radio, *BLOCK_GAINS)
    return take(start.state, is_hopeful) if is_hopeful.any() else None


def _synchronised(
    pilots: Problem, statistics: Statistics, radio: Radio, names: tuple[str, ...]
) -> Radio:
    """With those block gains, and the chains' phases, that make the pilots a sparse field."""
    model, field, are_shared = pilots.radio, pilots.field, names == SHARED_GAINS
    layout = model.layout
    with pilots.watch.stage("calibration"):
        if layout.subcarriers.has_delays:
            delays = align_delays(layout, _in_noise_units(pilots, statistics, radio), are_shared)
            radio = model.started_near(radio, names[2], -2j * np.pi * layout.frequencies * delays)
        count = SETTINGS.synchronised_modes if are_shared else 1
        values = field.strongest_modes(_in_noise_units(pilots, statistics, radio), count)
        of_blocks, of_chains = synchronise(
            field.narrowband, layout.narrowband, values, are_shared, "chains" in model.groups
        )
    of_chains = of_chains + np.log(model.chain_gains(radio) / radio.known_gains)[:, None]
    radio = model.started_near(radio, "chains", of_chains[..., layout.chains])
    for name in names[:2]:
        radio = model.started_near(radio, name, of_blocks[..., layout.blocks])
    return radio


def _may_show_order(pilots: Problem, statistics: Statistics, radio: Radio) -> np.ndarray:
    """Flag the trials (B,) in which a `radio` with block gains is worth a fit.

    A port's own gain is the same in every mode of the delays, so the objective of a wideband frame
    would count one chance agreement of the ports many times over. Without an anchor, some user's
    strongest mode must therefore show order by itself.
    """
    num_trials = len(statistics.noise)
    if (
        not pilots.field.visited.has_delays
        or pilots.is_anchored
        or pilots.radio.expects_block_gains
    ):
        return np.ones(num_trials, dtype=bool)
    mode, evidence = strongest_mode(pilots.field, pilots.measurement(statistics, radio))
    is_ordered = ~has_no_order(mode, evidence).reshape(num_trials, -1)
    return is_ordered.sum(axis=1) > 0


def _with_turned_chains(pilots: Problem, statistics: Statistics, radio: Radio) -> Radio:
    if "chains" not in pilots.radio.groups:
        return radio
    with pilots.watch.stage("calibration"):
        values = pilots.field.strongest_modes(_in_noise_units(pilots, statistics, radio))
        layout = pilots.radio.layout.narrowband
        phases = chain_phases_within_blocks(pilots.field.narrowband, layout, values)
    return pilots.radio.with_chain_phases(radio, phases)


def _in_noise_units(problem: Problem, statistics: Statistics, radio: Radio) -> np.ndarray:
    seen = problem.measurement(statistics, radio)
    return (seen.values / np.sqrt(seen.noise)[:, None]).reshape(statistics.channel.shape)


def _with_jitter(problem: Problem, pilots: Problem, fit: Fit) -> State | None:
    """Return a start for the trials in which a local step finds block gains."""
    state, model = fit.state, problem.radio
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field)
    is_open = may_hide_gains.any(axis=1) | model.expects_block_gains
    is_open &= ~model.is_on(state.radio, *BLOCK_GAINS)
    if not (rows := np.flatnonzero(is_open)).size:
        return None
    own = take(state, rows)
    with problem.watch.stage("extraction"):
        radio = m_step(
            problem, own.statistics, own.radio, flatten(own.field), SETTINGS.effect_trial
        )[0]
    rows = np.flatnonzero(model.is_on(radio, *BLOCK_GAINS))
    if rows.size:
        rows = rows[_may_show_order(problem, take(own.statistics, rows), take(radio, rows))]
    if not rows.size:
        return None
    # Paths with Doppler shifts may have stood in for the gains, and would stay beside them.
    steady = replace(problem, field=replace(problem.field, effects=pilots.field.effects))
    return select(steady, own.trials[rows], take(own.statistics, rows), take(radio, rows)).state
