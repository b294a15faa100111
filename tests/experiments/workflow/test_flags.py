"""Each flag of Snakemake works, or is refused before anything changes."""

import pytest
from forking import run_forked
from studies import ROOT, run_in_process, snakemake, tiny, write_config

from flexlib import load_trials
from flexlib.cli import main

# One process for many calls, as flexlib is slow to import.
CALLS = """
import shlex, sys
from snakemake.cli import args_to_api, parse_args
for flags in sys.argv[3:]:
    words = ["-s", sys.argv[1], "-j", "1", "--configfile", sys.argv[2], *shlex.split(flags)]
    try:
        print(args_to_api(*reversed(parse_args(words))))
    except SystemExit as stop:
        print(stop)
"""
REFUSED = {
    "--tou": "--touch",
    "--executor touch": "--touch",
    "--profile hasty": "--no-hooks",
    "--immediate-submit --notemp": "--immediate-submit",
    "--allowed-rules tables": "--allowed-rules",
    "--consider-ancient summary=0": "--consider-ancient",
    "--trust-io-cache": "--trust-io-cache",
    "--rerun-triggers code": "--rerun-triggers",
    "--all-temp": "--all-temp",
    "--omit-flags touch": "--omit-flags",
    "--executor slurm --shared-fs-usage input-output": "--shared-fs-usage",
    "--executor slurm --slurm-array-jobs all": "--slurm-array-jobs",
    "--archive all.tar": "--archive",
    "--generate-unit-tests": "--generate-unit-tests",
}


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """A finished study, whose config has since lost an algorithm."""
    monkeypatch.chdir(tmp_path)
    store = run_in_process(tmp_path, tiny())
    (store.root / "report.html").write_text("of the old config")
    write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    return store


def contents(store):
    return {path: path.read_bytes() for path in store.root.rglob("*") if path.is_file()}


def call_with_each(flags):
    done = run_forked(".", CALLS, ROOT / "Snakefile", "study.yaml", *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_refused_flags_change_nothing(edited, tmp_path):
    (tmp_path / "hasty").mkdir()
    (tmp_path / "hasty" / "config.yaml").write_text("no-hooks: true")
    before = contents(edited)
    for answer, flag in zip(call_with_each(REFUSED), REFUSED.values(), strict=True):
        assert answer.startswith(f"error: a study cannot run with {flag}")
    assert contents(edited) == before


def test_flags_that_only_look_work_beside_a_run(edited):
    edited.lock.acquire()
    before = contents(edited)
    flags = ["-n", "--executor dryrun", "--summary", "--rulegraph", "--delete-all-output -n"]
    answers = call_with_each([*flags, "--delete-all-output"])
    assert answers.count("True") == len(flags)
    assert "another run is working" in answers[-1]
    assert contents(edited) == before


def test_a_graph_is_all_that_reaches_standard_output(edited, capfd):
    assert main(["run", "study.yaml", "--dag"]) == 0
    graph = capfd.readouterr().out.strip()
    assert graph.startswith("digraph")
    assert graph.endswith("}")


@pytest.mark.parametrize("flags", ["--omit-from summary", "--until run_trials"])
def test_a_run_that_stops_short_leaves_no_old_report(edited, flags):
    assert call_with_each([f"{flags} --workflow-profile none"]) == ["True"]
    assert not (edited.root / "report.html").exists()
    assert set(load_trials(edited.root)["algorithm"]) == {"ls-sweep"}


def test_a_module_is_refused_with_the_mend(tmp_path):
    text = f'module study:\n    snakefile: "{ROOT / "Snakefile"}"\nuse rule * from study\n'
    (tmp_path / "Snakefile").write_text(text)
    assert "Call `flexlib run STUDY`" in snakemake(tmp_path, root=tmp_path, ok=False)


def test_a_table_without_rows_is_written_only_as_a_target(tmp_path):
    run_in_process(tmp_path, tiny(algorithms=["ls-sweep"]))
    tables = tmp_path / "results" / "study" / "tables"
    snakemake(tmp_path, tables / "rmse_pair.csv", "--configfile", tmp_path / "study.yaml")
    assert (tables / "rmse_pair.csv").read_text() == "measure,algorithm\n"
    assert (tables / "nmse_pair.tex").exists()
    assert not [*tables.glob("warnings*"), *tables.glob("rmse*.tex")]
