"""One trial's true and estimated power over angle and delay."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flexlib.arrays.geometry import Array
from flexlib.arrays.subcarriers import delay_waves
from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, numerals, words
from flexlib.experiments.report.findings import reference_snr
from flexlib.experiments.report.lettering import LINE_SPACING, space_ticks, wrapped
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.style import PAGE_WIDTH, RC
from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.figure_specs import pictured_series
from flexlib.experiments.study.own_code import OwnCode
from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.simulation.trials import TrialBatch
from flexlib.support.batching import abs2

_TRUTH = "True channel"
_RANGE_DB = 50
# A Kaiser taper of this shape keeps its sidelobes below that range.
_TAPER = 7
_ANGLES_DEG = np.linspace(-90, 90, 361)
_NUM_DELAYS = 300


def angle_delay_figure(results: Results, spec: dict[str, Any]) -> Figure:
    """The store holds no channels, so this one trial is drawn and estimated again."""
    root = results.store.root
    panels: dict[str, np.ndarray] = {}
    for series in pictured_series(spec["scenario"], spec["hide"], results.plan.series):
        scenario, snr_db = scenario_of(series.parameters, root), reference_snr(series.snr_db)
        batch = TrialBatch(scenario, results.plan.seeds[0], [0], series.algorithm.uses_data)
        truth = batch.observe(snr_db)
        estimate = Scorer(replace(series, metrics={}), scenario, OwnCode(root)).estimate(
            truth, snr_db
        )
        found, true = (over_band(link, truth)[0] for link in (estimate, truth))
        error = decibels(nmse(found, true, wideband=True))
        label = escaping.figure(series.algorithm.label, spec["math"])
        panels |= {_TRUTH: true, f"{label}: NMSE {numerals.in_column(float(error), 1)} dB": found}
    assert truth.frequencies is not None
    delays = _shown_delays(true[..., 0], truth.frequencies)
    powers = {
        title: angle_delay_power(channel[..., 0], truth.array, truth.frequencies, delays)
        for title, channel in panels.items()
    }
    figure = _draw(powers, delays)
    point = words.of_point({**series.swept, "snr_db": snr_db})
    figure.supxlabel(escaping.figure_words(point), fontsize=RC["legend.fontsize"])
    return figure


def angle_delay_power(
    channel: np.ndarray, array: Array, frequencies: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """(delays, angles), of a `channel` (F, N) on a line."""
    beams = array.steering(_ANGLES_DEG).conj() * _taper(array.coordinates[:, 0])[:, None]
    return abs2(_taps(channel, frequencies, delays) @ beams)


def _taps(channel: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return (delay_waves(frequencies, delays).conj().T * _taper(frequencies)) @ channel


def _taper(places: np.ndarray) -> np.ndarray:
    """It ends one mean step beyond the outer places, so that a few of them still all count."""
    reach = np.ptp(places) * (0.5 + 1 / len(places)) or 1
    centred = (places - (places.min() + places.max()) / 2) / reach
    return np.i0(_TAPER * np.sqrt(1 - centred**2))


def _shown_delays(channel: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Those at which the channel has power and a margin, within what the subcarriers tell apart."""
    tap, count = 1 / np.ptp(frequencies), len(frequencies)
    delays = tap * (np.arange(count - 1) - count // 4)
    profile = np.concatenate(
        [
            abs2(_taps(channel, frequencies, part)).sum(axis=1)
            for part in np.array_split(delays, math.ceil(count / _NUM_DELAYS))
        ]
    )
    held = delays[profile >= profile.max() * 10 ** (-_RANGE_DB / 10)]
    return np.linspace(held[0] - 2 * tap, held[-1] + 2 * tap, _NUM_DELAYS)


def _draw(powers: dict[str, np.ndarray], delays: np.ndarray) -> Figure:
    num_columns = min(len(powers), 4 if len(powers) in (4, 7, 8) else 3)
    num_rows = math.ceil(len(powers) / num_columns)
    figure = Figure(figsize=(PAGE_WIDTH, 0.3 + 2.1 * num_rows), layout="constrained")
    for index, (title, power) in enumerate(powers.items()):
        ax = figure.add_subplot(num_rows, num_columns, index + 1)
        level = decibels(np.maximum(power / powers[_TRUTH].max(), 1e-30))
        extent = (_ANGLES_DEG[0], _ANGLES_DEG[-1], 1e6 * delays[0], 1e6 * delays[-1])
        image = ax.imshow(
            level, "viridis", vmin=-_RANGE_DB, vmax=0, origin="lower", extent=extent, aspect="auto"
        )
        ax.set_title(
            wrapped(title, 60 * PAGE_WIDTH / num_columns, RC["axes.titlesize"]),
            linespacing=LINE_SPACING,
        )
        ax.set(xlabel="Angle from broadside (°)", xticks=[-60, 0, 60])
        ax.grid(False)
        space_ticks(ax.xaxis, ax.yaxis)
        if index % num_columns:
            ax.tick_params(labelleft=False)
        else:
            ax.set_ylabel("Delay (µs)")
    figure.colorbar(image, ax=figure.axes, label="Power over the true peak (dB)", pad=0.02)
    return figure
