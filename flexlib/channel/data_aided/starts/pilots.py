"""The first fit, of the pilots alone."""

from dataclasses import replace

import numpy as np

from flexlib.channel.data_aided.em import select
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.model import Fit, Problem, better
from flexlib.channel.data_aided.starts.phases import chain_phases
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import take, with_rows


def pilot_statistics(
    pilots: Problem, trials: np.ndarray, radio: Radio, noise: np.ndarray
) -> Statistics:
    offsets = pilots.radio.offsets(radio)
    with pilots.watch.stage("calibration"):
        statistics = e_step(pilots.frame, trials, offsets, noise)
    # The search has fixed the offsets to about a step of its grid.
    precision = (SETTINGS.offsets_per_cycle * pilots.frame.layout.span) ** 2
    information = np.full(offsets.shape, precision)
    return replace(statistics, offset_information=information, offset_score=information * offsets)


def pilot_start(pilots: Problem, trials: np.ndarray, radio: Radio, noise: np.ndarray) -> Fit:
    """A fit of the pilots alone: with equal chains, or with the phases that they suggest."""
    layout, statistics = pilots.frame.layout, pilot_statistics(pilots, trials, radio, noise)
    fit = select(pilots, trials, statistics, radio)
    if "chains" in pilots.radio.groups:
        values = fit.values / np.sqrt(statistics.variances)[..., None]
        phases = chain_phases(
            pilots.field.narrowband, layout.narrowband, pilots.field.strongest_modes(values)
        )
        if (rows := np.flatnonzero(phases.any(axis=1))).size:
            turned = pilots.radio.with_chain_phases(take(radio, rows), phases[rows])
            fit = better(fit, rows, select(pilots, trials[rows], take(statistics, rows), turned))
    return _with_searched_offsets(pilots, fit, radio)


def _with_searched_offsets(pilots: Problem, fit: Fit, searched: Radio) -> Fit:
    """Restore the `searched` offsets in the trials whose `fit` switched them off.

    The evidence for them lies within the blocks, where this fit does not look. EM judges them next.
    """
    model = pilots.radio
    is_dropped = model.is_on(searched, "offsets") & ~model.is_on(fit.state.radio, "offsets")
    if not is_dropped.any():
        return fit
    offsets = model.offsets(searched) - searched.known_offsets
    restored = model.started(take(fit.state.radio, is_dropped), "offsets", offsets[is_dropped])
    radio = with_rows(fit.state.radio, is_dropped, restored)
    return replace(fit, state=replace(fit.state, radio=radio))
