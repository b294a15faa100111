"""The flags that `flexlib doa` and `flexlib channel` pass on to a method, and --calibration."""

import argparse
import json
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, values

# The commands pass these to `estimate_doa` and `estimate_channel` themselves.
_RESERVED_KEYWORDS = ("method", "num_sources", "array", "y", "blocks", "transmit_array")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --search, --calibration and --option to a command."""
    add = parser.add_argument
    add(
        "--search",
        nargs="+",
        metavar="DEG",
        help="LOW HIGH of the azimuth (default: all); off a line, two more give the elevation. "
        "In space, the word horizon holds that at 0",
    )
    add(
        "--calibration",
        nargs="+",
        metavar="GAIN",
        help="each RF chain's complex gain, or a file of them; the samples are divided by it",
    )
    add("--calibration-variable", metavar="NAME", help="if that file holds several arrays")
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, from `flexlib methods`; may be repeated",
    )


def method_options(
    options: argparse.Namespace, array: Array, north_deg: float | None
) -> dict[str, Any]:
    """Return the keywords that --option and --search give to the method."""
    keywords = dict(_parse_option(pair) for pair in options.option)
    if options.search:
        keywords["search_deg"] = directions.parse_search(options.search, array, north_deg)
    return keywords


def _parse_option(pair: str) -> tuple[str, Any]:
    """Split NAME=VALUE into the name and its value."""
    name, equals, text = pair.partition("=")
    if not equals or name in _RESERVED_KEYWORDS:
        raise ValueError(f"--option takes NAME=VALUE for an option of the method, not {pair!r}.")
    return name, parse_value(text)


def parse_value(text: str) -> Any:
    """Return the value of a method's option: JSON, such as 0.01, true or [1,2], or else a word."""
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


def calibration_gains(options: argparse.Namespace, num_chains: int) -> np.ndarray:
    """Return the gains (chains, 1) to divide the samples by. Without --calibration they are 1."""
    if not options.calibration:
        return np.ones((num_chains, 1))
    gains = values.parse_gains("--calibration", options.calibration, options.calibration_variable)
    are_divisors = np.isfinite(gains).all() and gains.all()
    if len(gains) != num_chains or not are_divisors:
        raise ValueError(
            f"--calibration needs one finite gain other than 0 for each of the {num_chains} "
            f"antennas, and has {len(gains)}: {gains.tolist()}."
        )
    return gains[:, None]
