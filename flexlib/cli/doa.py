"""`flexlib doa`: the angles in a recording."""

import argparse
import json
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.cli import directions, receiver, recording, spectrum_plot
from flexlib.cli.csi_hint import csi_hint
from flexlib.doa.estimate import estimate_doa
from flexlib.doa.lattice import is_uniform
from flexlib.doa.result import DoaEstimate
from flexlib.io.recordings.recording import Recording
from flexlib.support.checks import check_name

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
help(flexlib.open_recording) gives the details of each file format.
"""


def add_command(commands: Any) -> None:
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
        type=receiver.source_count,
        metavar="K",
        help="a number, or auto",
    )
    add("--method", help="default: soc-newton-music, or smoothed-music for very few snapshots")
    receiver.add_method_flags(parser)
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
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    picture = (
        None
        if options.plot is None
        else Path(options.plot or f"{options.files[0].stem}_spectrum.png")
    )
    if picture is not None:
        check_name("ending for --plot", picture.suffix.lower(), [".png", ".pdf", ".svg"])
    if options.calibration_variable and not options.calibration:
        raise ValueError("--calibration-variable has no effect without --calibration.")
    y, array = recording.open_with_array(options)
    if options.calibration:
        y = replace(y, gains=receiver.chain_gains(options, len(array)))
    size, length = y.shape
    shortest = next(_parts(y, options.each))[1].shape[1] if options.each else length
    scarce = shortest < size and is_uniform(array)
    method = options.method or ("smoothed-music" if scarce else "soc-newton-music")
    keywords = receiver.method_keywords(options) | directions.search_keywords(options, array)
    if "check" in keywords:
        raise ValueError("--option takes an option of the method, and check is none.")
    north = directions.north_of(options, array)

    steered = receiver.steered(array, options)
    try:
        estimate = estimate_doa(y, steered, options.sources, method, **keywords)
    except ValueError as error:
        if "resolves at most" in str(error) and (hint := csi_hint(options, y)):
            raise ValueError(f"{error} {hint}") from None
        raise
    angles = estimate.angles_deg
    found = angles[~np.isnan(angles)]
    if found.size < angles.size:
        warnings.warn(
            f"only {found.size} of {angles.size} sources show as peaks. The others may be too "
            "close together, outside --search, or not there.",
            stacklevel=1,
        )
    if picture is not None:
        spectrum_plot.plot(picture, y, steered, estimate, method, keywords, north)
    if note := directions.mirror_note(array, keywords.get("search_deg")):
        print(note, file=sys.stderr)
    parts = _each(y, steered, options, method, keywords) if options.each else iter(())
    if options.json:
        result: dict[str, Any] = {
            **_as_json(estimate, north),
            "method": method,
            "num_snapshots": length if y.num_averaged is None else y.num_averaged or None,
            "source": y.source,
            "positions": array.positions.tolist(),
        }
        if options.each:
            result["parts"] = [{"index": index, **_as_json(own, north)} for index, own in parts]
        print(json.dumps(result))
    else:
        search = keywords.get("search_deg")
        print(f"{directions.convention(array, north, search)}, by {method}:", file=sys.stderr)
        if not options.each:
            print("\n".join(_as_lines(estimate, array, north, search)) or "no source found")
        for index, own in parts:
            for line in _as_lines(own, array, north, search) or ["no source found"]:
                print(f"{index}: {line}")


def _parts(y: Recording, each: str) -> Iterator[tuple[int, Recording]]:
    axis, equals, size = each.strip().partition("=")
    if equals and not size.isdecimal():
        raise ValueError(f"--each takes an axis, or one with a length: samples=1000; not {each!r}.")
    return y.split(axis, int(size or 1))


def _each(
    y: Recording, array: Array, options: argparse.Namespace, method: str, keywords: dict[str, Any]
) -> Iterator[tuple[int, DoaEstimate]]:
    """The whole has had the checks. A part that is empty or too short does not stop the others."""
    failures, count = [], 0
    for index, part in _parts(y, options.each):
        try:
            yield index, estimate_doa(part, array, options.sources, method, check=False, **keywords)
            count += 1
        except ValueError as error:
            failures.append(index)
            cause = f"At index {index}: {error}"
    if failures and not count:
        raise ValueError(f"no part of --each has a result. {cause}")
    if failures:
        warnings.warn(f"{len(failures)} part(s) have no result. {cause}", stacklevel=1)


def _as_json(estimate: DoaEstimate, north: float | None) -> dict[str, list[float | None]]:
    columns = {"angles_deg": estimate.angles_deg, "elevations_deg": estimate.elevations_deg}
    if north is not None:
        columns["bearings_deg"] = directions.bearings_of(estimate.angles_deg, north)
    return {
        name: [None if np.isnan(x) else x for x in own.tolist()]
        for name, own in columns.items()
        if own is not None
    }


def _as_lines(estimate: DoaEstimate, array: Array, north: float | None, search: Any) -> list[str]:
    """One for each source, by ascending first number."""
    columns = [directions.as_printed(estimate.angles_deg, north)]
    if estimate.elevations_deg is not None and not directions.is_on_horizon(array, search):
        columns.append(estimate.elevations_deg.round(3) + 0.0)
    rows = np.transpose(columns)[columns[0].argsort(kind="stable")]
    return [" ".join(f"{x:.3f}" for x in row) for row in rows]
