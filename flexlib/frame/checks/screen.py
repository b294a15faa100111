"""Runs the checks on a batch, and parts it into groups of trials that have the same faults."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flexlib.frame.blocks import Block, without_columns
from flexlib.frame.checks.chains import outlying_chains, silent_chains
from flexlib.frame.checks.elements import Elements
from flexlib.frame.checks.faults import Faults, can_estimate, without_chains
from flexlib.frame.checks.order import FFT_ORDER, is_in_fft_order
from flexlib.frame.checks.phases import TURNING_PHASE, has_turning_phase
from flexlib.frame.checks.subcarriers import PilotResiduals, outlying_subcarriers
from flexlib.frame.checks.symbols import empty_elements, outlying_symbols
from flexlib.support.batching import group_rows
from flexlib.support.coded_warnings import list_warnings

LEFT_OUT = " That was left out."
KEPT = " That could not be left out, so the estimate is unreliable."
Check = Callable[[list[Elements]], Faults | None]


@dataclass(frozen=True)
class Policy:
    """How a method wants its frames checked.

    Attributes
    ----------
    num_probed : int or None
        How many data symbols of a block are read, to judge the chains. With None, all are read, and
        are judged themselves too.
    leaves_out_outliers : bool
        If not, only zeros are left out, and other faults are named.
    largest_offset : float
        The frequency offset that the method follows, in cycles a symbol.
    pilot_residuals : callable
        The fit over frequency by which a subcarrier is judged.
    """

    num_probed: int | None
    leaves_out_outliers: bool
    largest_offset: float
    pilot_residuals: PilotResiduals


@dataclass(frozen=True)
class Screened:
    """Some `trials` of a batch, with their `blocks` and the messages (trials,) about them.

    `chains` has the numbers of the chains that each block keeps. `is_reduced` says whether anything
    was left out.
    """

    trials: np.ndarray
    blocks: list[Block]
    chains: list[np.ndarray]
    warnings: np.ndarray
    is_reduced: bool = False


def screen(blocks: list[Block], policy: Policy) -> list[Screened]:
    """Check blocks that have one axis of trials, of which OFDM may have only one.

    Each check sees what the earlier ones have left, and judges each trial alone.
    """
    count = len(blocks[0].received_pilots)
    chains = [np.arange(block.received_pilots.shape[1]) for block in blocks]
    whole = Screened(np.arange(count), blocks, chains, list_warnings(count, {}))
    of_subcarriers = partial(_if_in_order, pilot_residuals=policy.pilot_residuals)
    checks: list[Check] = [
        silent_chains,
        empty_elements,
        outlying_symbols,
        outlying_chains,
        of_subcarriers,
    ]
    # Data that hold NaN or are on a wild scale pass the checks, and are refused by the method.
    with np.errstate(all="ignore"):
        return list(_screen(whole, checks, policy))


def _if_in_order(frame: list[Elements], pilot_residuals: PilotResiduals) -> Faults | None:
    """Judge the subcarriers by their neighbours, unless those are not their true ones."""
    return None if is_in_fft_order(frame) else outlying_subcarriers(frame, pilot_residuals)


def _screen(group: Screened, checks: Sequence[Check], policy: Policy) -> Iterator[Screened]:
    scale = np.max([np.abs(b.received_pilots).max(axis=(1, 2)) for b in group.blocks], axis=0)
    frame = [
        Elements(block, chains, scale, policy.num_probed)
        for block, chains in zip(group.blocks, group.chains, strict=True)
    ]
    for index, check in enumerate(checks):
        faults = check(frame)
        if faults is not None and any(own.any() for own in faults.marks):
            for part in _without(group, faults, policy):
                yield from _screen(part, checks[index + 1 :], policy)
            return
    doubts = {
        FFT_ORDER: is_in_fft_order(frame),
        TURNING_PHASE: has_turning_phase(frame, policy.largest_offset),
    }
    yield replace(group, warnings=group.warnings + list_warnings(len(scale), doubts))


def _without(group: Screened, faults: Faults, policy: Policy) -> Iterator[Screened]:
    """Part the `group` by its trials' faults, and leave those out where the rest is enough."""
    for rows in group_rows(np.hstack(faults.marks)):
        marks = [own[rows[0]] for own in faults.marks]
        blocks = [block[rows] for block in group.blocks]
        part = replace(
            group, trials=group.trials[rows], blocks=blocks, warnings=group.warnings[rows]
        )
        if not any(own.any() for own in marks):
            yield part
            continue
        drop = without_chains if faults.of_chains else without_columns
        rest = [drop(block, own) for block, own in zip(blocks, marks, strict=True)]
        message = faults.describe(marks)
        if not (faults.are_empty or policy.leaves_out_outliers) or not all(map(can_estimate, rest)):
            yield replace(part, warnings=part.warnings + f"{message}{KEPT}\n")
            continue
        chains = group.chains
        if faults.of_chains:
            chains = [kept[~own] for kept, own in zip(chains, marks, strict=True)]
        warnings = part.warnings + f"{message}{LEFT_OUT}\n"
        yield Screened(part.trials, rest, chains, warnings, is_reduced=True)
