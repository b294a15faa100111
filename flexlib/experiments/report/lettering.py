"""The room that text takes in a figure: wrapping, and ticks that keep clear of each other.

Texts here are as Matplotlib gets them, so already escaped.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, Locator

from flexlib.experiments.report import escaping, numerals
from flexlib.experiments.study.mathematics import FORMULA

POINTS_PER_INCH = 72
# In font sizes. The font's default is too wide.
LINE_SPACING = 1.15
# The least gap between ticks' labels, in font sizes.
_LABEL_GAP = 0.5

# A line never breaks within an escaped dollar sign or a formula.
_UNBREAKABLE = rf"(?:\\\$|{FORMULA.pattern}|.)"
# The pieces into which a text may be broken, from the best to the worst.
_PIECES = (
    re.compile(rf"{_UNBREAKABLE}+?(?:, |$)"),
    re.compile(rf"{_UNBREAKABLE}+?(?: |$)"),
    re.compile(_UNBREAKABLE),
)


def width_of(text: str, font: FontProperties) -> float:
    """Return the width of the text's longest line, in points."""
    return max(_line_width(line, font) for line in text.split("\n"))


@lru_cache(maxsize=4096)
def _line_width(line: str, font: FontProperties) -> float:
    """Return the width of one line in points, with any mathematics typeset."""
    if not line:
        return 0.0
    is_math = bool(FORMULA.search(line))
    shown = line if is_math else line.replace(r"\$", "$")
    width, _, _ = text_to_path.get_text_width_height_descent(shown, font, is_math)
    return width


def wrapped(text: str, points: float, size: float) -> str:
    """Break `text` into lines that are at most `points` wide at the font size `size`.

    It breaks after commas if that will do, else between words, else within one.
    """
    font = FontProperties(size=size)
    lines = [""]

    def fits(line: str) -> bool:
        return width_of(line.rstrip(" "), font) <= points

    def add(part: str, finer_pieces: Sequence[re.Pattern[str]]) -> None:
        """Append `part` to the lines, in pieces if it is too wide for a line by itself."""
        if finer_pieces and not fits(part):
            for piece in finer_pieces[0].finditer(part):
                add(piece[0], finer_pieces[1:])
        elif lines[-1] and not fits(lines[-1] + part):
            lines.append(part)
        else:
            lines[-1] += part

    add(text, _PIECES)
    return "\n".join(line.rstrip(" ") for line in lines)


class NumberFormatter(Formatter):
    """It writes plain numbers, or powers of ten for all ticks if some in view need them."""

    def __init__(self, as_powers: bool = False) -> None:
        self.as_powers = as_powers

    def __call__(self, x: float, pos: int | None = None) -> str:
        return numerals.short(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Return the labels of all ticks, in one notation."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        in_view = [value for value in values if low <= value <= high]
        as_powers = self.as_powers or any(numerals.needs_power(value) for value in in_view)
        return [escaping.figure_words(numerals.short(value, as_powers)) for value in values]


def space_ticks(*axes: Axis) -> None:
    """Make each axis leave out ticks where their labels would collide."""
    for axis in axes:
        locator = axis.get_major_locator()
        if not isinstance(locator, _SpacedLocator):
            axis.set_major_locator(_SpacedLocator(locator))


def name_ticks(axis: Axis, names: list[str]) -> None:
    """Put the `names` at 0, 1, 2 and so on. None can be left out, so they tilt if they must."""
    font = _tick_font(axis)
    room = _length_in_points(axis) / len(names)
    widest = max(width_of(name, font) for name in names)
    if widest + _LABEL_GAP * font.get_size() < room:
        tilt: dict[str, Any] = {}
    elif room > 3 * font.get_size():
        tilt = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    else:
        tilt = {"rotation": 90, "fontsize": min(font.get_size(), 0.75 * room)}
    axis.set_ticks(range(len(names)), names, **tilt)


def _tick_font(axis: Axis) -> FontProperties:
    return axis.majorTicks[0].label1.get_fontproperties().copy()


def _length_in_points(axis: Axis) -> float:
    box = axis.axes.bbox
    pixels = box.width if axis is axis.axes.xaxis else box.height
    return pixels * POINTS_PER_INCH / axis.axes.figure.dpi


def _clear_ticks(positions: np.ndarray, label_sizes: np.ndarray, gap: float) -> np.ndarray:
    """Return the indices of every n-th tick, for the least n that keeps the labels `gap` apart.

    `positions` and `label_sizes` are (ticks,), along the axis. All three are in points.
    """
    reaches = (label_sizes + gap) / 2
    for step in range(1, len(positions) + 1):
        clear_choices = []
        for first in range(step):
            indices = np.arange(first, len(positions), step)
            distances = abs(np.diff(positions[indices]))
            if (distances >= reaches[indices[1:]] + reaches[indices[:-1]]).all():
                clear_choices.append(indices)
        if clear_choices:
            # Take the most ticks, and of those the shortest labels, which are the roundest.
            return min(clear_choices, key=lambda choice: (-len(choice), label_sizes[choice].sum()))
    return np.arange(0)


class _SpacedLocator(Locator):
    """It thins another locator's ticks. Matplotlib asks at each drawing, so at the final size."""

    def __init__(self, base: Locator) -> None:
        self.base = base

    def __call__(self) -> Sequence[float]:
        """Return the ticks in view whose labels keep clear of each other."""
        axis = self.axis
        assert isinstance(axis, Axis)
        ticks = np.asarray(self.base(), dtype=float)
        scale = axis.get_transform()
        start, end = scale.transform(np.asarray(axis.get_view_interval()))
        fractions = (scale.transform(ticks) - start) / (end - start)
        is_in_view = (fractions > -1e-9) & (fractions < 1 + 1e-9)
        ticks = ticks[is_in_view]
        positions = fractions[is_in_view] * _length_in_points(axis)

        font = _tick_font(axis)
        if axis is axis.axes.xaxis:
            labels = axis.get_major_formatter().format_ticks(list(ticks))
            label_sizes = np.array([width_of(label, font) for label in labels])
        else:
            label_sizes = np.full(len(ticks), font.get_size())
        return list(ticks[_clear_ticks(positions, label_sizes, _LABEL_GAP * font.get_size())])

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return self.base.tick_values(vmin, vmax)

    def set_params(self, **keywords: Any) -> None:
        self.base.set_params(**keywords)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.base.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.base.view_limits(vmin, vmax)
