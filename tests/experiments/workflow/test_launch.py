"""What `flexlib run` shows."""

import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from studies import ROOT, run_in_process, snakemake, tiny, warm_store, write_config

from flexlib.cli import main
from flexlib.experiments.running.progress import CellProgress
from flexlib.experiments.snakemake.console import Console
from flexlib.experiments.snakemake.launch import RunError, launch


def test_a_failing_method_is_shown_once_in_any_locale(tmp_path):
    (tmp_path / "mine.py").write_text("def broken(*arguments):\n    return 1 / 0\n")
    method = {"method": "mine.py:broken", "kind": "doa", "label": "cassé"}
    config = write_config(tmp_path, tiny(algorithms=[method], seeds=[0, 1]))
    warm_store(tmp_path)
    run = subprocess.run(
        [sys.executable, "-m", "flexlib", "run", config],
        cwd=tmp_path,
        env={**os.environ, "LC_ALL": "C"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 1
    assert run.stderr.count('mine.py", line 2') == 1
    assert len(re.findall("algorithm 'cassé'.*at trial 0: ZeroDivisionError", run.stderr)) == 1
    assert "error: 2 jobs failed." in run.stderr
    assert run.stderr.count("Cause: method 'mine.py:broken' raised ZeroDivisionError") == 1
    assert len(re.findall(r"^    run_trials.*, log: ", run.stderr, re.MULTILINE)) == 2
    for chatter in ("Using", "Building DAG", "Job stats", "Error in rule", "WorkflowError"):
        assert chatter not in run.stderr
    assert not run.stdout


def test_snakemakes_own_error_becomes_an_exception(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warm_store(tmp_path)
    with pytest.raises(RunError, match="No rule to produce trails"):
        launch(write_config(tmp_path, tiny()), ["trails"])


@pytest.mark.parametrize(
    ("flags", "full_output"), [([], True), (["--printshellcmds"], False), (["--dry-run"], False)]
)
def test_snakemakes_own_output_can_be_asked_for(tmp_path, monkeypatch, capfd, flags, full_output):
    monkeypatch.chdir(tmp_path)
    warm_store(tmp_path)
    config = write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    launch(config, ["trials", *flags], full_output=full_output)
    output = "".join(capfd.readouterr())
    assert output.count("rule trials:") == 1
    assert "cells done" not in output


def test_notices_are_shown_around_the_progress(tmp_path, capsys):
    console = Console(full_output=False)
    start = f'flexlib-announces ["{tmp_path}", 1, ["a"], true]'
    for line in ["warning: early", start, "note: late", "  more"]:
        console.read(line)
    shown = ["warning: early", "0 of 1 cells done", "note: late", "  more"]
    assert capsys.readouterr().err.splitlines() == shown


def test_a_terminal_gets_one_bar_with_the_time_left(tmp_path, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    progress = CellProgress(tmp_path, 4, ["a", "b"])
    (tmp_path / "trials").mkdir()
    (tmp_path / "trials" / "a").touch()
    progress.update()
    progress.close()
    assert re.search(r"75%\|.*3 of 4 cells done, about 00:0\d left", terminal.getvalue())
    assert terminal.getvalue().count("\n") == 1


def test_own_flags_are_kept_from_snakemake_and_verdicts_end_a_run(tmp_path, monkeypatch, capsys):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "claims.csv").write_text("claim,verdict\nIt is faster,holds\n")
    calls = []
    monkeypatch.setattr(
        "flexlib.experiments.snakemake.launch.launch",
        lambda _, flags, **own: calls.append((flags, own)) or tmp_path,
    )
    assert main(["run", "quick", "--keep", "-c", "1", "--full-output"]) == 0
    assert calls == [(["-c", "1"], {"full_output": True, "keep": True, "take_over": False})]
    assert capsys.readouterr().out.startswith("holds  It is faster\nResults are in")


def test_another_workflow_calls_a_study_as_the_manual_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    (tmp_path / "Snakefile").write_text(re.search("```snakemake\n(.*?)```", manual, re.S)[1])
    store = run_in_process(tmp_path, tiny(results_dir="results"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    snakemake(tmp_path, root=tmp_path, env={**os.environ, "PATH": path})
    assert (tmp_path / "summary.parquet").read_bytes() == store.summary.read_bytes()


def test_a_forced_cell_counts_once_it_is_replaced(tmp_path, capsys):
    (tmp_path / "trials").mkdir()
    for name in "ab":
        (tmp_path / "trials" / name).touch()
        os.utime(tmp_path / "trials" / name, ns=(1, 1))
    progress = CellProgress(tmp_path, 3, [], {"a": 1, "b": 1})
    (tmp_path / "trials" / "a").touch()
    progress.close()
    assert capsys.readouterr().err.startswith("1 of 3 cells done\n2 of 3 cells done in")
