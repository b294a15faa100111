"""The picture of `flexlib doa --plot`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.domains.patch import angle_ranges
from flexlib.arrays.domains.sphere import sky_ranges
from flexlib.arrays.geometry import Array, wrapped
from flexlib.cli import directions
from flexlib.doa.estimate import spatial_spectrum
from flexlib.doa.result import DoaEstimate
from flexlib.io.recordings.recording import Recording

# These have no spectrum of their own, so that of their statistic is drawn.
_STAND_INS = {
    "foc-separation": "foc-music",
    "root-music": "soc-music",
    "esprit": "soc-music",
    "ml": "bartlett",
}


def plot(
    picture: Path,
    y: Recording,
    array: Array,
    estimate: DoaEstimate,
    method: str,
    keywords: dict[str, Any],
    north: float | None,
) -> None:
    import matplotlib as mpl
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    from flexlib.experiments.report.illustrations import spectrum_figure, spectrum_map
    from flexlib.experiments.report.style import RC

    method, is_found = _STAND_INS.get(method, method), ~np.isnan(estimate.angles_deg)
    found = [x[is_found] for x in (estimate.angles_deg, estimate.elevations_deg) if x is not None]
    ranges = _ranges(array, keywords.get("search_deg"), north)
    if array.dimensions == 3:
        shown = found[0] if north is None else directions.bearings_of(found[0], north)
        middle = sum(ranges[0]) / 2
        found = [wrapped(shown - middle) + middle, *found[1 : len(ranges)]]
    size = 3601 if len(ranges) == 1 else 361
    axes = [
        np.union1d(np.linspace(*ends, size), own) for ends, own in zip(ranges, found, strict=True)
    ]
    power = spatial_spectrum(
        y,
        array,
        max(len(is_found), 1),
        method,
        angles_deg=axes[0] if north is None else north - axes[0],
        elevations_deg=axes[1] if len(axes) == 2 else None if array.dimensions == 1 else [0],
        **keywords,
    )
    picture.parent.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(RC):
        if len(axes) == 1:
            marks = {"estimates": found[0].tolist()}
            figure = spectrum_figure(axes[0], power.ravel(), method, marks)
        else:
            figure = spectrum_map(axes, power, method, found)
        if array.dimensions == 3:
            ax = figure.axes[0]
            label = "Azimuth from +x (°)" if north is None else "Bearing from north (°)"
            ax.set(xlabel=label, aspect="auto")
            ax.lines[-1].set_clip_on(False)  # Sources often lie on the horizon, at the edge.
            ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
            if north is not None:
                ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x - 360 * (x > 360):g}"))
        figure.savefig(picture)
    print(f"wrote {picture}", file=sys.stderr)


def _ranges(array: Array, search_deg: Any, north: float | None) -> list[tuple[float, float]]:
    """Of the picture's axes."""
    if array.dimensions < 3:
        return list(angle_ranges(search_deg)[: array.dimensions])
    (left, right), (low, high) = sky_ranges(search_deg)
    if north is not None:
        first = 0 if right - left == 360 else directions.bearings_of(right, north)
        left, right = first, first + right - left
    if directions.is_level(array) and -high <= low < 0:
        low = 0  # The lower half would only mirror the upper.
    return [(left, right)] if low == high else [(left, right), (low, high)]
