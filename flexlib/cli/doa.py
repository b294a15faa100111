"""`flexlib doa`: the angles in a recording."""

import argparse
import math
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, doa_report, geometry, method_flags, recording, values
from flexlib.cli.flags import MessagePrinter
from flexlib.doa.estimate import estimate_doa
from flexlib.doa.lattice import is_uniform
from flexlib.doa.limits import TooManySourcesError
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.result import DoaEstimate
from flexlib.io.recordings.recording import Recording
from flexlib.support.checks import check_name
from flexlib.support.coded_warnings import coded, warn

# No FFT of an OFDM system is longer. A longer axis holds samples.
_MOST_SUBCARRIERS = 4096
# The flags that mean the same to `flexlib channel`, by their names in argparse's namespace.
_FLAGS_SHARED_WITH_CHANNEL = (
    "ports",
    "spacing",
    "positions",
    "grid",
    "carrier",
    "search",
    "calibration",
    "calibration_variable",
    "circle",
    "north",
    "opposite_sign",
    "level",
    "bearings",
)
_DETAILS = """\
geometry:
  From a line's axis, a source's angle is 90° minus the printed one. Horizontal
  ports cannot tell above from below, so the upper direction is printed; use
  --search horizon for sources on the ground. For five antennas that run
  clockwise, add --ports 0 4 3 2 1 to --circle.
  A file of --positions is SigMF with spatial:element_geometry, or has a row for
  each port. Its header may name port, x, y and z, and a constant z is ignored.
  A heading with a unit, such as "x (mm)", needs --carrier.

antennas that take turns:
  The command measures how fast the strongest source rotates, and undoes that.
  It must be a tone. The samples show its frequency only up to whole cycles a
  step, so give it roughly with --tone.
  Bluetooth, with the columns time_us,antenna,i,q:
      --tone 250kHz
  A radar whose second transmitter is half a step late:
      --axes chirps,antennas,samples --sample-times 0 0 0 0 .5 .5 .5 .5 --tone 0
  Two streams, the first started 3 samples later (this suits any signal):
      --sample-times 3 0

checks:
  Warnings of changing angles, lags between antennas and a raw file's order
  rest on up to 65,536 values (at least 4096 snapshots) from all over the file.
  They need fewer sources than antennas, and lags need a plain stream. A part
  counts only if its signal, summed over the antennas, is 5 dB above the noise.
  Sources that come and go cause no warning if --sources counts them all.

output:
  Angles go to standard output, one source a line, and remarks to standard
  error. --json prints angles_deg (null for a miss), method, source,
  num_snapshots and positions; and where they apply, elevations_deg,
  bearings_deg and the parts of --each.

A flag that has no effect on the file is an error. In Python,
The manual's reference has each file format, under open_recording.
"""


def add_command(commands: Any) -> None:
    """Add `flexlib doa` to argparse's subparsers."""
    parser = commands.add_parser(
        "doa",
        help="find directions of arrival in a recording",
        description="Angles are in degrees from broadside, and grow towards larger positions.\n"
        "For ports in space, the azimuth turns from +x towards +y.",
        epilog=_DETAILS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    recording.add_arguments(parser)
    add(
        "--sources",
        required=True,
        type=values.source_count,
        metavar="K",
        help="a number, or auto",
    )
    add("--method", help="default: soc-newton-music, or smoothed-music for very few snapshots")
    method_flags.add_arguments(parser)
    add(
        "--each",
        metavar="AXIS[=N]",
        help="a result for each index, or each N, along an axis: its number, its name in --axes, "
        "or samples",
    )
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="PICTURE",
        help="draw the spectrum to a .png, .pdf or .svg file (default: NAME_spectrum.png)",
    )
    parser.set_defaults(run=_run, method_tables=(DOA_METHODS,))


def _run(options: argparse.Namespace, printer: MessagePrinter) -> None:
    """Read the recording, estimate its directions, and print and draw them."""
    picture = _picture_path(options)
    snapshots, array = _open_calibrated(options, printer)
    method = options.method or _default_method(snapshots, array, options.each)
    north_deg = directions.parse_north(options, array)
    keywords = method_flags.method_options(options, array, north_deg)
    if "check" in keywords:
        raise ValueError("--option takes an option of the method, and check is none.")
    search_deg = keywords.get("search_deg")
    steering_array = geometry.steering_array(array, options)

    def estimator(y: Recording, check: bool = True) -> DoaEstimate:
        return estimate_doa(y, steering_array, options.sources, method, check=check, **keywords)

    try:
        estimate = estimator(snapshots)
    except TooManySourcesError as error:
        hint = _csi_hint(options, snapshots)
        if hint is None:
            raise
        raise TooManySourcesError(f"{error} {hint}") from None
    _warn_of_missing_sources(estimate)
    if picture is not None:
        doa_report.plot_spectrum(
            picture, snapshots, steering_array, estimate, method, keywords, north_deg
        )
        printer.remark(f"wrote {picture}")
    if note := directions.mirror_note(array, search_deg):
        printer.remark(note)

    parts = None
    if options.each:
        parts = _estimate_parts(_split(snapshots, options.each), estimator)
    if options.json:
        snapshots = replace(snapshots, source=printer.with_flags(snapshots.source))
        doa_report.print_json(estimate, parts, method, snapshots, array, north_deg)
    else:
        convention = directions.describe_convention(array, north_deg, search_deg)
        printer.remark(f"{convention}, by {method}:")
        is_on_horizon = directions.is_on_horizon(array, search_deg)
        doa_report.print_angles(estimate, parts, north_deg, is_on_horizon)


def _picture_path(options: argparse.Namespace) -> Path | None:
    """Return the file that --plot is to write, or None without that flag."""
    if options.plot is None:
        return None
    picture = Path(options.plot or f"{options.files[0].stem}_spectrum.png")
    check_name("ending for --plot", picture.suffix.lower(), [".png", ".pdf", ".svg"])
    return picture


def _open_calibrated(
    options: argparse.Namespace, printer: MessagePrinter
) -> tuple[Recording, Array]:
    """Return the recording, divided by the gains of --calibration, and its array."""
    if options.calibration_variable and not options.calibration:
        raise ValueError("--calibration-variable has no effect without --calibration.")
    snapshots, array = recording.open_with_array(options, printer)
    if options.calibration:
        snapshots = replace(snapshots, gains=method_flags.calibration_gains(options, len(array)))
    return snapshots, array


def _default_method(snapshots: Recording, array: Array, each: str | None) -> str:
    """Choose smoothing where the recording, or a part of it, has too few snapshots for MUSIC."""
    if each:
        _, snapshots = next(_split(snapshots, each))
    num_antennas, num_snapshots = snapshots.shape
    if num_snapshots < num_antennas and is_uniform(array):
        return "smoothed-music"
    return "soc-newton-music"


def _warn_of_missing_sources(estimate: DoaEstimate) -> None:
    """Warn if some angles are NaN, as the spectrum has fewer peaks than sources were sought."""
    num_sought = estimate.angles_deg.size
    num_peaks = np.count_nonzero(~np.isnan(estimate.angles_deg))
    if num_peaks < num_sought:
        warn(
            coded(
                "missing-sources",
                f"only {num_peaks} of {num_sought} sources show as peaks. The others may be too "
                "close together, outside --search, or not there.",
            )
        )


def _split(snapshots: Recording, each: str) -> Iterator[tuple[int, Recording]]:
    """Return the parts that --each AXIS[=N] asks for, each with its first index on that axis."""
    axis, equals, size = each.strip().partition("=")
    if equals and not size.isdecimal():
        raise ValueError(f"--each takes an axis, or one with a length: samples=1000; not {each!r}.")
    return snapshots.split(axis, int(size or 1))


def _estimate_parts(
    parts: Iterable[tuple[int, Recording]], estimator: Callable[..., DoaEstimate]
) -> Iterator[tuple[int, DoaEstimate]]:
    """Yield each part's index and estimate. One that is empty or too short does not stop the rest.

    The checks are skipped, since the whole recording has had them.
    """
    num_results = 0
    num_failures = 0
    last_failure = ""
    for index, part in parts:
        try:
            estimate = estimator(part, check=False)
        except ValueError as error:
            num_failures += 1
            last_failure = f"At index {index}: {error}"
        else:
            num_results += 1
            yield index, estimate
    if num_failures and not num_results:
        raise ValueError(f"no part of --each has a result. {last_failure}")
    if num_failures:
        warn(coded("failed-parts", f"{num_failures} part(s) have no result. {last_failure}"))


def _csi_hint(options: argparse.Namespace, snapshots: Recording) -> str | None:
    """Suggest the `flexlib channel` that reads the file as CSI; None if it cannot be CSI."""
    from flexlib.io.containers import list_variables
    from flexlib.io.recordings.blocks import by_field_name
    from flexlib.io.recordings.snapshots import CONTAINERS
    from flexlib.io.recordings.variable_choice import chosen_variable

    file = options.files[0]
    variable_name = ",".join(options.variable or [])
    is_one_array = len(options.files) == 1 and "," not in variable_name
    is_container = options.raw is None and file.suffix.lower() in CONTAINERS
    is_covariance = snapshots.num_averaged is not None
    if not is_one_array or not is_container or is_covariance:
        return None
    variables = list_variables(file)
    _, variable = chosen_variable(file, variables, variable_name or None, [])
    axis_names = _name_csi_axes(variable.shape, snapshots, options.antennas)
    if axis_names is None:
        return None

    words = ["flexlib", "channel", str(file), "--axes", ",".join(axis_names)]
    if variable_name:
        words += ["--variable", variable_name]
    words += _shared_flags(options)
    remark = ""
    if by_field_name(variables).keys().isdisjoint({"frequencies", "subcarrier_spacing"}):
        words += ["--subcarrier-spacing", "1MHz"]
        remark = " (put in your own spacing, which only scales the delays)"
    return (
        "If the file is CSI and its snapshots are subcarriers, their delays tell more paths apart "
        f"than there are antennas{remark}:\n  {shlex.join(words)}"
    )


def _shared_flags(options: argparse.Namespace) -> list[str]:
    """Return the words of those typed flags that `flexlib channel` takes too."""
    words = []
    for name in _FLAGS_SHARED_WITH_CHANNEL:
        value = getattr(options, name)
        if not values.is_given(value):
            continue
        words.append("--" + name.replace("_", "-"))
        if isinstance(value, list):
            words.extend(str(item).strip() for item in value)
        elif value is not True:
            words.append(str(value).strip())
    return words


def _name_csi_axes(
    shape: tuple[int, ...], snapshots: Recording, antennas_flag: str | None
) -> list[str] | None:
    """Name a stored array's axes that are longer than 1, as those of CSI; None if they do not fit.

    `snapshots` is what `flexlib doa` made of the array, whose stored shape is `shape`.
    """
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    names = {}
    holds_real_pairs = math.prod(shape) == 2 * math.prod(snapshots.shape)
    if holds_real_pairs:
        iq_axis = long_axes[-1] if shape[-1] == 2 else long_axes[0]
        names[iq_axis] = "iq"

    num_antennas = snapshots.shape[0]
    candidates = [axis for axis in long_axes if axis not in names and shape[axis] == num_antennas]
    antenna_axis = _choose_antenna_axis(candidates, len(shape), antennas_flag)
    if antenna_axis is None:
        return None
    names[antenna_axis] = "antennas"

    other_axes = [axis for axis in long_axes if axis not in names]
    if len(other_axes) not in (1, 2) or shape[other_axes[-1]] > _MOST_SUBCARRIERS:
        return None
    names[other_axes[-1]] = "subcarriers"
    if len(other_axes) == 2:
        names[other_axes[0]] = "packets"
    return [names[axis] for axis in long_axes]


def _choose_antenna_axis(
    candidates: list[int], num_axes: int, antennas_flag: str | None
) -> int | None:
    """Return the only axis among the `candidates`, or the one that --antennas names, or None."""
    if len(candidates) <= 1:
        return candidates[0] if candidates else None
    axes_by_word = {"rows": candidates[0], "columns": candidates[-1]}
    for axis in candidates:
        axes_by_word[str(axis)] = axis
        axes_by_word[str(axis - num_axes)] = axis
    return axes_by_word.get((antennas_flag or "").strip())
