"""A figure's panels, title and legend, at the width of a paper's column or page."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.text import Text

from flexlib.experiments.report.lettering import LINE_SPACING, POINTS_PER_INCH, width_of, wrapped
from flexlib.experiments.report.style import COLUMN_WIDTH, PAGE_WIDTH, RC

# In font sizes. A handle is long enough to show its dashes on both sides of the marker.
LEGEND_SPACING: dict[str, Any] = {
    "handlelength": 3.2,
    "handletextpad": 0.5,
    "columnspacing": 1,
    "labelspacing": 0.3,
}
_FONT_SIZE = RC["font.size"]
_LEGEND_FONT_SIZE = RC["legend.fontsize"]
# In inches: a panel's height by the number of columns, and the height of a line of text.
_PANEL_HEIGHTS = {1: 2.35, 2: 2.35, 3: 1.9, 4: 1.6}
_LINE_HEIGHT = 0.15
# In points: how much shorter than its panel or figure a line of text must be.
_PANEL_MARGIN_X = 35
_PANEL_MARGIN_Y = 20
_TITLE_MARGIN = 45
_LEGEND_MARGIN = 8


class Panel(NamedTuple):
    """A panel's axes, with the rows of the summary that it shows."""

    ax: Axes
    rows: pd.DataFrame


def single_panel(height: float) -> tuple[Figure, Axes]:
    """Return a figure that is one column wide and `height` inches high, and its axes."""
    figure = Figure(figsize=(COLUMN_WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def panel_grid(rows: pd.DataFrame, by: list[str]) -> tuple[Figure, list[Panel]]:
    """Return a figure with an empty panel for each combination of the columns `by` in `rows`.

    A single panel is one column wide, and several take the page's width.
    """
    if not by:
        figure, ax = single_panel(_PANEL_HEIGHTS[1])
        return figure, [Panel(ax, rows)]
    rows = rows.assign(_panel=rows.groupby(by, sort=False).ngroup())
    num_columns = _num_panel_columns(rows["_panel"].nunique())
    height = _PANEL_HEIGHTS[num_columns]
    grid = sns.FacetGrid(
        rows,
        col="_panel",
        col_wrap=num_columns,
        height=height,
        aspect=PAGE_WIDTH / num_columns / height,
        sharex=False,
        sharey=False,
        despine=False,
    )
    plt.close(grid.figure)  # pyplot would keep it for ever. It can still be drawn on and saved.
    grid.figure.set_layout_engine("constrained")
    panels = [Panel(grid.axes[index], subset) for (_, index, _), subset in grid.facet_data()]
    return grid.figure, panels


def _num_panel_columns(num_panels: int) -> int:
    """Return how many panels stand side by side."""
    if num_panels == 4:
        return 2
    if num_panels <= 9:
        return min(num_panels, 3)
    return 4


def note_empty_panel(ax: Axes) -> None:
    ax.text(0.5, 0.5, "No algorithm here has this measure", ha="center", transform=ax.transAxes)


def finish_panels(figure: Figure, titles: list[str]) -> None:
    """Give each panel its title, and leave the axes' labels to the outer panels."""
    grid = figure.axes[0].get_gridspec()
    assert grid is not None
    text_width = POINTS_PER_INCH * figure.get_figwidth() / grid.ncols - _PANEL_MARGIN_X
    text_height = POINTS_PER_INCH * figure.get_figheight() / grid.nrows - _PANEL_MARGIN_Y
    for index, (ax, title) in enumerate(zip(figure.axes, titles, strict=True)):
        is_lowest = index + grid.ncols >= len(titles)
        is_leftmost = index % grid.ncols == 0
        ax.set_title(wrapped(title, text_width, _FONT_SIZE))
        ax.set_xlabel(wrapped(ax.get_xlabel(), text_width, _FONT_SIZE) if is_lowest else "")
        ax.set_ylabel(wrapped(ax.get_ylabel(), text_height, _FONT_SIZE) if is_leftmost else "")
        _tighten_lines([ax.title, ax.xaxis.label, ax.yaxis.label])
    extra_title_lines = max(ax.get_title().count("\n") for ax in figure.axes)
    _make_room(figure, extra_title_lines * grid.nrows)


def add_title(figure: Figure, title: str) -> None:
    """Write the title above all panels, and make the figure higher by its lines."""
    title = wrapped(title, POINTS_PER_INCH * figure.get_figwidth() - _TITLE_MARGIN, _FONT_SIZE)
    text = figure.axes[0].set_title(title) if len(figure.axes) == 1 else figure.suptitle(title)
    _tighten_lines([text])
    _make_room(figure, len(title.splitlines()))


def add_legend(figure: Figure, lines: Iterable[Line2D], heading: str = "") -> None:
    """Add a legend below the panels, with each label once, in as few lines as fit."""
    line_by_label = {str(line.get_label()): line for line in lines}
    if not line_by_label:
        return
    width = POINTS_PER_INCH * figure.get_figwidth() - _LEGEND_MARGIN
    beside_label = ("handlelength", "handletextpad", "columnspacing")
    handle_width = _LEGEND_FONT_SIZE * sum(LEGEND_SPACING[key] for key in beside_label)
    labels = [wrapped(label, width - handle_width, _LEGEND_FONT_SIZE) for label in line_by_label]
    num_columns, num_lines = _legend_shape(labels, width, handle_width)
    heading = wrapped(heading, width, _LEGEND_FONT_SIZE)
    legend = figure.legend(
        list(line_by_label.values()),
        labels,
        title=heading or None,
        loc="outside lower center",
        ncols=num_columns,
        borderpad=0,
        borderaxespad=0.3,
        **LEGEND_SPACING,
    )
    _tighten_lines([*legend.get_texts(), legend.get_title()])
    _make_room(figure, num_lines + len(heading.splitlines()))


def _legend_shape(labels: list[str], width: float, handle_width: float) -> tuple[int, int]:
    """Return the numbers of columns and of lines of the lowest legend that fits `width` points."""
    font = FontProperties(size=_LEGEND_FONT_SIZE)
    entry_widths = np.array([handle_width + width_of(label, font) for label in labels])
    entry_lines = np.array([label.count("\n") + 1 for label in labels])
    best_columns = 1
    fewest_lines = int(entry_lines.sum())
    for num_columns in range(2, len(labels) + 1):
        columns = np.array_split(np.arange(len(labels)), num_columns)  # As Matplotlib fills them.
        total_width = sum(entry_widths[column].max() for column in columns)
        num_lines = max(int(entry_lines[column].sum()) for column in columns)
        if total_width <= width and num_lines < fewest_lines:
            best_columns = num_columns
            fewest_lines = num_lines
    return best_columns, fewest_lines


def freeze(figure: Figure) -> None:
    """Lay the figure out for good, which spares `savefig` a rehearsal of the whole drawing."""
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)


def _tighten_lines(texts: list[Text]) -> None:
    """Set the line spacing of the texts that have several lines."""
    for text in texts:
        if "\n" in text.get_text():
            text.set_linespacing(LINE_SPACING)


def _make_room(figure: Figure, num_lines: int) -> None:
    """Make the figure higher by some lines of text, so that its panels keep their size."""
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * num_lines)
