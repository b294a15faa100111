"""The standard curves, on a user's own axes."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from flexlib.experiments.analysis.frames import summarize
from flexlib.experiments.analysis.measures import measures_in
from flexlib.experiments.report.curves import draw_curves
from flexlib.experiments.report.distributions import draw_distributions
from flexlib.experiments.report.layout import LEGEND_SPACING
from flexlib.experiments.report.scales import View
from flexlib.experiments.report.style import assign_styles
from flexlib.experiments.study.figure_specs import trial_measure
from flexlib.experiments.study.mathematics import check_mathematics
from flexlib.metrics import METRICS
from flexlib.metrics.measures import Measure
from flexlib.support.checks import check_flag, check_name

# These columns tell the points of a study apart.
_POINT_COLUMNS = ("scenario", "setting", "snr_db")


def plot_curves(
    data: pd.DataFrame,
    metric: str = "nmse",
    x: str = "snr_db",
    *,
    kind: str = "curves",
    math: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each algorithm's `metric` against `x` with its 95% band, or its distribution.

    Parameters
    ----------
    data : DataFrame
        Records of one scenario, or a result of `summarize` with one row an algorithm and x.
    metric : str
        ``nmse`` or ``nmse_active``, drawn in dB; ``doa_error_deg``, ``doa_median_deg``,
        ``doa_rmse_deg``, ``miss_rate``, or one of the study's `metrics`.
    kind : "curves" or "cdf"
        A CDF takes records of one SNR and setting, and any of their columns of numbers.
    math : bool
        Typeset what labels have between dollar signs.
    ax : matplotlib Axes, optional
        By default pyplot's current ones.

    Raises
    ------
    ValueError
        For an unknown metric or column, or if `data` has several values for one point.
    """
    check_name("kind", kind, ["curves", "cdf"])
    check_flag("math", math)
    check_name("column", "algorithm", data.columns)
    if data.empty:
        raise ValueError("data has no rows to draw.")
    if metric in METRICS and metric not in data:
        raise ValueError(
            f"data has no column {metric}. Add it to the metrics of the run, or use its label."
        )
    measures = measures_in(data)
    styles = assign_styles(data)
    if kind == "cdf":
        measure = _cdf_measure(data, metric, x, measures)
        _check_one_point(data)
    else:
        check_name("metric", metric, measures)
        measure = measures[metric]
        data = _one_row_a_point(data, metric, x)
    if math:
        for text in [measure.label, *styles]:
            check_mathematics(text)

    if ax is None:
        ax = plt.gca()
    view = View(math=math)
    if kind == "cdf":
        labels = data["algorithm"].astype(str).unique()
        entries = draw_distributions(ax, partial(_read_trials, data), labels, measure, styles, view)
    else:
        entries = draw_curves(ax, data, metric, measure, x, styles, view)
    _add_legend(ax, entries)
    return ax


def _read_trials(records: pd.DataFrame, label: str, column: str) -> np.ndarray:
    """Return one algorithm's values in a column, or none if the records lack the column."""
    if column not in records:
        return np.empty(0)
    values = records.loc[records["algorithm"].astype(str) == label, column]
    return values.to_numpy(dtype=float, na_value=np.nan)


def _one_row_a_point(data: pd.DataFrame, metric: str, x: str) -> pd.DataFrame:
    """Return a summary with one row for each algorithm and `x`, or refuse data that have more."""
    check_name("column", x, data.columns)
    keys = [name for name in _POINT_COLUMNS if name in data]
    if f"{metric}_low" not in data:
        data = summarize(data, list(dict.fromkeys(["algorithm", x, *keys])))
    if data.duplicated(["algorithm", x]).any():
        varying = [name for name in keys if name != x and data[name].nunique() > 1]
        raise ValueError(
            f"data has several values for one algorithm and {x}. Filter it to one "
            f"{' and one '.join(varying) or 'group'}, or pool them with flexlib.summarize."
        )
    return data


def _cdf_measure(data: pd.DataFrame, metric: str, x: str, measures: dict[str, Measure]) -> Measure:
    """Return how to draw the column `metric` as a CDF, or refuse arguments that allow none."""
    if x != "snr_db":
        raise ValueError("x has no effect with kind='cdf', whose x axis is the metric. Drop it.")
    if "num_trials" in data:
        raise ValueError("a CDF is drawn from the trials. Pass the records, not their summary.")
    numbers = {name: Measure(str(name), name) for name in data.select_dtypes("number")}
    measure = trial_measure(metric, numbers | measures)
    check_name("column", metric, data.columns)
    return measure


def _check_one_point(data: pd.DataFrame) -> None:
    """Refuse records that a CDF would pool: of several points, or of two versions of one."""
    varying = [name for name in _POINT_COLUMNS if name in data and data[name].nunique() > 1]
    if varying:
        raise ValueError(
            f"a CDF shows one point, and data has several. Filter it to one "
            f"{' and one '.join(varying)}; or, to pool them, drop "
            f"{'that column' if len(varying) == 1 else 'those columns'}."
        )
    versions = data.filter(["algorithm", "fingerprint"]).drop_duplicates()
    if "setting" in data and "scenario" in data and versions["algorithm"].duplicated().any():
        raise ValueError(
            "these records hold two versions of one scenario and algorithm, made with different "
            "parameters or code. Keep one of them."
        )


def _add_legend(ax: Axes, entries: list[Line2D]) -> None:
    """Add a legend of what the user drew, of earlier calls' curves, and of the new `entries`."""
    # The axes remember flexlib's entries, as Matplotlib would skip a label such as "_first".
    earlier_entries = [line for line in vars(ax).get("_flexlib_entries", []) if line in ax.lines]
    flexlib_entries = earlier_entries + entries
    vars(ax)["_flexlib_entries"] = flexlib_entries
    labelled, _ = ax.get_legend_handles_labels()
    user_entries = [handle for handle in labelled if handle not in flexlib_entries]
    handles = [*user_entries, *flexlib_entries]
    if handles:
        labels = [str(handle.get_label()) for handle in handles]
        ax.legend(handles, labels, fontsize="small", edgecolor="none", **LEGEND_SPACING)
