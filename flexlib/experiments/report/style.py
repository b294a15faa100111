"""One look for all figures, and a colour, marker and dash for each algorithm."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from flexlib.experiments.analysis.frames import methods_by_label
from flexlib.experiments.study.fonts import DEFAULT_FONTS
from flexlib.experiments.study.methods import BOUNDS, METHODS

# Inches, for IEEE's two-column layout.
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16
GRID: dict[str, Any] = {"color": "0.88", "linewidth": 0.5}

RC: dict[Any, Any] = {
    "font.family": DEFAULT_FONTS,
    "mathtext.fontset": "stix",
    **dict.fromkeys(["font.size", "axes.labelsize", "axes.titlesize", "figure.titlesize"], 9),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], 8),
    **dict.fromkeys(["legend.fontsize", "legend.title_fontsize"], 8),
    **dict.fromkeys(["xtick.major.size", "ytick.major.size"], 2.5),
    **dict.fromkeys(["xtick.minor.size", "ytick.minor.size"], 0),
    **dict.fromkeys(["xtick.major.pad", "ytick.major.pad", "axes.labelpad"], 2.5),
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
    **{f"grid.{name}": value for name, value in GRID.items()},
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlepad": 4,
    "axes.titley": 1.0,  # Matplotlib's search for a free place is slow.
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    **dict.fromkeys(["figure.dpi", "savefig.dpi"], 200),
}

_BLACK = "#000000"
# Lengths of dashes and gaps, in line widths.
Dashes = tuple[float, ...]
SOLID: Dashes = ()
DOTTED: Dashes = (1, 1.4)
_DASHED, _SHORT, _LONG = (4.5, 1.8), (2.3, 1.3), (9, 2)
_DASH_DOT, _DASH_DOTS = (5, 1.4, 1, 1.4), (4, 1.2, 1, 1.2, 1, 1.2)


class Style(NamedTuple):
    color: str
    marker: str
    dashes: Dashes = SOLID
    is_own: bool = False

    def line(self, **changes: Any) -> dict[str, Any]:
        """The keywords of Matplotlib's `plot`. A line without markers is a bound or a reference."""
        return {
            "color": self.color,
            "marker": self.marker,
            "linestyle": (0, self.dashes) if self.dashes else "-",
            "linewidth": 1.8 if self.is_own else 1.05 if self.marker else 0.8,
            "markersize": 4.8 if self.is_own else 4.4,
            "markerfacecolor": self.color if self.is_own else "none",
            "markeredgewidth": 0.8,
            "zorder": 4 if self.is_own else 3,
            **changes,
        }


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
_OWN_COLORS = ("#E8001C", "#C400E0", "#0038FF", "#FF6A00", "#00B800")
_COLORS = ("#44AA99", "#8878C3", "#999933", "#6F4070", "#56B4E9", "#6B4C3B", "#332288", "#B98BB0")
_MARKERS = tuple("oDs^v<>dXP*ph12+x34|")
_BOUND_DASHES = (SOLID, _SHORT, _LONG, _DASH_DOTS, _DASHED, _DASH_DOT)
_DASHES = (*_BOUND_DASHES, DOTTED)


def assign_styles(rows: pd.DataFrame) -> dict[str, Style]:
    """For the algorithms in `rows`, which are records or a summary.

    No two share a marker, and no two of one scenario a colour or a dash, while those last, so that
    they differ in grey print too. Each starts from its method's style, which thus mostly holds
    from one study to the next.
    """
    pairs = rows.filter(["algorithm", "scenario"]).drop_duplicates().to_dict("records")
    known = methods_by_label(rows)
    methods: dict[str, str] = {}
    scenarios: dict[str, set[Any]] = {}
    for pair in pairs:
        label = str(pair["algorithm"])
        # Where it is not known, "LMMSE, hopping" is still taken for a built-in method.
        methods[label] = known.get(label, re.split(r",| \(", label.lower())[0])
        scenarios.setdefault(label, set()).add(pair.get("scenario"))
    sizes = Counter(scenario for own in scenarios.values() for scenario in own)

    def turn(label: str) -> tuple[bool, int, bool]:
        """Small scenarios choose first, so that only crowded ones run out of styles."""
        smallest = min(sizes[scenario] for scenario in scenarios[label])
        return methods[label] not in METHODS, smallest, methods[label] != label

    styles: dict[str, Style] = {}
    for label in sorted(methods, key=turn):
        near = [style for other, style in styles.items() if scenarios[other] & scenarios[label]]
        markers = [style.marker for style in [*styles.values(), *near]]
        styles[label] = _free_style(methods[label], near, markers)
    return styles


def _free_style(method: str, near: list[Style], markers: list[str]) -> Style:
    if method not in METHODS:
        own = [style for style in near if style.is_own]
        return Style(
            _least_used(_OWN_COLORS, [style.color for style in own]),
            _least_used(_MARKERS[: _MARKERS.index("1")], markers),  # These can be filled.
            _least_used(_DASHES, [style.dashes for style in own]),
            is_own=True,
        )
    wish = _BUILT_IN.get(method, Style(_COLORS[0], _MARKERS[0]))
    if method in BOUNDS:
        taken = [style.dashes for style in near if not style.marker]
        return Style(_BLACK, "", _least_used([wish.dashes, *_BOUND_DASHES], taken))
    return Style(
        _unlike(wish.color, [style.color for style in near]),
        _least_used([wish.marker, *_MARKERS], markers),
        _least_used([wish.dashes, *_DASHES], [style.dashes for style in near if style.marker]),
    )


def _unlike(wish: str, taken: list[str]) -> str:
    """`wish` if it is free, and else the spare colour that is farthest from those taken."""

    def distance(color: str) -> float:
        return min(math.dist(*(bytes.fromhex(c[1:]) for c in (color, one))) for one in taken)

    return max(_COLORS, key=distance) if wish in taken else wish


def _least_used(pool: Sequence[Any], taken: list[Any]) -> Any:
    return min(pool, key=taken.count)
