"""The flags that say how to read a recording, for `flexlib doa` and `flexlib calibrate`."""

import argparse
import math
import shlex
from pathlib import Path

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, geometry, values
from flexlib.cli.flags import MessagePrinter
from flexlib.cli.geometry import PortGeometry
from flexlib.io.recordings.recording import Recording
from flexlib.support.coded_warnings import coded, warn

# Carriers whose ratio is this close to 1 move an angle of 45° by under 0.1°.
_CARRIER_TOLERANCE = 1.5e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the files, the geometry and the flags of `open_recording` to a command."""
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help=".npy, .npz, .mat, SigMF, CSV or raw; or one for each antenna",
    )
    add("--ports", nargs="+", metavar="PORT", help="each antenna's port, in the file's order")
    geometry.add_arguments(parser)
    directions.add_arguments(parser)
    add(
        "--variable",
        action="append",
        metavar="NAME",
        help="the array to read; or one for each antenna, with commas",
    )
    add(
        "--antennas",
        metavar="AXIS",
        help="rows, columns, or their axis from 0; for a grid, ROW_AXIS,COLUMN_AXIS",
    )
    add(
        "--axes",
        nargs="+",
        metavar="NAME",
        help="the order of an array's or a raw file's axes, from: antennas (or rows and columns), "
        "samples, iq, packets, subcarriers, chirps, frames. NAME=LENGTH gives a length",
    )
    add("--num-antennas", type=int, metavar="M", help="if no geometry says so")
    add("--raw", metavar="TYPE", help="the file is bare I and Q: cf32, ci16, cu8...")
    add("--remove-dc", action="store_true", help="subtract each antenna's mean")
    add("--num-snapshots", type=int, metavar="T", help="how many made a covariance matrix")
    add(
        "--sample-times",
        nargs="+",
        metavar="STEPS",
        help="how late each antenna is sampled, in steps of the axis chirps, or else in samples",
    )
    add(
        "--tone",
        metavar="FREQUENCY",
        help="roughly, at baseband, where antennas take turns: such as 250kHz for a column of "
        "times, or in cycles a step for --sample-times",
    )


def open_with_array(
    options: argparse.Namespace, printer: MessagePrinter
) -> tuple[Recording, Array]:
    """Return the recording and the array of its antennas, and say what was read.

    If the flags fix the number of antennas, that helps to find their axis in the file. Otherwise
    the file's number of antennas gives the array its size.
    """
    ports = values.parse_ports(options.ports)
    port_geometry = geometry.parse_geometry(options)
    array = _stated_array(port_geometry, ports)
    num_antennas = options.num_antennas
    if array is not None:
        if num_antennas not in (None, len(array)):
            raise ValueError(
                f"--num-antennas is {num_antennas}, but the geometry has {len(array)}."
            )
        num_antennas = len(array)

    recording = _open(options, num_antennas)
    num_antennas, num_snapshots = recording.shape
    has_default_geometry = array is None and not port_geometry.has_lengths
    _warn_of_unused_geometry(options.files[0], ports, num_antennas, has_default_geometry)
    _compare_carriers(options, port_geometry.carrier, printer)
    if array is None:
        array = geometry.build_array(port_geometry, num_antennas)

    is_covariance = recording.num_averaged is not None
    snapshots = "" if is_covariance else f"{num_snapshots} snapshot(s), "
    printer.remark(
        f"read {recording.source}: {num_antennas} antennas, {snapshots}{_describe_array(array)}"
    )
    if note := directions.upright_note(array):
        printer.remark(note)
    return recording, array


def _stated_array(port_geometry: PortGeometry, ports: list[int] | None) -> Array | None:
    """Return the array of the antennas, or None if the flags leave their number open."""
    if ports:
        return geometry.build_array(port_geometry, max(ports) + 1).select(ports)
    if port_geometry.num_ports is not None:
        return geometry.build_array(port_geometry, port_geometry.num_ports)
    return None


def _open(options: argparse.Namespace, num_antennas: int | None) -> Recording:
    """Call `open_recording` with the values of the flags."""
    from flexlib.io.recordings.snapshots import open_recording

    tone = values.parse_frequency("--tone", options.tone, "250kHz")
    sample_times = None
    if options.sample_times:
        sample_times = values.parse_numbers("--sample-times", options.sample_times)
    return open_recording(
        options.files,
        variable=",".join(options.variable) if options.variable else None,
        antennas=None if options.antennas is None else options.antennas.strip(),
        num_antennas=num_antennas,
        raw=options.raw,
        remove_dc=options.remove_dc,
        num_snapshots=options.num_snapshots,
        axes=options.axes,
        sample_times=sample_times,
        tone=tone,
    )


def _warn_of_unused_geometry(
    file: Path, ports: list[int] | None, num_antennas: int, has_default_geometry: bool
) -> None:
    """Warn if the file holds positions or ports, since only the flags place the antennas."""
    from flexlib.io.containers import list_variables

    if file.suffix.lower() not in (".npz", ".mat"):
        return
    variables = list_variables(file)
    if has_default_geometry and "positions" in variables:
        warn(
            coded(
                "unused-variable",
                f"{file} has a variable positions, which is not used. To use it, add --positions "
                f"{shlex.quote(str(file))}.",
            )
        )
    if "ports" not in variables or math.prod(variables["ports"].shape) != num_antennas:
        return
    stored_ports = variables["ports"].whole().real.ravel().astype(float)
    used_ports = ports or np.arange(num_antennas)
    # A common shift, as from counting from 1, makes the same array.
    if np.ptp(stored_ports - used_ports):
        listed = " ".join(f"{port:g}" for port in stored_ports)
        warn(
            coded(
                "unused-variable",
                f"{file} has a variable ports, which is not used. To use it, give --ports "
                f"{listed}.",
            )
        )


def _compare_carriers(
    options: argparse.Namespace, carrier: float | None, printer: MessagePrinter
) -> None:
    """Say so if the carrier in SigMF's metadata is not used, or differs from --carrier."""
    from flexlib.io.recordings.sigmf_samples import carrier_of

    if options.raw:
        return
    stored_carriers = {carrier_of(file) for file in options.files}
    for stored_carrier in sorted(filter(None, stored_carriers)):
        megahertz = f"{stored_carrier / 1e6:.9g}"
        if carrier is None:
            printer.remark(
                f"core:frequency is {megahertz} MHz. It is not used, since lengths are in "
                "wavelengths without --carrier."
            )
        elif abs(carrier / stored_carrier - 1) > _CARRIER_TOLERANCE:
            warn(
                coded(
                    "carrier-mismatch",
                    f"--carrier is {options.carrier}, but the file's core:frequency differs. "
                    f"Unless a converter stood before the radio, use --carrier {megahertz}MHz.",
                )
            )


def _describe_array(array: Array) -> str:
    """Say where the antennas are, so that a wrong unit or geometry stands out."""
    if directions.is_level(array):
        return "level, over {:.4g} × {:.4g} wavelengths".format(*array.extents)
    if array.dimensions == 3:
        return "in a space of {:.4g} × {:.4g} × {:.4g} wavelengths".format(*array.extents)
    if array.dimensions == 2:
        return "on a plane of {:.4g} × {:.4g} wavelengths".format(*array.extents)
    gaps = np.diff(array.positions)
    if len(gaps) and np.allclose(gaps, gaps[0]):
        return f"{gaps[0]:.4g} wavelengths apart"
    return f"at {', '.join(f'{x:.4g}' for x in array.positions)} wavelengths"
