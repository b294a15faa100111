"""The array of all ports for `flexlib channel`, from the flags and the file."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import receiver
from flexlib.frame.blocks import is_wideband
from flexlib.support.checks import check_count

if TYPE_CHECKING:
    from flexlib.io.recordings.blocks import Contents

# Ports further apart than this, in wavelengths, were more likely not given in metres.
_WIDEST_GAP = 2


def stated_size(options: argparse.Namespace, file: Path) -> int | None:
    """The number of ports, if anything says so."""
    if positions := _positions(options, file):
        return len(receiver.parse_positions(positions).values)
    return options.grid[0] * options.grid[1] if options.grid else options.num_ports


def _positions(options: argparse.Namespace, file: Path) -> list[str] | None:
    """The file's own serve if no flag gives any."""
    from flexlib.io.recordings.blocks import read_positions

    has_flags = options.grid or receiver.has_lengths(options)
    if has_flags or file.suffix.lower() not in (".npz", ".mat"):
        return options.positions
    if (stored := read_positions(file)) is None:
        return None
    return [",".join(map(str, row)) for row in stored.reshape(len(stored), -1).tolist()]


def build(options: argparse.Namespace, file: Path, contents: "Contents") -> Array:
    flags = argparse.Namespace(**vars(options) | {"positions": _positions(options, file)})
    wideband, count = is_wideband(contents.blocks), options.num_ports
    if wideband and (options.in_wavelengths or not receiver.has_lengths(flags)):
        flags.carrier = None  # There are no metres to turn into wavelengths.
    if count is None and contents.num_packets is not None:
        count = int(contents.ports.max()) + 1
    is_given = flags.positions or flags.grid
    if count is None and options.circle is not None and not is_given:
        raise ValueError("--circle does not say how many ports lie on it. Add --num-ports.")
    if not is_given and count is None:
        raise ValueError(
            "the full array is unknown. Give --num-ports or --grid (and --spacing), or "
            "--positions, or a variable `positions` in the file."
        )
    indices = np.arange(0 if is_given else check_count("--num-ports", count))
    array = receiver.build_array(flags, indices)
    if options.num_ports not in (None, len(array)):
        raise ValueError(
            f"--num-ports is {options.num_ports}, but there are {len(array)} positions."
        )
    last = max(max(block.ports) for block in contents.blocks)
    if last == len(array) and not (options.first_port or options.ports):
        raise ValueError(
            f"{file} uses port {len(array)}, and ports run from 0 to {len(array) - 1}. If it "
            "counts from 1, add --first-port 1."
        )
    if wideband and flags.carrier and (gap := receiver.mean_gap(array)) > _WIDEST_GAP:
        warnings.warn(
            f"--carrier makes lengths metres, so the ports are {gap:.3g} wavelengths apart. If "
            "they were wavelengths already, add --in-wavelengths.",
            stacklevel=1,
        )
    return array
