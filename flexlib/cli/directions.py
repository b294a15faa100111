"""Directions as the commands take and print them: from broadside, in space, or by the compass."""

import argparse
import math
from typing import Any

import numpy as np

from flexlib.arrays.domains.sphere import sky_ranges
from flexlib.arrays.geometry import Array
from flexlib.cli import receiver

_AXES = {"x": 0.0, "y": 90.0}
_MAKE_IT_SPATIAL = "Give --circle, three columns of --positions, or two with --level."


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def north_of(options: argparse.Namespace, array: Array) -> float | None:
    """Its azimuth, or None if no bearings are wanted."""
    if not options.bearings:
        if options.north is not None:
            raise ValueError("--north has no effect without --bearings. Add that, or drop it.")
        return None
    if array.dimensions < 3:
        raise ValueError(
            f"--bearings needs to know how the ports lie on the ground. {_MAKE_IT_SPATIAL}"
        )
    text = (options.north or "x").strip().lower().removeprefix("+")
    try:
        north = _AXES[text] if text in _AXES else float(text)
    except ValueError:
        north = math.nan
    if not math.isfinite(north):
        raise ValueError(f"--north takes x, y, or degrees from +x towards +y; not {text!r}.")
    return north


def bearings_of(azimuths_deg: Any, north: float) -> Any:
    """It is its own inverse, so it also turns bearings into azimuths from 0 to 360."""
    # The remainder of a tiny negative number is 360 itself.
    return (north - azimuths_deg) % 360 % 360


def as_printed(azimuths_deg: np.ndarray, north: float | None) -> np.ndarray:
    """To three decimals, with neither -0 nor a bearing of 360."""
    if north is None:
        return azimuths_deg.round(3) + 0.0
    return bearings_of(azimuths_deg, north).round(3) % 360


def search_keywords(options: argparse.Namespace, array: Array) -> dict[str, Any]:
    """``search_deg``, if --search is given."""
    if not options.search:
        return {}
    words = receiver.items(options.search)
    listed = [word for word in words if word.lower() != "horizon"]
    edges = tuple(receiver.numbers("--search", listed))
    if len(listed) < len(words):
        if array.dimensions < 3:
            raise ValueError(f"--search horizon is for ports in space. {_MAKE_IT_SPATIAL}")
        if len(edges) not in (0, 2):
            raise ValueError("--search horizon takes no numbers, or the two ends of the azimuths.")
        if not edges:
            return {"search_deg": "horizon"}
        edges = (*edges, 0.0, 0.0)
    if (north := north_of(options, array)) is not None and len(edges) in (2, 4):
        # Bearings run the other way, and 300 60 passes through north.
        width = edges[1] - edges[0] + 360 * (edges[1] < edges[0])
        last = bearings_of(edges[0], north)
        edges = (last - width, last, *edges[2:])
    return {"search_deg": (edges[:2], edges[2:]) if len(edges) == 4 else edges}


def is_on_horizon(array: Array, search_deg: Any) -> bool:
    return array.dimensions == 3 and sky_ranges(search_deg)[1] == (0, 0)


def convention(array: Array, north: float | None, search_deg: Any) -> str:
    """What the printed numbers mean."""
    if array.dimensions < 3:
        what = "Degrees" if array.dimensions == 1 else "Azimuth and elevation in degrees"
        return f"{what} from broadside, positive towards larger positions"
    if north is None:
        azimuth = "Azimuth in degrees from +x towards +y"
    else:
        named = {value: f"+{name}" for name, value in _AXES.items()}
        azimuth = (
            f"Bearing in degrees clockwise from north ({named.get(north, f'{north:g}° from +x')})"
        )
    if is_on_horizon(array, search_deg):
        return f"{azimuth}, on the horizon"
    return f"{azimuth}, and elevation above the horizon"


def mirror_note(array: Array, search_deg: Any) -> str | None:
    """For ports in space that lie in one plane, whose two sides look alike."""
    if array.dimensions < 3 or len(array.principal_axes) != 2:
        return None
    if not is_level(array):
        return (
            "The ports lie in one plane, so a source and its mirror image behind that plane look "
            "alike. --search chooses the side."
        )
    low, high = sky_ranges(search_deg)[1]
    if low >= 0 or high <= 0:
        return None
    return (
        "To level ports, above and below look alike: the upper one is given. For sources on the "
        "ground, add --search horizon."
    )


def is_level(array: Array) -> bool:
    return array.dimensions == 3 and array.extents[2] < 1e-3


def upright_note(array: Array) -> str | None:
    if array.dimensions != 2:
        return None
    return "The array is taken as upright, with y pointing up. If it lies flat, add --level."
