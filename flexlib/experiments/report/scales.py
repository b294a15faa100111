"""The scale, limits and ticks of an axis."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator
from matplotlib.transforms import Bbox, TransformedBbox

from flexlib.experiments.report import escaping, words
from flexlib.experiments.report.lettering import NumberFormatter, name_ticks, space_ticks
from flexlib.experiments.report.style import GRID

# The low and the high end of an axis. None leaves an end open.
Limits = Sequence[float | None]
OPEN: Limits = (None, None)
# An error rate that is computed, not counted, falls without end. Papers stop about here.
LOWEST_RATE = 1e-6
# A parameter with uneven steps gets a logarithmic axis if its values span this ratio.
_MIN_LOG_RATIO = 8
# A parameter with up to this many values gets a tick at each.
_MAX_VALUE_TICKS = 9
# In decades. It keeps the rounding of a logarithm from adding a decade.
_ROUNDING = 1e-9


class View(NamedTuple):
    """The keys of a figure that bear on each of its panels."""

    xlim: Limits = OPEN
    ylim: Limits = OPEN
    yscale: str | None = None
    math: bool = False


def allows_log(limits: Limits) -> bool:
    return all(end is None or end > 0 for end in limits)


def are_numbers(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def label_axes(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Label both axes, and add the grid that a user's axes may lack."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(True, **GRID)


def include_in_x_axis(ax: Axes, positions: np.ndarray) -> None:
    """Widen the automatic limits of the x axis to hold `positions`."""
    if len(positions):
        ax.update_datalim(np.column_stack([positions, np.ones(len(positions))]), updatey=False)
        ax.autoscale_view(scaley=False)


def set_parameter_axis(ax: Axes, values: pd.Series, parameter: str, limits: Limits) -> np.ndarray:
    """Make the x axis linear, logarithmic or one of names, and return each value's position."""
    if not are_numbers(values):
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        names = [words.of_value(parameter, value) for value in distinct.tolist()]
        name_ticks(ax.xaxis, [escaping.figure_words(name) for name in names])
        ax.set_xlim(-0.5, len(names) - 0.5)
        return codes.astype(float)

    positions = values.to_numpy(dtype=float, na_value=np.nan)
    ticks = np.unique(positions[~np.isnan(positions)])
    if parameter != "snr_db" and _grow_by_factors(ticks):
        if ticks[0] == 0:
            ax.set_xscale("symlog", linthresh=ticks[1], linscale=0.45)
        elif allows_log(limits):
            ax.set_xscale("log")
    if _suit_as_ticks(ticks, limits):
        ax.set_xticks(ticks)
        ax.xaxis.set_major_formatter(NumberFormatter())
    if words.has_prefixes(parameter):
        ax.xaxis.set_major_formatter(lambda value, _: words.of_value(parameter, value))
    return positions


def _grow_by_factors(values: np.ndarray) -> bool:
    """Tell whether a parameter's ascending, distinct `values` belong on a logarithmic axis."""
    if len(values) <= 2 or values[0] < 0:
        return False
    positive = values[values > 0]
    # Even steps belong on a linear axis, however far they go.
    has_even_steps = np.allclose(np.diff(values, 2) / values[-1], 0)
    return positive[-1] >= _MIN_LOG_RATIO * positive[0] and not has_even_steps


def _suit_as_ticks(values: np.ndarray, limits: Limits) -> bool:
    """Tell whether a parameter's distinct `values` are few, and all or three of them in view."""
    low, high = _closed(limits, (-np.inf, np.inf))
    num_in_view = np.count_nonzero((values >= low) & (values <= high))
    return len(values) <= _MAX_VALUE_TICKS and bool(num_in_view >= min(len(values), 3))


def _closed(limits: Limits, fallback: tuple[float, float]) -> tuple[float, float]:
    """Return the `limits`, with each open end taken from `fallback`."""
    low, high = limits
    return fallback[0] if low is None else low, fallback[1] if high is None else high


def finish_axis(
    axis: Axis, limits: Limits, default: Limits = OPEN, is_probability: bool = False
) -> None:
    """Set the user's `limits`, else the `default` ones or the data's, and choose ticks for them."""
    low, high = _set_limits(axis, limits, default)
    scale = axis.get_scale()
    if scale == "log":
        axis.set_minor_locator(NullLocator())
    if axis.isDefault_majfmt and scale != "linear":
        axis.set_major_formatter(NumberFormatter(as_powers=is_probability))
    if axis.isDefault_majloc and scale == "log":
        _set_log_ticks(axis, abs(math.log10(high / low)), is_probability)
    elif axis.isDefault_majloc and scale == "linear":
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    space_ticks(axis)


def _set_limits(axis: Axis, limits: Limits, default: Limits) -> tuple[float, float]:
    """Set and return each end: that of `limits`, else that of `default`, else the present one."""
    ax = axis.axes
    is_x = axis is ax.xaxis
    is_log = axis.get_scale() == "log"
    get_limits = ax.get_xlim if is_x else ax.get_ylim
    set_limits = ax.set_xlim if is_x else ax.set_ylim
    is_automatic = ax.get_autoscalex_on() if is_x else ax.get_autoscaley_on()
    if is_log and min(get_limits()) <= 0:  # A user's axes had these while they were linear.
        ax.autoscale(axis="x" if is_x else "y")

    fallback = _closed(default, get_limits())
    if None not in default and not is_automatic:
        # What was drawn earlier on a user's axes stays in view.
        ends = [*fallback, *get_limits()]
        fallback = (min(ends), max(ends))
    low, high = _closed(limits, fallback)
    if low >= high and any(end is not None for end in limits):
        # All data lie beyond the one end that was given. The axis must not turn round.
        if limits[0] is None:
            low = high / 10 if is_log else high - (abs(high) or 1)
        else:
            high = low * 10 if is_log else low + (abs(low) or 1)
    if any(end is not None for end in (*limits, *default)):
        set_limits(low, high)
    return low, high


def _set_log_ticks(axis: Axis, num_decades: float, is_probability: bool) -> None:
    """Put ticks at the powers of ten, and between them too if the axis is short."""
    if num_decades >= 2 or (is_probability and num_decades >= 1):
        axis.set_major_locator(LogLocator(numticks=12))
    elif num_decades > 1:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    if is_probability and 1 <= num_decades <= 7:
        axis.set_minor_locator(LogLocator(subs=(2, 4, 6, 8), numticks=12))
        axis.set_minor_formatter(NullFormatter())
        axis.grid(True, "minor", color="0.94", linewidth=0.4)


def decades_around(values: np.ndarray, lowest: float) -> tuple[float, float]:
    """Return whole decades around the positive ones of some probabilities, from `lowest` to 1.

    If even the largest is near `lowest` or under it, the axis has three decades for that one.
    """
    values = values[values > 0]
    if not (values > LOWEST_RATE**2).any():
        return lowest, 1.0
    top_exponent = min(math.floor(math.log10(values.max())) + 1, 0)
    lowest_exponent = min(math.floor(math.log10(lowest) + _ROUNDING), top_exponent - 3)
    exponent_below_values = math.ceil(math.log10(values.min()) - _ROUNDING) - 1
    return 10.0 ** max(exponent_below_values, lowest_exponent), 10.0**top_exponent


def show_top_edge(ax: Axes, lines: Iterable[Line2D]) -> None:
    """Keep lines and markers at a probability of 1 from being cut in half by the axis's end."""
    if ax.get_ylim()[1] != 1:
        return
    higher_box = TransformedBbox(Bbox.from_extents(0, 0, 1, 1.05), ax.transAxes)
    for line in lines:
        line.set_clip_box(higher_box)
