"""`flexlib doa`: the angles in a recording."""

import argparse
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.domains.patch import angle_ranges
from flexlib.arrays.domains.sector import FULL_RANGE
from flexlib.arrays.geometry import Array
from flexlib.cli import receiver, recording
from flexlib.cli.csi_hint import csi_hint
from flexlib.doa.estimate import estimate_doa, spatial_spectrum
from flexlib.doa.lattice import is_uniform
from flexlib.doa.result import DoaEstimate
from flexlib.doa.streaming import Recording
from flexlib.support.checks import check_name


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "doa",
        help="find directions of arrival in a recording",
        description="Angles are in degrees from broadside, and grow towards larger positions.",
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
    y, array = recording.open_with_array(options)
    if options.calibration:
        y = replace(y, gains=receiver.chain_gains(options, len(array)))
    size, length = y.shape
    scarce = length < size and is_uniform(array)
    method = options.method or ("smoothed-music" if scarce else "soc-newton-music")
    keywords = receiver.method_keywords(options)

    steered = receiver.steered(array, options)
    try:
        estimate = estimate_doa(y, steered, options.sources, method, **keywords)
    except ValueError as error:
        if "resolves at most" in str(error) and (hint := csi_hint(options, y)):
            raise ValueError(f"{error} {hint}") from None
        raise
    angles, elevations = estimate.angles_deg, estimate.elevations_deg
    columns = {"angles_deg": angles} | (
        {} if elevations is None else {"elevations_deg": elevations}
    )
    found = angles[~np.isnan(angles)]
    if found.size < angles.size:
        warnings.warn(
            f"only {found.size} of {angles.size} sources show as peaks. The others may be too "
            "close together, outside --search, or not there.",
            stacklevel=1,
        )
    if picture is not None:
        _plot(picture, y, steered, estimate, method, keywords)
    if options.json:
        result = {
            **{
                name: [None if np.isnan(x) else x for x in own.tolist()]
                for name, own in columns.items()
            },
            "method": method,
            "num_snapshots": length if y.num_averaged is None else y.num_averaged or None,
            "source": y.source,
            "positions": array.positions.tolist(),
        }
        print(json.dumps(result))
    else:
        print(
            f"{'Degrees' if elevations is None else 'Azimuth and elevation in degrees'} from "
            f"broadside, positive towards larger positions, by {method}:",
            file=sys.stderr,
        )
        rows = np.transpose(list(columns.values())).round(3) + 0.0
        lines = [" ".join(f"{x:.3f}" for x in row) for row in rows]
        print("\n".join(lines) or "no source found")


def _plot(
    picture: Path,
    y: Recording,
    array: Array,
    estimate: DoaEstimate,
    method: str,
    keywords: dict[str, Any],
) -> None:
    import matplotlib as mpl

    from flexlib.experiments.report.illustrations import spectrum_figure, spectrum_map
    from flexlib.experiments.report.style import RC

    # These have no spectrum of their own, so that of their statistic is drawn.
    stand_ins = {
        "foc-separation": "foc-music",
        "root-music": "soc-music",
        "esprit": "soc-music",
        "ml": "bartlett",
    }
    method, is_found = stand_ins.get(method, method), ~np.isnan(estimate.angles_deg)
    found = [x[is_found] for x in (estimate.angles_deg, estimate.elevations_deg) if x is not None]
    ranges, size = (
        angle_ranges(keywords.get("search_deg", FULL_RANGE)),
        3601 if len(found) == 1 else 361,
    )
    axes = [
        np.union1d(np.linspace(*ends, size), own) for ends, own in zip(ranges, found, strict=False)
    ]
    grid = dict(zip(("angles_deg", "elevations_deg"), axes, strict=False))
    power = spatial_spectrum(y, array, max(len(is_found), 1), method, **grid, **keywords)
    picture.parent.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(RC):
        if len(axes) == 1:
            figure = spectrum_figure(axes[0], power, method, {"estimates": found[0].tolist()})
        else:
            figure = spectrum_map(axes, power, method, found)
        figure.savefig(picture)
    print(f"wrote {picture}", file=sys.stderr)
