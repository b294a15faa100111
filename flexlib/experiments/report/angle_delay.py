"""The figure of one trial's true and estimated power over angle and delay.

It draws the channels that running/pictured_trials.py has saved in the store.
"""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import LinearArray
from flexlib.arrays.subcarriers import delay_waves
from flexlib.experiments.analysis.statistics import decibels
from flexlib.experiments.report import escaping, numerals, words
from flexlib.experiments.report.lettering import LINE_SPACING, space_ticks, wrapped
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.style import PAGE_WIDTH, RC
from flexlib.experiments.running.pictured_trials import pictured_cells, read_pictured_trial
from flexlib.experiments.store.errors import StoreError
from flexlib.support.batching import abs2

_TRUTH_TITLE = "True channel"
# The colours cover this range below the true channel's peak.
_RANGE_DB = 50
# A Kaiser taper of this shape keeps its sidelobes below that range.
_KAISER_BETA = 7
_ANGLES_DEG = np.linspace(-90, 90, 361)
_NUM_DELAYS = 300
_MARGIN_TAPS = 2
# It keeps the logarithm finite where an estimate is zero.
_MIN_RELATIVE_POWER = 1e-30
# Heights are in inches.
_ROW_HEIGHT = 2.1
_FOOTER_HEIGHT = 0.3
# Of the 72 points in an inch of the figure's width, the panels' titles may fill this many.
_TITLE_POINTS_PER_INCH = 60


def angle_delay_figure(results: Results, spec: dict[str, Any]) -> Figure:
    """Draw a panel for the true channel, and one for each method's estimate."""
    cells = pictured_cells(results.plan, spec)
    trial = read_pictured_trial(results.store, cells)
    if trial is None:
        raise StoreError(
            f"{results.store.root} lacks the channels that the angle_delay figure of "
            f"{spec['scenario']} shows. Run the study again, which saves them."
        )

    channels = {_TRUTH_TITLE: trial.true_channel}
    for cell, estimate, nmse in zip(cells, trial.estimates, trial.nmse, strict=True):
        label = escaping.figure(cell.series.algorithm.label, spec["math"])
        nmse_db = numerals.in_column(float(decibels(nmse)), decimals=1)
        channels[f"{label}: NMSE {nmse_db} dB"] = estimate

    array = LinearArray(trial.positions)
    delays = _delays_to_show(trial.true_channel, trial.frequencies)
    powers = {
        title: angle_delay_power(channel, array, trial.frequencies, delays)
        for title, channel in channels.items()
    }
    figure = _draw_panels(powers, delays)
    point = words.of_point({**cells[0].series.swept, "snr_db": cells[0].snr_db})
    figure.supxlabel(escaping.figure_words(point), fontsize=RC["legend.fontsize"])
    return figure


def angle_delay_power(
    channel: np.ndarray, array: Array, frequencies: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Return the power (delays, angles) of a `channel` (subcarriers, ports) on a line.

    This is P(τ, θ) = |Σ_f Σ_n w_f·w_n·H[f, n]·exp(2jπ·f·τ)·a_n(θ)*|², with Kaiser tapers w and the
    steering vector a.
    """
    port_taper = _kaiser_taper(array.coordinates[:, 0])
    beams = array.steering(_ANGLES_DEG).conj() * port_taper[:, None]
    return abs2(_impulse_response(channel, frequencies, delays) @ beams)


def _impulse_response(
    channel: np.ndarray, frequencies: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Return the tapered inverse Fourier transform (delays, ports) over the subcarriers."""
    transform = delay_waves(frequencies, delays).conj().T * _kaiser_taper(frequencies)
    return transform @ channel


def _kaiser_taper(coordinates: np.ndarray) -> np.ndarray:
    """Return a weight for each of the `coordinates`, which may be unevenly spaced.

    The taper ends about one mean step beyond the outer ones, so that even a few of them all count.
    """
    centre = (coordinates.min() + coordinates.max()) / 2
    half_width = np.ptp(coordinates) * (0.5 + 1 / len(coordinates))
    if half_width == 0:
        return np.ones(len(coordinates))
    offsets = (coordinates - centre) / half_width
    return np.i0(_KAISER_BETA * np.sqrt(1 - offsets**2))


def _delays_to_show(channel: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return a grid over the delays at which the `channel` has visible power, with a margin."""
    num_subcarriers = len(frequencies)
    tap_spacing = 1 / np.ptp(frequencies)
    # The response repeats after these taps. A quarter are negative, to hold an early path's lobe.
    taps = np.arange(num_subcarriers - 1) - num_subcarriers // 4
    delays = tap_spacing * taps

    # In chunks, so that a wide band needs little memory.
    chunks = np.array_split(delays, math.ceil(num_subcarriers / _NUM_DELAYS))
    power_delay_profile = np.concatenate(
        [abs2(_impulse_response(channel, frequencies, chunk)).sum(axis=1) for chunk in chunks]
    )
    threshold = power_delay_profile.max() * 10 ** (-_RANGE_DB / 10)
    visible_delays = delays[power_delay_profile >= threshold]
    margin = _MARGIN_TAPS * tap_spacing
    return np.linspace(visible_delays[0] - margin, visible_delays[-1] + margin, _NUM_DELAYS)


def _draw_panels(powers: dict[str, np.ndarray], delays: np.ndarray) -> Figure:
    """Draw each of the `powers` (delays, angles) under its title, on one scale of colours."""
    # Rows hold three panels, or four where that saves a row.
    num_columns = 4 if len(powers) in (4, 7, 8) else min(len(powers), 3)
    num_rows = math.ceil(len(powers) / num_columns)
    height = _FOOTER_HEIGHT + _ROW_HEIGHT * num_rows
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="constrained")

    true_peak = powers[_TRUTH_TITLE].max()
    delays_us = 1e6 * delays
    extent = (_ANGLES_DEG[0], _ANGLES_DEG[-1], delays_us[0], delays_us[-1])
    title_width = _TITLE_POINTS_PER_INCH * PAGE_WIDTH / num_columns
    for index, (title, power) in enumerate(powers.items()):
        ax = figure.add_subplot(num_rows, num_columns, index + 1)
        power_db = decibels(np.maximum(power / true_peak, _MIN_RELATIVE_POWER))
        image = ax.imshow(
            power_db,
            cmap="viridis",
            vmin=-_RANGE_DB,
            vmax=0,
            origin="lower",
            extent=extent,
            aspect="auto",
        )
        ax.set_title(wrapped(title, title_width, RC["axes.titlesize"]), linespacing=LINE_SPACING)
        ax.set(xlabel="Angle from broadside (°)", xticks=[-60, 0, 60])
        ax.grid(False)
        space_ticks(ax.xaxis, ax.yaxis)
        if index % num_columns == 0:
            ax.set_ylabel("Delay (µs)")
        else:
            ax.tick_params(labelleft=False)
    figure.colorbar(image, ax=figure.axes, label="Power over the true peak (dB)", pad=0.02)
    return figure
