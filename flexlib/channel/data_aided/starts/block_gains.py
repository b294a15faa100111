"""The starts of a receiver whose gain changes from block to block."""

import numpy as np

from flexlib.channel.data_aided.em import m_step, maximise, select
from flexlib.channel.data_aided.impairments import OWN_GAINS, SHARED_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, better, is_flat
from flexlib.channel.data_aided.starts.coherent import with_equal_chains
from flexlib.channel.data_aided.starts.offsets import OffsetSearch
from flexlib.channel.data_aided.starts.pilots import pilot_statistics
from flexlib.channel.data_aided.starts.synchronise import synchronise
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import flatten, take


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
    odds = len(SHARED_GAINS) * SETTINGS.effect_penalty * model.expects_block_gains
    for names in (SHARED_GAINS, OWN_GAINS):
        if names[0] not in model.groups or not (rows := np.flatnonzero(is_flat(problem, fit))).size:
            break
        start = _synchronised(problem, pilots, rows, take(ideal, rows), noise[rows], names)
        is_hopeful = start.objective + odds > bar[rows]
        if (rows := rows[is_hopeful]).size:
            rival = maximise(problem, take(start.state, is_hopeful), max_iterations)
            lead = odds * ~is_synchronised[rows]
            is_synchronised[rows] |= rival.objective + lead > fit.objective[rows]
            fit = better(fit, rows, rival, lead)
    if (jittered := _with_jitter(problem, fit)) is not None:
        fit = better(fit, jittered.trials, maximise(problem, jittered, max_iterations), odds)
    rows = np.flatnonzero(model.is_on(fit.state.radio, *SHARED_GAINS, *OWN_GAINS))
    return with_equal_chains(problem, fit, rows, max_iterations), is_synchronised


def _synchronised(
    problem: Problem,
    pilots: Problem,
    trials: np.ndarray,
    radio: Radio,
    noise: np.ndarray,
    names: tuple[str, str],
) -> Fit:
    """A fit of the pilots alone, from the block gains that make them a sparse field."""
    model, search = pilots.radio, OffsetSearch(problem, pilots)
    offsets = search.best(search.within_blocks(trials, radio, noise))
    radio = model.started(radio, "offsets", offsets)
    statistics = pilot_statistics(pilots, trials, radio, noise)
    with pilots.watch.stage("calibration"):
        seen = pilots.measurement(statistics, radio)
        values = (seen.values / np.sqrt(seen.noise)[:, None]).reshape(statistics.channel.shape)
        of_blocks, of_chains = synchronise(
            pilots.field, model.layout, values, names == SHARED_GAINS, "chains" in model.groups
        )
    for name in names:
        radio = model.started_near(radio, name, of_blocks)
    return select(pilots, trials, statistics, model.started_near(radio, "chains", of_chains))


def _with_jitter(problem: Problem, fit: Fit) -> State | None:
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
    return select(problem, own.trials[rows], take(own.statistics, rows), take(radio, rows)).state
