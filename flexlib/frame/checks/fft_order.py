"""Subcarriers in the order of an FFT, which starts at the carrier, that are read as ascending.

The two halves of the band are then exchanged. So the guard band lies in the middle, the channel
jumps there, and the two ends of the band fit together.
"""

import numpy as np

from flexlib.frame.blocks import frequencies_of, pilot_frequencies_of
from flexlib.frame.checks.elements import Elements, labels_of
from flexlib.frame.pilot_pattern import subcarrier_spacing
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import is_significant

FFT_ORDER = coded(
    "fft-order",
    "the channel breaks off in the middle of the band, and its two ends fit together. So the "
    "subcarriers seem to be in an FFT's order, which starts at the carrier, while the frequencies "
    "ascend. Give the frequencies in that order too, as numpy.fft.fftfreq does, or read a file "
    'with `subcarrier_order="fft"`.',
)
# No more subcarriers than this are empty around the carrier. A wider hole is a guard band.
_WIDEST_CENTRE_HOLE = 5
# A break in the channel is this many times any other step between neighbours, in power.
_BREAK_RATIO = 3
# Steps below this share of the channel's power are rounding, as in a flat channel without noise.
_ROUNDING_SHARE = 1e-9
# Fewer subcarriers do not show what a usual step is.
_FEWEST_SUBCARRIERS = 9
# So many pilot symbols of a block are read at most, to save time.
_MOST_SYMBOLS = 16
# A gap that differs from the usual one by less than this share counts as usual.
_GAP_TOLERANCE = 1 / 4


def has_guard_band_inside(is_used: np.ndarray) -> bool:
    """Tell whether the unused ones of a whole grid's subcarriers (K,) lie mostly in its middle."""
    used = np.flatnonzero(is_used)
    middle = (len(is_used) + 1) // 2
    if not used[0] < middle <= used[-1]:
        return False
    last_below = used[used < middle][-1]
    first_above = used[used >= middle][0]
    num_unused_in_middle = first_above - last_below - 1
    num_unused_at_ends = len(is_used) - 1 - np.ptp(used)
    return bool(num_unused_in_middle > max(num_unused_at_ends, _WIDEST_CENTRE_HOLE))


def is_in_fft_order(frame: list[Elements]) -> bool:
    """Tell whether one trial's pilots show a channel whose two halves have been exchanged."""
    first = frame[0]
    if not first.is_wideband:
        return False
    used = frequencies_of([elements.block for elements in frame])
    if len(used) < _FEWEST_SUBCARRIERS:
        return False
    # Frequencies that do not ascend show that the caller has thought of their order.
    in_first_symbol = first.frequencies[first.symbols == first.symbols[0]]
    if (np.diff(in_first_symbol) < 0).any():
        return False
    frequencies, channel = _longest_comb(frame)
    return breaks_in_the_middle(frequencies, channel, used)


def breaks_in_the_middle(frequencies: np.ndarray, channel: np.ndarray, used: np.ndarray) -> bool:
    """Tell whether a `channel` (rows, K) jumps in the middle of the band, and not across its ends.

    The K ascending `frequencies` are among those that are `used`. A step is the mean power of the
    change from one of them to the next.
    """
    middle = (used[0] + used[-1]) / 2
    if len(frequencies) < _FEWEST_SUBCARRIERS or not frequencies[0] < middle < frequencies[-1]:
        return False
    spacing = subcarrier_spacing(used)
    gaps = np.diff(frequencies)
    usual_gap = np.quantile(gaps, 0.5, method="lower")
    relative_gaps = gaps / usual_gap
    steps, step_across_ends = _steps(channel, relative_gaps)

    gap_middles = frequencies[:-1] + gaps / 2
    is_central = np.abs(gap_middles - middle) <= gaps / 2 + spacing
    central = np.argmax(steps * is_central)
    # A step grows with the square of its gap. Across a guard band it may be of any size.
    growths = np.maximum(relative_gaps, 1) ** 2
    widest_other_gap = np.delete(gaps, central).max()
    is_guard_band = gaps[central] > max(2 * widest_other_gap, (_WIDEST_CENTRE_HOLE + 1) * spacing)
    if is_guard_band:
        growths[central] = 1
    steps = steps / growths

    other_steps = np.delete(steps, central)
    usual_step = max(other_steps.mean(), _ROUNDING_SHARE * abs2(channel).mean())
    # The ends are further apart than neighbours, if the carrier's own subcarrier is empty.
    ends_gap = frequencies[0] - used[0] + used[-1] - frequencies[-1] + 2 * spacing
    ends_growth = max(ends_gap / usual_gap, 1) ** 2
    do_ends_fit = step_across_ends < _BREAK_RATIO * usual_step * ends_growth
    is_broken = steps[central] > _BREAK_RATIO * max(other_steps.max(), step_across_ends)
    num_rows = len(channel)
    is_evident = is_significant(steps[central] / usual_step, num_rows, num_rows * len(other_steps))
    return bool(do_ends_fit and is_broken and is_evident)


def _longest_comb(frame: list[Elements]) -> tuple[np.ndarray, np.ndarray]:
    """Find the most pilots of one symbol that show the same mixture of the users' channels.

    Returns their ascending frequencies (K,), and that channel (rows, K). It has a row for each
    chain in each symbol that holds this comb.
    """
    channels_by_comb: dict[bytes, list[np.ndarray]] = {}
    for elements in frame:
        mixtures = elements.pilot_mixtures
        frequencies = pilot_frequencies_of(elements.block)
        combs = labels_of(elements.symbols[elements.is_pilot], mixtures.labels)
        is_sent = mixtures.labels >= 0
        lengths = np.bincount(combs, weights=is_sent)
        longest_combs = np.flatnonzero(lengths == lengths.max())
        for comb in longest_combs[:_MOST_SYMBOLS]:
            columns = np.flatnonzero(combs == comb)
            columns = columns[np.argsort(frequencies[columns])]
            channel = elements.samples[0][:, columns] / mixtures.factors[columns]
            channels_by_comb.setdefault(frequencies[columns].tobytes(), []).append(channel)
    longest = max(channels_by_comb, key=len)
    return np.frombuffer(longest), np.vstack(channels_by_comb[longest])


def _steps(channel: np.ndarray, relative_gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the steps (K − 1,) between neighbours, and the one from the last to the first.

    The turn between neighbours that a row's mean delay causes is taken out. The `relative_gaps`
    (K − 1,) are in units of the usual one.
    """
    following = np.roll(channel, -1, axis=1)
    neighbour_products = (following * channel.conj())[:, :-1]
    is_usual_gap = np.abs(relative_gaps - 1) < _GAP_TOLERANCE
    turn_per_gap = np.angle(neighbour_products[:, is_usual_gap].sum(axis=1, keepdims=True))
    turns = np.exp(1j * turn_per_gap * np.append(relative_gaps, 1))
    steps = abs2(following - channel * turns).mean(axis=0)
    return steps[:-1], steps[-1]
