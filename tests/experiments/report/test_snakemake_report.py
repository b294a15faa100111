"""The workflow's own jobs make the products, and `snakemake --report` holds them."""

import base64
import json
import re

import pytest
from studies import snakemake, warm_store, write_config

CONFIG = {
    "snr_db": 10,
    "trials_per_seed": 2,
    "algorithms": ["ls-sweep"],
    "scenarios": {"a {b} <c>": {"num_ports": 8, "num_subcarriers": 12, "num_snapshots": 4}},
    "figures": {"picture": {"kind": "angle_delay", "scenario": "a {b} <c>"}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("snakemake_report")
    warm_store(folder)
    snakemake(folder, "--configfile", write_config(folder, CONFIG))
    return folder


def embedded_json(page, name):
    start = re.search(rf"\b{name} = (?=\{{)", page).end()
    return json.JSONDecoder().raw_decode(page, start)[0]


def test_the_report_holds_every_figure_and_table(folder):
    snakemake(folder, "--configfile", "study.yaml", "--report", "snakemake.html")
    page = (folder / "snakemake.html").read_text()
    entries = {entry["name"]: entry for entry in embedded_json(page, "results").values()}

    root = folder / "results" / "study"
    files = [root / "report.html", *root.glob("figures/*"), *root.glob("tables/*.[ct][se][vx]")]
    assert set(entries) == {file.name for file in files}
    for file in files:
        content = entries[file.name]["data_uri"].partition("base64,")[2]
        assert base64.b64decode(content) == file.read_bytes()
    assert entries["picture.png"]["labels"] == {"name": "picture", "format": "PNG"}
    assert entries["methods.tex"]["labels"] == {"name": "methods", "format": "LaTeX"}
    assert set(embedded_json(page, "categories")) == {"Overview", "Figures", "Tables"}


def test_a_run_restores_the_channels_of_a_figure(folder):
    (file,) = folder.glob("results/study/figure_data/*.npz")
    file.unlink()
    output = snakemake(folder, "--configfile", "study.yaml")
    assert file.exists()
    assert "rule run_trials" not in output
