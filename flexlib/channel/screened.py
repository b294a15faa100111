"""Runs a method on what the checks of a frame leave of each trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.methods import options_of_trials, run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.sounding import pilot_residuals, reusing_soundings
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block, is_wideband
from flexlib.frame.checks.screen import Policy, TrialGroup, screen
from flexlib.support.batching import blaming_trial, join_trials, slices, take
from flexlib.support.coded_warnings import coded, list_warnings
from flexlib.support.method import Method

# The checks copy the samples, so they take only so many at a time.
_SAMPLES_PER_PIECE = 2**20
# For a method that does not detect the data, so many of a frame's symbols are read.
_PROBED_SYMBOLS = 128
# Every frequency offset is within half a cycle a symbol.
_ANY_OFFSET = 0.5
_SHIFTED_CHAINS = coded(
    "shifted-chains",
    "the chains differ in gain, and a block that has lost a chain gives the gain of each later one "
    "to the next. So the error may be above expected_nmse. Leave that block out.",
)


def run_screened(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Check blocks that have one axis of trials, and estimate each trial without its faults."""
    has_two_ends = blocks[0].transmit_ports is not None
    if has_two_ends and (all(map(_is_one_sample, blocks)) or is_wideband(blocks)):
        # Lone samples have nothing to be compared with, and OFDM is refused.
        return run_method(method, blocks, array, options)
    if not is_wideband(blocks):
        return _run_batch(method, blocks, array, options)
    if not method.wideband:
        return run_method(method, blocks, array, options)  # Its error names those that take OFDM.
    # Each wideband trial has delays of its own, which the checks survey for the method too.
    estimates = []
    for trial in range(len(blocks[0].received_pilots)):
        rows = slice(trial, trial + 1)
        with blaming_trial(trial), reusing_soundings():
            trial_blocks = [block[rows] for block in blocks]
            trial_options = options_of_trials(options, rows)
            estimates.append(_run_batch(method, trial_blocks, array, trial_options))
    return _joined(estimates)


def _is_one_sample(block: Block) -> bool:
    """Tell whether a block holds one pilot of one chain, and nothing else."""
    return block.data is None and block.received_pilots.shape[1:] == (1, 1)


def _run_batch(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Check a batch, and run the method on each group of trials that have the same faults."""
    groups = _screen_in_pieces(blocks, _policy(method, blocks, options))
    if any(group.is_reduced for group in groups):
        estimates = [_run_group(method, blocks, group, array, options) for group in groups]
        trials = np.concatenate([group.trials for group in groups])
        return take(_joined(estimates), trials.argsort())
    # Nothing was left out, so all trials can run together.
    warnings = list_warnings(len(blocks[0].received_pilots), {})
    for group in groups:
        warnings[group.trials] = group.warnings()
    return _with_warnings(run_method(method, blocks, array, options), warnings)


def _policy(method: Method, blocks: list[Block], options: dict[str, Any]) -> Policy:
    """Decide how the frames of a `method` with these `options` are checked."""
    # Methods that sense directions stay as their papers have them, and check the data themselves.
    is_sensing = method.kind == "doa"
    detects_data = method.uses_data and not is_sensing and options.get("use_data") is not False
    judges_data = detects_data or is_wideband(blocks)
    return Policy(
        num_probed=None if judges_data else _PROBED_SYMBOLS // len(blocks),
        leaves_out_outliers=not is_sensing,
        largest_offset=_largest_offset(method, options),
        pilot_residuals=pilot_residuals,
    )


def _largest_offset(method: Method, options: dict[str, Any]) -> float:
    """Return the largest frequency offset that the `method` follows, in cycles a symbol."""
    offsets = options.get("frequency_offsets", "auto")
    if "frequency_offsets" not in method.options:
        # Doppler shifts turn the pilots as offsets do.
        return 0.0 if np.array_equal(options.get("doppler", 0), 0) else _ANY_OFFSET
    if offsets is False:
        return 0.0
    are_estimated = isinstance(offsets, str | bool)
    return SETTINGS.max_offset if are_estimated else _ANY_OFFSET


def _screen_in_pieces(blocks: list[Block], policy: Policy) -> list[TrialGroup]:
    """Check a few trials at a time. The groups' `trials` count within the whole batch."""
    num_trials = len(blocks[0].received_pilots)
    trials_per_piece = _SAMPLES_PER_PIECE // _num_samples_read(blocks, policy)
    groups = []
    for piece in slices(num_trials, trials_per_piece):
        for group in screen([block[piece] for block in blocks], policy):
            groups.append(replace(group, trials=piece.start + group.trials))
    return groups


def _num_samples_read(blocks: list[Block], policy: Policy) -> int:
    """Count the samples of a trial that the checks read."""
    total = 0
    for block in blocks:
        num_chains, num_pilots = block.received_pilots.shape[1:]
        num_data = 0 if block.data is None else block.data[..., : policy.num_probed].shape[2]
        total += num_chains * (num_pilots + num_data)
    return total


def _run_group(
    method: Method, blocks: list[Block], group: TrialGroup, array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Run on what remains of a `group`; or on all of it, if the method needs what was left out.

    `blocks` and `options` are those of the whole batch.
    """
    options = options_of_trials(options, group.trials)
    if not group.is_reduced:
        return _with_warnings(run_method(method, group.blocks, array, options), group.warnings())
    num_chains = max(block.received_pilots.shape[1] for block in blocks)
    try:
        estimate = _run_on_remaining_chains(method, group, num_chains, array, options)
    except ValueError:
        whole_blocks = [block[group.trials] for block in blocks]
        estimate = run_method(method, whole_blocks, array, options)
        return _with_warnings(estimate, group.warnings(keeps_faults=True))
    return _with_warnings(estimate, group.warnings())


def _run_on_remaining_chains(
    method: Method, group: TrialGroup, num_chains: int, array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Run with the known gains of the chains that remain, and report gains for all `num_chains`."""
    remaining = max(group.chains, key=len)
    # A method takes each row for the same chain in all blocks, which fails if only some lost one.
    are_shifted = any(
        not np.array_equal(chains, remaining[: len(chains)]) for chains in group.chains
    )
    has_known_gains = np.shape(options.get("chain_gains", ()))[-1:] == (num_chains,)
    if has_known_gains:
        if are_shifted:
            raise ValueError("known chain_gains need the same chains in every block.")
        options = options | {"chain_gains": np.asarray(options["chain_gains"])[..., remaining]}
    estimate = run_method(method, group.blocks, array, options)
    if estimate.chain_gains is None:
        return estimate

    gains = np.ones((len(group.trials), num_chains), dtype=complex)
    gains[:, remaining] = estimate.chain_gains
    has_unequal_gains = (gains != 1).any(axis=1)
    warnings = list_warnings(len(gains), {_SHIFTED_CHAINS: are_shifted & has_unequal_gains})
    return _with_warnings(replace(estimate, chain_gains=gains), warnings)


def _with_warnings(estimate: ChannelEstimate, warnings: np.ndarray) -> ChannelEstimate:
    """Put the `warnings` before the method's own, which may only be their consequences."""
    method_warnings = "" if estimate.warnings is None else estimate.warnings
    return replace(estimate, warnings=warnings + method_warnings)


def _joined(estimates: list[ChannelEstimate]) -> ChannelEstimate:
    """Join the trials of several estimates, with NaN where one lacks an array that another has.

    One from fewer ports may lack `distances`, for example.
    """
    trial_shapes: dict[str, tuple[int, ...]] = {}
    for estimate in estimates:
        for name, value in vars(estimate).items():
            if isinstance(value, np.ndarray):
                trial_shapes.setdefault(name, value.shape[1:])
    completed = []
    for estimate in estimates:
        fillers: dict[str, Any] = {
            name: np.full((len(estimate.channel), *shape), np.nan)
            for name, shape in trial_shapes.items()
            if getattr(estimate, name) is None
        }
        completed.append(replace(estimate, **fillers))
    return join_trials(completed)
