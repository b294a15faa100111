"""The flags that the commands for recordings share: geometry, calibration, the method."""

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.planar import PlanarArray, array_of
from flexlib.arrays.spatial import SpatialArray
from flexlib.support.checks import check_positive

if TYPE_CHECKING:
    from flexlib.io.recordings.positions import Positions

_SPEED_OF_LIGHT = 299_792_458.0


def add_geometry(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--spacing", type=float, help="between neighbouring ports, in wavelengths (default: 0.5)")
    add(
        "--positions",
        nargs="+",
        metavar="X",
        help="of the ports, in wavelengths, not with --spacing: X..., X,Y..., X,Y,Z... or a file",
    )
    add(
        "--grid",
        nargs=2,
        type=int,
        metavar=("COLUMNS", "ROWS"),
        help="a plane of ports, numbered along each row",
    )
    add(
        "--circle",
        type=float,
        metavar="RADIUS",
        help="a level circle, with port 0 on +x and the others anticlockwise, seen from above",
    )
    add(
        "--level",
        action="store_true",
        help="--grid, or two columns of --positions, are x and y on the ground; else y points up",
    )
    add("--carrier", metavar="HZ", help="such as 28e9 or 28GHz; lengths are then in metres")
    add("--opposite-sign", action="store_true", help="the steering is exp(-2j·π·x·sin θ)")


def add_method_flags(parser: argparse.ArgumentParser) -> None:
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


def items(words: list[str]) -> list[str]:
    return [item for item in re.split(r"[\s,;\[\]]+", " ".join(words)) if item]


def numbers(flag: str, words: list[str], kind: type = float) -> list[Any]:
    """Values that are separated by spaces or commas."""
    try:
        return [kind(item) for item in items(words)]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{flag} takes {wanted}, not {' '.join(words).strip()!r}.") from None


def source_count(text: str) -> int | str:
    return text if text == "auto" else int(text)


def build_array(options: argparse.Namespace, indices: np.ndarray) -> Array:
    """From --positions or --grid if given; else at `indices` of a circle or a line."""
    _check_geometry_flags(options)
    wavelength = _SPEED_OF_LIGHT / carrier_of(options.carrier) if options.carrier else 1
    spacing = check_positive("--spacing", 0.5 if options.spacing is None else options.spacing)
    if options.positions:
        lengths, unit = parse_positions(options.positions)
        _check_unit(unit, options)
    elif options.grid:
        lengths = PlanarArray.uniform(options.grid[0], options.grid[1], spacing).positions
    elif options.circle is not None:
        if len(indices) < 3:
            raise ValueError(
                f"--circle needs 3 ports or more, and there are {len(indices)}. For a line, give "
                "--spacing."
            )
        radius = check_positive("--circle", options.circle)
        lengths = SpatialArray.circle(len(indices), radius).positions
    else:
        lengths = indices * spacing
    array = array_of((_on_the_ground(lengths) if options.level else lengths) / wavelength)
    if array.dimensions == 3 and array.is_flat:
        raise ValueError(
            "the ports lie on one line, which sees only the angle from its broadside. Give each "
            "port's place along it, as one column of --positions or by --spacing, without --level."
        )
    if len(array) > 1 and (gap := mean_gap(array)) < 0.1:
        mend = "Check --carrier." if options.carrier else "If these are metres, add --carrier."
        warnings.warn(f"the ports are only {gap:.3g} wavelengths apart. {mend}", stacklevel=2)
    return array


def has_lengths(options: argparse.Namespace) -> bool:
    return bool(options.positions) or options.spacing is not None or options.circle is not None


def _check_geometry_flags(options: argparse.Namespace) -> None:
    clashes = [("spacing", "positions"), ("grid", "positions")]
    for first, second in clashes + [("circle", x) for x in ("spacing", "positions", "grid")]:
        if getattr(options, first) is not None and getattr(options, second) is not None:
            raise ValueError(f"give --{first} or --{second}, not both.")
    if options.carrier and not has_lengths(options):
        raise ValueError(
            "--carrier turns metres into wavelengths: give --spacing or --positions too, or "
            "--circle."
        )
    if options.level and options.circle is not None:
        raise ValueError("--level has no effect on --circle, which is always level. Drop it.")


def _check_unit(unit: str | None, options: argparse.Namespace) -> None:
    file = " ".join(options.positions)
    if unit == "metres" and getattr(options, "in_wavelengths", False):
        raise ValueError(f"{file} says that it is not in wavelengths. Drop --in-wavelengths.")
    if unit == "metres" and not options.carrier:
        raise ValueError(
            f"{file} has a unit of length, and it takes the frequency to turn that into "
            "wavelengths. Add it, as in --carrier 2.4GHz."
        )
    if unit == "wavelengths" and options.carrier:
        raise ValueError(
            f"{file} is in wavelengths, and --carrier would make them metres. Drop --carrier; or "
            "for OFDM, add --in-wavelengths."
        )


def _on_the_ground(lengths: np.ndarray) -> np.ndarray:
    if lengths.ndim == 1:
        raise ValueError(
            "--level has no effect on a line of ports. Drop it, or give --grid or two columns of "
            "--positions."
        )
    if lengths.shape[1] == 3:
        raise ValueError("--level has no effect on positions that have their own z. Drop it.")
    return np.c_[lengths, np.zeros(len(lengths))]


def mean_gap(array: Array) -> float:
    spanned = max(len(array.principal_axes), 2) if array.dimensions == 3 else array.dimensions
    return array.aperture / (max(len(array), 2) ** (1 / spanned) - 1)


def parse_positions(words: list[str]) -> "Positions":
    """Three pairs or more that stand apart make a plane, and triples a volume. Else a line."""
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.positions import Positions, read_position_file

    text = " ".join(words).strip()
    if re.search(r"\.([A-Za-z]{3}|sigmf[-.a-z]*)$", text):
        return read_position_file(existing_file(text))
    for between in (r"[;()\[\]]", r"[\s()]"):
        rows = [row for part in re.split(between, text) if (row := numbers("--positions", [part]))]
        if len(rows) > 2 and {len(row) for row in rows} in ({2}, {3}):
            return Positions(np.array(rows))
    return Positions(np.array(numbers("--positions", words)))


def steered(array: Array, options: argparse.Namespace) -> Array:
    """The opposite sign of the phase is the same as a mirrored array."""
    return type(array)(-array.positions) if options.opposite_sign else array


def hertz(text: str) -> float | None:
    """Of 312500, 312.5e3 or 312.5kHz; None if `text` is no frequency."""
    from flexlib.io.recordings.number_lists import PREFIXES

    pattern = r"([-+]?(?:\d+\.?|\d*\.\d+)(?:e[-+]?\d+)?) ?([kmgt]?)(hz)?"
    match = re.fullmatch(pattern, text.strip().lower())
    return float(match[1]) * PREFIXES[match[2]] if match else None


def carrier_of(text: str) -> float:
    if (carrier := hertz(text) or 0) < 1e4:
        raise ValueError(
            f"--carrier must be a radio frequency such as 28e9 or 28GHz, not {text!r}."
        )
    return carrier


def gains_of(
    flag: str, words: list[str], variable: str | None, as_table: bool = False
) -> np.ndarray:
    """Numbers that were typed, or those of a file. Only `as_table` may they have two axes."""
    from flexlib.io.recordings.csv_samples import parse_complex
    from flexlib.io.recordings.gains import read_gains

    text = " ".join(words).strip()
    if None not in (typed := [parse_complex(item) for item in items(words)]):
        return np.array(typed)
    if not Path(text).is_file():
        raise ValueError(f"{flag} takes a file, or numbers such as 1,0.9+0.1j; not {text!r}.")
    return read_gains(Path(text), variable, as_table)


def chain_gains(options: argparse.Namespace, num_chains: int) -> np.ndarray:
    """A column to divide the samples by."""
    if not options.calibration:
        return np.ones((num_chains, 1))
    gains = gains_of("--calibration", options.calibration, options.calibration_variable)
    if len(gains) != num_chains or not (np.isfinite(gains).all() and gains.all()):
        raise ValueError(
            f"--calibration needs one finite gain other than 0 for each of the {num_chains} "
            f"antennas, and has {len(gains)}: {gains.tolist()}."
        )
    return gains[:, None]


def method_keywords(options: argparse.Namespace) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for pair in options.option:
        name, equals, text = pair.partition("=")
        if not equals or name in ("method", "num_sources", "array", "y", "blocks"):
            raise ValueError(
                f"--option takes NAME=VALUE for an option of the method, not {pair!r}."
            )
        try:
            keywords[name] = json.loads(text.lower())
        except ValueError:
            keywords[name] = text
    return keywords
