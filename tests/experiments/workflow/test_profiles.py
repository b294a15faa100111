"""`flexlib run` among the user's own profiles and clusters."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from snakemake.cli import parse_args
from studies import ROOT, tiny, warm_store, write_config

from flexlib.cli import main
from flexlib.experiments.snakemake.launch import _command
from flexlib.experiments.snakemake.survivors import mark_slurm_run, wait_for_survivors


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = SimpleNamespace(user_config_dir=tmp_path / "user", site_config_dir=tmp_path / "site")
    monkeypatch.setattr("snakemake.common.APPDIRS", places)


def write_profile(folder, text):
    Path(folder).mkdir(parents=True)
    Path(folder, "config.yaml").write_text(text)


def settings(*flags):
    return parse_args(_command(flags)[3:])[1]


@pytest.mark.parametrize("flags", [["--profile", "slurm"], ["--profile=slurm"]])
def test_the_nearest_slurm_profile_wins(flags):
    Path("slurm").mkdir()  # A folder of logs is no profile.
    assert int(settings(*flags).jobs) == 200
    for jobs, place in enumerate(["site", "user"], start=1):
        write_profile(f"{place}/slurm", f"jobs: {jobs}")
        assert int(settings(*flags).jobs) == jobs
    Path("slurm/config.yaml").write_text("jobs: 3")
    assert int(settings(*flags).jobs) == 3


def test_only_a_named_workflow_profile_replaces_ours():
    write_profile("profiles/default", "retries: 7")
    assert settings().keep_going
    Path("default").mkdir()
    assert settings().keep_going
    theirs = settings("--workflow-profile", "profiles/default")
    assert (theirs.retries, theirs.keep_going) == (7, False)


def test_jobs_on_a_named_cluster_are_awaited(tmp_path, monkeypatch, capsys):
    tag = mark_slurm_run(tmp_path, names_cluster=True)
    answers = [f"CLUSTER: a\nJOBID NAME\n5 other\n\nCLUSTER: b\nJOBID NAME\n5 {tag}_1\n", ""]

    def squeue(command, **_):
        assert "--clusters=all" in command
        return subprocess.CompletedProcess(command, 0, answers.pop(0), "")

    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(subprocess, "run", squeue)
    wait_for_survivors(tmp_path)
    assert capsys.readouterr().err.endswith("To give them up: scancel --clusters=b 5\n")


# Each run ends where Snakemake would start the SLURM plugin.
MARKS = """
import pathlib, shlex, sys
from snakemake.cli import args_to_api, parse_args
from snakemake.workflow import Workflow
def stop(workflow, executor_plugin, executor_settings, **_):
    print(pathlib.Path("results", name, ".slurm").read_text().split()[1:])
    return True
Workflow.execute = stop
for index, flags in enumerate(sys.argv[2:]):
    name = f"s{index}"
    words = f"-e slurm -j 1 --configfile study.yaml --config name={name} {flags}"
    args_to_api(*reversed(parse_args(["-s", sys.argv[1], *shlex.split(words)])))
"""


def test_a_run_records_whether_it_names_a_cluster(tmp_path):
    write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    warm_store(tmp_path, "s0")
    flags = ["", "--default-resources slurm_cluster=b", "--set-resources run_trials:clusters=b"]
    command = [sys.executable, "-c", MARKS, ROOT / "Snakefile", *flags]
    environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
    marks = subprocess.check_output(command, text=True, env=environment).splitlines()
    assert marks == ["[]", "['all']", "['all']"]


def test_the_help_lists_our_flags(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    assert {"--keep", "--take-over"} <= set(capsys.readouterr().out.split())


def test_an_interrupt_says_how_to_resume(monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("flexlib.experiments.snakemake.launch.launch", interrupted)
    assert main(["run", "quick"]) == 130
    assert "run the same command again to resume" in capsys.readouterr().err
