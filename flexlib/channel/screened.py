"""Runs a method on what the checks leave of each trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.methods import options_of_trials, run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.sounding import pilot_residuals, reusing_soundings
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.blocks import Block, is_wideband
from flexlib.frame.checks.screen import KEPT, LEFT_OUT, Policy, Screened, screen
from flexlib.support.batching import blaming_trial, join_trials, slices, take
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method

_SAMPLES_PER_PIECE = 2**20
# For a method that does not detect the data, so many of a frame's symbols are read.
_PROBED_SYMBOLS = 128
_SHIFTED_CHAINS = (
    "the chains differ in gain, and a block that has lost a chain gives the gain of each later one "
    "to the next. So the error may be above expected_nmse. Leave that block out."
)


def run_screened(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Check blocks that have one axis of trials, and estimate each trial without its faults."""
    count = len(blocks[0].received_pilots)
    if not is_wideband(blocks):
        return _run_batch(method, blocks, array, options)
    if not method.wideband:
        return run_method(method, blocks, array, options)  # It names those that take OFDM.
    estimates = []
    for trial in range(count):
        one = slice(trial, trial + 1)
        with blaming_trial(trial), reusing_soundings():
            alone = [block[one] for block in blocks]
            estimates.append(_run_batch(method, alone, array, options_of_trials(options, one)))
    return _joined(estimates)


def _policy(method: Method, blocks: list[Block], options: dict[str, Any]) -> Policy:
    # Methods that sense directions stay as their papers have them, and check the data themselves.
    is_sensing = method.kind == "doa"
    detects_data = method.uses_data and not is_sensing and options.get("use_data") is not False
    offsets = options.get("frequency_offsets", "auto")
    follows_offsets = "frequency_offsets" in method.options and offsets is not False
    largest_offset = SETTINGS.max_offset if follows_offsets else 0.0
    if follows_offsets and not isinstance(offsets, str | bool):
        largest_offset = 0.5  # Known offsets may be of any size.
    num_probed = None if detects_data or is_wideband(blocks) else _PROBED_SYMBOLS // len(blocks)
    return Policy(num_probed, not is_sensing, largest_offset, pilot_residuals)


def _run_batch(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    policy = _policy(method, blocks, options)
    count = len(blocks[0].received_pilots)
    groups = []
    for piece in slices(count, _SAMPLES_PER_PIECE // _num_read(blocks, policy)):
        found = screen([block[piece] for block in blocks], policy)
        groups += [replace(group, trials=piece.start + group.trials) for group in found]
    if any(group.is_reduced for group in groups):
        estimate = _joined([_run_group(method, blocks, group, array, options) for group in groups])
        return take(estimate, np.concatenate([group.trials for group in groups]).argsort())
    warnings = list_warnings(count, {})
    for group in groups:
        warnings[group.trials] = group.warnings
    return _with_warnings(run_method(method, blocks, array, options), warnings)


def _num_read(blocks: list[Block], policy: Policy) -> int:
    """Count the samples of a trial that the checks read."""
    total = 0
    for block in blocks:
        num_chains, num_pilots = block.received_pilots.shape[1:]
        num_data = 0 if block.data is None else block.data[..., : policy.num_probed].shape[2]
        total += num_chains * (num_pilots + num_data)
    return total


def _run_group(
    method: Method, blocks: list[Block], group: Screened, array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Run on what remains of a `group`; or on all of it, if the method needs what was left out."""
    options = options_of_trials(options, group.trials)
    if not group.is_reduced:
        return _with_warnings(run_method(method, group.blocks, array, options), group.warnings)
    num_chains = max(block.received_pilots.shape[1] for block in blocks)
    try:
        estimate = _run_on_chains(method, group, num_chains, array, options)
    except ValueError:
        estimate = run_method(method, [block[group.trials] for block in blocks], array, options)
        warnings = np.array([text.replace(LEFT_OUT, KEPT) for text in group.warnings], dtype=object)
        return _with_warnings(estimate, warnings)
    return _with_warnings(estimate, group.warnings)


def _run_on_chains(
    method: Method, group: Screened, num_chains: int, array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """Run with the known gains of the chains that remain, and report gains for all chains."""
    kept = max(group.chains, key=len)
    are_shifted = any(not np.array_equal(own, kept[: len(own)]) for own in group.chains)
    if np.shape(options.get("chain_gains", ()))[-1:] == (num_chains,):
        if are_shifted:
            raise ValueError("known chain_gains need the same chains in every block.")
        options = options | {"chain_gains": np.asarray(options["chain_gains"])[..., kept]}
    estimate = run_method(method, group.blocks, array, options)
    if estimate.chain_gains is None:
        return estimate
    gains = np.ones((len(group.trials), num_chains), dtype=complex)
    gains[:, kept] = estimate.chain_gains
    doubts = list_warnings(len(gains), {_SHIFTED_CHAINS: are_shifted & (gains != 1).any(axis=1)})
    return _with_warnings(replace(estimate, chain_gains=gains), doubts)


def _with_warnings(estimate: ChannelEstimate, warnings: np.ndarray) -> ChannelEstimate:
    """Put the `warnings` before the method's own, which may only be their consequences."""
    own = "" if estimate.warnings is None else estimate.warnings
    return replace(estimate, warnings=warnings + own)


def _joined(estimates: list[ChannelEstimate]) -> ChannelEstimate:
    """Join estimates of which some lack a field, as those from fewer ports may lack `distances`."""
    filled = []
    for estimate in estimates:
        missing: dict[str, Any] = {}
        for name in (name for name, value in vars(estimate).items() if value is None):
            given = (getattr(other, name) for other in estimates)
            example = next((value for value in given if isinstance(value, np.ndarray)), None)
            if example is not None:
                missing[name] = np.full((len(estimate.channel), *example.shape[1:]), np.nan)
        filled.append(replace(estimate, **missing))
    return join_trials(filled)
