"""Empirical distribution functions (CDFs) of the trials."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, scales, words
from flexlib.experiments.report.layout import note_empty_panel
from flexlib.experiments.report.lettering import LINE_SPACING
from flexlib.experiments.report.scales import View
from flexlib.experiments.report.style import PERFECT_KNOWLEDGE, PERFECT_LABEL, Style
from flexlib.metrics.measures import PERFECT, Measure

# To keep a PDF small, a CDF has this many even steps, and as many again towards each tail.
_NUM_STEPS = 300
_NUM_MARKERS = 6


class _Distribution(NamedTuple):
    """A thinned sample: each of the ascending `values` stands for `counts` of the trials.

    The values may be infinite. Trials whose value is NaN count only in `num_trials`.
    """

    label: str
    style: Style
    values: np.ndarray
    counts: np.ndarray
    num_trials: int


def draw_distributions(
    ax: Axes,
    read_trials: Callable[[str, str], np.ndarray],
    labels: Iterable[str],
    measure: Measure,
    styles: dict[str, Style],
    view: View,
) -> list[Line2D]:
    """Draw the CDF of `measure` for each algorithm in `labels`, and return the legend's entries.

    ``read_trials(label, column)`` returns (trials,). Only one such column is in memory at a time.
    """
    xlabel = escaping.figure(words.of_measure(measure.label), view.math)
    scales.label_axes(ax, xlabel, "Empirical CDF")
    distributions = _read_distributions(read_trials, labels, measure, styles, view.math)
    is_log = _set_x_axis(ax, distributions, measure, view)
    _set_y_axis(ax, distributions, view)

    positions = [_positions(one.values, measure, is_log) for one in distributions]
    lines = []
    for index, distribution in enumerate(distributions):
        line = _draw_steps(ax, distribution, positions[index])
        _draw_markers(ax, line, distribution.style, offset=(index + 0.5) / len(distributions))
        lines.append(line)
    scales.show_top_edge(ax, lines)
    _note_trials_off_the_axis(ax, distributions, positions)
    if not lines:
        note_empty_panel(ax)
    return lines


def _read_distributions(
    read_trials: Callable[[str, str], np.ndarray],
    labels: Iterable[str],
    measure: Measure,
    styles: dict[str, Style],
    is_math: bool,
) -> list[_Distribution]:
    """Return the distribution of each algorithm that has values, then any of perfect knowledge."""
    distributions = []
    perfect = None
    for label in labels:
        trials = read_trials(label, measure.column)
        if np.isnan(trials).all():
            continue
        distributions.append(_thinned(escaping.figure(label, is_math), styles[label], trials))
        if perfect is None:  # It is the same for all algorithms.
            trials = read_trials(label, measure.column + PERFECT)
            if not np.isnan(trials).all():
                perfect = _thinned(PERFECT_LABEL, PERFECT_KNOWLEDGE, trials)
    return distributions if perfect is None else [*distributions, perfect]


def _thinned(label: str, style: Style, trials: np.ndarray) -> _Distribution:
    """Return a bounded number of the `trials`' values, at which their CDF stays exact."""
    ordered = trials[~np.isnan(trials)]
    ordered.sort()
    last = len(ordered) - 1
    even = np.linspace(0, last, _NUM_STEPS).round().astype(int)
    lower_tail = np.geomspace(1, len(ordered), _NUM_STEPS).round().astype(int) - 1
    upper_tail = last - lower_tail
    # These ranks part the trials that an axis may be unable to show: infinite, negative and 0.
    edges = np.searchsorted(ordered, [np.finfo(float).min, 0, np.nextafter(0, 1), np.inf])
    ranks = np.concatenate([even, lower_tail, upper_tail, edges, edges - 1]).clip(0, last)
    values = np.unique(ordered[ranks])
    num_at_or_below = np.searchsorted(ordered, values, side="right")
    return _Distribution(label, style, values, np.diff(num_at_or_below, prepend=0), len(trials))


def _positions(values: np.ndarray, measure: Measure, is_log: bool) -> np.ndarray:
    """Return where `values` lie on the x axis, with −∞ for those below its reach."""
    if measure.scale == "db":
        return decibels(values.clip(0))
    if is_log:
        return np.where(values > 0, values, -np.inf)
    return values


def _set_x_axis(ax: Axes, distributions: list[_Distribution], measure: Measure, view: View) -> bool:
    """Set the scale, limits and ticks for all the values, and tell whether it is logarithmic."""
    values = np.array([value for one in distributions for value in one.values])
    positive = values[(values > 0) & (values < np.inf)]
    spans_a_decade = len(positive) > 0 and positive.max() > 10 * positive.min()
    prefers_log = measure.scale in ("log", "probability")
    is_log = prefers_log and spans_a_decade and scales.allows_log(view.xlim)
    if is_log:
        ax.set_xscale("log")
    positions = _positions(values, measure, is_log)
    scales.include_in_x_axis(ax, positions[np.isfinite(positions)])
    if is_log and measure.scale == "probability":
        decades = scales.decades_around(positive, scales.LOWEST_RATE)
        scales.finish_axis(ax.xaxis, view.xlim, decades, is_probability=True)
    else:
        scales.finish_axis(ax.xaxis, view.xlim)
    return is_log


def _set_y_axis(ax: Axes, distributions: list[_Distribution], view: View) -> None:
    """Let the y axis run up to 1: from 0, or if logarithmic from below a single trial's share."""
    if view.yscale != "log":
        scales.finish_axis(ax.yaxis, view.ylim, (0, 1))
        return
    ax.set_yscale("log")
    one_trial = 1 / max((one.num_trials for one in distributions), default=10)
    bottom, _ = scales.decades_around(np.array([one_trial]), one_trial)
    scales.finish_axis(ax.yaxis, view.ylim, (bottom, 1), is_probability=True)


def _draw_steps(ax: Axes, distribution: _Distribution, positions: np.ndarray) -> Line2D:
    """Draw one CDF. Trials off the axis lift its start above 0, or keep its end below 1."""
    left, right = ax.get_xlim()
    is_finite = np.isfinite(positions)
    x = positions[is_finite]
    counts = distribution.counts[is_finite]
    num_below_axis = distribution.counts[positions == -np.inf].sum()
    if num_below_axis:
        x = np.append(x.min(initial=left), x)
        counts = np.append(num_below_axis, counts)
    if not len(x):
        x = np.array([left])
        counts = np.array([0])
    if counts.sum() < distribution.num_trials or x[-1] <= left:
        # A step of no height carries the line on to the right edge.
        x = np.append(x, max(right, x[-1]))
        counts = np.append(counts, 0)

    # With stat="proportion", seaborn would scale the curve to end at 1.
    sns.ecdfplot(
        x=x,
        weights=counts / distribution.num_trials,
        stat="count",
        label=distribution.label,
        ax=ax,
        **distribution.style.line(markevery=[]),
    )
    ax.set_xlim(left, right, auto=None)  # The steps at the edges must not widen the axis.
    return ax.lines[-1]


def _draw_markers(ax: Axes, line: Line2D, style: Style, offset: float) -> None:
    """Mark a CDF at even heights, which are raised by `offset` times their distance.

    Each curve has another offset, so that curves that coincide all show.
    """
    x, y = np.asarray(line.get_xydata()).T
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    fractions = (np.arange(_NUM_MARKERS) + offset) / _NUM_MARKERS
    heights = scale.inverted().transform(bottom + (top - bottom) * fractions)
    heights = heights[heights <= y[-1]]
    marker_x = x[np.searchsorted(y, heights)]
    is_in_view = marker_x > ax.get_xlim()[0]
    markers = Line2D(marker_x[is_in_view], heights[is_in_view], **style.line(linestyle=""))
    ax.add_artist(markers)  # Unlike `plot`, this leaves the limits as they are.


def _shares_off_the_axis(distribution: _Distribution, positions: np.ndarray) -> dict[str, float]:
    """Return the shares of the trials that have no place on the x axis, by their reason."""
    values = distribution.values
    counts = distribution.counts
    is_below_axis = np.isfinite(values) & (positions == -np.inf)
    by_reason = {
        "are 0": counts[is_below_axis & (values == 0)].sum(),
        "are negative": counts[is_below_axis & (values < 0)].sum(),
        "are infinite": counts[np.isinf(values)].sum(),
        "have no value": distribution.num_trials - counts.sum(),
    }
    return {reason: count / distribution.num_trials for reason, count in by_reason.items()}


def _note_trials_off_the_axis(
    ax: Axes, distributions: list[_Distribution], positions: list[np.ndarray]
) -> None:
    """Write in the corner, for each reason, the largest share of trials that a curve leaves out."""
    shares_by_reason: dict[str, set[float]] = {}
    for distribution, its_positions in zip(distributions, positions, strict=True):
        for reason, share in _shares_off_the_axis(distribution, its_positions).items():
            shares_by_reason.setdefault(reason, set()).add(share)
    notes = []
    for reason, shares in shares_by_reason.items():
        if max(shares) > 0:
            prefix = "up to " if len(shares) > 1 else ""
            notes.append(f"{prefix}{100 * max(shares):.3g}% of the trials {reason}")
    if not notes:
        return
    text = ax.annotate(
        "\n".join(notes),
        (0.98, 0.03),
        xycoords="axes fraction",
        ha="right",
        va="bottom",
        fontsize="small",
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        zorder=5,
        linespacing=LINE_SPACING,
    )
    text.set_in_layout(False)
