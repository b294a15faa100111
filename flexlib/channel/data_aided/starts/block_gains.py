"""The starts of a receiver whose gain changes from block to block."""

from collections.abc import Iterator

import numpy as np

from flexlib.channel.data_aided.em import maximise, select
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.flatness import chance_lead, is_flat, may_show_order
from flexlib.channel.data_aided.impairments import (
    BLOCK_GAINS,
    SHARED_GAINS,
    USER_GAINS,
    GainGroups,
    Radio,
)
from flexlib.channel.data_aided.model import Fit, Problem, State, keep_better
from flexlib.channel.data_aided.starts.coherent import pilot_statistics
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.phases import chain_phases_within_blocks
from flexlib.channel.data_aided.starts.synchronise import align_delays, synchronise
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take

# The gains that each start seeks, and whether it first seeks large phases of the chains.
_SYNCHRONISED_STARTS = [(SHARED_GAINS, False), (SHARED_GAINS, True), (USER_GAINS, False)]


def with_block_gains(
    problem: Problem,
    pilot_problem: Problem,
    fit: Fit,
    ideal: Radio,
    noise: np.ndarray,
    first_objective: np.ndarray,
    max_iterations: int,
) -> tuple[Fit, np.ndarray]:
    """Add large block gains to the coherent `fit` wherever they raise its objective.

    They are sought by synchronising the blocks, where the fit has found no angular structure or
    only wild chain gains. Such a start is only followed if it beats the `first_objective` (B,),
    that of the coherent fit's start. Returns the fit, and the trials (B,) that such a start won.
    """
    model = problem.radio
    log_prior = model.log_odds_of_block_gains
    # Where one chain stays on a port, block gains make its values differ. A wild gain of that chain
    # can hide this.
    has_wild_chains = model.variance(fit.state.radio, "chains") > (SETTINGS.max_chain_gain / 2) ** 2
    needs_restart = is_flat(problem, fit) | has_wild_chains
    is_synchronised = np.zeros(len(noise), dtype=bool)

    threshold = first_objective - log_prior
    for start in _synchronised_starts(
        problem, pilot_problem, needs_restart, ideal, noise, threshold
    ):
        trials = start.trials
        competitor = maximise(problem, start, max_iterations)
        is_still_flat = is_flat(problem, competitor)
        # The users share the ports' own phases, so each repeats the same chance agreement.
        repeats = np.where(is_still_flat, model.layout.num_users, 1)
        # Once a synchronised start has won, both sides have block gains, and the odds are even.
        log_odds = np.where(is_synchronised[trials], 0, log_prior - repeats * chance_lead(problem))
        wins = competitor.objective + log_odds > fit.objective[trials]
        fit = keep_better(fit, trials, competitor, log_odds)
        is_synchronised[trials[wins]] = True
        needs_restart[trials[wins]] = is_still_flat[wins]
    return fit, is_synchronised


def _synchronised_starts(
    problem: Problem,
    pilot_problem: Problem,
    needs_restart: np.ndarray,
    ideal: Radio,
    noise: np.ndarray,
    threshold: np.ndarray,
) -> Iterator[State]:
    """Yield each kind of synchronised start, for the trials in which it beats the `threshold`.

    It tries the trials that `needs_restart` (B,) marks. The caller may unmark some between starts.
    """
    model = problem.radio
    trials = np.flatnonzero(needs_restart)
    if not trials.size:
        return
    radio = take(ideal, trials)
    search = OffsetSearch(problem, pilot_problem)
    offsets = search.best(search.within_blocks(trials, radio, noise[trials]))
    radio = model.started(radio, "offsets", offsets)
    statistics = pilot_statistics(pilot_problem, trials, radio, noise[trials])
    for groups, turns_chains in _SYNCHRONISED_STARTS:
        rows = np.flatnonzero(needs_restart[trials])
        first_radio = radio
        if turns_chains and rows.size:
            first_radio = _with_turned_chains(pilot_problem, statistics, radio)
            rows = rows[model.is_on(first_radio, "chains")[rows]]
        if groups.amplitude not in model.groups or not rows.size:
            continue
        of_rows = take(statistics, rows)
        synchronised = _synchronised(pilot_problem, of_rows, take(first_radio, rows), groups)
        start = _hopeful_start(pilot_problem, trials[rows], of_rows, synchronised, threshold)
        if start is not None:
            yield start


def _hopeful_start(
    pilot_problem: Problem,
    trials: np.ndarray,
    statistics: Statistics,
    radio: Radio,
    threshold: np.ndarray,
) -> State | None:
    """Fit the pilots under a synchronised `radio`, and return the trials worth following."""
    rows = np.flatnonzero(may_show_order(pilot_problem, statistics, radio))
    if not rows.size:
        return None
    start = select(pilot_problem, trials[rows], take(statistics, rows), take(radio, rows))
    lead = start.objective - threshold[trials[rows]]
    # On dense ports, the data may yet bring order.
    if not pilot_problem.field.subspace.is_oversampled:
        lead[is_flat(pilot_problem, start)] -= chance_lead(pilot_problem)
    is_hopeful = (lead > 0) & pilot_problem.radio.is_on(start.state.radio, *BLOCK_GAINS)
    return take(start.state, is_hopeful) if is_hopeful.any() else None


def _synchronised(
    pilot_problem: Problem, statistics: Statistics, radio: Radio, groups: GainGroups
) -> Radio:
    """Set the block gains of these `groups`, and the chains' gains, so that the field is sparse."""
    model = pilot_problem.radio
    field = pilot_problem.field
    layout = model.layout
    are_shared = groups is SHARED_GAINS
    with pilot_problem.watch.stage("calibration"):
        if layout.subcarriers.has_delays:
            delays = align_delays(
                layout, _in_noise_units(pilot_problem, statistics, radio), are_shared
            )
            log_gains = -2j * np.pi * layout.frequencies * delays
            radio = model.started_near(radio, groups.delay, log_gains)
        num_modes = SETTINGS.synchronised_modes if are_shared else 1
        values = field.strongest_modes(_in_noise_units(pilot_problem, statistics, radio), num_modes)
        block_log_gains, chain_log_gains = synchronise(
            field.narrowband, layout.narrowband, values, are_shared, "chains" in model.groups
        )
    divided_out = np.log(model.chain_gains(radio) / radio.known_gains)
    chain_log_gains = chain_log_gains + divided_out[:, None]
    radio = model.started_near(radio, "chains", chain_log_gains[..., layout.chains])
    for name in (groups.amplitude, groups.phase):
        radio = model.started_near(radio, name, block_log_gains[..., layout.blocks])
    return radio


def _with_turned_chains(pilot_problem: Problem, statistics: Statistics, radio: Radio) -> Radio:
    """Set the chains to the phases that each block shows by itself, whatever its own gain."""
    if "chains" not in pilot_problem.radio.groups:
        return radio
    with pilot_problem.watch.stage("calibration"):
        values = pilot_problem.field.strongest_modes(
            _in_noise_units(pilot_problem, statistics, radio)
        )
        layout = pilot_problem.radio.layout.narrowband
        phases = chain_phases_within_blocks(pilot_problem.field.narrowband, layout, values)
    return pilot_problem.radio.with_chain_phases(radio, phases)


def _in_noise_units(problem: Problem, statistics: Statistics, radio: Radio) -> np.ndarray:
    """Return the measurement (B, U, n) without the `radio`, over its standard deviation."""
    measurement = problem.measurement(statistics, radio)
    values = measurement.values / np.sqrt(measurement.noise)[:, None]
    return values.reshape(statistics.channel.shape)
