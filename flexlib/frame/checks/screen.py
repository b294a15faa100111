"""Runs the checks on a batch, and parts it into groups of trials that have the same faults.

A new check is a function that returns `Faults`, and an entry in the list in `screen`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from flexlib.frame.blocks import (
    Block,
    peak_amplitudes,
    with_fields,
    without_columns,
)
from flexlib.frame.checks.chains import outlying_chains, silent_chains
from flexlib.frame.checks.elements import Elements, Faults, can_estimate
from flexlib.frame.checks.fft_order import FFT_ORDER, is_in_fft_order
from flexlib.frame.checks.pilots import TURNING_PHASE, has_turning_phase
from flexlib.frame.checks.subcarriers import PilotResiduals, outlying_subcarriers
from flexlib.frame.checks.symbols import empty_elements, outlying_symbols
from flexlib.support.batching import group_rows
from flexlib.support.coded_warnings import list_warnings

_LEFT_OUT = "That was left out."
_KEPT = "That could not be left out, so the estimate is unreliable."

# A check returns None if it does not apply to the frame.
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


class FaultReport(NamedTuple):
    """Whether a fault was left out of the blocks, and the warning for either case.

    Both are kept, since a method may turn out to need what was left out.
    """

    is_left_out: bool
    warning_if_left_out: str
    warning_if_kept: str


@dataclass(frozen=True)
class TrialGroup:
    """Some trials of a batch that have the same faults.

    Attributes
    ----------
    trials : ndarray, shape (B,)
        Their indices in the batch.
    blocks : list of Block
        Their blocks, without the faults that were left out.
    chains : list of ndarray
        The numbers of the chains that each block keeps.
    reports : tuple of FaultReport
        The faults, in the order of the checks.
    has_fft_order, has_turning_phase : bool, or ndarray of shape (B,)
        What is amiss in the blocks that remain, and cannot be left out.
    """

    trials: np.ndarray
    blocks: list[Block]
    chains: list[np.ndarray]
    reports: tuple[FaultReport, ...] = ()
    has_fft_order: bool = False
    has_turning_phase: np.ndarray | bool = False

    @property
    def is_reduced(self) -> bool:
        """Tell whether anything was left out."""
        return any(report.is_left_out for report in self.reports)

    def warnings(self, keeps_faults: bool = False) -> np.ndarray:
        """Return each trial's warnings (B,), one a line.

        With `keeps_faults`, they are those for an estimate from the whole blocks.
        """
        flags: dict[str, np.ndarray | bool] = {}
        for report in self.reports:
            is_left_out = report.is_left_out and not keeps_faults
            flags[report.warning_if_left_out if is_left_out else report.warning_if_kept] = True
        flags[FFT_ORDER] = self.has_fft_order
        flags[TURNING_PHASE] = self.has_turning_phase
        return list_warnings(len(self.trials), flags)


def screen(blocks: list[Block], policy: Policy) -> list[TrialGroup]:
    """Check blocks that have one axis of trials, of which OFDM may have only one.

    Each check sees what the earlier ones have left, and judges each trial alone.
    """
    checks: list[Check] = [
        silent_chains,
        empty_elements,
        outlying_symbols,
        outlying_chains,
        partial(outlying_subcarriers, pilot_residuals=policy.pilot_residuals),
    ]
    trials = np.arange(len(blocks[0].received_pilots))
    chains = [np.arange(block.received_pilots.shape[1]) for block in blocks]
    # Data that hold NaN or are on a wild scale pass the checks, and are refused by the method.
    with np.errstate(all="ignore"):
        return list(_run_checks(TrialGroup(trials, blocks, chains), checks, policy))


def _run_checks(group: TrialGroup, checks: Sequence[Check], policy: Policy) -> Iterator[TrialGroup]:
    """Run the `checks` until one finds a fault. Then split the group, and go on with each part."""
    scale = peak_amplitudes(group.blocks)
    frame = [
        Elements(block, chains, scale, policy.num_probed)
        for block, chains in zip(group.blocks, group.chains, strict=True)
    ]
    for index, check in enumerate(checks):
        faults = check(frame)
        if faults is not None and _marks_anything(faults.marks):
            for part in _split_by_faults(group, faults, policy):
                yield from _run_checks(part, checks[index + 1 :], policy)
            return
    yield replace(
        group,
        has_fft_order=is_in_fft_order(frame),
        has_turning_phase=has_turning_phase(frame, policy.largest_offset),
    )


def _marks_anything(marks: list[np.ndarray]) -> bool:
    return any(is_marked.any() for is_marked in marks)


def _split_by_faults(group: TrialGroup, faults: Faults, policy: Policy) -> Iterator[TrialGroup]:
    """Split the `group` into parts whose trials have the same marks, and deal with those."""
    for rows in group_rows(np.hstack(faults.marks)):
        blocks = [block[rows] for block in group.blocks]
        part = replace(group, trials=group.trials[rows], blocks=blocks)
        marks = [is_marked[rows[0]] for is_marked in faults.marks]
        if _marks_anything(marks):
            part = _report_and_leave_out(part, faults, marks, policy)
        yield part


def _report_and_leave_out(
    group: TrialGroup, faults: Faults, marks: list[np.ndarray], policy: Policy
) -> TrialGroup:
    """Report the `marks` that a group's trials share, and leave them out if the rest is enough."""
    without = _without_chains if faults.of_chains else without_columns
    remaining = [
        without(block, is_marked) for block, is_marked in zip(group.blocks, marks, strict=True)
    ]
    is_allowed = faults.are_empty or policy.leaves_out_outliers
    report = FaultReport(
        is_left_out=is_allowed and all(map(can_estimate, remaining)),
        warning_if_left_out=faults.describe(marks, _LEFT_OUT),
        warning_if_kept=faults.describe(marks, _KEPT),
    )
    group = replace(group, reports=(*group.reports, report))
    if not report.is_left_out:
        return group
    chains = group.chains
    if faults.of_chains:
        chains = [numbers[~is_marked] for numbers, is_marked in zip(chains, marks, strict=True)]
    return replace(group, blocks=remaining, chains=chains)


def _without_chains(block: Block, is_marked: np.ndarray) -> Block:
    """Return the block without the chains that are marked in `is_marked` (M,)."""
    ports = np.asarray(block.ports)[..., ~is_marked]
    return with_fields(
        block,
        ports=ports if ports.ndim > 1 else tuple(ports.tolist()),
        received_pilots=block.received_pilots[:, ~is_marked],
        data=None if block.data is None else block.data[:, ~is_marked],
    )
