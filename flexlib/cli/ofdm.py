"""The flags of `flexlib channel` for resource grids and measured CSI."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from flexlib.cli import receiver
from flexlib.frame.blocks import is_wideband

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import Contents
    from flexlib.io.recordings.subcarriers import Band


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resource grids and measured CSI").add_argument
    add("--subcarrier-spacing", metavar="HZ", help="such as 312.5kHz")
    add(
        "--subcarrier-order",
        choices=["ascending", "fft"],
        help="whether the carrier is in the middle (the default) or first",
    )
    add(
        "--subcarriers",
        nargs="+",
        metavar="INDEX",
        help="if uneven, their signed indices: such as -28..-1,1..28, a file or a variable",
    )
    add(
        "--frequencies",
        nargs="+",
        metavar="HZ",
        help="of the subcarriers, in place of their spacing: numbers, a file or a variable",
    )
    add(
        "--axes",
        nargs="+",
        metavar="NAME",
        help="their order, such as antennas,subcarriers (default: packets,subcarriers,antennas for "
        "CSI, and antennas,symbols,subcarriers for a grid)",
    )
    add("--variable", metavar="NAME", help="the array that is the CSI")
    add("--ports", nargs="+", metavar="PORT", help="of each antenna of CSI (default: 0 1 2...)")
    add(
        "--in-wavelengths",
        action="store_true",
        help="lengths stay in wavelengths, although --carrier is given",
    )


def band_of(options: argparse.Namespace) -> "Band":
    from flexlib.io.recordings.subcarriers import Band

    text, spacing = options.subcarrier_spacing, None
    if text is not None and (spacing := receiver.hertz(text)) is None:
        raise ValueError(
            f"--subcarrier-spacing takes a frequency such as 312.5kHz or 30e3, not {text!r}."
        )
    return Band(
        _listed("frequencies", options.frequencies),
        _listed("subcarriers", options.subcarriers),
        spacing,
        options.subcarrier_order,
        receiver.carrier_of(options.carrier) if options.carrier else None,
    )


def _listed(name: str, words: list[str] | None) -> Any:
    """Numbers that were typed, those of a file, or the name of a variable."""
    from flexlib.io.containers import existing_file
    from flexlib.io.recordings.number_lists import read_list

    if not words:
        return None
    text = " ".join(words).strip()
    if re.search(r"\.(np[yz]|mat|[ct]sv|txt)$", text.lower()):
        return read_list(existing_file(text), name)
    if re.fullmatch(r"[A-Za-z_][\w.]*", text):
        return text
    values: list[float] = []
    for item in receiver.items(words):
        if match := re.fullmatch(r"(-?\d+)\.\.(-?\d+)(?:\.\.([1-9]\d*))?", item):
            first, last, step = (int(number or 1) for number in match.groups())
            sign = 1 if last >= first else -1
            values += range(first, last + sign, sign * step)
        elif (value := receiver.hertz(item)) is not None:
            values.append(value)
        else:
            raise ValueError(
                f"--{name} takes numbers, ranges such as 1..28 or 1..27..2, a file or the name of "
                f"a variable; not {item!r}."
            )
    return values


def check_flags(options: argparse.Namespace, contents: "Contents") -> None:
    """Refuse those that can do nothing for this file."""
    blocks = contents.blocks
    if not is_wideband(blocks):
        reasons = {"in_wavelengths": "it has one frequency. Drop it, and --carrier"}
    else:
        reasons = {
            "sources": "the methods for OFDM count the paths themselves. Drop it",
            "remove_dc": "a DC offset falls on one subcarrier. Leave that one out instead",
        }
        if not options.carrier:
            reasons["in_wavelengths"] = "lengths are wavelengths without --carrier. Drop it"
        if all(block.data is None for block in blocks):
            reasons["modulation"] = "it holds no data symbols. Drop it"
        if contents.num_packets is not None:
            reasons["block_gains"] = "its packets are always aligned. Drop it"
    for name, reason in reasons.items():
        if (value := getattr(options, name)) is not None and value is not False:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} has no effect on {contents.source}, as {reason}.")
