"""The paper's figures that need no trials: arrays, co-arrays and a spectrum."""

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from flexlib.arrays.linear import LinearArray
from flexlib.arrays.port_sets import choose_ports
from flexlib.doa.estimate import spatial_spectrum
from flexlib.experiments.report.layout import single_panel
from flexlib.experiments.report.style import COLUMN_WIDTH
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import simulate

_BLUE = "#0072B2"
_ORANGE = "#D55E00"
# A map's colours end this far below its peak.
_MAP_RANGE_DB = 60
_ARRAY = LinearArray.uniform(9)
_PORTS = {kind.upper(): choose_ports(_ARRAY, 4, kind) for kind in ("ula", "mra")}


def arrays() -> Figure:
    """Draw which ports a uniform and a minimum-redundancy array use."""
    rows = {f"{name}: ports {ports}": np.array(ports) for name, ports in _PORTS.items()}
    return _dot_rows(rows, np.arange(9), "Port (half wavelengths)", ("active", "idle"))


def coarrays() -> Figure:
    """Draw the lags of both arrays' difference co-arrays."""
    rows = {}
    for name, ports in _PORTS.items():
        active = _ARRAY.select(ports)
        title = f"{name}: {active.degrees_of_freedom()} degrees of freedom"
        rows[title] = 2 * active.coarray()  # In half wavelengths.
    return _dot_rows(rows, np.arange(-8, 9), "Lag (half wavelengths)", ("virtual element", "none"))


def spectrum() -> Figure:
    """Draw the MUSIC spectrum of two coherent paths and an independent source."""
    scenario = Scenario(
        num_ports=5,
        num_chains=5,
        angles_deg=[[-30, 0], 30],
        path_weights=[[1, 0.9], 1],
        power_range=(1, 1),
    )
    simulation = simulate(scenario, snr_db=10)
    snapshots = simulation.blocks[0].data
    assert snapshots is not None
    angles = np.linspace(-90, 90, 1801)
    power = spatial_spectrum(snapshots[0], simulation.array, 3, "soc-music", angles_deg=angles)
    marks = {"coherent paths": [-30.0, 0.0], "independent source": [30.0]}
    return spectrum_figure(angles, power, "soc-music", marks)


def spectrum_figure(
    angles_deg: np.ndarray, power: np.ndarray, method: str, marks: dict[str, list[float]]
) -> Figure:
    """Draw a spectrum in dB below its peak.

    `marks` has up to two labelled sets of angles, which get vertical lines.
    """
    figure, ax = single_panel(height=2.5)
    level_db = 10 * np.log10(power / power.max())
    sns.lineplot(
        x=angles_deg, y=level_db, estimator=None, color=_BLUE, label=method, legend=False, ax=ax
    )
    for (label, angles), dashes in zip(marks.items(), ["--", ":"], strict=False):
        for index, angle in enumerate(angles):
            ax.axvline(angle, color="k", ls=dashes, lw=0.7, label=label if index == 0 else None)
    ax.set(xlabel="Angle from broadside (°)", ylabel="Normalised spectrum (dB)")
    ax.margins(x=0)
    figure.legend(loc="outside lower center", ncols=3, columnspacing=1, handlelength=1.5)
    return figure


def spectrum_map(
    grids: list[np.ndarray], power: np.ndarray, method: str, estimates: list[np.ndarray]
) -> Figure:
    """Draw a spectrum (elevations, azimuths) in dB below its peak, and circle the `estimates`.

    `grids` and `estimates` each hold azimuths, then elevations, in degrees.
    """
    figure, ax = single_panel(height=3)
    level_db = 10 * np.log10(power / power.max())
    lowest_db = max(level_db.min(), -_MAP_RANGE_DB)
    image = ax.pcolormesh(*grids, level_db, vmin=lowest_db, cmap="viridis", rasterized=True)
    ax.plot(*estimates, "o", mfc="none", mec=_ORANGE, ms=9, label="estimates")
    ax.set(xlabel="Azimuth (°)", ylabel="Elevation (°)", aspect="equal")
    ax.grid(False)
    figure.colorbar(image, label=f"Spectrum of {method} (dB)", shrink=0.85)
    figure.legend(loc="outside lower center")
    return figure


def _dot_rows(
    rows: dict[str, np.ndarray], slots: np.ndarray, xlabel: str, legend: tuple[str, str]
) -> Figure:
    """Draw a row of dots at the `slots` for each title in `rows`, and fill those that it lists.

    `legend` names the filled dots, then the empty ones.
    """
    filled_label, empty_label = legend
    figure = Figure(figsize=(COLUMN_WIDTH, 1.8), layout="constrained")
    axes = figure.subplots(len(rows), sharex=True)
    tick_step = 1 if len(slots) < 12 else 2
    for ax, (title, filled) in zip(axes, rows.items(), strict=True):
        sns.scatterplot(
            x=slots,
            y=np.zeros(len(slots)),
            hue=np.where(np.isin(slots, filled), filled_label, empty_label),
            hue_order=legend,
            palette=[_BLUE, "white"],
            s=42,
            edgecolor="0.3",
            linewidth=0.6,
            ax=ax,
        )
        ax.get_legend().remove()  # One legend below serves all rows.
        ax.set(yticks=[], xticks=slots[::tick_step])
        ax.set_title(title, loc="left")
        ax.spines[:].set_visible(False)
        ax.tick_params(length=0)
    axes[-1].set_xlabel(xlabel)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
