"""`flexlib calibrate`: the RF chains' gains, for --calibration."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.cli import directions, receiver, recording
from flexlib.doa.chain_gains import estimate_chain_gains
from flexlib.support.checks import check_name


def add_command(commands: Any) -> None:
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


def _run(options: argparse.Namespace) -> None:
    from flexlib.io.recordings.gains import SUFFIXES, write_gains

    output = options.output or Path(f"{options.files[0].stem}_calibration.npy")
    check_name("ending for --output", output.suffix.lower(), SUFFIXES)
    for flag in ("elevation", "bearings"):
        if (
            options.reference
            and (value := getattr(options, flag)) is not None
            and value is not False
        ):
            raise ValueError(
                f"--{flag} has no effect with --reference, which has no direction. Drop it."
            )
    y, array = recording.open_with_array(options)
    if output.exists() and any(map(output.samefile, options.files)):
        raise ValueError(f"--output would overwrite the recording {output}. Choose another name.")
    north = directions.north_of(options, array)
    angle = options.angle if north is None else directions.bearings_of(options.angle, north)
    gains = estimate_chain_gains(y, receiver.steered(array, options), angle, options.elevation)
    write_gains(output, gains)
    for chain, gain in enumerate(gains):
        print(
            f"chain {chain}: {20 * np.log10(abs(gain)):+.2f} dB, {np.angle(gain, deg=True):+.1f}°"
        )
    print(f"wrote {output}; use it with --calibration {shlex.quote(str(output))}")
