"""Subcarriers that are dead, or far off the rest.

A fade may be as deep as it likes, but the channel is smooth over frequency. So a subcarrier is
judged by how it differs from its neighbours. A wideband frame is checked one trial at a time.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flexlib.frame.blocks import Block, normalised, pilot_frequencies_of, without_columns
from flexlib.frame.checks.elements import (
    Elements,
    Faults,
    can_estimate,
    labels_of,
    name_numbers,
    sums_by,
)
from flexlib.frame.checks.fft_order import is_in_fft_order
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import MODEL_MARGIN, is_significant

# A subcarrier is far off if it exceeds the rest by more than chance and this factor.
_OUTLIER_RATIO = 4
# A subcarrier is compared with the median of a window that reaches so far to each side.
_NEIGHBOURS_EACH_SIDE = 4
_WINDOW_LENGTH = 2 * _NEIGHBOURS_EACH_SIDE + 1
# What is below this share of the signal's power does no harm to an estimate.
_HARMLESS_SHARE = 1e-4
# Each round leaves out the worst subcarriers, whose misfit may have hidden others.
_MAX_ROUNDS = 4

# Returns what a channel that is smooth over frequency leaves of each block's pilots, (M, Tp).
PilotResiduals = Callable[[list[Block]], list[np.ndarray]]


def outlying_subcarriers(frame: list[Elements], pilot_residuals: PilotResiduals) -> Faults | None:
    """Find the subcarriers of one trial whose data are too strong, or whose pilots do not fit.

    Returns None if a block's subcarriers have no neighbours, or not their true ones.
    """
    if is_in_fft_order(frame) or not all(elements.is_wideband for elements in frame):
        return None
    outliers = np.concatenate([_strong_in_data(elements) for elements in frame])
    blocks = [_without_sparse_pilot_symbols(elements) for elements in frame]
    for _ in range(_MAX_ROUNDS):
        remaining = [_without_pilots_at(block, outliers) for block in blocks]
        if not all(map(can_estimate, remaining)):
            break
        misfits = _worst_misfits(remaining, pilot_residuals)
        if not misfits.size:
            break
        outliers = np.append(outliers, misfits)

    def describe(_marks: list[np.ndarray], outcome: str) -> str:
        return coded(
            "outlying-subcarrier",
            "a subcarrier is dead or far off the rest: the subcarrier(s) at "
            f"{name_numbers(outliers)} Hz. Look for a DC offset, a spur, or a subcarrier that is "
            f"not in use. {outcome}",
        )

    marks = [np.isin(elements.frequencies, outliers)[None] for elements in frame]
    return Faults(marks, describe)


def _strong_in_data(elements: Elements) -> np.ndarray:
    """Return the frequencies whose data are far stronger than the same users' data beside them."""
    outliers = [np.zeros(0)]
    is_data = ~elements.is_pilot
    sender_sets = labels_of(*(elements.energies > 0))
    for senders in np.unique(sender_sets[is_data]):
        is_compared = is_data & (sender_sets == senders)
        frequencies, subcarriers = np.unique(elements.frequencies[is_compared], return_inverse=True)
        if len(frequencies) < _WINDOW_LENGTH:
            continue
        sent_energies = sums_by(subcarriers, elements.energies[:, is_compared].sum(axis=0))
        powers = sums_by(subcarriers, elements.powers[0, is_compared]) / sent_energies
        # The data at the edge of a fade, or of the band, may rise steeply too.
        usual_powers = np.maximum(_running_median(powers), np.median(powers))
        dof = np.bincount(subcarriers)
        is_strong = is_significant(powers / usual_powers / _OUTLIER_RATIO, dof, _median_dof(dof))
        outliers.append(frequencies[is_strong])
    return np.concatenate(outliers)


def _without_sparse_pilot_symbols(elements: Elements) -> Block:
    """Return the block without symbols of a few pilots, whose phase may have moved on by then.

    A symbol stays if, for some user, it has over a third of the pilots of that user's fullest one.
    """
    symbols = elements.symbols[elements.is_pilot]
    counts = np.array([np.bincount(symbols, weights=row != 0) for row in elements.block.pilots])
    is_full = (3 * counts > counts.max(axis=1, keepdims=True)).any(axis=0)
    return without_columns(elements.block, ~is_full[symbols])


def _without_pilots_at(block: Block, frequencies: np.ndarray) -> Block:
    return without_columns(block, np.isin(pilot_frequencies_of(block), frequencies))


def _worst_misfits(blocks: list[Block], pilot_residuals: PilotResiduals) -> np.ndarray:
    """Return the frequencies at which a smooth channel leaves by far the most of the pilots."""
    blocks, _ = normalised(blocks)
    pilot_frequencies = np.concatenate([pilot_frequencies_of(block) for block in blocks])
    frequencies, subcarriers = np.unique(pilot_frequencies, return_inverse=True)
    if len(frequencies) < _WINDOW_LENGTH:
        return np.zeros(0)
    residual_powers = [abs2(residuals).mean(axis=0) for residuals in pilot_residuals(blocks)]
    num_pilots = np.bincount(subcarriers)
    misfits = sums_by(subcarriers, np.concatenate(residual_powers)) / num_pilots

    signal_power = np.mean([abs2(block.received_pilots).mean() for block in blocks])
    floor = max(np.median(misfits), _HARMLESS_SHARE * signal_power)
    # A receiver's own errors grow with the signal, and so vary over the band.
    usual_misfits = np.maximum(_running_median(misfits), floor)
    dof = num_pilots * min(len(block.ports) for block in blocks)
    ratios = misfits / usual_misfits
    is_outlying = is_significant(ratios / _OUTLIER_RATIO / MODEL_MARGIN, dof, _median_dof(dof))
    # A bad subcarrier bends the fit beside it, so lesser misfits wait for the next round.
    is_near_worst = 2 * misfits > misfits[is_outlying].max(initial=0)
    return frequencies[is_outlying & is_near_worst]


def _running_median(powers: np.ndarray) -> np.ndarray:
    """Return the median of the `powers` (K,) in the window around each one."""
    medians = np.median(sliding_window_view(powers, _WINDOW_LENGTH), axis=1)
    return np.pad(medians, _NEIGHBOURS_EACH_SIDE, mode="edge") + np.finfo(float).tiny


def _median_dof(dof: np.ndarray) -> float:
    """Return the degrees of freedom of a running median, about half of those in its window."""
    return _NEIGHBOURS_EACH_SIDE * np.median(dof)
