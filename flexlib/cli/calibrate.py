"""`flexlib calibrate`: the RF chains' gains, for --calibration."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.cli import directions, geometry, recording, values
from flexlib.cli.flags import MessagePrinter
from flexlib.doa.chain_gains import estimate_chain_gains
from flexlib.support.checks import check_name


def add_command(commands: Any) -> None:
    """Add `flexlib calibrate` to argparse's subparsers."""
    parser = commands.add_parser(
        "calibrate",
        help="measure the RF chains' gains, from a recording of one known source",
        description="Record one far source at a known angle, or one signal fed to every chain.",
    )
    recording.add_arguments(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--angle",
        type=float,
        metavar="DEG",
        help="of the source: from broadside, or in space from +x",
    )
    source.add_argument("--reference", action="store_true", help="all chains had the same signal")
    parser.add_argument(
        "--elevation",
        type=float,
        metavar="DEG",
        help="of the source, on a plane or in space (there 0 by default)",
    )
    parser.add_argument(
        "--output", "-o", type=Path, help=".npy, .npz, .mat or .csv (default: NAME_calibration.npy)"
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace, printer: MessagePrinter) -> None:
    """Estimate the chains' gains from the recording, write them to a file, and print them."""
    from flexlib.io.recordings.gains import SUFFIXES, write_gains

    output = options.output or Path(f"{options.files[0].stem}_calibration.npy")
    check_name("ending for --output", output.suffix.lower(), SUFFIXES)
    if options.reference:
        _refuse_direction_flags(options)
    snapshots, array = recording.open_with_array(options, printer)
    if output.exists() and any(output.samefile(file) for file in options.files):
        raise ValueError(f"--output would overwrite the recording {output}. Choose another name.")

    north_deg = directions.parse_north(options, array)
    angle_deg = options.angle
    if north_deg is not None:
        angle_deg = directions.bearings_of(options.angle, north_deg)
    steering_array = geometry.steering_array(array, options)
    gains = estimate_chain_gains(snapshots, steering_array, angle_deg, options.elevation)

    write_gains(output, gains)
    for chain, gain in enumerate(gains):
        level_db = 20 * np.log10(abs(gain))
        phase_deg = np.angle(gain, deg=True)
        print(f"chain {chain}: {level_db:+.2f} dB, {phase_deg:+.1f}°")
    print(f"wrote {output}; use it with --calibration {shlex.quote(str(output))}")


def _refuse_direction_flags(options: argparse.Namespace) -> None:
    """Refuse the flags that describe a source's direction, which a reference signal lacks."""
    for name in ("elevation", "bearings"):
        if values.is_given(getattr(options, name)):
            raise ValueError(
                f"--{name} has no effect with --reference, which has no direction. Drop it."
            )
