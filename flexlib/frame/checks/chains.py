"""RF chains that are dead, or far off the rest.

Ports of a sound array may differ by 30 dB, and a single port may lie in a fade of any depth. So a
weak chain counts as dead only if it is all zero, or weak wherever fading would have lifted it.
A chain's coherence with the others shows whether it holds a signal.
"""

from typing import NamedTuple

import numpy as np

from flexlib.frame.checks.antennas import are_far_stronger, are_silent
from flexlib.frame.checks.elements import Elements, Faults, name_by_block, name_numbers
from flexlib.support.batching import abs2, energy
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import is_significant

# With fewer chains, there is no majority to tell which one is off.
_FEWEST_CHAINS = 3
# Shares of the median chain's power. A chain with less signal than the first is dead if it shows
# none. One with less power than the second, noise included, is dead in any case.
_DEAD_SIGNAL_SHARE = 2e-3
_DEAD_POWER_SHARE = 2e-4
# Only a chain whose power is this far from the median is searched for a signal.
_UNUSUAL_POWER_RATIO = 4
# The other chains must be this coherent with each other, for one's lack of it to mean anything.
_LEAST_MEDIAN_COHERENCE = 0.2
# Beside chains as coherent as this, one with only their noise has under this share of their power.
_CLEAN_COHERENCE = 0.7
_NOISE_SHARE_IF_CLEAN = 1 / 2
# A strong chain holds no signal if it has less than this share of the others' coherence. The share
# rises with its power over the median's, as sound chains are ever more rarely so strong.
_SWAMPED_POWER_RATIOS = (_UNUSUAL_POWER_RATIO, 25)
_SWAMPED_COHERENCE_SHARES = (0.05, 0.25)
# Coherence is measured in runs of at least so many elements, on as few subcarriers as possible.
_SHORTEST_RUN = 6
# Each chain is compared with at most so many others, so that the cost grows only with their number.
_MOST_REFERENCES = 8
# The share of a constant's power that rounding leaves as its variance; and the samples that it
# takes to call a chain constant, as fewer may be equal by chance.
_STUCK_VARIANCE_SHARE = 1e-12
_FEWEST_STUCK_SAMPLES = 6


class _ChainCoherences(NamedTuple):
    """Each chain's highest squared coherence (B, M) with another, and whether it may be chance."""

    values: np.ndarray
    may_be_chance: np.ndarray


def silent_chains(frame: list[Elements]) -> Faults:
    """Find the chains that deliver only zeros, or a constant, in a block."""

    def describe(marks: list[np.ndarray], outcome: str) -> str:
        return coded(
            "dead-chain",
            "a dead chain delivers only zeros or a constant, or is masked: "
            f"{_name_chains(frame, marks)}. Check its cable and its switch. {outcome}",
        )

    marks = [_are_silent_in_block(elements) for elements in frame]
    return Faults(marks, describe, of_chains=True, are_empty=True)


def outlying_chains(frame: list[Elements]) -> Faults | None:
    """Find the chains that hold only noise, or are far off the rest, over the whole frame.

    Returns None if the chains are too few to compare, or the blocks differ in their number.
    """
    chain_counts = {elements.samples.shape[1] for elements in frame}
    if len(chain_counts) > 1 or min(chain_counts) < _FEWEST_CHAINS:
        return None

    def describe(marks: list[np.ndarray], outcome: str) -> str:
        return coded(
            "outlying-chain",
            f"a chain is dead or far off the rest: {_name_chains(frame, marks)}. It holds no "
            "signal, or its power is over 30 dB from the others'. Check its antenna, its cable and "
            f"its gain. {outcome}",
        )

    return Faults([_are_outlying(frame)] * len(frame), describe, of_chains=True)


def _are_silent_in_block(elements: Elements) -> np.ndarray:
    """Flag (B, M) the chains that are silent or stuck throughout, or zero during all the pilots."""
    _, num_chains, num_samples = elements.probe.shape
    is_silent = are_silent(elements.chain_powers)
    if num_samples >= _FEWEST_STUCK_SAMPLES:
        variances = elements.chain_powers - abs2(elements.probe.mean(axis=2))
        is_constant = variances < _STUCK_VARIANCE_SHARE * elements.chain_powers
        # A converter that is stuck gives a constant. Without noise, so may all chains.
        are_at_most_half = 2 * is_constant.sum(axis=1, keepdims=True) <= num_chains
        is_silent |= is_constant & are_at_most_half
    # A coarse ADC may round a single pilot to zero.
    if elements.block.pilots.shape[1] > 1:
        is_silent |= ~elements.block.received_pilots.any(axis=2)
    return is_silent


def _are_outlying(frame: list[Elements]) -> np.ndarray:
    """Flag (B, M) the chains whose power is extreme, or unusual and without a signal in it."""
    powers = _mean_chain_powers(frame)
    power_ratios = powers / np.median(powers, axis=1, keepdims=True)
    has_diversity = _has_diversity(frame)
    is_outlying = are_far_stronger(powers) | ((power_ratios < _DEAD_POWER_SHARE) & has_diversity)

    is_weak = (power_ratios < 1 / _UNUSUAL_POWER_RATIO) & has_diversity
    is_strong = power_ratios > _UNUSUAL_POWER_RATIO
    # Several users may leave one port's signal orthogonal to all others, but a lone user cannot.
    num_users = len(frame[0].energies)
    must_be_coherent = num_users == 1 and has_diversity
    trials = np.flatnonzero((is_weak | is_strong).any(axis=1) | must_be_coherent)
    if not trials.size:
        return is_outlying

    # Coherence is costly, so the rest concerns only the trials with a suspect.
    ratios = power_ratios[trials]
    coherences = _coherences(frame, trials, powers[trials])
    median_coherence = np.median(coherences.values, axis=1, keepdims=True)
    coherence_shares = np.where(
        median_coherence > _LEAST_MEDIAN_COHERENCE, coherences.values / median_coherence, np.inf
    )
    signal_shares = coherence_shares * ratios
    is_dead = is_weak[trials] & coherences.may_be_chance & (signal_shares < _DEAD_SIGNAL_SHARE)

    exceeds_noise = (ratios > _NOISE_SHARE_IF_CLEAN) & (median_coherence > _CLEAN_COHERENCE)
    is_suspect = is_strong[trials] | (must_be_coherent & exceeds_noise)
    least_shares = np.interp(ratios, _SWAMPED_POWER_RATIOS, _SWAMPED_COHERENCE_SHARES)
    is_swamped = is_suspect & (coherence_shares < least_shares)
    is_outlying[trials] |= is_dead | is_swamped
    return is_outlying


def _mean_chain_powers(frame: list[Elements]) -> np.ndarray:
    """Return each chain's relative power (B, M). Each block counts alike, whatever its gain."""
    by_block = [
        elements.chain_powers / elements.chain_powers.mean(axis=1)[:, None] for elements in frame
    ]
    return np.mean(by_block, axis=0)


def _has_diversity(frame: list[Elements]) -> bool:
    """Tell whether each chain sees several channels, which would hardly all fade at once."""
    num_users = len(frame[0].energies)
    if frame[0].is_wideband or num_users > 1:
        return True
    ports_by_block = np.array(np.broadcast_arrays(*(elements.block.ports for elements in frame)))
    changes_port = (ports_by_block != ports_by_block[0]).any(axis=0)
    return bool(changes_port.all())


def _coherences(frame: list[Elements], trials: np.ndarray, powers: np.ndarray) -> _ChainCoherences:
    """Measure each chain's highest squared coherence with another chain, in some `trials`.

    `powers` (trials, M) are the chains' powers there. A run of L elements adds ``L·|xᴴy|²`` to the
    total of two chains with unit vectors x and y. That is L if they are coherent, and on average 1
    if they are independent. The result errs upwards by a standard deviation.
    """
    num_chains = powers.shape[1]
    references = _reference_chains(powers)
    totals = np.zeros((*powers.shape, references.shape[1]))
    num_runs = 0
    num_samples = 0
    for elements in frame:
        runs = _runs(elements)
        samples = elements.probe[trials][..., runs].swapaxes(1, 2)  # (trials, runs, M, L)
        norms = np.sqrt(energy(samples)) + np.finfo(float).tiny
        unit_vectors = samples / norms[..., None]
        of_references = np.take_along_axis(unit_vectors, references[:, None, :, None], axis=2)
        totals += runs.shape[1] * abs2(unit_vectors @ of_references.conj().mT).sum(axis=1)
        num_runs += len(runs)
        num_samples += runs.size
    if num_samples < _SHORTEST_RUN * max(num_runs, 1):
        return _ChainCoherences(np.zeros(powers.shape), np.zeros(powers.shape, dtype=bool))

    is_other_chain = references[:, None] != np.arange(num_chains)[:, None]
    highest_totals = (totals * is_other_chain).max(axis=2)
    above_chance = (highest_totals - num_runs).clip(0)
    deviation = num_runs**0.5
    coherences = (above_chance + deviation) / (num_samples - num_runs)
    may_be_chance = ~is_significant(highest_totals / num_runs, num_runs)
    # Short runs have a high coherence by chance, which must not pass for a signal.
    most_have_signal = 2 * may_be_chance.sum(axis=1, keepdims=True) < num_chains
    return _ChainCoherences(coherences * most_have_signal, may_be_chance)


def _reference_chains(powers: np.ndarray) -> np.ndarray:
    """Choose the chains (B, at most `_MOST_REFERENCES`) with which all are compared.

    They lie around the upper quartile of the `powers` (B, M): strong, but not suspiciously so.
    """
    num_unused = max(powers.shape[1] - _MOST_REFERENCES, 0)
    lowest_rank = num_unused * 3 // 4
    return np.argsort(powers, axis=1)[:, lowest_rank : lowest_rank + _MOST_REFERENCES]


def _runs(elements: Elements) -> np.ndarray:
    """Return the columns (runs, length) of the probe, in runs over which the channel holds."""
    if not elements.is_wideband:
        return np.arange(elements.probe.shape[2])[None]
    by_frequency = np.argsort(elements.frequencies, kind="stable")
    elements_per_subcarrier = len(by_frequency) // len(np.unique(elements.frequencies))
    length = max(elements_per_subcarrier, _SHORTEST_RUN)
    num_runs = len(by_frequency) // length
    return by_frequency[: num_runs * length].reshape(num_runs, length)


def _name_chains(frame: list[Elements], marks: list[np.ndarray]) -> str:
    """Name the chains in one trial's `marks`, and their blocks unless all blocks agree."""

    def name_in_block(elements: Elements, is_marked: np.ndarray) -> str:
        return f"chain(s) {name_numbers(elements.chains[is_marked])}"

    if all(np.array_equal(is_marked, marks[0]) for is_marked in marks):
        names = name_in_block(frame[0], marks[0])
    else:
        names = name_by_block(frame, marks, name_in_block)
    return f"{names}, counting from 0"
