"""What the caller says of each effect, and what the frame can show of it."""

from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.data_aided.frame import Layout
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.checks import as_numbers, check_flag, check_name


class Option(NamedTuple):
    """`switch` is True if an effect is present, None to decide, and False if it has the `value`."""

    switch: bool | None
    value: np.ndarray


def radio_options(
    layout: Layout, num_trials: int, frequency_offsets: Any, chain_gains: Any
) -> tuple[Option, Option]:
    chains = range(layout.sizes.max())
    ports_by_chain = min(len(set(layout.ports[layout.chains == chain])) for chain in chains)
    zeros = np.zeros((num_trials, layout.num_users))
    ones = np.ones((num_trials, len(chains)), complex)
    offsets = _option("frequency_offsets", frequency_offsets, layout.is_timed, zeros)
    _check_times(layout, offsets.switch or offsets.value.any())
    return offsets, _option(
        "chain_gains", chain_gains, ports_by_chain >= SETTINGS.fewest_blocks, ones
    )


def path_effects(
    layout: Layout, visited: VisitedPorts, near_field: Any, doppler: Any
) -> dict[str, bool | None]:
    shows_motion = layout.is_timed and len(layout.sizes) >= SETTINGS.fewest_blocks
    effects = {
        "curvature": _switch("near_field", near_field, visited.are_many),
        "doppler": _switch("doppler", doppler, visited.are_many and shows_motion),
    }
    _check_times(layout, effects["doppler"])
    return effects


def _check_times(layout: Layout, are_needed: Any) -> None:
    if are_needed and not layout.is_timed:
        raise ValueError(
            "frequency_offsets and doppler need the blocks' pilot_times and data_times."
        )


def _switch(name: str, value: Any, can_be_seen: bool) -> bool | None:
    if isinstance(value, str):
        check_name(f"value of {name}", value, ["auto"])
        return None if can_be_seen else False
    return check_flag(name, value)


def _option(name: str, value: Any, can_be_seen: bool, neutral: np.ndarray) -> Option:
    if isinstance(value, str | bool | np.bool_):
        return Option(_switch(name, value, can_be_seen), neutral)
    given, count, are_gains = as_numbers(name, value), neutral.shape[1], neutral.any()
    is_fit = np.can_cast(given.dtype, neutral.dtype) and given.size in (1, count, neutral.size)
    if not is_fit or not np.isfinite(given).all() or (are_gains and not given.all()):
        raise ValueError(
            f"{name} must be 'auto', true, false, or {count} finite "
            f"{'gains other than 0' if are_gains else 'real numbers'}; not {value!r:.80}."
        )
    rows = given.reshape(-1, min(count, given.size))
    return Option(False, np.broadcast_to(rows, neutral.shape).astype(neutral.dtype))
