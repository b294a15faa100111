"""Curves and distributions of made-up records, on a user's own axes."""

import io
import itertools
import math
from unittest import mock

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import seaborn as sns
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from scipy.stats import ecdf

from flexlib import plot_curves, summarize
from flexlib.experiments.report.curves import BELOW, NO_EVENTS
from flexlib.experiments.report.lettering import width_of, wrapped
from flexlib.experiments.report.style import assign_styles
from flexlib.experiments.store.columns import REAL, TRIAL_COLUMNS, WHOLE
from flexlib.experiments.study.figure_specs import trial_measure
from flexlib.experiments.study.methods import BOUNDS, METHODS
from flexlib.metrics.measures import STANDARD_MEASURES

pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning", "error::PendingDeprecationWarning", "error::FutureWarning"
)


def records(column, by_x, x="snr_db", label="lmmse"):
    return pd.concat(
        pd.DataFrame({"algorithm": label, x: place, column: np.asarray(values, dtype=float)})
        for place, values in by_x.items()
    )


def drawn(*arguments, size=(3.5, 2.5), **keywords):
    ax = Figure(figsize=size, layout="constrained").subplots()
    return plot_curves(*arguments, ax=ax, **keywords)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("kind", "function"), [("curves", "lineplot"), ("cdf", "ecdfplot")])
def test_seaborn_draws_and_leaves_the_users_style_alone(kind, function):
    settings, open_figures = mpl.rcParams.copy(), plt.get_fignums()
    with mock.patch.object(sns, function, wraps=getattr(sns, function)) as spy:
        ax = drawn(records("nmse", {0: [1, 2]}), kind=kind)
    assert spy.call_args.kwargs["ax"] is ax
    assert mpl.rcParams.copy() == settings
    assert plt.get_fignums() == open_figures


def test_each_curve_has_its_style_its_gaps_and_the_summarys_interval():
    gapped = records("nmse", {0: [1, 2], 5: [0.5, 1], 15: [0.1, 0.2]}, label="omp")
    whole = records("nmse", {snr_db: [3, 4] for snr_db in (0, 5, 10, 15)}, label="lmmse-bound")
    summary = summarize(pd.concat([gapped, whole]), ["algorithm", "snr_db"])
    ax = drawn(summary)
    assert legend_of(ax) == ["omp", "lmmse-bound"]
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 5], [15], [0, 5, 10, 15]]
    styles = assign_styles(summary)
    for line, label in zip(ax.lines, ["omp", "omp", "lmmse-bound"], strict=True):
        assert line.get_color() == line.get_markeredgecolor() == styles[label].color
        assert line.get_marker() == styles[label].marker
        assert line.is_dashed()
    ends = summary.query("algorithm == 'omp' and snr_db <= 5")[["nmse_low", "nmse_high"]]
    band = ax.collections[0].get_paths()[0].vertices
    assert np.unique(band[:, 1]) == pytest.approx(np.unique(10 * np.log10(ends)))


@pytest.mark.parametrize(("value", "share"), [(0, 1), (np.inf, 0)])
def test_a_cdf_with_all_trials_off_the_axis_is_a_level_line(value, share):
    others = records("nmse", {0: [1, 10]}, label="omp")
    ax = drawn(pd.concat([records("nmse", {0: [value] * 2}), others]), kind="cdf")
    assert ax.get_xlim() == pytest.approx((-0.5, 10.5))
    assert ax.lines[0].get_xydata()[1:].tolist() == [[-0.5, share], [10.5, share]]


def test_a_worked_out_rate_leaves_through_the_bottom():
    ax = drawn(
        records("ber", {0: [0.1, 0.2], 10: [1e-3, 2e-3], 20: [1e-32] * 2, 30: [0, 0]}), "ber"
    )
    assert (ax.get_yscale(), ax.get_ylim()) == ("log", (1e-6, 1))
    assert (ax.lines[0].get_ydata()[2:] < 1e-6).all()
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[0].get_text() == "10$^{-6}$"
    hidden = pd.concat([records("ber", {0: [0.1]}), records("ber", {0: [1e-32]}, label="omp")])
    assert legend_of(drawn(hidden, "ber")) == ["lmmse", "omp", BELOW]


@pytest.mark.parametrize("first", [np.arange(200) < 50, np.zeros(200)])
def test_a_point_without_events_shows_its_upper_bound(first):
    ax = drawn(records("outage", {0: first, 10: np.zeros(200)}), "outage")
    assert 10 not in ax.lines[0].get_xdata()
    bound = 1.96**2 / (200 + 1.96**2)
    assert ax.lines[-1].get_xydata().tolist() == [[10, pytest.approx(bound, rel=1e-3)]]
    assert ax.get_ylim()[0] < bound / 1.5 < bound < ax.get_ylim()[1] <= 1
    assert ax.get_xlim()[1] > 10
    assert NO_EVENTS in legend_of(ax)


def test_a_second_call_keeps_the_first_in_view_and_in_the_legend():
    ax = drawn(records("outage", {0: np.ones(50), 5: np.ones(50)}, label="_first"), "outage")
    assert ax.get_ylim() == (0.1, 1)
    plot_curves(records("outage", {0: np.arange(5000) < 2}), "outage", ax=ax)
    assert ax.get_ylim() == (1e-4, 1)
    assert legend_of(ax) == ["_first", "lmmse"]


@pytest.mark.parametrize(
    ("x", "places"),
    [
        ("snr_db", [-12.5, -12.25, -10.125, -7.5, -5, -2.5, 0, 2.5, 30]),
        ("delay_spread", [1e-8, 2e-8, 2.5e-8, 3e-8, 1e-7, 1.25e-7, 1e-6]),
        ("doppler", [0, 1e-5, 2e-5, 3e-5, 1e-4, 2e-4, 1e-3]),
        ("num_snapshots", range(100_000, 130_000, 1000)),
        ("channel_file", [f"street_{index}.npy" for index in range(12)]),
    ],
)
def test_ticks_never_collide(x, places):
    ax = drawn(records("nmse", {p: [2.0**-k] for k, p in enumerate(places)}, x), x=x, size=(2.4, 2))
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        boxes = [label.get_window_extent() for label in axis.get_ticklabels()]
        assert len(boxes) >= 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def share_below(line, values):
    x, y = line.get_data()
    return np.append(y[0], y)[np.searchsorted(x, values, side="right")]


@pytest.mark.parametrize(("count", "tolerance"), [(250, 1e-12), (1_000_000, 0.004)])
def test_a_cdf_is_the_empirical_one_at_a_bounded_size(count, tolerance):
    values = (
        np.random.default_rng(0).exponential(size=count).round(2 if count < 1000 else 12) + 1e-9
    )
    ax = drawn(records("nmse", {10: values}), kind="cdf")
    line, expected = ax.lines[0], ecdf(10 * np.log10(values)).cdf
    found = share_below(line, expected.quantiles)
    np.testing.assert_allclose(found, expected.probabilities, atol=tolerance)
    np.testing.assert_allclose(found, expected.probabilities, rtol=0.06)  # In the tail too.
    assert len(line.get_xdata()) < 1000
    ax.figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert pdf.tell() < 60_000


def test_trials_off_the_axis_count_and_are_named():
    values = [0, 0, 0.1, 1, 1, 10, 10, np.inf, np.nan, np.nan]
    ax = drawn(records("nmse", {10: values}), kind="cdf")
    assert share_below(ax.lines[0], [-10.5, -10, 0, 10.5]) == pytest.approx([0.2, 0.3, 0.5, 0.7])
    assert ax.texts[0].get_text().splitlines() == [
        "20% of the trials are 0",
        "10% of the trials are infinite",
        "20% of the trials have no value",
    ]


def test_a_cdf_has_its_reference_and_takes_one_point():
    trials = records("rate", {0: [1, 2], 10: [3, 4]}).assign(rate_perfect=[2.0, 3, 4, 5])
    ax = drawn(trials[trials["snr_db"] == 10], "rate", kind="cdf")
    assert legend_of(ax) == ["lmmse", "perfect knowledge"]
    assert share_below(ax.lines[2], [3.5, 4.5]).tolist() == [0, 0.5]
    with pytest.raises(ValueError, match="Filter it to one snr_db"):
        drawn(trials, "rate", kind="cdf")


def test_every_number_of_a_trial_can_have_a_cdf():
    for name, kind in TRIAL_COLUMNS.items():
        if kind in (REAL, WHOLE) and name != "trial":
            assert trial_measure(name, STANDARD_MEASURES).column == name


def test_math_is_typeset_only_on_request():
    trials = records("nmse", {0: [1]}, label=r"$\lambda$=1")
    assert legend_of(drawn(trials)) == [r"\$\lambda\$=1"]
    assert legend_of(drawn(trials, math=True)) == [r"$\lambda$=1"]
    with pytest.raises(ValueError, match="Unknown symbol"):
        drawn(trials.assign(algorithm=r"$\lamda$"), math=True)


def test_wrapping_keeps_mathematics_whole():
    lines = wrapped(r"Proposed \$5, with $a + b = c$ and " + "x" * 40, 60, 8).split("\n")
    assert any("$a + b = c$" in line for line in lines)
    assert max(width_of(line, FontProperties(size=8)) for line in lines) <= 60
    assert "".join(lines).replace(" ", "") == r"Proposed\$5,with$a+b=c$and" + "x" * 40


def test_an_own_method_stands_out_and_a_relabelled_one_does_not():
    methods = {name: name for name in METHODS} | {"ours": "data-aided", "sbl 2": "mine.py:f"}
    styles = assign_styles(pd.DataFrame({"algorithm": list(methods), "method": methods.values()}))
    own = styles.pop("sbl 2").line()
    assert own["markerfacecolor"] == own["color"]
    for other in (style.line() for style in styles.values()):
        assert math.dist(to_rgb(own["color"]), to_rgb(other["color"])) > 0.4
        assert own["linewidth"] > other["linewidth"] and own["zorder"] > other["zorder"]
        assert other["markerfacecolor"] == "none"


def test_any_seven_methods_differ_in_colour_marker_and_dash_beside_a_crowded_scenario():
    rng, names = np.random.default_rng(0), [name for name in METHODS if name not in BOUNDS]
    crowd = pd.DataFrame({"algorithm": names, "method": names, "scenario": "crowded"})
    for _ in range(30):
        seven = crowd.sample(7, random_state=rng).assign(scenario="seven")
        seven.iloc[0, :2] = "again", seven["method"].iloc[1]
        styles = assign_styles(pd.concat([crowd, seven]))
        colors, markers, dashes, _ = zip(*map(styles.get, seven["algorithm"]), strict=True)
        assert len(set(colors)) == len(set(markers)) == len(set(dashes)) == 7
