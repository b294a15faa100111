"""The table of channel methods, and how each kind of method leads to a channel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.domains.patch import ON_ONE_LINE
from flexlib.arrays.geometry import Array
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.two_ends import check_two_ends
from flexlib.doa.methods import DOA_METHODS
from flexlib.frame.blocks import (
    Block,
    has_varying_ports,
    is_wideband,
    visited_ports,
    visited_transmit_ports,
)
from flexlib.support.batching import blaming_trial, join_trials, take
from flexlib.support.coded_warnings import coded, list_warnings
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
        "strcs": "flexlib.channel.pilot_based.strcs:METHOD",
    },
)
_PORTS_ON_A_LINE = coded("ports-on-a-line", ON_ONE_LINE)
_TRANSMIT_PORTS_ON_A_LINE = coded("ports-on-a-line", f"at the transmitter, {ON_ONE_LINE}")
_PORTS_IN_A_PLANE = coded(
    "ports-in-a-plane",
    "the visited ports lie in one plane, whose two sides they cannot tell apart, so the ports off "
    "that plane are unreliable. Visit some of those too.",
)
# Options that hold a value for each trial.
PER_TRIAL_OPTIONS = ("noise_variance",)
# All options that may do so, with the number of axes of one trial's value.
_AXES_OF_ONE_TRIAL = {
    **dict.fromkeys(PER_TRIAL_OPTIONS, 0),
    "frequency_offsets": 1,
    "chain_gains": 1,
    "block_gains": 2,
}
# What runs a method of each kind. It is called as (method, blocks, array, **options).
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
    """Run a `method` on blocks that have one axis of trials.

    The trials run together, unless each has ports or delays of its own. The `options` may hold a
    `prior` with a row for each trial, and a `transmit_array`. Either may be None.
    """
    run = KINDS[method.kind]
    options = _with_checked_ends(method, blocks, array, options)
    if "prior" in options and not method.takes_prior:
        options = _without_prior(method, options)
    if "transmit_array" not in options:
        _check_geometry(method, array)
    _check_bandwidth(method, blocks)
    # The built-in methods learn each wideband trial's delays, and so its own grid of frequencies.
    # A user's function takes the whole batch.
    learns_delays = is_wideband(blocks) and method.name in CHANNEL_METHODS
    if not learns_delays and not any(map(has_varying_ports, blocks)):
        return _with_span_warning(run(method, blocks, array, **options), blocks, array)

    estimates = []
    for trial in range(len(blocks[0].received_pilots)):
        rows = slice(trial, trial + 1)
        trial_options = options_of_trials(options, rows)
        with blaming_trial(trial):
            trial_blocks = [block[rows] for block in blocks]
            estimate = run(method, trial_blocks, array, **trial_options)
            estimates.append(_with_span_warning(estimate, trial_blocks, array))
    return join_trials(estimates)


def _with_checked_ends(
    method: Method, blocks: list[Block], array: Array, options: dict[str, Any]
) -> dict[str, Any]:
    """Check a link with two ends, or drop the `transmit_array` of None from any other's options."""
    transmit_array = options.get("transmit_array")
    if transmit_array is None and blocks[0].transmit_ports is None:
        if method.needs_two_ends:
            raise ValueError(
                f"{method.name} is for antennas that move at both ends. Give the blocks their "
                "`transmit_ports` and pass a `transmit_array`, or use sweep-nomp."
            )
        return {name: value for name, value in options.items() if name != "transmit_array"}
    if not method.takes_two_ends:
        able_methods = [name for name in CHANNEL_METHODS if CHANNEL_METHODS[name].takes_two_ends]
        raise ValueError(
            f"{method.name} takes no `transmit_array` and no `transmit_ports`, as it is for "
            f"antennas that move at one end. Use {', '.join(able_methods)}, or a function of your "
            "own that has the keyword transmit_array."
        )
    check_two_ends(blocks, array, transmit_array, options.get("prior"))
    return options


def _without_prior(method: Method, options: dict[str, Any]) -> dict[str, Any]:
    """Drop a `prior` of None for a `method` that takes none, and refuse any other."""
    if options["prior"] is None:
        return {name: value for name, value in options.items() if name != "prior"}
    able_methods = [name for name in CHANNEL_METHODS if CHANNEL_METHODS[name].takes_prior]
    raise ValueError(
        f"{method.name} takes no `prior`, as it starts each frame afresh. Leave that out, or use "
        f"{', '.join([*able_methods, 'a DOA method'])}."
    )


def _check_geometry(method: Method, array: Array) -> None:
    """Refuse an array that the `method` cannot work on, and name the methods that can."""
    if array.geometry in method.arrays:
        return
    able_methods = [
        name
        for table in (CHANNEL_METHODS, DOA_METHODS)
        for name in table
        if array.geometry in table[name].arrays and not table[name].needs_two_ends
    ]
    raise ValueError(
        f"{method.name} needs ports on a line. For other arrays use {', '.join(able_methods)}."
    )


def _check_bandwidth(method: Method, blocks: list[Block]) -> None:
    """Refuse several subcarriers if the `method` takes one, and name the methods that take more."""
    if method.wideband or not is_wideband(blocks):
        return
    able_methods = [name for name in CHANNEL_METHODS if CHANNEL_METHODS[name].wideband]
    raise ValueError(
        f"{method.name} is for one subcarrier, and these blocks have several. Use "
        f"{', '.join(able_methods)}."
    )


def options_of_trials(options: dict[str, Any], trials: slice | np.ndarray) -> dict[str, Any]:
    """Return the options for some `trials` of a batch."""
    return {name: _option_of_trials(name, value, trials) for name, value in options.items()}


def _option_of_trials(name: str, value: Any, trials: slice | np.ndarray) -> Any:
    """Return an option's `value` for some `trials`. One that all trials share stays whole."""
    if name == "prior" and value is not None:
        return take(value, trials)
    if name not in _AXES_OF_ONE_TRIAL:
        return value
    num_trial_axes = np.ndim(value) - _AXES_OF_ONE_TRIAL[name]
    if num_trial_axes <= 0:
        return value
    by_trial = np.reshape(value, (-1, *np.shape(value)[num_trial_axes:]))
    return by_trial[trials] if len(by_trial) > 1 else by_trial


def _with_span_warning(
    estimate: ChannelEstimate, blocks: list[Block], array: Array
) -> ChannelEstimate:
    """Add a warning if the visited ports span fewer dimensions than the array.

    They cannot show what lies outside their span. Methods that search for directions have refused
    ports on one line already.
    """
    flags: dict[str, np.ndarray | bool] = {}
    if _spans_less(array, visited_ports, blocks):
        is_on_line = array.select(visited_ports(blocks)).is_flat
        flags[_PORTS_ON_A_LINE if is_on_line else _PORTS_IN_A_PLANE] = True
    transmit_array = estimate.transmit_array
    if transmit_array is not None and _spans_less(transmit_array, visited_transmit_ports, blocks):
        flags[_TRANSMIT_PORTS_ON_A_LINE] = True
    if not flags:
        return estimate
    warnings = list_warnings(len(estimate.channel), flags)
    if estimate.warnings is not None:
        warnings = warnings + estimate.warnings
    return replace(estimate, warnings=warnings)


def _spans_less(
    array: Array, ports_of: Callable[[list[Block]], np.ndarray], blocks: list[Block]
) -> bool:
    """Tell whether the `ports_of` the `blocks` span fewer dimensions than their `array`."""
    if array.dimensions == 1 or array.is_flat:
        return False
    return len(array.select(ports_of(blocks)).principal_axes) < len(array.principal_axes)


def run_directly(method: Method, frame: Any, array: Array, /, **options: Any) -> ChannelEstimate:
    """Call a method's function on a `frame`: its blocks, or the probe of an adaptive method.

    If that returns just the channel, make an estimate of it.
    """
    result = method.function(frame, array, **options)
    if not isinstance(result, ChannelEstimate):
        result = ChannelEstimate.without_paths(result, {})
    return replace(result, array=array, transmit_array=options.get("transmit_array"))
