"""What the caller says of each effect, and what the frame can show of it."""

from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.doppler import check_spread
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.checks import as_numbers, check_flag, check_name


class RadioOption(NamedTuple):
    """What the caller says of one effect of the radio.

    `switch` is True if the effect is present, None if the evidence decides, and False if it has the
    known `value`. That has a row for each trial, and is neutral unless the caller gave one.
    """

    switch: bool | None
    value: np.ndarray


class MotionOption(NamedTuple):
    """The `switch` of a moving channel, and its Doppler `spread` if that is known, else 0."""

    switch: bool | None
    spread: float

    @property
    def is_fixed(self) -> bool:
        """Tell whether the caller has set the spread, which is 0 if the channel is held still."""
        return self.switch is False or self.spread > 0


class EffectOptions(NamedTuple):
    """The checked options of all effects.

    Attributes
    ----------
    offsets, chains, blocks
        Those of the radio, with values of the shapes (B, U), (B, M) and (B, U, blocks).
    of_paths
        The switches of the paths' effects in the first fit, which holds the channel still.
    motion
        That of the channel's motion, which one block can show.
    not_sought
        The options that were left at "auto", though no frame of this layout can show their effect.
    """

    offsets: RadioOption
    chains: RadioOption
    blocks: RadioOption
    of_paths: dict[str, bool | None]
    motion: MotionOption
    not_sought: tuple[str, ...]


def check_effects(
    layout: Layout, visited: VisitedPorts, num_trials: int, **options: Any
) -> EffectOptions:
    """Check the `options` of the five effects. An "auto" that cannot show becomes False."""
    # What is faster cannot be followed, and gets a warning.
    spread = min(check_spread(options["doppler"]), layout.spreads[-1].item())
    if not isinstance(options["doppler"], str | bool | np.bool_):
        options["doppler"] = spread > 0
    motion = MotionOption(_switch("doppler", options["doppler"], layout.is_timed), spread)
    is_identifiable = {
        "frequency_offsets": layout.is_timed,
        "chain_gains": _can_show_chain_gains(layout),
        "block_gains": _can_show_block_gains(layout),
        "near_field": visited.are_many,
        "doppler": _can_show_motion(layout, visited),
    }
    switches = {
        name: _switch(name, value, is_identifiable[name])
        for name, value in options.items()
        if name in ("near_field", "doppler") or isinstance(value, str | bool | np.bool_)
    }

    def radio_option(name: str, neutral: np.ndarray) -> RadioOption:
        if name in switches:
            return RadioOption(switches[name], neutral)
        check = _known_block_gains if name == "block_gains" else _known_values
        return RadioOption(False, check(name, options[name], neutral))

    offsets = radio_option("frequency_offsets", np.zeros((num_trials, layout.num_users)))
    chains = radio_option("chain_gains", np.ones((num_trials, layout.num_chains), complex))
    block_shape = (num_trials, layout.num_users, layout.num_blocks)
    blocks = radio_option("block_gains", np.ones(block_shape, complex))
    if (offsets.switch or offsets.value.any() or switches["doppler"]) and not layout.is_timed:
        raise ValueError(
            "frequency_offsets and doppler need the blocks' pilot_times and data_times."
        )
    if blocks.switch and layout.num_blocks > SETTINGS.max_block_gains:
        raise ValueError(
            f"block_gains are sought in up to {SETTINGS.max_block_gains} blocks, and there are "
            f"{layout.num_blocks}. Pass a part of the frame at a time, or give the gains' values."
        )

    # The gain of a single chain or block belongs to the channel, so there is none to miss.
    is_single = {"chain_gains": layout.num_chains == 1, "block_gains": layout.num_blocks == 1}
    if is_single["block_gains"]:
        blocks = RadioOption(False, blocks.value)
    not_sought = tuple(
        name
        for name, value in options.items()
        if isinstance(value, str) and not is_identifiable[name] and not is_single.get(name)
    )
    of_paths = {"curvature": switches["near_field"], "doppler": False}
    return EffectOptions(offsets, chains, blocks, of_paths, motion, not_sought)


def _can_show_chain_gains(layout: Layout) -> bool:
    """Tell whether the chains visit enough ports. One may stay on a single port, as an anchor."""
    chains = range(layout.num_chains)
    num_ports = sorted(len(set(layout.ports[layout.chains == chain])) for chain in chains)
    without_anchor = num_ports[1:] or num_ports
    return without_anchor[0] >= SETTINGS.fewest_blocks


def _can_show_block_gains(layout: Layout) -> bool:
    """Tell whether the blocks' gains are few enough, and differ in any way from the ports' own."""
    is_one_port_each = layout.num_chains == 1 and len(set(layout.ports)) == layout.num_blocks
    return layout.num_blocks <= SETTINGS.max_block_gains and not is_one_port_each


def _can_show_motion(layout: Layout, visited: VisitedPorts) -> bool:
    """Tell whether the ports and timed blocks suffice to tell a Doppler shift from an angle."""
    return visited.are_many and layout.is_timed and layout.num_blocks >= SETTINGS.fewest_blocks


def _switch(name: str, value: Any, is_identifiable: bool) -> bool | None:
    """Turn "auto" into None, or into False if the effect cannot show. A flag stays as it is."""
    if isinstance(value, str):
        check_name(f"value of {name}", value, ["auto"])
        return None if is_identifiable else False
    return check_flag(name, value)


def _known_values(name: str, value: Any, neutral: np.ndarray) -> np.ndarray:
    """Check known offsets or chain gains, and broadcast them to the `neutral` values (B, count)."""
    given = as_numbers(name, value)
    count = neutral.shape[1]
    are_gains = np.iscomplexobj(neutral)
    fits = np.can_cast(given.dtype, neutral.dtype) and given.size in (1, count, neutral.size)
    is_transposed = given.ndim > 1 and given.size > count and given.shape[-1] != count
    if not fits or is_transposed or not np.isfinite(given).all() or (are_gains and not given.all()):
        wanted = "gains other than 0" if are_gains else "real numbers"
        raise ValueError(
            f"{name} must be 'auto', true, false, or {count} finite {wanted}; not {value!r:.80}."
        )
    rows = given.reshape(-1, min(count, given.size))
    return np.broadcast_to(rows, neutral.shape).astype(neutral.dtype)


def _known_block_gains(name: str, value: Any, neutral: np.ndarray) -> np.ndarray:
    """Check known block gains, and broadcast them to the `neutral` values (B, U, blocks)."""
    num_trials, num_users, num_blocks = neutral.shape
    given = as_numbers(name, value)
    has_user_axis = given.shape[-2:] in [(num_blocks, num_users), (num_blocks, 1)]
    if not has_user_axis:
        given = given[..., None]
    sizes = (num_blocks, num_trials * num_blocks)
    fits = given.shape[-2:-1] == (num_blocks,) and given[..., 0].size in sizes
    if not fits or not np.isfinite(given).all() or not given.all():
        raise ValueError(
            f"{name} must be 'auto', true, false, or finite gains other than 0, of the shape "
            f"({num_blocks},) for the blocks or ({num_blocks}, {num_users}) for blocks and users; "
            f"not {value!r:.80}."
        )
    return neutral * given.reshape(-1, *given.shape[-2:]).mT
