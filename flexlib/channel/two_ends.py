"""The links with antennas that move at both ends which flexlib can estimate."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.frame.blocks import Block, is_wideband

# An estimate holds every pair of ports. So many take 200 MB a trial, with their variances.
MAX_PAIRS = 2**23


def check_two_ends(blocks: list[Block], array: Array, transmit_array: Any, prior: Any) -> None:
    """Refuse a link with two ends, unless it is narrowband and joins two lines or planes."""
    if transmit_array is None:
        raise ValueError(
            "the blocks have `transmit_ports`, so `transmit_array` must be the array that they "
            "index. Give it, or leave them out if the rows of the pilots are separate users."
        )
    if blocks[0].transmit_ports is None:
        raise ValueError(
            "`transmit_array` is given, but the blocks have no `transmit_ports`. Give each block "
            "the port that sent each row of its pilots."
        )
    _check_arrays(array, transmit_array)
    highest_port = np.concatenate([block.transmit_ports for block in blocks], axis=None).max()
    if highest_port >= len(transmit_array):
        raise ValueError(
            f"transmit port {highest_port} is out of range: the ports of `transmit_array` are "
            f"numbered from 0 to {len(transmit_array) - 1}."
        )
    if is_wideband(blocks):
        raise ValueError(
            "a link with a `transmit_array` must be narrowband, and these blocks have several "
            "subcarriers. Estimate each subcarrier from blocks of its own."
        )
    if prior is not None:
        raise ValueError(
            "a link with a `transmit_array` takes no `prior`, as each of its frames is estimated "
            "afresh. Leave that out."
        )


def _check_arrays(array: Array, transmit_array: Any) -> None:
    """Refuse arrays that are neither lines nor planes, or that have too many pairs of ports."""
    for name, given in [("array", array), ("transmit_array", transmit_array)]:
        if not isinstance(given, Array) or given.geometry == "space":
            raise ValueError(
                f"a link with two ends needs a line or a plane at each, and `{name}` is of the "
                f"type {type(given).__name__}. Give a LinearArray or a PlanarArray."
            )
    if len(array) * len(transmit_array) > MAX_PAIRS:
        raise ValueError(
            f"{len(array)} × {len(transmit_array)} ports are more than the {MAX_PAIRS} pairs that "
            "an estimate can hold. Give arrays of fewer ports, and read the estimate between them "
            "with `positions` and `transmit_positions`."
        )
