"""What `flexlib doa` prints and draws: lines of angles, JSON, and the spectrum of --plot."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flexlib.arrays.domains.patch import angle_ranges
from flexlib.arrays.domains.sphere import sky_ranges
from flexlib.arrays.geometry import Array, wrapped
from flexlib.cli import directions
from flexlib.doa.estimate import spatial_spectrum
from flexlib.doa.result import DoaEstimate
from flexlib.io.recordings.recording import Recording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The results of --each: every part's first index along the axis, and its estimate.
PartEstimates = Iterable[tuple[int, DoaEstimate]]

# These methods have no spectrum of their own, so that of their statistic is drawn.
_SPECTRUM_METHODS = {
    "foc-separation": "foc-music",
    "root-music": "soc-music",
    "esprit": "soc-music",
    "ml": "bartlett",
}
# Over 180°, these give steps of 0.05° along a curve, and of 0.5° along each axis of a map.
_CURVE_POINTS = 3601
_MAP_POINTS = 361


def print_angles(
    estimate: DoaEstimate, parts: PartEstimates | None, north_deg: float | None, is_on_horizon: bool
) -> None:
    """Print one source a line. With `parts`, print theirs instead, each after its index."""
    if parts is None:
        print("\n".join(_source_lines(estimate, north_deg, is_on_horizon)))
        return
    for index, part_estimate in parts:
        for line in _source_lines(part_estimate, north_deg, is_on_horizon):
            print(f"{index}: {line}")


def _source_lines(estimate: DoaEstimate, north_deg: float | None, is_on_horizon: bool) -> list[str]:
    """Return a line for each source, with any elevation, by ascending azimuth or bearing."""
    azimuths = directions.printed_azimuths(estimate.angles_deg, north_deg)
    columns = [azimuths]
    if estimate.elevations_deg is not None and not is_on_horizon:
        columns.append(directions.rounded(estimate.elevations_deg))
    rows = np.transpose(columns)[azimuths.argsort(kind="stable")]
    lines = [" ".join(f"{angle:.3f}" for angle in row) for row in rows]
    return lines or ["no source found"]


def print_json(
    estimate: DoaEstimate,
    parts: PartEstimates | None,
    method: str,
    snapshots: Recording,
    array: Array,
    north_deg: float | None,
) -> None:
    """Print the angles, what they were found in, and those of any `parts`, as one JSON object."""
    num_snapshots: int | None = snapshots.shape[1]
    if snapshots.num_averaged is not None:
        # A covariance matrix has 0 here, unless the user said how many snapshots made it.
        num_snapshots = snapshots.num_averaged or None
    result: dict[str, Any] = {
        **_angles_for_json(estimate, north_deg),
        "method": method,
        "num_snapshots": num_snapshots,
        "source": snapshots.source,
        "positions": array.positions.tolist(),
    }
    if parts is not None:
        result["parts"] = [
            {"index": index, **_angles_for_json(part_estimate, north_deg)}
            for index, part_estimate in parts
        ]
    print(json.dumps(result))


def _angles_for_json(
    estimate: DoaEstimate, north_deg: float | None
) -> dict[str, list[float | None]]:
    """Return the lists of angles that apply, with None for a source that was missed."""
    columns = {"angles_deg": estimate.angles_deg}
    if estimate.elevations_deg is not None:
        columns["elevations_deg"] = estimate.elevations_deg
    if north_deg is not None:
        columns["bearings_deg"] = directions.bearings_of(estimate.angles_deg, north_deg)
    return {
        name: [None if np.isnan(angle) else angle for angle in angles.tolist()]
        for name, angles in columns.items()
    }


def plot_spectrum(
    picture: Path,
    snapshots: Recording,
    array: Array,
    estimate: DoaEstimate,
    method: str,
    keywords: dict[str, Any],
    north_deg: float | None,
) -> None:
    """Draw the spectrum of the `method`, with the options in `keywords`, and mark the `estimate`.

    It is a curve over the azimuth, or a map if the elevation is searched too.
    """
    import matplotlib as mpl

    from flexlib.experiments.report.illustrations import spectrum_figure, spectrum_map
    from flexlib.experiments.report.style import RC

    method = _SPECTRUM_METHODS.get(method, method)
    ranges = _axis_ranges(array, keywords.get("search_deg"), north_deg)
    is_map = len(ranges) == 2
    peaks = _peak_coordinates(estimate, array, ranges, north_deg)
    num_points = _MAP_POINTS if is_map else _CURVE_POINTS
    # The grids include the estimates, so that sharp peaks are drawn at their full height.
    grids = [
        np.union1d(np.linspace(low, high, num_points), coordinates)
        for (low, high), coordinates in zip(ranges, peaks, strict=True)
    ]
    azimuths_deg = grids[0] if north_deg is None else north_deg - grids[0]
    elevations_deg = None
    if array.dimensions > 1:
        elevations_deg = grids[1] if is_map else [0]
    num_sources = max(len(estimate.angles_deg), 1)
    power = spatial_spectrum(
        snapshots,
        array,
        num_sources,
        method,
        angles_deg=azimuths_deg,
        elevations_deg=elevations_deg,
        **keywords,
    )

    picture.parent.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(RC):
        if is_map:
            figure = spectrum_map(grids, power, method, peaks)
        else:
            marks = {"estimates": peaks[0].tolist()}
            figure = spectrum_figure(grids[0], power.ravel(), method, marks)
        if array.dimensions == 3:
            _label_full_circle(figure.axes[0], north_deg)
        figure.savefig(picture)


def _axis_ranges(
    array: Array, search_deg: Any, north_deg: float | None
) -> list[tuple[float, float]]:
    """Return the picture's range of azimuths or bearings, and for a map that of elevations."""
    if array.dimensions < 3:
        return list(angle_ranges(search_deg)[: array.dimensions])
    (left, right), (low, high) = sky_ranges(search_deg)
    if north_deg is not None:
        is_full_circle = right - left == 360
        first_bearing = 0 if is_full_circle else directions.bearings_of(right, north_deg)
        last_bearing = first_bearing + right - left
        left, right = first_bearing, last_bearing
    if directions.is_level(array) and -high <= low < 0:
        low = 0  # The lower half would only mirror the upper.
    if low == high:
        return [(left, right)]
    return [(left, right), (low, high)]


def _peak_coordinates(
    estimate: DoaEstimate,
    array: Array,
    ranges: list[tuple[float, float]],
    north_deg: float | None,
) -> list[np.ndarray]:
    """Return the sources' places (K,) along each of the picture's `ranges`, without the misses."""
    is_peak = ~np.isnan(estimate.angles_deg)
    azimuths = estimate.angles_deg[is_peak]
    if north_deg is not None:
        azimuths = directions.bearings_of(azimuths, north_deg)
    if array.dimensions == 3:
        middle = sum(ranges[0]) / 2
        azimuths = wrapped(azimuths - middle) + middle
    if estimate.elevations_deg is None or len(ranges) == 1:
        return [azimuths]
    return [azimuths, estimate.elevations_deg[is_peak]]


def _label_full_circle(ax: "Axes", north_deg: float | None) -> None:
    """Label the x axis for ports in space, whose azimuths or bearings may go all the way round."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    def bearing_label(bearing: float, _position: int) -> str:
        """Return a tick's text. A range that passes through north runs on beyond 360."""
        return f"{bearing - 360 if bearing > 360 else bearing:g}"

    label = "Azimuth from +x (°)" if north_deg is None else "Bearing from north (°)"
    ax.set(xlabel=label, aspect="auto")
    ax.lines[-1].set_clip_on(False)  # Sources often lie on the horizon, at the edge.
    # These steps put the ticks at multiples of 15°, 30°, 45°, 60° or 90°.
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    if north_deg is not None:
        ax.xaxis.set_major_formatter(FuncFormatter(bearing_label))
