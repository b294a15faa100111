"""Directions as the commands take and print them: from broadside, in space, or by the compass.

Throughout, `north_deg` is the azimuth of north, or None if the user wants no bearings.
"""

import argparse
import math
from typing import Any

import numpy as np

from flexlib.arrays.domains.sphere import sky_ranges
from flexlib.arrays.geometry import Array
from flexlib.cli import values

_AZIMUTHS_OF_AXES = {"x": 0.0, "y": 90.0}
# Ports whose heights differ by less, in wavelengths, count as level.
_LEVEL_TOLERANCE = 1e-3
_MAKE_IT_SPATIAL = "Give --circle, three columns of --positions, or two with --level."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for compass bearings to a command."""
    add = parser.add_argument
    add(
        "--bearings",
        action="store_true",
        help="azimuths, given and printed, are compass bearings: clockwise from north, 0 to 360",
    )
    add(
        "--north",
        metavar="WHERE",
        help="for --bearings: x (the default, port 0 of --circle), y, or degrees from +x to +y",
    )


def parse_north(options: argparse.Namespace, array: Array) -> float | None:
    """Return the azimuth of north in degrees, or None without --bearings."""
    if not options.bearings:
        if options.north is not None:
            raise ValueError("--north has no effect without --bearings. Add that, or drop it.")
        return None
    if array.dimensions < 3:
        raise ValueError(
            f"--bearings needs to know how the ports lie on the ground. {_MAKE_IT_SPATIAL}"
        )
    text = (options.north or "x").strip().lower().removeprefix("+")
    if text in _AZIMUTHS_OF_AXES:
        return _AZIMUTHS_OF_AXES[text]
    try:
        north_deg = float(text)
    except ValueError:
        north_deg = math.nan
    if not math.isfinite(north_deg):
        raise ValueError(f"--north takes x, y, or degrees from +x towards +y; not {text!r}.")
    return north_deg


def parse_search(words: list[str], array: Array, north_deg: float | None) -> Any:
    """Return the keyword `search_deg` for the `words` of --search.

    That is "horizon", a range of azimuths, or a pair of ranges for azimuth and elevation.
    """
    items = values.split_items(words)
    numerals = [item for item in items if item.lower() != "horizon"]
    edges = tuple(values.parse_numbers("--search", numerals))
    names_horizon = len(numerals) < len(items)
    if names_horizon:
        if array.dimensions < 3:
            raise ValueError(f"--search horizon is for ports in space. {_MAKE_IT_SPATIAL}")
        if len(edges) not in (0, 2):
            raise ValueError("--search horizon takes no numbers, or the two ends of the azimuths.")
        if not edges:
            return "horizon"
        edges = (*edges, 0.0, 0.0)
    if len(edges) not in (2, 4):
        return edges  # The method refuses these, and says what its array takes.
    azimuths = edges[:2]
    elevations = edges[2:]
    if north_deg is not None:
        azimuths = _azimuth_range(azimuths[0], azimuths[1], north_deg)
    return (azimuths, elevations) if elevations else azimuths


def _azimuth_range(
    first_bearing: float, last_bearing: float, north_deg: float
) -> tuple[float, float]:
    """Return the ascending range of azimuths that a clockwise range of bearings covers."""
    width = last_bearing - first_bearing
    if last_bearing < first_bearing:  # It passes through north, as 300 60 does.
        width += 360
    highest_azimuth = bearings_of(first_bearing, north_deg)
    return highest_azimuth - width, highest_azimuth


def bearings_of(azimuths_deg: Any, north_deg: float) -> Any:
    """Turn azimuths into bearings from 0 to 360. It also turns bearings into azimuths."""
    # The remainder of a tiny negative number is 360 itself, so it is taken twice.
    return (north_deg - azimuths_deg) % 360 % 360


def rounded(angles_deg: np.ndarray) -> np.ndarray:
    """Round angles to the three decimals that are printed. Adding 0 turns -0 into 0."""
    return angles_deg.round(3) + 0.0


def printed_azimuths(azimuths_deg: np.ndarray, north_deg: float | None) -> np.ndarray:
    """Return rounded azimuths, or their rounded bearings, of which 360 becomes 0."""
    if north_deg is None:
        return rounded(azimuths_deg)
    return rounded(bearings_of(azimuths_deg, north_deg)) % 360


def is_on_horizon(array: Array, search_deg: Any) -> bool:
    """Tell whether the search holds the elevation at 0."""
    if array.dimensions != 3:
        return False
    _, elevations = sky_ranges(search_deg)
    return elevations == (0, 0)


def is_level(array: Array) -> bool:
    """Tell whether the ports are in space, and all at one height."""
    return array.dimensions == 3 and array.extents[2] < _LEVEL_TOLERANCE


def describe_convention(array: Array, north_deg: float | None, search_deg: Any) -> str:
    """Say what the printed angles mean."""
    if array.dimensions < 3:
        angles = "Degrees" if array.dimensions == 1 else "Azimuth and elevation in degrees"
        return f"{angles} from broadside, positive towards larger positions"
    if north_deg is None:
        azimuth = "Azimuth in degrees from +x towards +y"
    else:
        axis_names = {degrees: f"+{axis}" for axis, degrees in _AZIMUTHS_OF_AXES.items()}
        north = axis_names.get(north_deg, f"{north_deg:g}° from +x")
        azimuth = f"Bearing in degrees clockwise from north ({north})"
    if is_on_horizon(array, search_deg):
        return f"{azimuth}, on the horizon"
    return f"{azimuth}, and elevation above the horizon"


def mirror_note(array: Array, search_deg: Any) -> str | None:
    """Return a remark if ports in space lie in one plane, whose two sides look alike."""
    if array.dimensions < 3 or len(array.principal_axes) != 2:
        return None
    if not is_level(array):
        return (
            "The ports lie in one plane, so a source and its mirror image behind that plane look "
            "alike. --search chooses the side."
        )
    _, (lowest, highest) = sky_ranges(search_deg)
    searches_both_sides = lowest < 0 < highest
    if not searches_both_sides:
        return None
    return (
        "To level ports, above and below look alike: the upper one is given. For sources on the "
        "ground, add --search horizon."
    )


def upright_note(array: Array) -> str | None:
    """Return a remark if the ports are on a plane, which the user may have meant to lie flat."""
    if array.dimensions != 2:
        return None
    return "The array is taken as upright, with y pointing up. If it lies flat, add --level."
