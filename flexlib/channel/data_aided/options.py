"""What the caller says of each effect, and what the frame can show of it."""

from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.checks import as_numbers, check_flag, check_name


class Option(NamedTuple):
    """`switch` is True if an effect is present, None to decide, and False if it has the `value`."""

    switch: bool | None
    value: np.ndarray


def radio_options(
    layout: Layout, num_trials: int, frequency_offsets: Any, chain_gains: Any, block_gains: Any
) -> tuple[Option, Option, Option]:
    zeros = np.zeros((num_trials, layout.num_users))
    ones = np.ones((num_trials, layout.sizes.max()), complex)
    offsets = _option("frequency_offsets", frequency_offsets, layout.is_timed, zeros)
    _check_times(layout, offsets.switch or offsets.value.any())
    gains = _option("chain_gains", chain_gains, _can_show_chain_gains(layout), ones)
    return offsets, gains, _block_option(layout, num_trials, block_gains)


def _block_option(layout: Layout, num_trials: int, value: Any) -> Option:
    """Its value is (B, U, blocks)."""
    count, num_users = len(layout.sizes), layout.num_users
    ones = np.ones((num_trials, num_users, count), complex)
    if isinstance(value, str | bool | np.bool_):
        switch = _switch("block_gains", value, _can_show_block_gains(layout))
        if switch and count > SETTINGS.max_block_gains:
            raise ValueError(
                f"block_gains are sought in up to {SETTINGS.max_block_gains} blocks, and there are "
                f"{count}. Pass a part of the frame at a time, or give the gains' values."
            )
        return Option(switch if count > 1 else False, ones)
    given = as_numbers("block_gains", value)
    given = given if given.shape[-2:] in [(count, num_users), (count, 1)] else given[..., None]
    is_fit = given.shape[-2:-1] == (count,) and given[..., 0].size in (count, num_trials * count)
    if not is_fit or not np.isfinite(given).all() or not given.all():
        raise ValueError(
            f"block_gains must be 'auto', true, false, or finite gains other than 0, of the shape "
            f"({count},) for the blocks or ({count}, {num_users}) for blocks and users; not "
            f"{value!r:.80}."
        )
    return Option(False, ones * given.reshape(-1, *given.shape[-2:]).mT)


def path_effects(
    layout: Layout, visited: VisitedPorts, near_field: Any, doppler: Any
) -> dict[str, bool | None]:
    effects = {
        "curvature": _switch("near_field", near_field, visited.are_many),
        "doppler": _switch("doppler", doppler, _can_show_motion(layout, visited)),
    }
    _check_times(layout, effects["doppler"])
    return effects


def effects_not_sought(layout: Layout, visited: VisitedPorts, **options: Any) -> tuple[str, ...]:
    """Name the `options` that were left at "auto", though no frame of this layout can show them."""
    # A gain that is common to all observations belongs to the channel, so there is none to miss.
    is_missed = {
        "frequency_offsets": not layout.is_timed,
        "chain_gains": layout.sizes.max() > 1 and not _can_show_chain_gains(layout),
        "block_gains": len(layout.sizes) > 1 and not _can_show_block_gains(layout),
        "near_field": not visited.are_many,
        "doppler": not _can_show_motion(layout, visited),
    }
    return tuple(
        name for name, value in options.items() if isinstance(value, str) and is_missed[name]
    )


def _can_show_chain_gains(layout: Layout) -> bool:
    """Tell whether the chains visit enough ports. One may stay on a single port, as an anchor."""
    chains = range(layout.sizes.max())
    num_ports = sorted(len(set(layout.ports[layout.chains == chain])) for chain in chains)
    return num_ports[:2][-1] >= SETTINGS.fewest_blocks


def _can_show_block_gains(layout: Layout) -> bool:
    """Tell whether the blocks' gains are few enough, and differ in any way from the ports' own."""
    num_blocks = len(layout.sizes)
    is_one_port_each = layout.sizes.max() == 1 and len(set(layout.ports)) == num_blocks
    return num_blocks <= SETTINGS.max_block_gains and not is_one_port_each


def _can_show_motion(layout: Layout, visited: VisitedPorts) -> bool:
    return visited.are_many and layout.is_timed and len(layout.sizes) >= SETTINGS.fewest_blocks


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
