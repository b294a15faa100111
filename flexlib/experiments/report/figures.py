"""The figures of a study's plan."""

import math
import textwrap
import warnings
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, illustrations
from flexlib.experiments.report.angle_delay import angle_delay_figure
from flexlib.experiments.report.curves import draw_curves, draw_theory
from flexlib.experiments.report.forecasts import forecast_points
from flexlib.experiments.report.results import Results, describe_point
from flexlib.experiments.report.style import COLUMN_WIDTH, PAGE_WIDTH, RC, assign_styles
from flexlib.experiments.store.folder import Store
from flexlib.support.atomic_files import writing
from flexlib.support.fonts import fonts_for

_ILLUSTRATIONS = {
    "arrays": illustrations.arrays,
    "coarrays": illustrations.coarrays,
    "spectrum": illustrations.spectrum,
}
# Characters of legend text that fit in an inch.
_LEGEND_DENSITY = 19


def write_figures(store: Store, suffix: str) -> None:
    results = Results.read(store)
    undated = {"CreationDate": None} if suffix == "pdf" else None
    families, missing = fonts_for(results.texts)
    with mpl.rc_context({**RC, "font.family": families}), warnings.catch_warnings():
        if missing:  # The run and the page say so once, with the mend.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, spec in results.figures.items():
            kind = spec["kind"]
            drawn = {
                "curves": curve_figure,
                "forecasts": forecast_figure,
                "angle_delay": angle_delay_figure,
            }
            figure = drawn[kind](results, spec) if kind in drawn else _ILLUSTRATIONS[kind]()
            with writing(store.root / "figures" / f"{name}.{suffix}") as path:
                figure.savefig(path, format=suffix, metadata=undated)


write_pdf_figures = partial(write_figures, suffix="pdf")
write_png_figures = partial(write_figures, suffix="png")


def curve_figure(results: Results, spec: dict[str, Any]) -> Figure:
    """One panel for each combination of the axes that are not on x."""
    rows, axes = results.of_scenario(spec["scenario"])
    others = [axis for axis in axes if axis != spec["x"]]
    panels = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    num_columns = min(len(panels), 2 if len(panels) in (2, 4) else 3)
    num_rows = math.ceil(len(panels) / num_columns)
    width = COLUMN_WIDTH if len(panels) == 1 else PAGE_WIDTH
    figure = Figure(layout="constrained")
    styles = assign_styles(results.summary["algorithm"])
    lines: dict[str, Line2D] = {}
    for index, (point, panel) in enumerate(panels, start=1):
        ax = figure.add_subplot(num_rows, num_columns, index)
        shown = panel[~panel["algorithm"].isin(spec["hide"])]
        drawn = draw_curves(
            ax, shown, spec["metric"], results.measures[spec["metric"]], spec["x"], styles
        )
        drawn += draw_theory(ax, panel, spec["x"]) if spec["theory"] else []
        lines |= {str(line.get_label()): line for line in drawn}
        title = ", ".join(filter(None, [spec["scenario"], describe_point(others, point)]))
        ax.set_title(escaping.figure(textwrap.fill(title, int(15 * width / num_columns))))

    _add_legend(figure, lines, width, 2.4 * num_rows)
    return figure


def forecast_figure(results: Results, _: dict[str, Any]) -> Figure:
    points, styles = forecast_points(results.summary), assign_styles(results.summary["algorithm"])
    figure = Figure(layout="constrained")
    ax, handles = figure.subplots(), []
    for label, rows in points.groupby("algorithm", sort=False):
        color, marker, _dashes = styles[str(label)]
        look: dict[str, Any] = {
            "marker": marker,
            "color": color,
            "linestyle": "",
            "markersize": 4,
            "markeredgewidth": 0.6,
        }
        for warned, own in rows.groupby("warned"):
            ax.plot(
                decibels(own["real"]),
                decibels(own["expected_nmse"]),
                fillstyle="none" if warned else "full",
                **look,
            )
        handles.append(Line2D([], [], label=escaping.figure(str(label)), **look))
    ends = np.array(
        [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
    )
    ax.fill_between(ends, ends - 3, ends + 3, color="0.88", linewidth=0, zorder=0.9)
    ax.set(xlim=ends, ylim=ends, xlabel="Real NMSE (dB)", ylabel="Expected NMSE (dB)")
    _add_legend(figure, {str(handle.get_label()): handle for handle in handles}, COLUMN_WIDTH, 2.8)
    return figure


def _add_legend(figure: Figure, lines: dict[str, Line2D], width: float, height: float) -> None:
    """Below the panels, whose size is `width` by `height` inches."""
    room = int(width * _LEGEND_DENSITY)
    labels = [textwrap.fill(label, room - 8) for label in lines]
    legend_columns = max(room // (max(map(len, labels), default=0) + 8), 1)
    legend_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns)
    if lines:
        handles = list(lines.values())
        figure.legend(
            handles, labels, loc="outside lower center", ncols=legend_columns, columnspacing=1
        )
    figure.set_size_inches(width, height + 0.15 * legend_lines + 0.1)
