"""RF chains that are dead, or far off the rest.

Ports of a sound array may differ by 30 dB, and a single port may lie in a fade of any depth. So a
weak chain counts as dead only if it is all zero, or weak wherever fading would have lifted it.
"""

import numpy as np

from flexlib.frame.checks.antennas import are_far_stronger, are_silent
from flexlib.frame.checks.elements import Elements, listed
from flexlib.frame.checks.faults import Faults, in_blocks
from flexlib.support.batching import abs2
from flexlib.support.significance import is_significant

# Shares of the median chain's power. A chain with less signal than the first is dead if it shows
# none. One with less power than the second, noise included, is dead in any case.
_NO_SIGNAL = 2e-3
_NO_POWER = 2e-4
# Only a chain whose power is this far from the median is searched for a signal.
_UNUSUAL = 4
# The other chains must be this coherent with each other, for one's lack of it to mean anything.
_COHERENT = 0.2
# Beside chains as coherent as this, one that hears only their noise has under half their power.
_CLEAN = 0.7
# A strong chain holds no signal if it has less than this share of the others' coherence. The share
# rises with its power over the median's, as sound chains are ever more rarely so strong.
_INCOHERENT = ([_UNUSUAL, 25], [0.05, 0.25])
# Coherence is measured in runs of at least so many elements, on as few subcarriers as possible.
_SHORTEST_RUN = 6
_MOST_REFERENCES = 8
# The share of a constant's power that rounding leaves as its variance.
_STUCK = 1e-12


def silent_chains(frame: list[Elements]) -> Faults:
    """Find the chains that deliver only zeros, or a constant, in a block."""

    def describe(marks: list[np.ndarray]) -> str:
        return (
            "a dead chain delivers only zeros or a constant, or is masked: "
            f"{_name(frame, marks)}. Check its cable and its switch."
        )

    return Faults(
        [_are_silent(elements) for elements in frame], describe, of_chains=True, are_empty=True
    )


def outlying_chains(frame: list[Elements]) -> Faults | None:
    """Find the chains that hold only noise, or are far off the rest, over the whole frame."""
    sizes = {elements.samples.shape[1] for elements in frame}
    if len(sizes) > 1 or min(sizes) < 3:
        return None
    # Each block counts alike, whatever its gain.
    powers = np.mean([x.chain_powers / x.chain_powers.mean(axis=1)[:, None] for x in frame], axis=0)
    ratios = powers / np.median(powers, axis=1, keepdims=True)
    has_diversity = _has_diversity(frame)
    is_outlying = are_far_stronger(powers) | ((ratios < _NO_POWER) & has_diversity)
    is_weak = (ratios < 1 / _UNUSUAL) & has_diversity
    is_strong = ratios > _UNUSUAL
    # Several users may leave one port's signal orthogonal to all others, but a lone user cannot.
    is_lone = len(frame[0].energies) == 1 and has_diversity
    trials = np.flatnonzero((is_weak | is_strong).any(axis=1) | is_lone)
    if trials.size:
        coherences, shows_none = _coherences(frame, trials, powers[trials])
        usual = np.median(coherences, axis=1, keepdims=True)
        shares = np.where(usual > _COHERENT, coherences / usual, np.inf)
        own = ratios[trials]
        is_dead = is_weak[trials] & shows_none & (shares * own < _NO_SIGNAL)
        is_swamped = is_strong[trials] | (is_lone & (own > 1 / 2) & (usual > _CLEAN))
        is_swamped &= shares < np.interp(own, *_INCOHERENT)
        is_outlying[trials] |= is_dead | is_swamped

    def describe(marks: list[np.ndarray]) -> str:
        return (
            f"a chain is dead or far off the rest: {_name(frame, marks)}. It holds no signal, or "
            "its power is over 30 dB from the others'. Check its antenna, its cable and its gain."
        )

    return Faults([is_outlying] * len(frame), describe, of_chains=True)


def _are_silent(elements: Elements) -> np.ndarray:
    """Flag (B, M) the chains that are silent throughout, or during all the pilots."""
    is_silent = are_silent(elements.chain_powers)
    # A converter that is stuck gives a constant. Without noise, so may all chains.
    spreads = elements.chain_powers - abs2(elements.probe.mean(axis=2))
    is_steady = spreads < _STUCK * elements.chain_powers
    if elements.probe.shape[2] >= _SHORTEST_RUN:
        is_silent |= is_steady & (2 * is_steady.sum(axis=1, keepdims=True) <= is_steady.shape[1])
    # A coarse ADC may round a single pilot to zero.
    if elements.block.pilots.shape[1] > 1:
        is_silent |= ~elements.block.received_pilots.any(axis=2)
    return is_silent


def _has_diversity(frame: list[Elements]) -> bool:
    """Whether each chain sees several channels, which would hardly all fade at once."""
    first = frame[0]
    if first.frequencies is not None or len(first.energies) > 1:
        return True
    ports = np.array(np.broadcast_arrays(*(elements.block.ports for elements in frame)))
    return bool((ports != ports[0]).any(axis=0).all())


def _coherences(
    frame: list[Elements], trials: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measure each chain's highest squared coherence (trials, M) with another chain.

    It errs upwards by a standard deviation. The second result flags those that may be chance alone.
    """
    num_chains = powers.shape[1]
    first = max(num_chains - _MOST_REFERENCES, 0) * 3 // 4
    references = np.argsort(powers, axis=1)[:, first : first + _MOST_REFERENCES]
    totals = np.zeros((*powers.shape, references.shape[1]))
    num_runs = 0
    num_samples = 0
    for elements in frame:
        runs = _runs(elements)
        samples = elements.probe[trials][..., runs].swapaxes(1, 2)
        norms = np.sqrt(np.vecdot(samples, samples).real) + np.finfo(float).tiny
        samples = samples / norms[..., None]
        chosen = np.take_along_axis(samples, references[:, None, :, None], axis=2)
        totals += runs.shape[1] * abs2(samples @ chosen.conj().mT).sum(axis=1)
        num_runs += len(runs)
        num_samples += runs.size
    if num_samples < _SHORTEST_RUN * max(num_runs, 1):
        return np.zeros(powers.shape), np.zeros(powers.shape, dtype=bool)
    is_other = references[:, None] != np.arange(num_chains)[:, None]
    # Between independent chains, each run adds 1 to a total on average.
    highest = (totals * is_other).max(axis=2)
    coherences = ((highest - num_runs).clip(0) + num_runs**0.5) / (num_samples - num_runs)
    shows_none = ~is_significant(highest / num_runs, num_runs)
    # Short runs have a high coherence by chance, which must not pass for a signal.
    is_comparable = 2 * shows_none.sum(axis=1, keepdims=True) < num_chains
    return coherences * is_comparable, shows_none


def _runs(elements: Elements) -> np.ndarray:
    """Return the columns (runs, length) of the probe, in runs over which the channel holds."""
    if elements.frequencies is None:
        return np.arange(elements.probe.shape[2])[None]
    order = np.argsort(elements.frequencies, kind="stable")
    length = max(len(order) // len(np.unique(elements.frequencies)), _SHORTEST_RUN)
    return order[: len(order) // length * length].reshape(-1, length)


def _name(frame: list[Elements], marks: list[np.ndarray]) -> str:
    def in_block(index: int) -> str:
        return f"chain(s) {listed(frame[index].chains[marks[index]])}"

    is_everywhere = all(np.array_equal(own, marks[0]) for own in marks)
    return (in_block(0) if is_everywhere else in_blocks(marks, in_block)) + ", counting from 0"
