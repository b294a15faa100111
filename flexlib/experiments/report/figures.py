"""The figures of a study's plan."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, illustrations, layout, words
from flexlib.experiments.report.angle_delay import angle_delay_figure
from flexlib.experiments.report.curves import draw_curves
from flexlib.experiments.report.distributions import draw_distributions
from flexlib.experiments.report.forecasts import forecast_points
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.scales import View, finish_axis
from flexlib.experiments.report.style import RC, Style, assign_styles
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.figure_specs import OF_A_SCENARIO, trial_measure
from flexlib.experiments.study.fonts import fonts_for
from flexlib.io.atomic_files import writing

Spec = dict[str, Any]


def write_figures(store: Store, suffix: str) -> None:
    results = Results.read(store)
    undated = {"CreationDate": None} if suffix == "pdf" else None
    families, missing = fonts_for(results.texts)
    with mpl.rc_context({**RC, "font.family": families}), warnings.catch_warnings():
        if missing:  # The run and the page say so once, with the mend.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, spec in results.figures.items():
            figure = make_figure(results, spec)
            layout.settle(figure)
            with writing(store.root / "figures" / f"{name}.{suffix}") as path:
                figure.savefig(path, format=suffix, metadata=undated)


write_pdf_figures = partial(write_figures, suffix="pdf")
write_png_figures = partial(write_figures, suffix="png")


def make_figure(results: Results, spec: Spec) -> Figure:
    kinds: dict[str, Callable[[], Figure]] = {
        "curves": partial(_curve_figure, results, spec),
        "cdf": partial(_cdf_figure, results, spec),
        "forecasts": partial(_forecast_figure, results, spec),
        "angle_delay": partial(angle_delay_figure, results, spec),
        "arrays": illustrations.arrays,
        "coarrays": illustrations.coarrays,
        "spectrum": illustrations.spectrum,
    }
    figure, title = kinds[spec["kind"]](), spec["title"]
    if title is None and spec["kind"] in OF_A_SCENARIO:
        title = words.of_name(spec["scenario"])
    layout.add_title(figure, escaping.figure(title or "", spec["math"]))
    return figure


def _view(spec: Spec) -> View:
    return View(*(spec[key] for key in View._fields))


def _shown_styles(results: Results, spec: Spec) -> dict[str, Style]:
    return {
        k: style for k, style in assign_styles(results.summary).items() if k not in spec["hide"]
    }


def _curve_figure(results: Results, spec: Spec) -> Figure:
    metric, styles = spec["metric"], _shown_styles(results, spec)
    measure, view = results.measures[metric], _view(spec)

    def draw(ax: Axes, rows: pd.DataFrame) -> list[Line2D]:
        return draw_curves(ax, rows, metric, measure, spec["x"], styles, view, spec["theory"])

    return _in_panels(results, spec, draw)


def _cdf_figure(results: Results, spec: Spec) -> Figure:
    measure, styles = trial_measure(spec["metric"], results.measures), _shown_styles(results, spec)

    def draw(ax: Axes, rows: pd.DataFrame) -> list[Line2D]:
        points = {row.algorithm: row for row in rows.itertuples() if row.algorithm in styles}

        def trials(label: str, column: str) -> np.ndarray:
            return results.trials(points[label], column)

        return draw_distributions(ax, trials, points, measure, styles, _view(spec))

    return _in_panels(results, spec, draw)


def _in_panels(
    results: Results, spec: Spec, draw: Callable[[Axes, pd.DataFrame], list[Line2D]]
) -> Figure:
    """One for each combination of the axes that are not on x. What all share heads the legend."""
    rows, _ = results.of_figure(spec)
    varying, shared = results.panel_axes(spec)
    groups = list(rows.groupby(varying, sort=False)) if varying else [((), rows)]
    figure, panels = layout.panels(len(groups))
    lines = [line for ax, (_, own) in zip(panels, groups, strict=True) for line in draw(ax, own)]
    titles = (words.of_point(results.point_of(own, varying)) for _, own in groups)
    layout.finish_panels(panels, map(escaping.figure_words, titles))
    layout.add_legend(figure, lines, escaping.figure_words(words.of_point(shared)))
    return figure


def _forecast_figure(results: Results, spec: Spec) -> Figure:
    points, styles = forecast_points(results.summary), assign_styles(results.summary)
    points = points[~points["algorithm"].isin(spec["hide"])]
    if spec["scenario"] in results.scenarios:
        points = points[points["scenario"] == spec["scenario"]]
    (figure, (ax,)), handles = layout.panels(1, height=2.8), []
    for label, rows in points.groupby("algorithm", sort=False):
        style = styles[str(label)]
        look = style.line(linestyle="", markerfacecolor=style.color, markersize=4)
        for warned, own in rows.groupby("warned"):
            real, expected = decibels(own["real"]), decibels(own["expected_nmse"])
            ax.plot(real, expected, fillstyle="none" if warned else "full", **look)
        handles.append(Line2D([], [], label=escaping.figure(str(label), spec["math"]), **look))
    ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
    finish_axis(ax.xaxis, spec["xlim"], ends)
    finish_axis(ax.yaxis, spec["ylim"], ends)
    across = np.array(ax.get_xlim())
    ax.fill_between(across, across - 3, across + 3, color="0.92", linewidth=0, zorder=0.4)
    ax.set(xlabel="Actual NMSE (dB)", ylabel="Expected NMSE (dB)")
    layout.add_legend(figure, handles)
    return figure
