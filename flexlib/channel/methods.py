"""The table of channel methods, and how each kind of method leads to a channel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.domains.patch import ON_ONE_LINE
from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.methods import DOA_METHODS
from flexlib.frame.blocks import Block, has_varying_ports, is_wideband, visited_ports
from flexlib.support.batching import blaming_trial, join_trials
from flexlib.support.coded_warnings import list_warnings
from flexlib.support.method import Method
from flexlib.support.registry import Registry

CHANNEL_METHODS: Registry[Method] = Registry(
    "method",
    {
        "ls-sweep": "flexlib.channel.pilot_based.ls_sweep:METHOD",
        "sweep-nomp": "flexlib.channel.pilot_based.sweep_nomp:METHOD",
        "data-aided": "flexlib.channel.data_aided.method:METHOD",
        "sbl": "flexlib.channel.pilot_based.sbl:METHOD",
        "lmmse": "flexlib.channel.pilot_based.lmmse:METHOD",
        "nearest-port": "flexlib.channel.pilot_based.nearest_port:METHOD",
        "omp": "flexlib.channel.pilot_based.omp:METHOD",
    },
)
_IN_ONE_PLANE = (
    "the visited ports lie in one plane, whose two sides they cannot tell apart, so the ports off "
    "that plane are unreliable. Visit some of those too."
)
# Options that hold a value for each trial.
PER_TRIAL_OPTIONS = ("noise_variance",)
# Those that may, with the number of axes that one trial's value has.
_OWN_AXES = {"frequency_offsets": 1, "chain_gains": 1, "block_gains": 2}
# Each is called as (method, blocks, array, **options).
KINDS: Registry[Callable[..., ChannelEstimate]] = Registry(
    "kind of method",
    {
        "doa": "flexlib.channel.sensing:sense_and_calibrate",
        "channel": "flexlib.channel.methods:run_directly",
    },
)


def run_method(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> ChannelEstimate:
    """On blocks with one axis of trials. Trials with ports or delays of their own run in turn."""
    run, count = KINDS[method.kind], len(blocks[0].received_pilots)
    if array.geometry not in method.arrays:
        able = [
            name
            for table in (CHANNEL_METHODS, DOA_METHODS)
            for name in table
            if array.geometry in table[name].arrays
        ]
        raise ValueError(
            f"{method.name} needs ports on a line. For other arrays use {', '.join(able)}."
        )
    if (wideband := is_wideband(blocks)) and not method.wideband:
        able = [name for name in CHANNEL_METHODS if CHANNEL_METHODS[name].wideband]
        raise ValueError(
            f"{method.name} is for one subcarrier, and these blocks have several. Use "
            f"{', '.join(able)}."
        )
    if not (any(map(has_varying_ports, blocks)) or (wideband and method.name in CHANNEL_METHODS)):
        return _checked(run(method, blocks, array, **options), blocks, array)
    estimates = []
    for trial in range(count):
        one = slice(trial, trial + 1)
        own = options_of_trials(options, one)
        with blaming_trial(trial):
            alone = [block[one] for block in blocks]
            estimates.append(_checked(run(method, alone, array, **own), alone, array))
    return join_trials(estimates)


def options_of_trials(options: dict[str, Any], trials: slice | np.ndarray) -> dict[str, Any]:
    """Return the options for some `trials` of a batch."""
    return {name: _of_trials(name, value, trials) for name, value in options.items()}


def _of_trials(name: str, value: Any, trials: slice | np.ndarray) -> Any:
    """An option's value, which may have axes of trials before its own."""
    own = 0 if name in PER_TRIAL_OPTIONS else _OWN_AXES.get(name)
    if own is None or np.ndim(value) <= own:
        return value
    rows = np.reshape(value, (-1, *np.shape(value)[np.ndim(value) - own :]))
    return rows[trials] if len(rows) > 1 else rows


def _checked(estimate: ChannelEstimate, blocks: list[Block], array: Array) -> ChannelEstimate:
    """Visited ports that span less than the array cannot show what lies outside their span.

    Methods that search for directions refuse those on one line. Otherwise there is a warning.
    """
    if array.dimensions == 1 or array.is_flat:
        return estimate
    visited = array.select(visited_ports(blocks))
    if len(visited.principal_axes) == len(array.principal_axes):
        return estimate
    doubts = list_warnings(
        len(estimate.channel), {ON_ONE_LINE if visited.is_flat else _IN_ONE_PLANE: True}
    )
    return replace(
        estimate, warnings=doubts if estimate.warnings is None else doubts + estimate.warnings
    )


def run_directly(method: Method, /, *arguments: Any, **options: Any) -> ChannelEstimate:
    """A method may return just the channel."""
    result = method.function(*arguments, **options)
    return (
        result if isinstance(result, ChannelEstimate) else ChannelEstimate.without_paths(result, {})
    )
