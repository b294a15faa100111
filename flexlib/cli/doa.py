"""`flexlib doa`: the angles in a recording."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.cli import receiver
from flexlib.doa.counting import count_sources
from flexlib.doa.estimate import estimate_doa, spatial_spectrum
from flexlib.doa.lattice import is_uniform
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.moments import sample_moments
from flexlib.doa.streaming import Recording
from flexlib.fitting.sector import FULL_RANGE
from flexlib.support.checks import ModelWarning, check_name

# The checks of plausibility look at this many samples from the start.
_CHECKED_SAMPLES = 2**20


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "doa",
        help="find directions of arrival in a recording",
        description="Angles are in degrees from broadside, and grow towards larger positions.",
    )
    add = parser.add_argument
    add("file", type=Path, help=".npy, .npz, .mat, SigMF or CSV")
    add(
        "--sources",
        required=True,
        type=receiver.source_count,
        metavar="K",
        help="a number, or auto",
    )
    add("--method", help="default: soc-newton-music, or smoothed-music for very few snapshots")
    add("--ports", nargs="+", metavar="PORT", help="each antenna's port, in the file's order")
    receiver.add_arguments(parser)
    add("--variable", metavar="NAME", help="the array to read, if the file holds several")
    add("--antennas", choices=["rows", "columns"], help="if the shape does not settle it")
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
        None if options.plot is None else Path(options.plot or f"{options.file.stem}_spectrum.png")
    )
    if picture is not None:
        check_name("ending for --plot", picture.suffix.lower(), [".png", ".pdf", ".svg"])
    y, array = _open(options)
    size, length = y.shape
    scarce = length < size and is_uniform(array)
    method = options.method or ("smoothed-music" if scarce else "soc-newton-music")
    keywords = receiver.method_keywords(options)
    print(f"{size} antennas, {length} snapshot(s), {_describe(array)}, {method}", file=sys.stderr)

    steered = receiver.steered(array, options)
    angles = estimate_doa(y, steered, options.sources, method, **keywords).angles_deg
    found = angles[~np.isnan(angles)]
    if found.size < angles.size:
        warnings.warn(
            f"only {found.size} of {angles.size} sources show as peaks. The others may be too "
            "close together, outside --search, or not there.",
            stacklevel=1,
        )
    if found.size:
        _check_plausible(y.read(0, _CHECKED_SAMPLES // size), steered, angles, method, keywords)
    if picture is not None:
        _plot(picture, y, steered, angles, method, keywords)
    if options.json:
        result = {
            "angles_deg": [None if np.isnan(angle) else angle for angle in angles.tolist()],
            "method": method,
            "num_snapshots": length,
            "positions": array.positions.tolist(),
        }
        print(json.dumps(result))
    else:
        print("Degrees from broadside, positive towards larger positions:", file=sys.stderr)
        lines = [f"{round(angle, 3) + 0.0:.3f}" for angle in angles.tolist()]
        print("\n".join(lines) or "no source found")


def _open(options: argparse.Namespace) -> tuple[Recording, LinearArray]:
    from flexlib.recordings.snapshots import open_recording

    ports = receiver.numbers("--ports", options.ports, int) if options.ports else None
    array = None
    if ports or options.positions:
        array = receiver.build_array(options, np.arange(max(ports or [0]) + 1))
        array = array.select(ports) if ports else array
    choices = {"variable": options.variable, "antennas": options.antennas}
    raw = open_recording(options.file, **choices, num_antennas=len(array) if array else None)
    array = array or receiver.build_array(options, np.arange(raw.shape[0]))
    if not options.calibration:
        return raw, array
    gains = receiver.chain_gains(options, raw.shape[0])
    return Recording(raw.shape, lambda times: raw.read(times.start, times.stop) / gains), array


def _describe(array: LinearArray) -> str:
    gaps = np.diff(array.positions)
    if len(gaps) and np.allclose(gaps, gaps[0]):
        return f"{gaps[0]:.4g} wavelengths apart"
    return f"at {', '.join(f'{x:.4g}' for x in array.positions)} wavelengths"


def _check_plausible(
    head: np.ndarray, array: LinearArray, angles: np.ndarray, method: str, keywords: dict[str, Any]
) -> None:
    """Warn of the usual mistakes, which give angles that look as good as any."""
    if not head.any() or method == "foc-separation":
        return
    count, (size, length) = len(angles), head.shape
    found = angles[~np.isnan(angles)]
    if getattr(DOA_METHODS[method].function, "countable", False) and length >= 10 * size:
        signals = count_sources(sample_moments(head[None], 2).covariance, length)[0]
        if signals < min(count, size - 1):
            warnings.warn(
                f"the data shows {signals} independent signal(s), and --sources is {count}, so "
                "some angles may be false. If there are coherent reflections, use --method "
                "smoothed-music or foc-separation.",
                ModelWarning,
                stacklevel=1,
            )
            return
    if spatial_spectrum(head, array, count, method, angles_deg=found, **keywords).min() < 10:
        warnings.warn(
            "a peak is under 10 dB, so plane waves fit this geometry poorly. Check that --ports or "
            "--positions follows the order of the antennas in the file, then --calibration and "
            "--sources.",
            ModelWarning,
            stacklevel=1,
        )


def _plot(
    picture: Path,
    y: Recording,
    array: LinearArray,
    angles: np.ndarray,
    method: str,
    keywords: dict[str, Any],
) -> None:
    import matplotlib as mpl

    from flexlib.report.illustrations import spectrum_figure
    from flexlib.report.style import RC

    # These three have no spectrum of their own, so that of their statistic is drawn.
    stand_ins = {"foc-separation": "foc-music", "root-music": "soc-music", "esprit": "soc-music"}
    method, found = stand_ins.get(method, method), angles[~np.isnan(angles)]
    low, high = keywords.get("search_deg", FULL_RANGE)
    grid = np.union1d(np.linspace(low, high, 3601), found)
    power = spatial_spectrum(y, array, max(len(angles), 1), method, angles_deg=grid, **keywords)
    picture.parent.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(RC):
        spectrum_figure(grid, power, method, {"estimates": found.tolist()}).savefig(picture)
    print(f"wrote {picture}", file=sys.stderr)
