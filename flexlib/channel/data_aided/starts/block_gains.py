"""The starts of a receiver whose gain changes from block to block."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.impairments import OWN_GAINS, SHARED_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, better, is_flat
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
    """The coherent `fit`, with block gains wherever they raise its objective.

    A synchronised start is only followed if its objective beats the `bar` (B,) of the coherent
    one. It also returns the trials (B,) that such a start won.
    """
    model, is_synchronised = problem.radio, np.zeros(len(noise), dtype=bool)
    odds = 2 * SETTINGS.effect_penalty * model.expects_block_gains
    # Very unequal chains may only hide an anchor that disagrees with itself.
    is_open = model.variance(fit.state.radio, "chains") > (SETTINGS.max_chain_gain / 2) ** 2
    is_open |= is_flat(problem, fit)

    def contest(start: State) -> np.ndarray:
        """The trials that it wins."""
        nonlocal fit
        rival, before = maximise(problem, start, max_iterations), fit.objective
        # Free gains can thin out any spectrum a little, and then spoil a channel that was right.
        stays_flat = is_flat(problem, rival)
        penalty = SETTINGS.start_penalty * len(model.layout.sizes) * stays_flat
        is_first = ~is_synchronised[start.trials]
        fit = better(fit, start.trials, rival, (odds - penalty) * is_first)
        wins = fit.objective != before
        is_open[start.trials] = np.where(wins[start.trials], stays_flat, is_open[start.trials])
        return wins

    if (trials := np.flatnonzero(is_open)).size:
        radio = take(ideal, trials)
        search = OffsetSearch(problem, pilots)
        offsets = search.best(search.within_blocks(trials, radio, noise[trials]))
        radio = model.started(radio, "offsets", offsets)
        statistics = pilot_statistics(pilots, trials, radio, noise[trials])
        for names, turns_chains in _SYNCHRONISED_STARTS:
            rows, own = np.flatnonzero(is_open[trials]), radio
            if turns_chains and rows.size:
                own = _with_turned_chains(pilots, statistics, radio)
                rows = rows[model.is_on(own, "chains")[rows]]
            if names[0] in model.groups and rows.size:
                seen = take(statistics, rows)
                own = _synchronised(pilots, seen, take(own, rows), names)
                start = select(pilots, trials[rows], seen, own)
                if (is_hopeful := start.objective + odds > bar[trials[rows]]).any():
                    is_synchronised |= contest(take(start.state, is_hopeful))
    if (jittered := _with_jitter(problem, pilots, fit)) is not None:
        contest(jittered)
    rows = np.flatnonzero(model.is_on(fit.state.radio, *SHARED_GAINS, *OWN_GAINS))
    return with_equal_chains(problem, fit, rows, max_iterations), is_synchronised


def _synchronised(
    pilots: Problem, statistics: Statistics, radio: Radio, names: tuple[str, ...]
) -> Radio:
    """With those block gains, and the chains' phases, that make the pilots a sparse field."""
    model, field, are_shared = pilots.radio, pilots.field, names == SHARED_GAINS
    layout = model.layout
    with pilots.watch.stage("calibration"):
        if layout.subcarriers is not None:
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
    """A start for the trials in which a local step finds block gains."""
    state, model = fit.state, problem.radio
    field, variances = state.field, state.statistics.variances
    # A few paths that leave only noise, or a field that stays in its band, have none.
    size, band = fit.values.shape[2], problem.field.band
    rest = field.white if band.is_oversampled else field.remainder
    is_open = (rest * size > variances) | (field.num_paths > SETTINGS.start_paths)
    is_open = is_open.any(axis=1) | model.expects_block_gains
    is_open &= ~model.is_on(state.radio, *SHARED_GAINS, *OWN_GAINS)
    if not (rows := np.flatnonzero(is_open)).size:
        return None
    own = take(state, rows)
    with problem.watch.stage("extraction"):
        radio = m_step(
            problem, own.statistics, own.radio, flatten(own.field), SETTINGS.effect_trial
        )[0]
    if not (rows := np.flatnonzero(model.is_on(radio, *SHARED_GAINS, *OWN_GAINS))).size:
        return None
    # Paths with Doppler shifts may have stood in for the gains, and would stay beside them.
    steady = replace(problem, field=replace(problem.field, effects=pilots.field.effects))
    return select(steady, own.trials[rows], take(own.statistics, rows), take(radio, rows)).state
