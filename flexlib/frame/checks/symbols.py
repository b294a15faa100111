"""Symbols that are dead, or far off the rest."""

import numpy as np

from flexlib.frame.checks.elements import Elements, for_each_block, labels_of, listed, sums_by
from flexlib.frame.checks.faults import Faults, in_blocks
from flexlib.support.significance import is_significant

# An element with less than this share of its block's mean power is zero but for rounding.
_ROUNDING = 1e-13
# Even a coarse ADC does not give so many zeros in a row by chance, unless over this share are zero.
_LONGEST_GAP = 8
_USUAL_ZEROS = 0.1
# A symbol is far off if its power differs from the rest by more than chance and this factor.
_FAR = 4
# The usual power is the median of at most about so many symbols.
_MOST_COMPARED = 64


def empty_elements(frame: list[Elements]) -> Faults:
    """Find the elements on which something was sent, and a chain or all of them have only zeros."""

    def describe(marks: list[np.ndarray]) -> str:
        names = in_blocks(marks, lambda index: _name(frame[index], marks[index]))
        return (
            f"some samples are dead, as they are zero although something was sent: {names}. Look "
            "for dropped samples, or for a subcarrier that is not in use."
        )

    return Faults(for_each_block(frame, _are_empty), describe, are_empty=True)


def outlying_symbols(frame: list[Elements]) -> Faults:
    """Find the symbols whose power is far from that of the others in their block."""

    def describe(marks: list[np.ndarray]) -> str:
        names = in_blocks(marks, lambda index: frame[index].name_symbols(marks[index]))
        return (
            f"a symbol is dead or far off the rest: {names}. Look for a burst of interference, a "
            "step of the gain, or a symbol that was not sent."
        )

    return Faults(for_each_block(frame, _are_outlying), describe)


def _are_empty(elements: Elements) -> np.ndarray:
    powers = elements.powers
    is_empty = powers <= _ROUNDING * np.median(powers[:, elements.is_pilot], axis=1)[:, None]
    if elements.samples.shape[1] == 1 and elements.frequencies is not None:
        is_empty[:] = False  # The FFT of a coarse ADC's samples is zero now and then.
    is_zero = elements.samples == 0
    if is_zero.any():
        in_gap = _in_long_runs(is_zero)
        if elements.frequencies is not None:
            by_subcarrier = np.argsort(elements.frequencies, kind="stable")
            in_gap[..., by_subcarrier] |= _in_long_runs(is_zero[..., by_subcarrier])
        # The zeros of a chain whose signal is below its ADC's step are no gaps.
        strays = (is_zero & ~in_gap & ~is_empty[:, None]).sum(axis=2)
        in_gap &= (strays <= _USUAL_ZEROS * (~in_gap).sum(axis=2))[..., None]
        is_empty |= in_gap.any(axis=1)
    return is_empty & elements.energies.any(axis=0)


def _in_long_runs(flags: np.ndarray) -> np.ndarray:
    """Keep those `flags` (..., n) that stand in a run of at least `_LONGEST_GAP`."""
    places = np.arange(flags.shape[-1])
    before = np.maximum.accumulate(np.where(flags, -1, places), axis=-1)
    after = np.minimum.accumulate(np.where(flags, len(places), places)[..., ::-1], axis=-1)
    return after[..., ::-1] - before > _LONGEST_GAP


def _name(elements: Elements, is_marked: np.ndarray) -> str:
    """Name the subcarriers that are marked throughout, and the symbols of the other marks."""
    names = []
    if elements.frequencies is not None:
        is_whole = ~np.isin(elements.frequencies, elements.frequencies[~is_marked])
        if is_whole.any():
            names.append(f"the subcarrier(s) at {listed(elements.frequencies[is_whole])} Hz")
        is_marked = is_marked & ~is_whole
    if is_marked.any():
        names.append(elements.name_symbols(is_marked))
    return " and ".join(names)


def _are_outlying(elements: Elements) -> np.ndarray:
    """Flag (B, n) the elements of such symbols.

    Users may differ in power by far, and pilots from data. So pilots are compared only with pilots,
    and a symbol only with those in which the same users send.
    """
    symbols = labels_of(~elements.is_pilot, elements.symbols)
    counts = np.bincount(symbols)
    energies = sums_by(symbols, elements.energies)
    is_pilot = sums_by(symbols, elements.is_pilot) > 0
    kinds = labels_of(~is_pilot, *(energies > 0))
    # Pilots of several users may cancel each other.
    is_mixed = sums_by(symbols, (elements.energies > 0).sum(axis=0) > 1) > 0
    totals = energies.sum(axis=0)
    powers = sums_by(symbols, elements.powers) / np.where(totals > 0, totals, np.inf)
    # A weak pilot holds more noise for each unit of its energy.
    strengths = totals / counts
    is_outlying = np.zeros(powers.shape, dtype=bool)
    for kind in np.unique(kinds[totals > 0]):
        own = np.flatnonzero(kinds == kind)
        # A few subcarriers, such as tracking tones, may all lie in a fade or on a peak.
        own = own[2 * counts[own] > counts[own].max()]
        may_cancel = is_pilot[own[0]] and is_mixed[own].any()
        compared = own[:: max(len(own) // _MOST_COMPARED, 1)]
        usual = _usual_power(powers, compared, is_mixed[own].any(), ~is_pilot)
        ratios = powers[:, own] / usual
        boosts = strengths[own] / np.median(strengths[own])
        dof = counts[own]
        is_outlying[:, own] = is_significant(
            ratios * np.minimum(boosts, 1) / _FAR, dof, max(counts[compared].sum() / 2, 1)
        )
        if not may_cancel:
            # A known symbol has no spread of its own, so each chain confirms its power.
            dof = dof * (elements.samples.shape[1] if is_pilot[own[0]] else 1)
            shortfalls = 1 / (ratios * np.maximum(boosts, 1) + np.finfo(float).tiny)
            is_outlying[:, own] |= is_significant(shortfalls / _FAR, dof.sum() / 2, dof)
    return is_outlying[:, symbols]


def _usual_power(
    powers: np.ndarray, compared: np.ndarray, is_mixed: bool, is_data: np.ndarray
) -> np.ndarray:
    """Return the median (B, 1) of the `compared` symbols' powers.

    Where half of them are off, as one of two pilot symbols is, the data decide which half. Users
    who send together may cancel in half the symbols, so their upper quartile is taken.
    """
    votes = powers[:, compared]
    if len(compared) % 2 == 0 and is_data.any():
        of_data = powers[:, is_data][:, :_MOST_COMPARED]
        votes = np.hstack([votes, np.median(of_data, axis=1, keepdims=True)])
    rank = 3 * votes.shape[1] // 4 if is_mixed else votes.shape[1] // 2
    return np.sort(votes, axis=1)[:, rank, None] + np.finfo(float).tiny
