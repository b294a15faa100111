"""The flags that say how to read a recording, for `flexlib doa` and `flexlib calibrate`."""

import argparse
import math
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, receiver
from flexlib.io.recordings.recording import Recording

# Carriers that differ by less move an angle of 45° by under 0.1°.
_SAME_CARRIER = 1.5e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help=".npy, .npz, .mat, SigMF, CSV or raw; or one for each antenna",
    )
    add("--ports", nargs="+", metavar="PORT", help="each antenna's port, in the file's order")
    receiver.add_geometry(parser)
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


def open_with_array(options: argparse.Namespace) -> tuple[Recording, Array]:
    """It says what was read."""
    from flexlib.io.recordings.snapshots import open_recording

    ports = receiver.numbers("--ports", options.ports, int) if options.ports else None
    array, count = None, options.num_antennas
    if ports or options.positions or options.grid:
        array = receiver.build_array(options, np.arange(max(ports or [0]) + 1))
        array = array.select(ports) if ports else array
        if count not in (None, len(array)):
            raise ValueError(f"--num-antennas is {count}, but the geometry has {len(array)}.")
        count = len(array)
    tone = None if options.tone is None else receiver.hertz(options.tone)
    if tone is None and options.tone is not None:
        raise ValueError(f"--tone takes a frequency such as 250kHz, not {options.tone!r}.")
    times = options.sample_times and receiver.numbers("--sample-times", options.sample_times)
    recording = open_recording(
        options.files,
        variable=",".join(options.variable) if options.variable else None,
        antennas=options.antennas and options.antennas.strip(),
        num_antennas=count,
        raw=options.raw,
        remove_dc=options.remove_dc,
        num_snapshots=options.num_snapshots,
        axes=options.axes,
        sample_times=times,
        tone=tone,
    )
    size, length = recording.shape
    _name_unused_geometry(options, ports, size, array is None)
    _compare_carriers(options)
    array = array or receiver.build_array(options, np.arange(size))
    snapshots = "" if recording.num_averaged is not None else f"{length} snapshot(s), "
    print(
        f"read {recording.source}: {size} antennas, {snapshots}{_describe(array)}", file=sys.stderr
    )
    if note := directions.upright_note(array):
        print(note, file=sys.stderr)
    return recording, array


def _name_unused_geometry(
    options: argparse.Namespace, ports: list[int] | None, size: int, is_bare: bool
) -> None:
    from flexlib.io.containers import list_variables

    file = options.files[0]
    variables = list_variables(file) if file.suffix.lower() in (".npz", ".mat") else {}
    if is_bare and not receiver.has_lengths(options) and "positions" in variables:
        warnings.warn(
            f"{file} has a variable positions, which is not used. To use it, add --positions "
            f"{shlex.quote(str(file))}.",
            stacklevel=1,
        )
    if "ports" in variables and math.prod(variables["ports"].shape) == size:
        stored = variables["ports"].whole().real.ravel().astype(float)
        # Numbers from 1 make the same array as those from 0.
        if np.ptp(stored - (ports or np.arange(size))):
            warnings.warn(
                f"{file} has a variable ports, which is not used. To use it, give --ports "
                f"{' '.join(f'{port:g}' for port in stored)}.",
                stacklevel=1,
            )


def _compare_carriers(options: argparse.Namespace) -> None:
    from flexlib.io.recordings.sigmf_samples import carrier_of

    for stored in sorted(
        {carrier_of(file) or 0 for file in options.files if not options.raw} - {0}
    ):
        if not options.carrier:
            print(
                f"core:frequency is {stored / 1e6:.9g} MHz. It is not used, since lengths are in "
                "wavelengths without --carrier.",
                file=sys.stderr,
            )
        elif abs(receiver.carrier_of(options.carrier) / stored - 1) > _SAME_CARRIER:
            warnings.warn(
                f"--carrier is {options.carrier}, but the file's core:frequency differs. Unless a "
                f"converter stood before the radio, use --carrier {stored / 1e6:.9g}MHz.",
                stacklevel=1,
            )


def _describe(array: Array) -> str:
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
