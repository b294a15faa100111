"""Subcarriers in the order of an FFT, which starts at the carrier, that are read as ascending."""

import numpy as np

from flexlib.frame.blocks import frequencies_of
from flexlib.frame.checks.elements import Elements, labels_of
from flexlib.frame.pilot_pattern import subcarrier_spacing
from flexlib.support.batching import abs2
from flexlib.support.significance import is_significant

FFT_ORDER = (
    "the channel breaks off in the middle of the band, and its two ends fit together. So the "
    "subcarriers seem to be in an FFT's order, which starts at the carrier, while the frequencies "
    "ascend. Give the frequencies in that order too, as numpy.fft.fftfreq does, or read a file "
    "with subcarrier_order='fft'."
)
# No more subcarriers than this are empty around the carrier. A wider hole is a guard band.
_WIDEST_CENTRE = 5
# A break in the channel is this many times any other step between neighbours, in power.
_BREAK = 3
_FEWEST_SUBCARRIERS = 9
_MOST_SYMBOLS = 16


def has_guard_band_inside(is_used: np.ndarray) -> bool:
    """Whether the unused ones of a whole grid's subcarriers (K,) lie mostly in its middle."""
    places = np.flatnonzero(is_used)
    middle = (len(is_used) + 1) // 2
    if not places[0] < middle <= places[-1]:
        return False
    hole = places[places >= middle][0] - places[places < middle][-1] - 1
    return bool(hole > max(len(is_used) - 1 - np.ptp(places), _WIDEST_CENTRE))


def is_in_fft_order(frame: list[Elements]) -> bool:
    """Whether one trial's pilots show a channel whose two halves have been exchanged."""
    used = frequencies_of([elements.block for elements in frame])
    if frame[0].frequencies is None or len(used) < _FEWEST_SUBCARRIERS:
        return False
    # Frequencies that do not ascend show that the caller has thought of their order.
    if (np.diff(frame[0].frequencies[frame[0].symbols == frame[0].symbols[0]]) < 0).any():
        return False
    return breaks_in_the_middle(*_longest_comb(frame), used)


def breaks_in_the_middle(frequencies: np.ndarray, channel: np.ndarray, used: np.ndarray) -> bool:
    """Whether rows of a `channel` (n, K) jump in the middle of the band, and not across its ends.

    The K ascending `frequencies` are among those that are `used`.
    """
    middle = (used[0] + used[-1]) / 2
    if len(frequencies) < _FEWEST_SUBCARRIERS or not frequencies[0] < middle < frequencies[-1]:
        return False
    spacing = subcarrier_spacing(used)
    gaps = np.diff(frequencies)
    usual_gap = np.quantile(gaps, 0.5, method="lower")
    steps = _steps(channel, gaps / usual_gap)
    across_ends = steps[-1]
    steps = steps[:-1]
    is_central = np.abs(frequencies[:-1] + gaps / 2 - middle) <= gaps / 2 + spacing
    central = np.argmax(steps * is_central)
    # A step grows with the square of its gap. Across a guard band it may be of any size.
    growths = np.maximum(gaps / usual_gap, 1) ** 2
    if gaps[central] > max(2 * np.delete(gaps, central).max(), (_WIDEST_CENTRE + 1) * spacing):
        growths[central] = 1
    steps = steps / growths
    others = np.delete(steps, central)
    usual = max(others.mean(), 1e-9 * abs2(channel).mean())
    # The ends are further apart than neighbours, if the carrier's own subcarrier is empty.
    ends_gap = frequencies[0] - used[0] + used[-1] - frequencies[-1] + 2 * spacing
    do_ends_fit = across_ends < _BREAK * usual * max(ends_gap / usual_gap, 1) ** 2
    is_broken = steps[central] > _BREAK * max(others.max(), across_ends)
    is_evident = is_significant(steps[central] / usual, len(channel), len(channel) * len(others))
    return bool(do_ends_fit and is_broken and is_evident)


def _longest_comb(frame: list[Elements]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending frequencies (K,) of the most pilots that show one channel.

    That channel (n, K) follows. It has a row for each chain in each symbol that holds this comb.
    """
    combs: dict[bytes, list[np.ndarray]] = {}
    for elements in frame:
        directions, factors = elements.pilot_directions
        frequencies = vars(elements.block)["pilot_frequencies"]
        labels = labels_of(elements.symbols[elements.is_pilot], directions)
        counts = np.bincount(labels, directions >= 0)
        for label in np.flatnonzero(counts == counts.max())[:_MOST_SYMBOLS]:
            own = np.flatnonzero(labels == label)
            own = own[np.argsort(frequencies[own])]
            rows = elements.samples[0][:, own] / factors[own]
            combs.setdefault(frequencies[own].tobytes(), []).append(rows)
    longest = max(combs, key=len)
    return np.frombuffer(longest), np.vstack(combs[longest])


def _steps(channel: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return the mean power (K,) of the step from each subcarrier to the next, or to the first.

    The turn between neighbours that a row's mean delay causes is taken out. The `gaps` (K − 1,)
    are in units of the usual one.
    """
    following = np.roll(channel, -1, axis=1)
    products = (following * channel.conj())[:, :-1][:, np.abs(gaps - 1) < 1 / 4]
    turns = np.exp(1j * np.angle(products.sum(axis=1, keepdims=True)) * np.append(gaps, 1))
    return abs2(following - channel * turns).mean(axis=0)
