"""For a file with too many paths for `flexlib doa`: the command that reads it as CSI."""

import argparse
import math
import shlex

from flexlib.io.recordings.recording import Recording

# No FFT of an OFDM system is longer. A longer axis holds samples.
_MOST_SUBCARRIERS = 4096
_SHARED_FLAGS = ("ports", "spacing", "positions", "grid", "carrier", "search", "calibration")


def csi_hint(options: argparse.Namespace, y: Recording) -> str | None:
    """None if the file cannot be CSI."""
    from flexlib.io.containers import list_variables
    from flexlib.io.recordings.axes import as_flag
    from flexlib.io.recordings.blocks import by_field_name
    from flexlib.io.recordings.csi_shapes import chosen_variable
    from flexlib.io.recordings.snapshots import CONTAINERS
    from flexlib.io.recordings.subcarriers import VARIABLES

    file, name = options.files[0], ",".join(options.variable or []) or None
    is_one_array = len(options.files) == 1 and "," not in (name or "") and options.raw is None
    if not is_one_array or file.suffix.lower() not in CONTAINERS or y.num_averaged is not None:
        return None
    variables = list_variables(file)
    shape = chosen_variable(file, variables, name, [])[1].shape
    if (names := _axes(shape, y.shape, options.antennas)) is None:
        return None

    words = ["flexlib", "channel", str(file), *as_flag(names).split()]
    words += ["--variable", name] if name else []
    for flag in (*_SHARED_FLAGS, "calibration_variable", "circle", "north"):
        if (value := getattr(options, flag)) is not None:
            values = value if isinstance(value, list) else [value]
            words += [f"--{flag.replace('_', '-')}", *(str(one).strip() for one in values)]
    words += ["--opposite-sign"] * options.opposite_sign
    words += ["--level"] * options.level + ["--bearings"] * options.bearings
    remark = ""
    if not by_field_name(variables).keys() & VARIABLES.keys() - {"subcarriers"}:
        words += ["--subcarrier-spacing", "1MHz"]
        remark = " (put in your own spacing, which only scales the delays)"
    return (
        "If the file is CSI and its snapshots are subcarriers, their delays tell more paths apart "
        f"than there are antennas{remark}:\n  {shlex.join(words)}"
    )


def _axes(shape: tuple[int, ...], read: tuple[int, ...], antennas: str | None) -> list[str] | None:
    """Names for the long axes, of which `flexlib doa` `read` (antennas, snapshots)."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    names = {}
    if math.prod(shape) == 2 * math.prod(read):
        names[long[-1] if shape[-1] == 2 else long[0]] = "iq"
    fitting = [axis for axis in long if axis not in names and shape[axis] == read[0]]
    if len(fitting) > 1:
        stated = (antennas or "").strip()
        places = {"rows": fitting[0], "columns": fitting[-1]}
        places |= {str(alias): axis for axis in fitting for alias in (axis, axis - len(shape))}
        fitting = [places[stated]] if stated in places else []
    others = [axis for axis in long if axis not in (*names, *fitting)]
    if not fitting or len(others) not in (1, 2) or shape[others[-1]] > _MOST_SUBCARRIERS:
        return None
    names |= {fitting[0]: "antennas", others[0]: "packets"} | {others[-1]: "subcarriers"}
    return [names[axis] for axis in long]
