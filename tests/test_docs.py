"""The manual's examples run, its links lead somewhere, and its references are complete."""

import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from studies import ROOT, tiny, warm_store, write_config

import flexlib
from flexlib.arrays.port_plans import PORT_PLANS
from flexlib.cli import main
from flexlib.experiments.store.columns import CORE_COLUMNS
from flexlib.experiments.study import config
from flexlib.experiments.study.methods import METHODS
from flexlib.metrics import METRICS
from flexlib.simulation.channel_models import CHANNEL_MODELS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONTRIBUTING = ROOT / "CONTRIBUTING.md"
# These need a cluster or the network, or would repeat what other tests run.
NOT_RUN = re.compile(r"sbatch|pip |source |flexlib run (paper|quick)|.*--profile slurm")


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[0] == "make":
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.MULTILINE), line
    elif words[0] == "python":
        subprocess.run([sys.executable, ROOT / words[1], *words[2:]], check=True)
        assert Path(words[-1]).stat().st_size
    elif not NOT_RUN.match(line):
        assert words[0] == "flexlib", line
        only_records = ["trials"] if words[1] == "run" else []
        assert main([*words[1:2], *words[2:3], *only_records, *words[3:]]) == 0, line


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|sh)", page.read_text())],
    ids=lambda page: page.name,
)
def test_examples_run(page, quick_store, tmp_path, monkeypatch):
    shutil.copytree(quick_store, tmp_path / "results" / "quick")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(os.environ, "MPLBACKEND", "agg")
    plt.close("all")
    namespace = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if file := re.match(r"# (\w+\.(py|yaml))\n", code):
            Path(file[1]).write_text(code)
            if language == "yaml":
                warm_store(tmp_path, Path(file[1]).stem)
                assert main(["status", file[1]]) == 0
        elif language == "python":
            exec(code, namespace)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                run_command(line)


def test_links_lead_somewhere():
    notes = [ROOT / "results" / "README.md", *ROOT.glob("config/*/README.md")]
    for page in [*PAGES, CONTRIBUTING, *notes]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
                assert anchor in anchors, (page.name, name)


def test_the_source_names_only_pages_that_exist():
    for file in [*ROOT.glob("flexlib/**/*.py"), *ROOT.glob("config/*.yaml")]:
        for name in re.findall(r"docs/[\w-]+\.md", file.read_text()):
            assert (ROOT / name).exists(), (file, name)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]


SECTIONS = (
    config.StudyConfig,
    config.ScenarioEntry,
    config.AlgorithmEntry,
    config.MetricEntry,
    config.FigureEntry,
)
SCENARIO_KEYS = [
    *(key for key in inspect.signature(flexlib.Scenario).parameters if key != "model_keys"),
    *(key for model in CHANNEL_MODELS.values() for key in model.keys),
]


@pytest.mark.parametrize(
    ("pages", "names"),
    [
        (["api"], [*flexlib.__all__, *flexlib.theory.__all__]),
        (["api"], [option for method in METHODS.values() for option in method.options]),
        (["api"], [*METHODS, *METRICS]),
        (["methods"], [*METHODS, *PORT_PLANS]),
        (["scenarios"], SCENARIO_KEYS),
        (["own-method"], list(METRICS)),
        (["store"], list(CORE_COLUMNS)),
        (["studies", "own-method", "scenarios"], [k for s in SECTIONS for k in s.known_keys()]),
    ],
)
def test_the_reference_is_complete(pages, names):
    text = "".join((ROOT / "docs" / f"{page}.md").read_text() for page in pages)
    assert not [name for name in names if f"`{name}`" not in text]


def test_a_method_a_model_and_a_metric_take_one_file_and_one_line(tmp_path):
    shutil.copytree(ROOT / "flexlib", tmp_path / "flexlib")
    text = CONTRIBUTING.read_text()
    for name, code in re.findall(r"```python\n# (flexlib/\S+)\n(.*?)```", text, re.S):
        (tmp_path / name).write_text(code)
    for name, line in re.findall(r"```text\n(flexlib/\S+) +(.*)", text):
        (tmp_path / name).write_text(
            (tmp_path / name).read_text().replace("    {\n", f"{{{line}", 1)
        )
    config = tiny(
        algorithms=["flat"], scenarios={"s": {"channel": "mirror", "echo": 1}}, metrics="peak"
    )
    program = "import sys, pathlib, studies; studies.run_file(pathlib.Path(sys.argv[1]))"
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}
    subprocess.run(
        [sys.executable, "-c", program, write_config(tmp_path, config)],
        cwd=tmp_path,
        env=environment,
        check=True,
    )
    trials = pd.read_parquet(tmp_path / "results" / "study" / "trials")
    assert set(trials["echo"]) == {1}
    assert (trials["peak"] > 1).all()
