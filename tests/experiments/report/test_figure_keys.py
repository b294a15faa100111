"""A figure's keys: what planning refuses, and what the others do to figures and tables."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from studies import run_in_process, tiny

from flexlib import load_trials, plot_curves, summarize
from flexlib.experiments.report.figures import make_figure
from flexlib.experiments.report.latex import to_latex
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import run_stage
from flexlib.experiments.report.style import RC, assign_styles
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.study.config import StudyConfig
from flexlib.experiments.study.products import plan_figures
from flexlib.experiments.study.report_files import NO_ROWS

PROPOSED, OUTAGE = r"Proposed ($\lambda$=1) 5%", r"Outage, $\gamma_0$"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    config = tiny(
        algorithms=[{"method": "nearest-port", "label": PROPOSED}, "ls-sweep"],
        metrics=["rate", {"metric": "outage", "label": OUTAGE}],
        defaults={"num_ports": 8, "num_snapshots": 10},
        seeds=[0, 1],
        scenarios={
            "with_data": {"channel": "jakes"},
            "swept": {"channel": "jakes", "snr_db": 10, "sweep": {"modulation": ["qpsk", "16qam"]}},
        },
        figures={"f": {"scenario": "with_data", "math": True}},
    )
    store = run_in_process(tmp_path_factory.mktemp("keys"), config)
    for stage in ("summary", "tables"):
        run_stage(str(store.root), stage)
    return Results.read(store)


def planned(results, top=None, **keys):
    figures = {"f": {"scenario": "with_data", **keys}}
    config = StudyConfig.model_validate(tiny(figures=figures, **top or {}))
    measures = {name: results.measures[name] for name in results.plan.measures}
    return plan_figures(config, results.plan.series, measures)


def figure_with(results, **keys):
    with mpl.rc_context(RC):
        return make_figure(results, planned(results, **keys)["f"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ylim": [0, -20]}, "Give the lower end first"),
        ({"xlim": [1]}, r"expected \[low, high\]"),
        ({"xlim": [0, float("inf")]}, "finite number, or null"),
        ({"yscale": "log"}, "drawn in dB"),
        ({"metric": "nmse_mean_db", "yscale": "log"}, "drawn in dB"),
        ({"metric": OUTAGE, "ylim": [0, None]}, "or set yscale: linear"),
        ({"metric": "rate", "yscale": "log", "ylim": [None, -1]}, "cannot reach"),
        ({"metric": OUTAGE, "ylim": [1e-3, 100]}, "between 0 and 1"),
        ({"scenario": "swept", "xlim": [0, 1]}, "values of modulation are not all numbers"),
        ({"at": {"snr_db": 0}}, "which is the x axis"),
        ({"kind": "cdf", "at": {"snr_db": 5}}, "Choose one of 0.0, 20.0"),
        ({"kind": "cdf", "at": {"snr": 0}}, "Did you mean 'snr_db'"),
        ({"kind": "cdf", "x": "snr_db"}, "x has no effect with kind: cdf"),
        ({"kind": "cdf", "metric": "doa_median_deg"}, "such as doa_error_deg"),
        ({"kind": "arrays", "ylim": [0, 1]}, "ylim has no effect with kind: arrays"),
        ({"math": True, "title": "costs $5"}, "has no partner"),
        ({"math": True, "title": r"$\input{x}$"}, r"Unknown symbol: \\input"),
        ({"math": True, "title": r"$\text{\input{x}}$"}, "takes plain words"),
        ({"math": True, "title": "$a & b$"}, "& needs a backslash"),
    ],
)
def test_planning_names_cause_and_mend(results, keys, message):
    with pytest.raises(ValueError, match=message):
        planned(results, **keys)


def test_math_at_the_top_is_the_default(results):
    figures = planned(results, {"math": True}, math=False, title="$5")
    assert not figures.pop("f")["math"]
    assert all(spec["math"] for spec in figures.values())


def test_planning_imports_no_matplotlib():
    code = "import sys, flexlib.experiments.running.planner; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_titles_are_words_or_the_users(results):
    figure = figure_with(results)
    assert (figure.axes[0].get_title(), figure.get_figwidth()) == ("With data", 3.5)
    assert figure_with(results, title="a_b $5").axes[0].get_title() == r"a_b \$5"
    untitled = figure_with(results, scenario="swept", title="")
    assert untitled.axes[0].get_title() == untitled.get_suptitle() == ""
    assert untitled.legends[0].get_title().get_text() == "SNR = 10 dB"


@pytest.mark.filterwarnings("error")
def test_panels_take_the_pages_width_and_leave_no_figure_open(results):
    open_figures = plt.get_fignums()
    figure = figure_with(results, scenario="swept", x="snr_db")
    assert [ax.get_title() for ax in figure.axes] == ["Modulation = QPSK", "Modulation = 16QAM"]
    assert [bool(ax.get_ylabel()) for ax in figure.axes] == [True, False]
    assert figure.get_figwidth() == pytest.approx(7.16)
    assert plt.get_fignums() == open_figures


@pytest.mark.filterwarnings("error")
def test_a_forecast_is_hollow_where_its_method_warned(results):
    rows = results.summary.query("scenario == 'with_data' and algorithm == 'ls-sweep'")
    warned_once = replace(results, summary=rows.assign(warning_rate=[1.0, 0.0]))
    dots = figure_with(warned_once, kind="forecasts").axes[0].collections[0]
    expected = 10 * np.log10(rows[["nmse", "expected_nmse"]].to_numpy(dtype=float))
    np.testing.assert_allclose(dots.get_offsets(), expected)
    assert dots.get_facecolors()[:, 3].tolist() == [0, 1]
    assert dots.get_edgecolors()[:, 3].all()


def test_at_picks_one_panel(results):
    figure = figure_with(results, kind="cdf", metric="rate", at={"snr_db": 20})
    (ax,) = figure.axes
    assert figure.legends[0].get_title().get_text() == "SNR = 20 dB"
    rates = load_trials(results.store.root, scenario="with_data", algorithm="ls-sweep", snr_db=20)
    (line,) = (one for one in ax.lines if one.get_label() == "ls-sweep")
    assert set(rates["rate"]) <= set(line.get_xdata())


def test_a_labelled_metric_is_found_by_its_name_too(results):
    assert planned(results, metric="outage")["f"]["metric"] == OUTAGE


def test_a_summary_remembers_which_methods_are_built_in(results):
    summary = summarize(load_trials(results.store.root, scenario="with_data"))
    assert not assign_styles(summary)[PROPOSED].is_user_method


@pytest.mark.parametrize("metric", [OUTAGE, "miss_rate", "nmse"])
def test_axes_that_started_at_zero_take_any_scale(results, metric):
    ax = Figure().subplots()
    ax.set_ylim(0, 1)
    plot_curves(load_trials(results.store.root, scenario="with_data"), metric, ax=ax)
    assert (ax.get_ylim()[0] > 0) == (metric != "nmse")


def test_limits_are_in_the_units_that_are_drawn(results):
    (ax,) = figure_with(results, xlim=[5, 15], ylim=[-50, None]).axes
    assert (ax.get_xlim(), ax.get_ylim()[0]) == ((5, 15), -50)
    assert ax.get_ylim()[1] >= max(np.max(line.get_ydata()) for line in ax.lines)
    low, high = figure_with(results, ylim=[90, None]).axes[0].get_ylim()
    assert low == 90 < high
    assert figure_with(results, metric="rate", yscale="log").axes[0].get_yscale() == "log"
    (ax,) = figure_with(results, metric=OUTAGE, yscale="linear").axes
    assert (ax.get_yscale(), ax.get_ylim()[0]) == ("linear", 0)


def test_a_cdf_has_a_panel_for_each_snr_with_the_trials_of_all_seeds(results):
    figure = figure_with(results, kind="cdf", metric="rate", hide=[PROPOSED], yscale="log")
    assert [ax.get_title() for ax in figure.axes] == ["SNR = 0 dB", "SNR = 20 dB"]
    trials = load_trials(results.store.root, scenario="with_data", algorithm="ls-sweep", snr_db=20)
    own, _, ideal, _ = figure.axes[1].lines
    assert own.get_xdata()[1:].tolist() == sorted(trials["rate"])
    assert ideal.get_xdata()[1:].tolist() == sorted(trials["rate_perfect"])
    assert own.get_ydata() == pytest.approx(np.arange(13) / 12)
    assert figure.axes[1].get_ylim() == (0.01, 1)


def latex_of(results, name):
    return (results.store.root / "tables" / f"{name}.tex").read_text()


def test_math_reaches_the_tables_of_its_scenario(results):
    typeset, plain = r"Proposed ($\lambda$=1) 5\%", r"Proposed (\$\textbackslash{}lambda\$=1) 5\%"
    assert typeset in latex_of(results, "nmse_with_data")
    assert typeset in latex_of(results, "methods")
    assert plain in latex_of(results, "nmse_swept")
    (file,) = (results.store.root / "tables").glob("metrics_with_data.Outage*.tex")
    assert f"{{{OUTAGE}}}" in file.read_text()


@pytest.mark.parametrize("metric", ["nmse", "nmse_active"])
def test_a_latex_table_holds_one_measure(results, metric):
    text = latex_of(results, "nmse_with_data" + ("" if metric == "nmse" else f".{metric}"))
    assert "{SNR (dB)}" in text and r"\_" not in text
    rows = results.summary.query("scenario == 'with_data' and algorithm == 'ls-sweep'")
    cells = " & ".join(f"{10 * np.log10(value):.1f}".replace("-", "$-$") for value in rows[metric])
    assert re.findall(r"ls-sweep & (.*) \\\\", text) == [cells]


def test_no_table_is_without_rows_or_stale(results):
    folder = results.store.root / "tables"
    assert not list(folder.glob("rmse*"))
    (folder / "warnings.tex").write_text("of an earlier run")
    quiet = results.summary.assign(warning_rate=0.0)
    quiet.to_parquet(results.store.summary)
    run_stage(str(results.store.root), "tables")
    assert not list(folder.glob("warnings*"))
    for target in ("warnings.tex", "warnings.csv"):
        run_stage(str(results.store.root), "tables", target)
    assert latex_of(results, "warnings").strip() == NO_ROWS
    assert pd.read_csv(folder / "warnings.csv").empty


def has_ieeetran():
    found = shutil.which("kpsewhich") and subprocess.run(
        ["kpsewhich", "IEEEtran.cls"], capture_output=True
    )
    return shutil.which("pdflatex") and found and found.returncode == 0


@pytest.mark.skipif(not has_ieeetran(), reason="pdflatex or IEEEtran is not installed")
def test_tables_fit_where_they_say(results, tmp_path):
    wide = pd.DataFrame(
        {"Method": ["a long name " * 9, "b"]} | {f"{k}": [-1.5, 1e-9] for k in range(25)}
    )
    tables = [path.read_text() for path in (results.store.root / "tables").glob("*.tex")]
    tables.append(to_latex(Table("wide", "", wide, span="SNR (dB)", num_spanned=25)))
    places = ("table*" if "(table*)" in text else "table" for text in tables)
    body = "".join(
        rf"\begin{{{p}}}{text}\end{{{p}}}\clearpage" for p, text in zip(places, tables, strict=True)
    )
    start = r"\documentclass[journal]{IEEEtran}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text(rf"{start}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and r"Overfull \hbox" not in done.stdout, done.stdout
    assert tables[-1].count(r"\toprule") > 1
