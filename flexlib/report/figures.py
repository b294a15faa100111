"""The figures of a study's plan."""

import math
import textwrap
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flexlib.report import escaping, illustrations
from flexlib.report.curves import draw_curves, draw_theory
from flexlib.report.results import Results, describe_point
from flexlib.report.style import COLUMN_WIDTH, PAGE_WIDTH, RC, assign_styles
from flexlib.store.folder import Store
from flexlib.support.atomic_files import writing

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
    with mpl.rc_context(RC):
        for name, spec in results.figures.items():
            kind = spec["kind"]
            figure = curve_figure(results, spec) if kind == "curves" else _ILLUSTRATIONS[kind]()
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

    room = int(width * _LEGEND_DENSITY)
    labels = [textwrap.fill(label, room - 8) for label in lines]
    legend_columns = max(room // (max(map(len, labels), default=0) + 8), 1)
    legend_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns)
    if lines:
        handles = list(lines.values())
        figure.legend(
            handles, labels, loc="outside lower center", ncols=legend_columns, columnspacing=1
        )
    figure.set_size_inches(width, 2.4 * num_rows + 0.15 * legend_lines + 0.1)
    return figure
