"""The flags that say where the ports are, and the arrays that they describe."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.planar import PlanarArray, array_of
from flexlib.arrays.spatial import SpatialArray
from flexlib.cli import values
from flexlib.frame.blocks import is_wideband
from flexlib.support.checks import check_count, check_positive
from flexlib.support.coded_warnings import coded, warn

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import BlockFileContents

_SPEED_OF_LIGHT = 299_792_458.0
_DEFAULT_SPACING = 0.5
# Ports closer than this, in wavelengths, were more likely given in metres.
_NARROWEST_GAP = 0.1
# Ports further apart than this, in wavelengths, were more likely not given in metres.
_WIDEST_GAP = 2
_CLASHING_FLAGS = (
    ("spacing", "positions"),
    ("grid", "positions"),
    ("circle", "spacing"),
    ("circle", "positions"),
    ("circle", "grid"),
)


@dataclass(frozen=True)
class PortGeometry:
    """The values of the geometry's flags. None stands for a flag that was not given.

    Lengths are in metres if there is a `carrier`, in Hz, and else in wavelengths. `positions` is
    (N,), (N, 2) or (N, 3), and `grid` is (columns, rows). A `positions_file` may state its
    `positions_unit`, "metres" or "wavelengths".
    """

    spacing: float | None
    grid: tuple[int, int] | None
    circle_radius: float | None
    is_level: bool
    carrier: float | None
    positions: np.ndarray | None = None
    positions_unit: str | None = None
    positions_file: str | None = None

    @property
    def has_lengths(self) -> bool:
        """Tell whether any length is given, which the carrier could turn into wavelengths."""
        lengths = (self.positions, self.spacing, self.circle_radius)
        return any(length is not None for length in lengths)

    @property
    def num_ports(self) -> int | None:
        """Return the number of ports, or None for a line or a circle, which may have any."""
        if self.positions is not None:
            return len(self.positions)
        if self.grid is not None:
            columns, rows = self.grid
            return columns * rows
        return None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the geometry's flags to a command."""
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


def parse_geometry(options: argparse.Namespace) -> PortGeometry:
    """Return the values of the geometry's flags, and refuse those that contradict each other."""
    for first, second in _CLASHING_FLAGS:
        if getattr(options, first) is not None and getattr(options, second) is not None:
            raise ValueError(f"give --{first} or --{second}, not both.")
    if options.level and options.circle is not None:
        raise ValueError("--level has no effect on --circle, which is always level. Drop it.")
    geometry = PortGeometry(
        spacing=options.spacing,
        grid=tuple(options.grid) if options.grid else None,
        circle_radius=options.circle,
        is_level=options.level,
        carrier=values.parse_carrier(options.carrier),
    )
    if not options.positions:
        return geometry
    positions = values.parse_positions(options.positions)
    return replace(
        geometry,
        positions=positions.values,
        positions_unit=positions.unit,
        positions_file=" ".join(options.positions) if positions.unit else None,
    )


def build_array(geometry: PortGeometry, num_ports: int) -> Array:
    """Return the array, in wavelengths. Only a line or a circle takes its size from `num_ports`."""
    _check_units(geometry)
    positions = _port_positions(geometry, num_ports)
    if geometry.is_level:
        positions = _on_the_ground(positions)
    wavelength = _SPEED_OF_LIGHT / geometry.carrier if geometry.carrier else 1
    array = array_of(positions / wavelength)
    if array.dimensions == 3 and array.is_flat:
        raise ValueError(
            "the ports lie on one line, which sees only the angle from its broadside. Give each "
            "port's place along it, as one column of --positions or by --spacing, without --level."
        )
    gap = _mean_gap(array)
    if len(array) > 1 and gap < _NARROWEST_GAP:
        advice = "Check --carrier." if geometry.carrier else "If these are metres, add --carrier."
        warn(coded("length-unit", f"the ports are only {gap:.3g} wavelengths apart. {advice}"))
    return array


def _check_units(geometry: PortGeometry) -> None:
    """Refuse a carrier without lengths in metres, and lengths in metres without a carrier."""
    if geometry.carrier and not geometry.has_lengths:
        raise ValueError(
            "--carrier turns metres into wavelengths: give --spacing or --positions too, or "
            "--circle."
        )
    file = geometry.positions_file
    if geometry.positions_unit == "metres" and not geometry.carrier:
        raise ValueError(
            f"{file} has a unit of length, and it takes the frequency to turn that into "
            "wavelengths. Add it, as in --carrier 2.4GHz."
        )
    if geometry.positions_unit == "wavelengths" and geometry.carrier:
        raise ValueError(
            f"{file} is in wavelengths, and --carrier would make them metres. Drop --carrier; or "
            "for OFDM, add --in-wavelengths."
        )


def _port_positions(geometry: PortGeometry, num_ports: int) -> np.ndarray:
    """Return the ports' positions in the unit of the flags: (N,), (N, 2) or (N, 3)."""
    if geometry.positions is not None:
        return geometry.positions
    if geometry.circle_radius is not None:
        if num_ports < 3:
            raise ValueError(
                f"--circle needs 3 ports or more, and there are {num_ports}. For a line, give "
                "--spacing."
            )
        radius = check_positive("--circle", geometry.circle_radius)
        return SpatialArray.circle(num_ports, radius).positions
    spacing = _DEFAULT_SPACING
    if geometry.spacing is not None:
        spacing = check_positive("--spacing", geometry.spacing)
    if geometry.grid is not None:
        columns, rows = geometry.grid
        return PlanarArray.uniform(columns, rows, spacing).positions
    return np.arange(num_ports) * spacing


def _on_the_ground(positions: np.ndarray) -> np.ndarray:
    """Return the points (N, 2) of a plane as points (N, 3) in space, at a height of 0."""
    if positions.ndim == 1:
        raise ValueError(
            "--level has no effect on a line of ports. Drop it, or give --grid or two columns of "
            "--positions."
        )
    if positions.shape[1] == 3:
        raise ValueError("--level has no effect on positions that have their own z. Drop it.")
    return np.column_stack([positions, np.zeros(len(positions))])


def _mean_gap(array: Array) -> float:
    """Return roughly how far apart the ports would be on an even lattice, in wavelengths."""
    dimensions = array.dimensions
    if dimensions == 3:
        dimensions = max(len(array.principal_axes), 2)
    ports_per_side = max(len(array), 2) ** (1 / dimensions)
    return array.aperture / (ports_per_side - 1)


def steering_array(array: Array, options: argparse.Namespace) -> Array:
    """Return the array to estimate with. --opposite-sign mirrors it, which negates each phase."""
    return type(array)(-array.positions) if options.opposite_sign else array


def with_stored_positions(
    geometry: PortGeometry, file: Path, name: str = "positions"
) -> PortGeometry:
    """Add the variable `name` of a file of blocks as positions, unless flags place the ports."""
    from flexlib.io.recordings.blocks import read_positions

    if geometry.grid or geometry.has_lengths or file.suffix.lower() not in (".npz", ".mat"):
        return geometry
    positions = read_positions(file, name)
    if positions is None:
        return geometry
    return replace(geometry, positions=np.ascontiguousarray(positions, dtype=float))


def build_full_array(
    geometry: PortGeometry, options: argparse.Namespace, file: Path, contents: "BlockFileContents"
) -> Array:
    """Return the array of all ports for `flexlib channel`, of which the blocks visit some."""
    wideband = is_wideband(contents.blocks)
    num_ports = _count_all_ports(geometry, options.num_ports, contents)
    if options.in_wavelengths and geometry.positions_unit == "metres":
        raise ValueError(
            f"{geometry.positions_file} says that it is not in wavelengths. Drop --in-wavelengths."
        )
    if wideband and (options.in_wavelengths or not geometry.has_lengths):
        # The carrier only places the band, and there are no metres to turn into wavelengths.
        geometry = replace(geometry, carrier=None)
    array = build_array(geometry, num_ports)

    if options.num_ports not in (None, len(array)):
        raise ValueError(
            f"--num-ports is {options.num_ports}, but there are {len(array)} positions."
        )
    highest_port = max(max(block.ports) for block in contents.blocks)
    if highest_port == len(array) and not (options.first_port or options.ports):
        raise ValueError(
            f"{file} uses port {len(array)}, and ports run from 0 to {len(array) - 1}. If it "
            "counts from 1, add --first-port 1."
        )
    gap = _mean_gap(array)
    if wideband and geometry.carrier and gap > _WIDEST_GAP:
        warn(
            coded(
                "length-unit",
                f"--carrier makes lengths metres, so the ports are {gap:.3g} wavelengths apart. If "
                "they were wavelengths already, add --in-wavelengths.",
            )
        )
    return array


def _count_all_ports(
    geometry: PortGeometry, num_ports: int | None, contents: "BlockFileContents"
) -> int:
    """Return the full array's size: by the geometry, by --num-ports, or by the antennas of CSI."""
    if geometry.num_ports is not None:
        return geometry.num_ports
    is_csi = contents.num_packets is not None
    if num_ports is None and is_csi:
        num_ports = int(contents.ports.max()) + 1
    if num_ports is not None:
        return check_count("--num-ports", num_ports)
    if geometry.circle_radius is not None:
        raise ValueError("--circle does not say how many ports lie on it. Add --num-ports.")
    raise ValueError(
        "the full array is unknown. Give --num-ports or --grid (and --spacing), or "
        "--positions, or a variable positions in the file."
    )
