"""A phase that changes between the pilot symbols of a block."""

from functools import partial

import numpy as np

from flexlib.frame.checks.elements import Elements, for_each_block, labels_of, sums_by
from flexlib.support.batching import abs2
from flexlib.support.significance import MODEL_MARGIN, is_significant

TURNING_PHASE = (
    "the phase changes from symbol to symbol, so the pilots of a block partly cancel, and the "
    "error may be above expected_nmse. Undo any phase that the sender gives each symbol, such as "
    "5G's phase compensation. If it is a frequency offset, give the blocks their times and use "
    "data-aided, which follows one."
)
# The root mean square of a turn, in radians, below which pilots lose under 1% of their power.
_HARMLESS = 0.2


def has_turning_phase(frame: list[Elements], largest_offset: float) -> np.ndarray:
    """Flag the trials (B,) in which repeats of a pilot differ in phase by more than noise explains.

    Where the blocks have times, a turn of `largest_offset` cycles a symbol is allowed for. Repeats
    are compared with the next one, which shows jumps, and with a distant one, which shows a drift.
    """
    is_turning = np.zeros(len(frame[0].samples), dtype=bool)
    for is_distant in (False, True):
        judge = partial(_turns, is_distant=is_distant, largest_offset=largest_offset)
        turns, chances, sizes, dof = np.dstack(for_each_block(frame, judge)).swapaxes(0, 1)
        if not dof.size:
            break
        turn = turns.sum(axis=1)
        chance = chances.sum(axis=1) + np.finfo(float).tiny
        # A few strong terms may dominate the sums (Satterthwaite, 1946). Each is a real number's
        # square, and shares a pilot with the next.
        num_terms = 1 / ((chances / chance[:, None]) ** 2).sum(axis=1).clip(1 / dof.shape[1])
        is_evident = is_significant(
            turn / chance / MODEL_MARGIN, np.maximum(num_terms / 4, 0.5), num_terms * dof.mean()
        )
        is_turning |= is_evident & (turn - chance > _HARMLESS**2 * sizes.sum(axis=1))
    return is_turning


def _turns(elements: Elements, is_distant: bool, largest_offset: float) -> np.ndarray:
    """Correlate the G pairs of symbols that repeat pilots.

    Without a turn, a correlation is real and positive. The result (B, 4, G) holds its squared
    distance from there, the mean of that in noise, its squared size, and the noise's dof.
    """
    directions, factors = elements.pilot_directions
    earlier, later = _repeats(elements, is_distant)
    num_trials, num_chains, _ = elements.samples.shape
    if not earlier.size:
        return np.zeros((num_trials, 4, 0))
    # Each user may turn at a rate of its own.
    groups = labels_of(elements.symbols[earlier], elements.symbols[later], directions[earlier])
    # Only the pilots' phases are undone, so that weak ones do not amplify their noise.
    values = elements.samples[..., : len(factors)] * (np.abs(factors) / factors)
    products = sums_by(groups, (values[..., earlier].conj() * values[..., later]).sum(axis=1))
    energies = [num_chains * sums_by(groups, elements.powers[:, x]) for x in (earlier, later)]
    counts = np.bincount(groups)
    angles = np.abs(np.angle(products))
    if elements.times is not None and largest_offset:
        lags = sums_by(groups, np.abs(elements.times[later] - elements.times[earlier])) / counts
        angles = angles - 2 * np.pi * largest_offset * lags
    sizes = abs2(products)
    turns = sizes * np.sin(angles.clip(0, np.pi / 2)) ** 2
    dof = counts * num_chains - 1
    chances = (energies[0] * energies[1] - sizes).clip(0) / (2 * dof.clip(1))
    return np.stack(np.broadcast_arrays(turns, chances, sizes, dof), axis=1)[..., dof > 0]


def _repeats(elements: Elements, is_distant: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pair the pilots that show the same channel, on the same subcarrier in different symbols."""
    directions = elements.pilot_directions[0]
    count = len(directions)
    frequencies = np.zeros(count) if elements.frequencies is None else elements.frequencies[:count]
    labels = labels_of(frequencies, directions)
    order = np.argsort(labels, kind="stable")
    order = order[directions[order] >= 0]
    labels = labels[order]
    steps = np.maximum(np.bincount(labels)[labels] // 2, 1) if is_distant else 1
    partners = np.arange(len(order)) + steps
    has_partner = (partners < len(order)) & (labels.take(partners, mode="clip") == labels)
    return order[has_partner], order[partners[has_partner]]
