"""Subcarriers that are dead, or far off the rest.

A fade may be as deep as it likes, but the channel is smooth over frequency. So a subcarrier is
judged by how it differs from its neighbours.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flexlib.frame.blocks import Block, normalised, without_columns
from flexlib.frame.checks.elements import Elements, labels_of, listed, sums_by
from flexlib.frame.checks.faults import Faults, can_estimate
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant

# A subcarrier is far off if it exceeds the rest by more than chance and this factor.
_FAR = 4
# So many subcarriers on each side are a subcarrier's neighbours.
_REACH = 4
# What is below this share of the signal's power does no harm to an estimate.
_HARMLESS = 1e-4
# Each round leaves out the worst subcarriers, whose misfit may have hidden others.
_MAX_ROUNDS = 4

# Returns what a channel that is smooth over frequency leaves of each block's pilots, (M, Tp).
PilotResiduals = Callable[[list[Block]], list[np.ndarray]]


def outlying_subcarriers(frame: list[Elements], pilot_residuals: PilotResiduals) -> Faults | None:
    """Find the subcarriers of one trial whose data are too strong, or whose pilots do not fit."""
    if any(elements.frequencies is None for elements in frame):
        return None
    found = np.concatenate([_strong_in_data(elements) for elements in frame])
    blocks = [_full_pilot_symbols(elements) for elements in frame]
    for _ in range(_MAX_ROUNDS):
        rest = [without_columns(b, np.isin(vars(b)["pilot_frequencies"], found)) for b in blocks]
        misfits = _misfits(rest, pilot_residuals) if all(map(can_estimate, rest)) else found[:0]
        if not misfits.size:
            break
        found = np.append(found, misfits)
    message = (
        f"a subcarrier is dead or far off the rest: the subcarrier(s) at {listed(found)} Hz. Look "
        "for a DC offset, a spur, or a subcarrier that is not in use."
    )
    marks = [np.isin(np.asarray(elements.frequencies), found)[None] for elements in frame]
    return Faults(marks, lambda _: message)


def _strong_in_data(elements: Elements) -> np.ndarray:
    """Return the frequencies whose data are far stronger than the same users' data beside them."""
    assert elements.frequencies is not None
    found = [np.zeros(0)]
    kinds = np.where(elements.is_pilot, -1, labels_of(*(elements.energies > 0)))
    for kind in np.unique(kinds[~elements.is_pilot]):
        is_own = kinds == kind
        frequencies, labels = np.unique(elements.frequencies[is_own], return_inverse=True)
        if len(frequencies) <= 2 * _REACH:
            continue
        energies = sums_by(labels, elements.energies[:, is_own].sum(axis=0))
        powers = sums_by(labels, elements.powers[0, is_own]) / energies
        # The data at the edge of a fade, or of the band, may rise steeply too.
        usual = np.maximum(_among_neighbours(powers), np.median(powers))
        counts = np.bincount(labels)
        is_strong = is_significant(powers / usual / _FAR, counts, _REACH * np.median(counts))
        found.append(frequencies[is_strong])
    return np.concatenate(found)


def _full_pilot_symbols(elements: Elements) -> Block:
    """Return the block without symbols of a few pilots, whose phase may have moved on by then."""
    symbols = elements.symbols[elements.is_pilot]
    counts = np.array([np.bincount(symbols, own != 0) for own in elements.block.pilots])
    is_full = (3 * counts > counts.max(axis=1, keepdims=True)).any(axis=0)
    return without_columns(elements.block, ~is_full[symbols])


def _misfits(blocks: list[Block], pilot_residuals: PilotResiduals) -> np.ndarray:
    """Return the frequencies at which a smooth channel leaves by far the most of the pilots."""
    blocks = normalised(blocks)[0]
    columns = np.concatenate([vars(block)["pilot_frequencies"] for block in blocks])
    frequencies, labels = np.unique(columns, return_inverse=True)
    if len(frequencies) <= 2 * _REACH:
        return frequencies[:0]
    residuals = [abs2(own).mean(axis=0) for own in pilot_residuals(blocks)]
    counts = np.bincount(labels)
    powers = sums_by(labels, np.concatenate(residuals)) / counts
    signal = np.mean([abs2(block.received_pilots).mean() for block in blocks])
    # A receiver's own errors grow with the signal, and so vary over the band.
    usual = np.maximum(_among_neighbours(powers), max(np.median(powers), _HARMLESS * signal))
    dof = counts * min(len(block.ports) for block in blocks)
    ratios = powers / usual
    is_outlying = is_significant(ratios / _FAR / MODEL_MARGIN, dof, np.median(dof) * _REACH)
    return frequencies[is_outlying & (2 * powers > powers[is_outlying].max(initial=0))]


def _among_neighbours(powers: np.ndarray) -> np.ndarray:
    """Return the median of the `powers` (K,) around each one."""
    medians = np.median(sliding_window_view(powers, 2 * _REACH + 1), axis=1)
    return np.pad(medians, _REACH, mode="edge") + np.finfo(float).tiny
