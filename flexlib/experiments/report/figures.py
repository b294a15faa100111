"""The figures of a study's plan, from a figure's keys to its file."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, illustrations, layout, words
from flexlib.experiments.report.angle_delay import angle_delay_figure
from flexlib.experiments.report.curves import draw_curves
from flexlib.experiments.report.distributions import draw_distributions
from flexlib.experiments.report.forecasts import BAND_DB, forecast_points
from flexlib.experiments.report.placement import placement_figure
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.scales import View, finish_axis
from flexlib.experiments.report.style import RC, Style, assign_styles
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.figure_specs import LATER_KEYS, OF_A_SCENARIO, trial_measure
from flexlib.experiments.study.fonts import fonts_for
from flexlib.io.atomic_files import writing

# A figure's keys, as the plan holds them.
Spec = dict[str, Any]
# It draws rows of the summary on one panel, and returns the legend's entries.
_DrawPanel = Callable[[Axes, pd.DataFrame], list[Line2D]]

# In points.
_FORECAST_MARKER_SIZE = 4


def write_figures(store: Store, target: str | None = None, *, suffix: str) -> None:
    """Write each figure of the store's plan, or the optional one `target`, as a `suffix` file."""
    mpl.use("agg")  # seaborn makes its panels through pyplot, which must open no window.
    results = Results.read(store)
    specs = {target: _optional_spec(results, target)} if target else results.figures
    # Without a date, the same results give the same file.
    metadata = {"CreationDate": None} if suffix == "pdf" else None
    families, missing_characters = fonts_for(results.texts)
    with mpl.rc_context({**RC, "font.family": families}), warnings.catch_warnings():
        if missing_characters:  # The run and the page say so once, with the mend.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, spec in specs.items():
            figure = make_figure(results, spec)
            layout.freeze(figure)
            with writing(store.root / "figures" / f"{name}.{suffix}") as path:
                figure.savefig(path, format=suffix, metadata=metadata)


write_pdf_figures = partial(write_figures, suffix="pdf")
write_png_figures = partial(write_figures, suffix="png")


def _optional_spec(results: Results, kind: str) -> Spec:
    """Return the keys of a default figure that the plan leaves out. Its name is its `kind`."""
    math = results.config.get("math", False)
    return LATER_KEYS | {"kind": kind, "scenario": None, "hide": [], "math": math}


def make_figure(results: Results, spec: Spec) -> Figure:
    """Draw the figure that `spec` describes, with its title."""
    makers: dict[str, Callable[[], Figure]] = {
        "curves": partial(_curve_figure, results, spec),
        "cdf": partial(_cdf_figure, results, spec),
        "forecasts": partial(_forecast_figure, results, spec),
        "angle_delay": partial(angle_delay_figure, results, spec),
        "placement": partial(placement_figure, results, spec),
        "arrays": illustrations.arrays,
        "coarrays": illustrations.coarrays,
        "spectrum": illustrations.spectrum,
    }
    figure = makers[spec["kind"]]()
    title = spec["title"]
    if title is None and spec["kind"] in OF_A_SCENARIO:
        title = words.of_name(spec["scenario"])
    if title:
        layout.add_title(figure, escaping.figure(title, spec["math"]))
    return figure


def _view(spec: Spec) -> View:
    return View(xlim=spec["xlim"], ylim=spec["ylim"], yscale=spec["yscale"], math=spec["math"])


def _shown_styles(results: Results, spec: Spec) -> dict[str, Style]:
    """Return the styles of the algorithms that the figure does not hide."""
    styles = assign_styles(results.summary)
    return {label: style for label, style in styles.items() if label not in spec["hide"]}


def _curve_figure(results: Results, spec: Spec) -> Figure:
    """Draw a figure of the kind `curves`."""
    metric = spec["metric"]
    measure = results.measures[metric]
    styles = _shown_styles(results, spec)

    def draw(ax: Axes, rows: pd.DataFrame) -> list[Line2D]:
        view = _view(spec)
        return draw_curves(
            ax, rows, metric, measure, spec["x"], styles, view, spec["theory"], spec.get("baseline")
        )

    return _draw_in_panels(results, spec, draw)


def _cdf_figure(results: Results, spec: Spec) -> Figure:
    """Draw a figure of the kind `cdf`."""
    measure = trial_measure(spec["metric"], results.measures)
    styles = _shown_styles(results, spec)

    def draw(ax: Axes, rows: pd.DataFrame) -> list[Line2D]:
        """Draw the CDFs of one point, whose `rows` are one for each algorithm."""
        row_of = {row.algorithm: row for row in rows.itertuples() if row.algorithm in styles}

        def read_trials(label: str, column: str) -> np.ndarray:
            return results.trials(row_of[label], column)

        return draw_distributions(ax, read_trials, list(row_of), measure, styles, _view(spec))

    return _draw_in_panels(results, spec, draw)


def _draw_in_panels(results: Results, spec: Spec, draw: _DrawPanel) -> Figure:
    """Draw a panel for each combination of the swept values and SNRs that are not on the x axis.

    The values that all panels share head the legend.
    """
    rows, _ = results.of_figure(spec)
    varying_axes, shared_point = results.panel_axes(spec)
    figure, panels = layout.panel_grid(rows, varying_axes)
    entries = []
    titles = []
    for ax, panel_rows in panels:
        entries += draw(ax, panel_rows)
        point = results.point_of(panel_rows, varying_axes)
        titles.append(escaping.figure_words(words.of_point(point)))
    layout.finish_panels(figure, titles)
    layout.add_legend(figure, entries, escaping.figure_words(words.of_point(shared_point)))
    return figure


def _forecast_figure(results: Results, spec: Spec) -> Figure:
    """Draw each point's expected NMSE against its actual one, over a band on the diagonal."""
    styles = assign_styles(results.summary)
    points = forecast_points(results.summary)
    points = points[~points["algorithm"].isin(spec["hide"])]
    if spec["scenario"] in results.scenarios:
        points = points[points["scenario"] == spec["scenario"]]

    figure, ax = layout.single_panel(height=2.8)
    ax.set(xlabel="Actual NMSE (dB)", ylabel="Expected NMSE (dB)")
    entries = []
    for algorithm, rows in points.groupby("algorithm", sort=False):
        style = styles[str(algorithm)]
        _scatter_forecasts(ax, rows, style)
        label = escaping.figure(str(algorithm), spec["math"])
        keywords = style.line(
            linestyle="", markerfacecolor=style.color, markersize=_FORECAST_MARKER_SIZE
        )
        entries.append(Line2D([], [], label=label, **keywords))

    ends = [*ax.get_xlim(), *ax.get_ylim()]
    common_limits = (min(ends), max(ends))
    finish_axis(ax.xaxis, spec["xlim"], common_limits)
    finish_axis(ax.yaxis, spec["ylim"], common_limits)
    x = np.array(ax.get_xlim())
    ax.fill_between(x, x - BAND_DB, x + BAND_DB, color="0.92", linewidth=0, zorder=0.4)
    layout.add_legend(figure, entries)
    return figure


def _scatter_forecasts(ax: Axes, points: pd.DataFrame, style: Style) -> None:
    """Draw one algorithm's `forecast_points`, with hollow markers where it warned."""
    colors: dict[str, Any] = {"color": style.color}
    if MarkerStyle(style.marker).is_filled():  # A marker such as "+" cannot be hollow.
        colors = {
            "hue": points["warned"].to_numpy(dtype=bool),
            "palette": {False: style.color, True: (0, 0, 0, 0)},
            "edgecolor": style.color,
        }
    sns.scatterplot(
        x=decibels(points["real"].to_numpy(dtype=float)),
        y=decibels(points["expected_nmse"].to_numpy(dtype=float)),
        marker=style.marker,
        s=_FORECAST_MARKER_SIZE**2,
        linewidth=0.8,
        zorder=style.zorder,
        legend=False,
        ax=ax,
        **colors,
    )
