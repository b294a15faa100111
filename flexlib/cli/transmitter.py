"""The flags of `flexlib channel` that describe the transmitter's array, if both ends move."""

import argparse
from dataclasses import replace
from pathlib import Path

from flexlib.arrays.geometry import Array
from flexlib.cli import geometry, values
from flexlib.cli.geometry import PortGeometry
from flexlib.frame.blocks import Block
from flexlib.support.checks import check_count, check_positive

_NAMES = ("num_ports", "spacing", "grid", "positions")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the transmitter's array to a command."""
    add = parser.add_argument_group("the transmitter, for a file with transmit_ports").add_argument
    add("--transmit-num-ports", type=int, metavar="Q", help="of a line, with --transmit-spacing")
    add("--transmit-spacing", type=float, metavar="SPACING", help="as --spacing (default: 0.5)")
    add("--transmit-grid", nargs=2, type=int, metavar=("COLUMNS", "ROWS"), help="as --grid")
    add("--transmit-positions", nargs="+", metavar="X", help="as --positions")


def build_array(
    options: argparse.Namespace, carrier: float | None, file: Path, blocks: list[Block]
) -> Array | None:
    """Return the transmitter's array in wavelengths, or None if the `blocks` have one end."""
    given = [name for name in _NAMES if getattr(options, f"transmit_{name}") is not None]
    if blocks[0].transmit_ports is None:
        if given:
            raise ValueError(
                f"--transmit-{given[0].replace('_', '-')} has no effect on {file}, as it has no "
                "variable transmit_ports. Drop it."
            )
        return None
    for name in ("spacing", "grid"):
        if name in given and "positions" in given:
            raise ValueError(f"give --transmit-{name} or --transmit-positions, not both.")

    transmitter = _parse_geometry(options, carrier, file)
    num_ports = options.transmit_num_ports
    if num_ports is None and transmitter.num_ports is None:
        raise ValueError(
            f"{file} has transmit_ports, and their array is unknown. Give --transmit-num-ports or "
            "--transmit-grid (and --transmit-spacing), or --transmit-positions, or a variable "
            "transmit_positions in the file."
        )
    if carrier and not transmitter.has_lengths:
        raise ValueError("--carrier makes lengths metres at both ends. Add --transmit-spacing.")
    size = transmitter.num_ports or check_count("--transmit-num-ports", num_ports)
    if num_ports not in (None, size):
        raise ValueError(f"--transmit-num-ports is {num_ports}, but there are {size} positions.")
    return geometry.build_array(transmitter, size)


def _parse_geometry(options: argparse.Namespace, carrier: float | None, file: Path) -> PortGeometry:
    """Return the geometry in the flags, or else in the `file`'s variable transmit_positions."""
    spacing = options.transmit_spacing
    transmitter = PortGeometry(
        spacing=None if spacing is None else check_positive("--transmit-spacing", spacing),
        grid=tuple(options.transmit_grid) if options.transmit_grid else None,
        circle_radius=None,
        is_level=False,
        carrier=carrier,
    )
    if not options.transmit_positions:
        return geometry.with_stored_positions(transmitter, file, "transmit_positions")
    positions = values.parse_positions(options.transmit_positions, "--transmit-positions")
    return replace(
        transmitter,
        positions=positions.values,
        positions_unit=positions.unit,
        positions_file=" ".join(options.transmit_positions),
    )
