"""Samples that are zero although something was sent, and symbols that are far off the rest."""

from typing import NamedTuple

import numpy as np

from flexlib.frame.checks.elements import (
    Elements,
    Faults,
    for_each_block,
    labels_of,
    name_by_block,
    name_numbers,
    sums_by,
)
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import is_significant

# An element with less than this share of the median pilot's power is zero but for rounding.
_ROUNDING_SHARE = 1e-13
# Even a coarse ADC does not give so many zeros in a row by chance, unless over this share are zero.
_SHORTEST_GAP = 8
_MOST_STRAY_ZEROS = 0.1
# A symbol is far off if its power differs from the rest by more than chance and this factor.
_OUTLIER_RATIO = 4
# The usual power is the median of at most about so many symbols.
_MOST_COMPARED = 64


class _SymbolTable(NamedTuple):
    """What was sent and received in each of a block's S symbols.

    Attributes
    ----------
    powers : ndarray, shape (B, S)
        The received power for each unit of energy that was sent, or 0 if none was.
    sizes, mean_energies : ndarray, shape (S,)
        The number of elements, and the energy that all users sent on one of them.
    is_pilot, is_mixed : ndarray, shape (S,)
        Whether it holds pilots, and whether several users send on one of its elements.
    kinds : ndarray, shape (S,)
        A label that symbols share if the same users send in them, and either pilots or data.
    """

    powers: np.ndarray
    sizes: np.ndarray
    mean_energies: np.ndarray
    is_pilot: np.ndarray
    is_mixed: np.ndarray
    kinds: np.ndarray


def empty_elements(frame: list[Elements]) -> Faults:
    """Find the elements on which something was sent, and a chain or all of them have only zeros."""

    def describe(marks: list[np.ndarray], outcome: str) -> str:
        names = name_by_block(frame, marks, _name_elements)
        return coded(
            "dead-symbol",
            f"some samples are dead, as they are zero although something was sent: {names}. Look "
            f"for dropped samples, or for a subcarrier that is not in use. {outcome}",
        )

    return Faults(for_each_block(frame, _are_empty), describe, are_empty=True)


def _are_empty(elements: Elements) -> np.ndarray:
    """Flag (B, n) the sent elements that are zero in all chains, or in a gap of one chain."""
    median_pilot_power = np.median(elements.powers[:, elements.is_pilot], axis=1)
    is_empty = elements.powers <= _ROUNDING_SHARE * median_pilot_power[:, None]
    num_chains = elements.samples.shape[1]
    if num_chains == 1 and elements.is_wideband:
        is_empty[:] = False  # The FFT of a coarse ADC's samples is zero now and then.
    is_zero = elements.samples == 0
    if is_zero.any():
        is_empty |= _are_in_gaps(elements, is_zero, is_empty)
    was_sent = elements.energies.any(axis=0)
    return is_empty & was_sent


def _are_in_gaps(elements: Elements, is_zero: np.ndarray, is_empty: np.ndarray) -> np.ndarray:
    """Flag (B, n) the elements in a chain's long run of zeros, in a symbol or on a subcarrier.

    `is_zero` (B, M, n) flags the samples, and `is_empty` (B, n) the elements that all chains lack.
    """
    in_gap = _in_long_runs(is_zero)
    if elements.is_wideband:
        by_subcarrier = np.argsort(elements.frequencies, kind="stable")
        in_gap[..., by_subcarrier] |= _in_long_runs(is_zero[..., by_subcarrier])
    # The zeros of a chain whose signal is below its ADC's step are no gaps.
    num_stray_zeros = (is_zero & ~in_gap & ~is_empty[:, None]).sum(axis=2)
    num_outside_gaps = (~in_gap).sum(axis=2)
    is_rarely_zero = num_stray_zeros <= _MOST_STRAY_ZEROS * num_outside_gaps
    return (in_gap & is_rarely_zero[..., None]).any(axis=1)


def _in_long_runs(flags: np.ndarray) -> np.ndarray:
    """Keep those `flags` (..., n) that stand in a run of at least `_SHORTEST_GAP`."""
    length = flags.shape[-1]
    indices = np.arange(length)
    previous_unflagged = np.maximum.accumulate(np.where(flags, -1, indices), axis=-1)
    backwards = np.where(flags, length, indices)[..., ::-1]
    next_unflagged = np.minimum.accumulate(backwards, axis=-1)[..., ::-1]
    # These two enclose a run, so they are further apart than its length by 1.
    return next_unflagged - previous_unflagged > _SHORTEST_GAP


def _name_elements(elements: Elements, is_marked: np.ndarray) -> str:
    """Name the subcarriers that are marked throughout, and the symbols of the other marks."""
    names = []
    if elements.is_wideband:
        frequencies = elements.frequencies
        is_marked_throughout = ~np.isin(frequencies, frequencies[~is_marked])
        if is_marked_throughout.any():
            subcarriers = name_numbers(frequencies[is_marked_throughout])
            names.append(f"the subcarrier(s) at {subcarriers} Hz")
        is_marked = is_marked & ~is_marked_throughout
    if is_marked.any():
        names.append(elements.name_symbols(is_marked))
    return " and ".join(names)


def outlying_symbols(frame: list[Elements]) -> Faults:
    """Find the symbols whose power is far from that of the others in their block."""

    def describe(marks: list[np.ndarray], outcome: str) -> str:
        names = name_by_block(frame, marks, Elements.name_symbols)
        return coded(
            "outlying-symbol",
            f"a symbol is dead or far off the rest: {names}. Look for a burst of interference, a "
            f"step of the gain, or a symbol that was not sent. {outcome}",
        )

    return Faults(for_each_block(frame, _are_in_outlying_symbols), describe)


def _are_in_outlying_symbols(elements: Elements) -> np.ndarray:
    """Flag (B, n) the elements of the symbols whose power is far off.

    Users may differ in power by far, and pilots from data. So pilots are compared only with pilots,
    and a symbol only with those in which the same users send.
    """
    # The pilots and the data of one OFDM symbol count as two symbols.
    symbol_of_element = labels_of(~elements.is_pilot, elements.symbols)
    table = _tabulate_symbols(elements, symbol_of_element)
    num_chains = elements.samples.shape[1]
    is_outlying = np.zeros(table.powers.shape, dtype=bool)
    for kind in np.unique(table.kinds[table.mean_energies > 0]):
        peers = np.flatnonzero(table.kinds == kind)
        # A few subcarriers, such as tracking tones, may all lie in a fade or on a peak.
        is_over_half_full = 2 * table.sizes[peers] > table.sizes[peers].max()
        peers = peers[is_over_half_full]
        is_outlying[:, peers] = _are_far_from_peers(table, peers, num_chains)
    return is_outlying[:, symbol_of_element]


def _tabulate_symbols(elements: Elements, symbol_of_element: np.ndarray) -> _SymbolTable:
    """Sum the elements over each symbol. `symbol_of_element` (n,) counts from 0."""
    sizes = np.bincount(symbol_of_element)
    user_energies = sums_by(symbol_of_element, elements.energies)
    energies = user_energies.sum(axis=0)
    is_pilot = sums_by(symbol_of_element, elements.is_pilot) > 0
    num_senders = (elements.energies > 0).sum(axis=0)
    received_energies = sums_by(symbol_of_element, elements.powers)
    return _SymbolTable(
        powers=received_energies / np.where(energies > 0, energies, np.inf),
        sizes=sizes,
        mean_energies=energies / sizes,
        is_pilot=is_pilot,
        is_mixed=sums_by(symbol_of_element, num_senders > 1) > 0,
        kinds=labels_of(~is_pilot, *(user_energies > 0)),
    )


def _are_far_from_peers(table: _SymbolTable, peers: np.ndarray, num_chains: int) -> np.ndarray:
    """Flag (B, peers) those of the symbols `peers` that are too strong or too weak, by F tests."""
    are_pilots = table.is_pilot[peers[0]]
    are_mixed = table.is_mixed[peers].any()
    stride = max(len(peers) // _MOST_COMPARED, 1)
    compared = peers[::stride]
    power_ratios = table.powers[:, peers] / _usual_power(table, compared, are_mixed)
    # A weak pilot holds more noise for each unit of its energy, and a boosted one less.
    boosts = table.mean_energies[peers] / np.median(table.mean_energies[peers])

    dof = table.sizes[peers]
    # A median is about as precise as the mean of half as many values.
    median_dof = max(table.sizes[compared].sum() / 2, 1)
    excesses = power_ratios * np.minimum(boosts, 1)
    is_too_strong = is_significant(excesses / _OUTLIER_RATIO, dof, median_dof)
    if are_pilots and are_mixed:
        return is_too_strong  # Pilots of several users may cancel each other.

    if are_pilots:
        # A known symbol has no spread of its own, so each chain confirms its power.
        dof = dof * num_chains
    shortfalls = 1 / (power_ratios * np.maximum(boosts, 1) + np.finfo(float).tiny)
    is_too_weak = is_significant(shortfalls / _OUTLIER_RATIO, dof.sum() / 2, dof)
    return is_too_strong | is_too_weak


def _usual_power(table: _SymbolTable, compared: np.ndarray, are_mixed: bool) -> np.ndarray:
    """Return the median (B, 1) of the `compared` symbols' powers.

    Where half of them are off, as one of two pilot symbols is, the data decide which half. Users
    who send together may cancel in half the symbols, so their upper quartile is taken.
    """
    powers = table.powers[:, compared]
    is_data = ~table.is_pilot
    if len(compared) % 2 == 0 and is_data.any():
        data_powers = table.powers[:, is_data][:, :_MOST_COMPARED]
        powers = np.hstack([powers, np.median(data_powers, axis=1, keepdims=True)])
    count = powers.shape[1]
    rank = 3 * count // 4 if are_mixed else count // 2
    return np.sort(powers, axis=1)[:, rank, None] + np.finfo(float).tiny
