"""One look for all figures, and one colour and marker for each algorithm."""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import seaborn as sns

# Inches, for IEEE's two-column layout.
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16

RC: dict[Any, Any] = {
    **sns.axes_style("whitegrid"),
    **sns.plotting_context("paper"),
    **dict.fromkeys(["font.size", "axes.labelsize", "axes.titlesize"], 8),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 7),
    "font.sans-serif": ["DejaVu Sans"],
    "grid.color": "0.9",
    "axes.edgecolor": "0.4",
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 200,
}


class Style(NamedTuple):
    color: str
    marker: str
    linestyle: str = "-"


# A grid search is dashed, because its curve often lies on that of its Newton twin.
_BUILT_IN = {
    "soc-music": Style("#56B4E9", "s", "--"),
    "soc-newton-music": Style("#0072B2", "o"),
    "foc-music": Style("#E69F00", "D", "--"),
    "foc-newton-music": Style("#D55E00", "^"),
    "foc-music-sum": Style("#CC79A7", "v", "--"),
    "ls-sweep": Style("#555555", "P"),
    "root-music": Style("#999933", "<"),
    "esprit": Style("#44AA99", ">", "--"),
    "smoothed-music": Style("#8C564B", "p"),
    "coarray-music": Style("#332288", "h"),
    "foc-separation": Style("#882255", "X"),
    "sweep-nomp": Style("#9A9A9A", "x"),
    "data-aided": Style("#007A3D", "*"),
    "sbl": Style("#B2182B", "d"),
    "lmmse": Style("#332288", "s"),
    "nearest-port": Style("#999933", "v"),
    "omp": Style("#CC79A7", "^"),
    "bartlett": Style("#A6761D", ">"),
    "mvdr": Style("#8E6BD8", "<"),
    "ml": Style("#00A5B5", "X"),
    "lmmse-bound": Style("black", "", "--"),
    "lmmse-known-symbols": Style("black", "", "-"),
    "crb-known-symbols": Style("black", "", "-"),
    "crb-stochastic": Style("black", "", "--"),
    "crb-deterministic": Style("black", "", ":"),
    "crb-uncorrelated": Style("black", "", "-."),
}
_SPARE_COLORS = ("#E7298A", "#66A61E", "#1B1B8F", "#A6761D", "#00A5B5", "#B2182B", "#8E6BD8")
_SPARE_MARKERS = tuple("Dvs<>pXh^odP12+x*34|")


def assign_styles(labels: Iterable[str]) -> dict[str, Style]:
    """No two labels share a marker, so that they differ in grey print too.

    Other labels than the built-in ones start from a place that their own text gives, so a style
    mostly holds from one study to the next.
    """
    styles: dict[str, Style] = {}
    for label in sorted(set(labels), key=lambda name: (name not in _BUILT_IN, name)):
        slot, markers = zlib.crc32(label.encode()), [s.marker for s in styles.values()]
        color = _first_free(_SPARE_COLORS, slot, [style.color for style in styles.values()])
        style = _BUILT_IN.get(label, Style(color, "?", "-."))
        if style.marker == "?" or (style.marker and style.marker in markers):
            style = style._replace(marker=_first_free(_SPARE_MARKERS, slot % 8, markers))
        styles[label] = style
    return styles


def _first_free(pool: tuple[str, ...], slot: int, taken: list[str]) -> str:
    return min((pool[(slot + step) % len(pool)] for step in range(len(pool))), key=taken.count)


AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "num_ports": "Ports N",
    "num_chains": "RF chains M",
    "num_snapshots": "Data symbols T",
    "num_pilots": "Pilots Tp",
    "num_blocks": "Blocks",
    "aperture": "Aperture (wavelengths)",
    "num_users": "Users",
    "separation_deg": "Separation (°)",
    "min_separation_deg": "Least separation (°)",
    "gain_error_db": "Gain error (dB, standard deviation)",
    "phase_error_deg": "Phase error (°, standard deviation)",
    "position_error": "Position error (wavelengths, standard deviation)",
    "coupling": "Coupling at half a wavelength",
    "noise_correlation": "Noise correlation of neighbouring chains",
    "adc_bits": "ADC bits",
    "distance": "Distance (wavelengths)",
    "doppler": "Largest Doppler shift (cycles a symbol)",
    "frequency_offset": "Largest frequency offset (cycles a symbol)",
    "block_phase_deg": "Phase jitter of a block (°, standard deviation)",
    "block_gain_db": "Gain of a block (dB, standard deviation)",
    "phase_noise_deg": "Phase noise (° a symbol, standard deviation)",
    "num_subcarriers": "Subcarriers",
    "subcarrier_spacing": "Subcarrier spacing (Hz)",
    "pilot_spacing": "Pilot spacing (subcarriers)",
    "delay_spread": "Delay spread (s)",
    "block_delay": "Timing error of a block (s)",
    "profile": "CDL profile",
}
# Their ticks take a prefix, as in 100 n.
AXES_WITH_PREFIXES = ("subcarrier_spacing", "delay_spread", "block_delay")
