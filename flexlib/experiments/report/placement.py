"""The figure of one trial's power over a plane, with the visited and the chosen positions.

It draws what running/pictured_trials.py has saved in the store.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, words
from flexlib.experiments.report.lettering import LINE_SPACING, wrapped
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.style import PAGE_WIDTH, RC
from flexlib.experiments.running.pictured_trials import pictured_cells, read_placed_trial
from flexlib.experiments.store.errors import StoreError

# The colours cover this range below the true peak, which holds all but the deepest fades.
_RANGE_DB = 25
_MAX_COLUMNS = 3
# Heights are in inches.
_ROW_HEIGHT = 2.2
_FOOTER_HEIGHT = 0.5
# Of the 72 points in an inch of the figure's width, the panels' titles may fill this many.
_TITLE_POINTS_PER_INCH = 60
_VISITED = {"marker": "o", "markersize": 3, "color": "white", "markeredgewidth": 0.5}
_CHOSEN = {"marker": "*", "markersize": 10, "color": "#D55E00", "markeredgewidth": 0.6}


def placement_figure(results: Results, spec: dict[str, Any]) -> Figure:
    """Draw a panel for the true channel, and one for each method's estimate."""
    cells = pictured_cells(results.plan, spec)
    trial = read_placed_trial(results.store, cells)
    if trial is None:
        raise StoreError(
            f"{results.store.root} lacks the trial that the placement figure of "
            f"{spec['scenario']} shows. Run the study again, which saves it."
        )
    metric = trial.metrics.tolist().index(spec["metric"])
    labels = [escaping.figure(cell.series.algorithm.label, spec["math"]) for cell in cells]
    titles = ["True channel", *labels]
    powers = np.vstack([trial.true_power, trial.powers]) / trial.true_power.max()
    is_visited = np.vstack([np.zeros_like(trial.is_visited[0]), trial.is_visited])
    is_chosen = np.vstack([trial.is_best[metric], trial.is_chosen[:, metric]])

    num_columns = min(len(titles), _MAX_COLUMNS)
    num_rows = math.ceil(len(titles) / num_columns)
    height = _FOOTER_HEIGHT + _ROW_HEIGHT * num_rows
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="compressed")
    title_width = _TITLE_POINTS_PER_INCH * PAGE_WIDTH / num_columns
    for index, title in enumerate(titles):
        ax = figure.add_subplot(num_rows, num_columns, index + 1)
        image = _draw_power(ax, trial.coordinates, powers[index])
        _mark(ax, trial.coordinates[is_visited[index]], "visited", _VISITED)
        _mark(ax, trial.coordinates[is_chosen[index]], "chosen", _CHOSEN)
        ax.set_title(wrapped(title, title_width, RC["axes.titlesize"]), linespacing=LINE_SPACING)
        if index % num_columns == 0:
            ax.set_ylabel("Height (wavelengths)")
    figure.colorbar(image, ax=figure.axes, label="Power over the true peak (dB)", pad=0.02)
    point = words.of_point({**cells[0].series.swept, "snr_db": cells[0].snr_db})
    heading = escaping.figure_words(point)
    figure.legend(handles=ax.get_lines(), title=heading, loc="outside lower center", ncols=2)
    return figure


def _draw_power(ax: Axes, coordinates: np.ndarray, power: np.ndarray) -> QuadMesh:
    """Draw the relative `power` (N,) at the `coordinates` (N, 2) of a grid, in dB."""
    across, columns = np.unique(coordinates[:, 0], return_inverse=True)
    up, rows = np.unique(coordinates[:, 1], return_inverse=True)
    power_db = np.empty((len(up), len(across)))
    power_db[rows, columns] = decibels(np.maximum(power, 10 ** (-_RANGE_DB / 10)))
    ax.set(xlabel="Width (wavelengths)", aspect="equal")
    ax.grid(False)
    return ax.pcolormesh(
        across, up, power_db, cmap="viridis", vmin=-_RANGE_DB, vmax=0, rasterized=True
    )


def _mark(ax: Axes, positions: np.ndarray, label: str, style: dict[str, Any]) -> None:
    """Put a marker at each of the `positions` (P, 2)."""
    (markers,) = ax.plot(*positions.T, linestyle="", markeredgecolor="k", label=label, **style)
    # Markers on the edge show whole, and must not move the panels.
    markers.set(clip_on=False, in_layout=False)
