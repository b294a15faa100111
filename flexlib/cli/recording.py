"""The flags that say how to read a recording, for `flexlib doa` and `flexlib calibrate`."""

import argparse
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, receiver
from flexlib.doa.streaming import Recording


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
    add("--num-antennas", type=int, metavar="M", help="if no geometry says so")
    add("--raw", metavar="TYPE", help="the file is interleaved I and Q: cf32, ci16, cu8...")
    add("--remove-dc", action="store_true", help="subtract each antenna's mean")
    add("--num-snapshots", type=int, metavar="T", help="how many made a covariance matrix")


def open_with_array(options: argparse.Namespace) -> tuple[Recording, Array]:
    """It says what was read."""
    from flexlib.recordings.snapshots import open_recording
    from flexlib.support.containers import list_variables

    ports = receiver.numbers("--ports", options.ports, int) if options.ports else None
    array, count = None, options.num_antennas
    if ports or options.positions or options.grid:
        array = receiver.build_array(options, np.arange(max(ports or [0]) + 1))
        array = array.select(ports) if ports else array
        if count not in (None, len(array)):
            raise ValueError(f"--num-antennas is {count}, but the geometry has {len(array)}.")
        count = len(array)
    recording = open_recording(
        options.files,
        variable=",".join(options.variable) if options.variable else None,
        antennas=options.antennas and options.antennas.strip(),
        num_antennas=count,
        raw=options.raw,
        remove_dc=options.remove_dc,
        num_snapshots=options.num_snapshots,
    )
    size, length = recording.shape
    file = options.files[0]
    is_bare = array is None and not receiver.has_lengths(options)
    if is_bare and file.suffix.lower() in (".npz", ".mat") and "positions" in list_variables(file):
        warnings.warn(
            f"{file} has a variable positions, which is not used. To use it, add --positions "
            f"{shlex.quote(str(file))}.",
            stacklevel=1,
        )
    array = array or receiver.build_array(options, np.arange(size))
    snapshots = "" if recording.num_averaged is not None else f"{length} snapshot(s), "
    print(
        f"read {recording.source}: {size} antennas, {snapshots}{_describe(array)}", file=sys.stderr
    )
    if note := directions.upright_note(array):
        print(note, file=sys.stderr)
    return recording, array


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
