"""Curves of a measure against a parameter, with their confidence bands."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, offset_copy

from flexlib import theory
from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, scales, words
from flexlib.experiments.report.layout import note_empty_panel
from flexlib.experiments.report.scales import Limits, View
from flexlib.experiments.report.style import PERFECT_KNOWLEDGE, PERFECT_LABEL, Style
from flexlib.metrics.measures import PERFECT, Measure

# The legend's words for the two kinds of arrow.
NO_EVENTS = "no events: upper bound"
BELOW = "below the axis"
# The first arrow hangs from a bar at the bound, and the second has its tip on the axis.
_ARROW_SHAPES = {
    NO_EVENTS: Path(
        [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.3, -0.6), (0, -1), (0.3, -0.6)],
        [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
    ),
    BELOW: Path(
        [(0, 1), (0, 0), (-0.3, 0.4), (0, 0), (0.3, 0.4)],
        [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
    ),
}
# In points: an arrow's length, the step between arrows at one x, and the most that they may span.
_ARROW_LENGTH = 7
_ARROW_STEP = 3.5
_MAX_ARROW_SPAN = 14
# More markers than this would hide a curve's dashes.
_MAX_MARKERS = 16
_BASELINE = Style("0.4", "", (5, 2))


class _Curve(NamedTuple):
    """A `value` and its interval from `low` to `high`, each (positions,), with NaN for a gap."""

    label: str
    style: Style
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Arrow(NamedTuple):
    """The mark of a point that the y axis cannot show. `kind` is NO_EVENTS or BELOW."""

    kind: str
    y: float
    style: Style


def draw_curves(
    ax: Axes,
    summary: pd.DataFrame,
    metric: str,
    measure: Measure,
    x: str,
    styles: dict[str, Style],
    view: View,
    with_theory: bool = False,
    baseline: str | None = None,
) -> list[Line2D]:
    """Draw `metric` against `x` for each algorithm of `styles`, and return the legend's entries.

    `summary` has one row for each algorithm and value of its column `x`. The metric `baseline` adds
    its curve with perfect knowledge.
    """
    ylabel = escaping.figure(words.of_measure(measure.label), view.math)
    scales.label_axes(ax, escaping.figure(words.of_axis(x)), ylabel)
    summary = summary.assign(_position=scales.set_parameter_axis(ax, summary[x], x, view.xlim))
    positions = np.unique(summary["_position"].dropna())
    curves = _curves_in(summary, positions, metric, measure, styles, view.math)
    if baseline is not None:
        label = escaping.figure(baseline, view.math)
        values = _with_perfect_knowledge(summary, positions, baseline, measure)
        curves.append(_Curve(label, _BASELINE, *values))
    is_log = _needs_log_axis(measure, view, curves)
    if is_log:
        ax.set_yscale("log")
    # A position at which no curve is drawn stays in view.
    scales.include_in_x_axis(ax, positions)

    num_earlier_lines = len(ax.lines)
    visible_curves = [_visible_part(curve, is_log) for curve in curves]
    entries = _draw_lines(ax, positions, visible_curves)
    for curve in visible_curves:
        if curve.label != PERFECT_LABEL:
            _draw_interval(ax, positions, curve)
    if not curves:
        note_empty_panel(ax)
    if with_theory:
        entries += _draw_lines(ax, positions, _theory_curves(summary))

    is_probability = measure.scale == "probability"
    default_ylim = _probability_limits(ax, summary, curves) if is_probability else scales.OPEN
    scales.finish_axis(ax.yaxis, view.ylim, default_ylim, is_probability)
    if scales.are_numbers(summary[x]):
        scales.finish_axis(ax.xaxis, view.xlim)
    if is_probability:
        scales.show_top_edge(ax, ax.lines[num_earlier_lines:])
    arrows = _find_arrows(ax, positions, curves, is_probability, view)
    return entries + _draw_arrows(ax, arrows)


def _curves_in(
    summary: pd.DataFrame,
    positions: np.ndarray,
    metric: str,
    measure: Measure,
    styles: dict[str, Style],
    is_math: bool,
) -> list[_Curve]:
    """Return the curve of each algorithm that has `metric`, then any of perfect knowledge."""
    shown = summary[summary["algorithm"].astype(str).isin(styles)].dropna(subset="_position")
    curves = []
    for algorithm, rows in shown.groupby("algorithm", sort=False, observed=True):
        if rows[metric].notna().any():
            values = _values_and_interval(rows.set_index("_position"), positions, metric, measure)
            label = escaping.figure(str(algorithm), is_math)
            curves.append(_Curve(label, styles[str(algorithm)], *values))

    perfect = metric + PERFECT
    if perfect in shown and shown[perfect].notna().any():
        values = _with_perfect_knowledge(shown, positions, metric, measure)
        curves.append(_Curve(PERFECT_LABEL, PERFECT_KNOWLEDGE, *values))
    return curves


def _with_perfect_knowledge(
    summary: pd.DataFrame, positions: np.ndarray, metric: str, measure: Measure
) -> np.ndarray:
    """Return a `metric`'s value for the true channel, and its interval: (3, positions)."""
    perfect = metric + PERFECT
    columns = [name for name in (perfect, f"{perfect}_low", f"{perfect}_high") if name in summary]
    means = summary.groupby("_position")[columns].mean()
    return _values_and_interval(means, positions, perfect, measure)


def _values_and_interval(
    rows: pd.DataFrame, positions: np.ndarray, column: str, measure: Measure
) -> np.ndarray:
    """Return a column and its interval's two ends, (3, positions), in the units that are drawn.

    `rows` are indexed by position. One that they lack, as the algorithm could not run, gets NaN.
    """
    table = rows.reindex(index=positions, columns=[column, f"{column}_low", f"{column}_high"])
    values = table.to_numpy(dtype=float, na_value=np.nan).T
    if measure.scale == "db":
        return decibels(values)
    if measure.scale == "probability":
        values = values.clip(0, 1)
        # A computed rate with no bound above 0 has underflowed, and its curve falls on.
        has_underflowed = values[2] == 0
        values[:, has_underflowed] = np.finfo(float).tiny
    return values


def _theory_curves(summary: pd.DataFrame) -> list[_Curve]:
    """Return the paper's NMSE formulas, in dB, at the parameters of each position."""
    points = summary.dropna(subset="_position").drop_duplicates("_position")
    least_squares, sensing, known_doas = [], [], []
    for point in points.sort_values("_position").itertuples():
        sizes = (point.num_chains, point.num_pilots)
        least_squares.append(theory.ls_sweep_nmse(point.snr_db, point.num_ports, *sizes))
        sensing.append(theory.sensing_nmse(point.snr_db, point.num_paths, *sizes))
        known_doas.append(theory.known_doa_nmse(point.snr_db, *sizes))

    def curve(label: str, dashes: tuple[int, ...], nmse: list[Any]) -> _Curve:
        nmse_db = decibels(np.array(nmse))
        return _Curve(label, Style("black", "", dashes), nmse_db, low=nmse_db, high=nmse_db)

    return [
        curve("LS formula", (1, 1), least_squares),
        curve(r"paper's line, $K\sigma^2/(M T_p)$", (5, 2), sensing),
        curve(r"known DOAs, $\sigma^2/(M T_p)$", (5, 1, 1, 1), known_doas),
    ]


def _needs_log_axis(measure: Measure, view: View, curves: list[_Curve]) -> bool:
    """Tell whether the y axis is logarithmic: by the figure's `yscale`, or else by the measure."""
    has_positive_value = any((curve.value > 0).any() for curve in curves)
    if measure.scale != "probability" and not has_positive_value:
        return False
    if view.yscale:
        return view.yscale == "log"
    # Planning cannot know that a user's metric is a probability, and lets its axis start at 0.
    return measure.scale in ("log", "probability") and scales.allows_log(view.ylim)


def _visible_part(curve: _Curve, is_log: bool) -> _Curve:
    """Return the curve with gaps at the values that have no place on the y axis."""
    is_visible = np.isfinite(curve.value)
    if is_log:
        is_visible &= curve.value > 0
    values = np.where(is_visible, [curve.value, curve.low, curve.high], np.nan)
    return _Curve(curve.label, curve.style, *values)


def _segments(curve: _Curve) -> list[np.ndarray]:
    """Return the indices of each run of points between the curve's gaps."""
    indices = np.flatnonzero(np.isfinite(curve.value))
    if not len(indices):
        return []
    after_gaps = np.flatnonzero(np.diff(indices) > 1) + 1
    return np.split(indices, after_gaps)


def _draw_lines(ax: Axes, positions: np.ndarray, curves: list[_Curve]) -> list[Line2D]:
    """Draw the curves without their intervals, and return a legend entry for each."""
    # seaborn would join the points on both sides of a gap, so each segment is a unit of its own.
    segments: list[tuple[_Curve, np.ndarray]] = []
    points = []
    for number, curve in enumerate(curves):
        for indices in _segments(curve):
            points += [(number, len(segments), positions[i], curve.value[i]) for i in indices]
            segments.append((curve, indices))
    num_earlier_lines = len(ax.lines)
    if points:
        sns.lineplot(
            pd.DataFrame(points, columns=["curve", "segment", "x", "y"]),
            x="x",
            y="y",
            hue="curve",
            palette={number: curve.style.color for number, curve in enumerate(curves)},
            units="segment",
            estimator=None,
            sort=False,
            legend=False,
            ax=ax,
        )

    # seaborn's `style` refuses to mix lines with and without markers, and has no hollow ones.
    first_lines: dict[str, Line2D] = {}
    marker_step = math.ceil(len(positions) / _MAX_MARKERS)
    for line, (curve, indices) in zip(ax.lines[num_earlier_lines:], segments, strict=True):
        line.set(**curve.style.line())
        if len(indices) > 1:
            line.set_markevery(list(indices % marker_step == 0))
        elif not curve.style.marker:  # A line of one point would not show.
            line.set(marker="_", markersize=9)
        first_lines.setdefault(curve.label, line)

    entries = []
    for curve in curves:
        if curve.label in first_lines:
            entry = first_lines[curve.label]
        else:  # It shows only as arrows, and the legend must still name it.
            (entry,) = ax.plot([], [], **curve.style.line())
        entry.set_label(curve.label)
        entries.append(entry)
    return entries


def _draw_interval(ax: Axes, positions: np.ndarray, curve: _Curve) -> None:
    """Draw the summary's interval as a band, and as a bar at a point that has no neighbour."""
    color = curve.style.color
    ax.fill_between(positions, curve.low, curve.high, color=color, alpha=0.15, linewidth=0)
    alone = [indices[0] for indices in _segments(curve) if len(indices) == 1]
    if alone:
        ax.vlines(positions[alone], curve.low[alone], curve.high[alone], color, alpha=0.3, lw=2.5)


def _probability_limits(ax: Axes, summary: pd.DataFrame, curves: list[_Curve]) -> Limits:
    """Return the default limits of a y axis of probabilities: whole decades, or from 0."""
    if ax.get_yscale() != "log":
        return 0, min(ax.get_ylim()[1], 1)
    lowest = scales.LOWEST_RATE
    if "num_trials" in summary:  # Rates that were counted are never cut off.
        lowest = min(lowest, 1 / summary["num_trials"].max())
    # A point without events needs room for the arrow under its upper bound.
    bottoms = [np.where(curve.value > 0, curve.value, curve.high / 2) for curve in curves]
    tops = [np.fmax(curve.value, curve.high) for curve in curves]
    bottom, _ = scales.decades_around(np.ravel(bottoms), lowest)
    _, top = scales.decades_around(np.ravel(tops), lowest)
    return bottom, top


def _find_arrows(
    ax: Axes, positions: np.ndarray, curves: list[_Curve], is_probability: bool, view: View
) -> dict[float, list[_Arrow]]:
    """Return, by position, the arrows for points that have a value which the axis cannot show."""
    bottom = ax.get_ylim()[0]
    unreachable = 0 if ax.get_yscale() == "log" else -np.inf
    is_bottom_automatic = view.ylim[0] is None
    arrows = defaultdict(list)
    for curve in curves:
        is_hidden = curve.value <= unreachable
        if is_bottom_automatic and not (curve.value >= bottom).any():
            is_hidden = curve.value < bottom
        for index in np.flatnonzero(is_hidden):
            if is_probability and curve.value[index] == 0 and curve.high[index] > bottom:
                arrow = _Arrow(NO_EVENTS, curve.high[index], curve.style)
            else:
                arrow = _Arrow(BELOW, bottom, curve.style)
            arrows[positions[index]].append(arrow)
    return arrows


def _draw_arrows(ax: Axes, arrows: dict[float, list[_Arrow]]) -> list[Line2D]:
    """Draw the arrows at each position, and return a legend entry for each kind among them."""
    figure = ax.get_figure(root=True)
    kinds = set()
    for position, group in arrows.items():
        # Methods with the same trials have the same bound, so they stand side by side.
        step = min(_ARROW_STEP, _MAX_ARROW_SPAN / len(group))
        for index, arrow in enumerate(group):
            shift = step * (index - (len(group) - 1) / 2)
            shifted = offset_copy(ax.transData, figure, x=shift, units="points")
            # A marker's size spans both sides of its origin, and an arrow lies on one.
            keywords = _arrow_keywords(arrow.style, _ARROW_SHAPES[arrow.kind], 2 * _ARROW_LENGTH)
            ax.add_artist(Line2D([position], [arrow.y], transform=shifted, **keywords))
            kinds.add(arrow.kind)
    return [_legend_arrow(kind) for kind in _ARROW_SHAPES if kind in kinds]


def _legend_arrow(kind: str) -> Line2D:
    """Return a grey, centred arrow for the legend."""
    shape = _ARROW_SHAPES[kind]
    middle = shape.get_extents().get_points().mean(axis=0)
    centred = shape.transformed(Affine2D().translate(*-middle))
    return Line2D([], [], label=kind, **_arrow_keywords(Style("0.3", ""), centred, _ARROW_LENGTH))


def _arrow_keywords(style: Style, shape: Path, size: float) -> dict[str, Any]:
    """Return the keywords of a line whose markers are arrows."""
    width = 1.3 if style.is_user_method else 0.8
    return style.line(
        marker=shape, markersize=size, markerfacecolor="none", markeredgewidth=width, linestyle=""
    )
