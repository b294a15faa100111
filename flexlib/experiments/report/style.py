"""One look for all figures, and a colour, marker and dash for each algorithm."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
import seaborn as sns

from flexlib.experiments.analysis.frames import methods_by_label
from flexlib.experiments.study.fonts import DEFAULT_FONTS
from flexlib.experiments.study.methods import BOUNDS, METHODS

# In inches, for IEEE's two-column layout.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.16
GRID: dict[str, Any] = {"color": "0.88", "linewidth": 0.5}

# Matplotlib's settings for every figure: seaborn's theme for papers, made finer for one column.
RC: dict[Any, Any] = {
    **sns.axes_style("ticks"),
    **sns.plotting_context("paper", font_scale=9 / 9.6),  # Its 9.6 points become IEEE's 9.
    "font.family": DEFAULT_FONTS,
    "mathtext.fontset": "stix",
    "figure.titlesize": "medium",
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], 8),
    **dict.fromkeys(["legend.fontsize", "legend.title_fontsize"], 8),
    "legend.frameon": False,
    "axes.grid": True,
    "grid.color": GRID["color"],
    "grid.linewidth": GRID["linewidth"],
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
    **dict.fromkeys(["xtick.major.size", "ytick.major.size"], 2.5),
    **dict.fromkeys(["xtick.minor.size", "ytick.minor.size"], 0),
    **dict.fromkeys(["xtick.major.pad", "ytick.major.pad", "axes.labelpad"], 2.5),
    "axes.titlepad": 4,
    "axes.titley": 1.0,  # Matplotlib's search for a free place is slow.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "figure.dpi": 200,
    "savefig.dpi": 200,
}

_BLACK = "#000000"
# Lengths of dashes and gaps, in line widths.
Dashes = tuple[float, ...]
SOLID: Dashes = ()
DOTTED: Dashes = (1, 1.4)
_SHORT = (2.3, 1.3)
_DASHED = (4.5, 1.8)
_LONG = (9, 2)
_DASH_DOT = (5, 1.4, 1, 1.4)
_DASH_DOTS = (4, 1.2, 1, 1.2, 1, 1.2)


class Style(NamedTuple):
    """The look of one algorithm's curves.

    A bound or a reference has the `marker` "", and a thin line. A user's method stands out: it has
    a thick line and filled markers, and lies on top.
    """

    color: str
    marker: str
    dashes: Dashes = SOLID
    is_user_method: bool = False

    @property
    def zorder(self) -> int:
        return 4 if self.is_user_method else 3

    def line(self, **changes: Any) -> dict[str, Any]:
        """Return the properties of a Matplotlib line in this style, with any `changes`."""
        properties = {
            "color": self.color,
            "linestyle": (0, self.dashes) if self.dashes else "-",
            "linewidth": 1.05 if self.marker else 0.8,
            "marker": self.marker,
            "markersize": 4.4,
            "markerfacecolor": "none",
            "markeredgecolor": self.color,
            "markeredgewidth": 0.8,
            "zorder": self.zorder,
        }
        if self.is_user_method:
            properties.update(linewidth=1.8, markersize=4.8, markerfacecolor=self.color)
        return properties | changes


PERFECT_LABEL = "perfect knowledge"
PERFECT_KNOWLEDGE = Style(_BLACK, "", DOTTED)

# A grid search is dashed, because its curve often lies on that of its Newton twin.
_BUILT_IN = {
    "soc-music": Style("#56B4E9", "s", _DASHED),
    "soc-newton-music": Style("#0072B2", "o", _LONG),
    "foc-music": Style("#E6AB02", "D", _SHORT),
    "foc-newton-music": Style("#A6611A", "^", _DASH_DOT),
    "foc-music-sum": Style("#B98BB0", "v", _DASH_DOTS),
    "ls-sweep": Style("#555555", "P", DOTTED),
    "root-music": Style("#999933", "<", _DASH_DOTS),
    "esprit": Style("#44AA99", ">", _SHORT),
    "smoothed-music": Style("#6B4C3B", "p", _DASHED),
    "coarray-music": Style("#332288", "d", _SHORT),
    "foc-separation": Style("#6F4070", "X", _DASHED),
    "sweep-nomp": Style("#909090", "X", _DASH_DOTS),
    "data-aided": Style("#007A3D", "*"),
    "sbl": Style("#C99000", "d", _DASH_DOT),
    "lmmse": Style("#332288", "s", _DASHED),
    "nearest-port": Style("#44AA99", "v", _SHORT),
    "omp": Style("#B98BB0", "^", _LONG),
    "bartlett": Style("#6B4C3B", ">", _DASHED),
    "mvdr": Style("#8878C3", "<", _DASH_DOT),
    "ml": Style("#44AA99", "D"),
    "lmmse-bound": Style(_BLACK, "", _SHORT),
    "lmmse-known-symbols": Style(_BLACK, ""),
    "crb-known-symbols": Style(_BLACK, ""),
    "crb-stochastic": Style(_BLACK, "", _SHORT),
    "crb-deterministic": Style(_BLACK, "", _LONG),
    "crb-uncorrelated": Style(_BLACK, "", _DASH_DOTS),
}
# No built-in method comes near these.
_USER_COLORS = ("#E8001C", "#C400E0", "#0038FF", "#FF6A00", "#00B800")
_COLORS = ("#44AA99", "#8878C3", "#999933", "#6F4070", "#56B4E9", "#6B4C3B", "#332288", "#B98BB0")
_FILLED_MARKERS = tuple("oDs^v<>dXP*ph")
_MARKERS = (*_FILLED_MARKERS, *"12+x34|")
_BOUND_DASHES = (SOLID, _SHORT, _LONG, _DASH_DOTS, _DASHED, _DASH_DOT)
_DASHES = (*_BOUND_DASHES, DOTTED)


def assign_styles(rows: pd.DataFrame) -> dict[str, Style]:
    """Return a style for each algorithm in `rows`, which are records or a summary.

    No two share a marker, and no two of one scenario a colour or a dash, while those last, so that
    they differ in grey print too. Each starts from its method's style, which thus mostly holds
    from one study to the next.
    """
    recorded_methods = methods_by_label(rows)
    methods: dict[str, str] = {}
    scenarios: dict[str, set[Any]] = {}
    for pair in rows.filter(["algorithm", "scenario"]).drop_duplicates().to_dict("records"):
        label = str(pair["algorithm"])
        # Where it is not recorded, "LMMSE, hopping" is still taken for a built-in method.
        start_of_label = re.split(r",| \(", label.lower())[0]
        methods[label] = recorded_methods.get(label, start_of_label)
        scenarios.setdefault(label, set()).add(pair.get("scenario"))
    num_algorithms = Counter(name for names in scenarios.values() for name in names)

    def order_of_choice(label: str) -> tuple[bool, int, bool]:
        """Let small scenarios choose first, so that only crowded ones run out of styles."""
        is_user_method = methods[label] not in METHODS
        smallest_scenario = min(num_algorithms[name] for name in scenarios[label])
        is_relabelled = methods[label] != label
        return is_user_method, smallest_scenario, is_relabelled

    styles: dict[str, Style] = {}
    for label in sorted(methods, key=order_of_choice):
        neighbours = [styles[other] for other in styles if scenarios[other] & scenarios[label]]
        # A neighbour's marker counts twice, so that it is the last to be used again.
        used_markers = [style.marker for style in [*styles.values(), *neighbours]]
        styles[label] = _free_style(methods[label], neighbours, used_markers)
    return styles


def _free_style(method: str, neighbours: list[Style], used_markers: list[str]) -> Style:
    """Return a style for `method` that differs from its `neighbours`, which share a scenario."""
    if method not in METHODS:
        user_styles = [style for style in neighbours if style.is_user_method]
        return Style(
            _least_used(_USER_COLORS, [style.color for style in user_styles]),
            _least_used(_FILLED_MARKERS, used_markers),
            _least_used(_DASHES, [style.dashes for style in user_styles]),
            is_user_method=True,
        )
    preferred = _BUILT_IN.get(method, Style(_COLORS[0], _MARKERS[0]))
    if method in BOUNDS:
        used_dashes = [style.dashes for style in neighbours if not style.marker]
        return Style(_BLACK, "", _least_used([preferred.dashes, *_BOUND_DASHES], used_dashes))
    used_dashes = [style.dashes for style in neighbours if style.marker]
    return Style(
        _free_color(preferred.color, [style.color for style in neighbours]),
        _least_used([preferred.marker, *_MARKERS], used_markers),
        _least_used([preferred.dashes, *_DASHES], used_dashes),
    )


def _free_color(preferred: str, used: list[str]) -> str:
    """Return `preferred` if it is free, and else the spare colour farthest from those `used`."""
    if preferred not in used:
        return preferred

    def distance_to_used(color: str) -> float:
        return min(math.dist(_rgb(color), _rgb(other)) for other in used)

    return max(_COLORS, key=distance_to_used)


def _rgb(color: str) -> bytes:
    return bytes.fromhex(color.removeprefix("#"))


def _least_used(choices: Sequence[Any], used: list[Any]) -> Any:
    """Return the first of the `choices` that occur least often in `used`."""
    return min(choices, key=used.count)
