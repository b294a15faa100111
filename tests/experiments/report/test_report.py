"""A study whose names are hostile to every format, and whose scenarios are of every kind."""

import csv
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib as mpl
import pandas as pd
import pytest
from studies import ROOT, run_in_process, tiny

from flexlib import load_trials
from flexlib.experiments.report.figures import make_figure
from flexlib.experiments.report.forecasts import forecast_points
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import STAGES, redraw, run_stage
from flexlib.experiments.study.config import read_config
from flexlib.experiments.study.report_files import optional_figures, optional_tables

NAMES = ["a_b & <c> $5%", "=1+1", "_x $y^$ {z} \\ ~ # --- [1] | θ ../é"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    algorithms = [{"method": "soc-newton-music", "label": name} for name in NAMES]
    sweep = {"phase_error_deg": [0, 30], "modulation": ["qpsk", "8psk"]}
    scenarios = {
        NAMES[0]: {"angles_deg": [-20, 30], "algorithms": ["crb-stochastic"]},
        NAMES[2]: {"angles_deg": [-20, 30], "ports": "mra", "snr_db": 20, "sweep": sweep},
    }
    config = tiny(
        name="<script>alert(1)</script>",
        title="<c>A & B</c>",
        algorithms=[*algorithms, "ls-sweep"],
        defaults={"num_snapshots": 500},
        scenarios=scenarios,
        figures={NAMES[1]: {"scenario": NAMES[0], "caption": "<b>bold</b>", "theory": True}},
    )
    store = run_in_process(tmp_path_factory.mktemp("report"), config)
    for stage in STAGES:
        run_stage(str(store.root), stage)
    return store


def test_every_planned_product_is_written_inside_the_store(store):
    files = {p.relative_to(store.root).as_posix() for p in store.root.rglob("*") if p.is_file()}
    written = {name for name in files if name.startswith(("tables/", "figures/", "report"))}
    plan = store.read_plan()
    optional = {*optional_tables(plan), *optional_figures(plan)}
    assert {*plan.products} - optional <= written <= {*plan.products}
    assert set(load_trials(store.root, scenario=NAMES[2])["algorithm"]) == {*NAMES, "ls-sweep"}


def test_the_page_shows_names_as_text_and_needs_no_network(store):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    tags, links, texts = set(), [], []
    Page().feed((store.root / "report.html").read_text())
    assert not {"script", "c"} & tags
    assert {*NAMES, "<script>alert(1)</script>", "<c>A & B</c>"} <= set(texts)
    assert any("<b>bold</b>" in text for text in texts)
    assert all(link.startswith(("#", "data:")) for link in links)
    assert sum(link.startswith("data:image/png") for link in links) == 3
    page = (store.root / "report.html").read_text()
    assert all(f'id="{link[1:]}"' in page for link in links if link.startswith("#"))


def test_the_page_has_words_and_no_table_without_rows(store):
    page = (store.root / "report.html").read_text()
    assert '<th colspan="2">RMS phase error (°)</th>' in page
    assert not re.search(r"<tbody>\s*</tbody>", page)
    assert "phase_error_deg" not in page[: page.index('id="config"')]


def test_pdf_figures_embed_their_fonts(store):
    for file in (store.root / "figures").glob("*.pdf"):
        assert b"/FontFile2" in file.read_bytes() and b"/Type3" not in file.read_bytes()


def test_no_csv_cell_is_a_formula(store):
    with (store.root / "tables" / "methods.csv").open(encoding="utf-8") as file:
        labels = {row["algorithm"] for row in csv.DictReader(file)}
    assert labels == {NAMES[0], "'=1+1", NAMES[2], "ls-sweep"}


def test_figure_labels_are_drawn_as_typed(store, tmp_path):
    results = Results.read(store)
    with mpl.rc_context({"svg.fonttype": "none"}):
        make_figure(results, next(iter(results.figures.values()))).savefig(tmp_path / "f.svg")
    drawn = (tmp_path / "f.svg").read_text()
    assert all(f">{name}<" in drawn for name in ["a_b &amp; &lt;c&gt; $5%", *NAMES[1:]])


def test_latex_escapes_names(store):
    assert (
        r"a\_b \& \textless{}c\textgreater{} \$5\%"
        in (store.root / "tables" / "complexity.tex").read_text()
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile(store, tmp_path):
    body = "\n\n".join(path.read_text() for path in (store.root / "tables").glob("*.tex"))
    document = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n%s\\end{document}"
    (tmp_path / "all.tex").write_text(document % body)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "all.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_break_even_names_the_first_level_that_loses(store):
    table = pd.read_csv(store.root / "tables" / "break_even.csv")
    assert len(table) == 6
    assert set(table["beats ls-sweep (up to)"].astype(str)) == {"0"}
    assert set(table["stops (at)"].astype(str)) == {"30"}


def test_the_papers_report_has_its_claims_and_figures(tmp_path):
    config = read_config(ROOT / "config" / "paper.yaml", {})[0].model_dump(exclude_unset=True)
    config["figures"] = {
        name: config["figures"][name] for name in ("fig3", "fig5", "fig6", "fig8a")
    }
    store = run_in_process(
        tmp_path, {**config, "snr_db": [10, 30], "seeds": [0], "trials_per_seed": 40}
    )
    for stage in STAGES:
        run_stage(str(store.root), stage)
    claims = pd.read_csv(store.root / "tables" / "claims.csv")
    assert list(claims.columns) == ["claim", "test", "measured", "verdict", "see"]
    assert {claim[0] for claim in claims["claim"]} == set("123456789")
    page = (store.root / "report.html").read_text()
    assert page.index("8. FOC beats SOC") < page.index("<figure") < page.index("<pre>")
    assert "<b>FOC</b>: fourth-order cumulants" in page
    assert not any(". " in sentence for sentence in claims["measured"])
    assert claims["see"][4].split()[0] == "figures/fig8a.png"
    assert 'See <a href="#figure-fig8a">' in page
    assert page.count('See <a href="#') == claims["see"].notna().sum()
    assert page.index('id="figure-fig8a"') < page.index('id="table-nmse_los_ula"')
    assert page.index('id="table-nmse_los_ula"') < page.index('id="scenario-2"')


def test_warnings_are_counted_and_forecasts_of_least_squares_drawn_on_request(tmp_path):
    scenarios = {"real": {"modulation": "bpsk", "num_snapshots": 1000, "min_separation_deg": 20}}
    store = run_in_process(
        tmp_path, tiny(scenarios=scenarios, algorithms=["foc-music", "ls-sweep"], snr_db=20)
    )
    redraw(store)
    (row,) = pd.read_csv(store.root / "tables" / "warnings.csv").to_dict("records")
    assert (row["algorithm"], row["warned"], row["trials"]) == ("foc-music", 6, 6)
    assert "noncircular=True" in (store.root / "report.html").read_text()
    forecasts = store.root / "figures" / "forecasts.png"
    assert not forecasts.exists()
    run_stage(str(store.root), "png_figures", "forecasts")
    assert forecasts.exists()


@pytest.mark.parametrize(
    "error",
    ["gain_error_db", "phase_error_deg", "block_gain_db", "block_phase_deg", "phase_noise_deg"],
)
def test_a_forecast_is_not_blamed_for_the_factor_that_no_receiver_knows(error):
    scores = {"nmse": 2.0, "nmse_aligned": 1e-4, "expected_nmse": 1e-4, "warning_rate": 0.0}
    points = forecast_points(pd.DataFrame({error: [0.0, 1.0], **scores}))
    assert points["real"].tolist() == [2.0, 1e-4]
