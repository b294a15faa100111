"""The checks of the keys that describe an array and its ports, at either end of a link."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import check_ports
from flexlib.arrays.planar import array_of
from flexlib.simulation.keys import (
    DEFAULT_NUM_PORTS,
    ScenarioFields,
    check_ranges,
    refuse_unused,
    settled_count,
)
from flexlib.support.checks import as_list, check_count

# A trial's symbols, signal, noise and their sum are held whole.
MAX_SAMPLES = 2**22


def check_array_keys(keys: ScenarioFields) -> dict[str, Any]:
    """Check that the `keys` describe one array, and return them tidied, with `num_ports`."""
    values = check_ranges(keys, ["spacing"])
    implied_count = None
    source = "positions"
    if keys.positions is not None:
        positions = array_of(keys.positions).positions.tolist()
        if keys.dimensions > 1:
            positions = [tuple(position) for position in positions]
        values["positions"] = tuple(positions)
        refuse_unused(keys, ["spacing", "aperture", "grid", "circle"], "beside positions")
        implied_count = len(positions)
    elif keys.circle is not None:
        values |= check_ranges(keys, ["circle"])
        refuse_unused(keys, ["spacing", "aperture", "grid"], "beside circle")
    elif keys.grid is not None:
        values |= check_ranges(keys, ["grid"])
        implied_count = values["grid"][0] * values["grid"][1]
        source = "grid"
    num_ports = settled_count(keys, "num_ports", implied_count, source, DEFAULT_NUM_PORTS)
    if keys.aperture is not None:
        values |= check_ranges(keys, ["aperture"])
        refuse_unused(keys, ["spacing"], "beside aperture")
        check_count("num_ports, with an aperture,", num_ports, minimum=2)
    if num_ports > MAX_SAMPLES:
        raise ValueError(f"num_ports is too large: the limit is {MAX_SAMPLES:,}.")
    return values | {"num_ports": num_ports}


def check_listed_ports(ports: Any, num_ports: int) -> tuple[tuple[int, ...], ...]:
    """Return the ports of each block, from one list of ports or from a list for each block."""
    items = as_list(ports)
    is_nested = bool(items) and all(np.ndim(item) > 0 for item in items)
    port_sets = tuple(check_ports(one, num_ports) for one in (items if is_nested else [ports]))
    if any(len(one) != len(port_sets[0]) for one in port_sets):
        raise ValueError("ports: every set needs the same length, one port an RF chain.")
    return port_sets
