"""The trial rule's wildcards, the targets that stand for cells, and forcing them."""

import re

import pandas as pd
import pytest
from studies import (
    file_times,
    run_in_process,
    snakemake,
    tiny,
    warm_store,
    without_times,
    write_config,
)

from flexlib import load_trials
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.snakemake.scheduling import RUN_VARIABLE, Schedule

CONFIG = ["--configfile", "study.yaml"]
TWO_SCENARIOS = tiny(
    algorithms=["ls-sweep"],
    seeds=[0, 1],
    scenarios={"near": {"angles_deg": [0, 9]}, "far-off": {"angles_deg": [-40, 40]}},
)
TRAINED_METHOD = """
def fit(*_, **__):
    return 0

def learned(blocks, array, **_):
    return None
"""


def planned_jobs(output):
    """Return the wildcards of each job of a dry run, as (scenario, algorithm, snr, seed)."""
    pattern = r"wildcards: scenario=(\S+), algorithm=(\S+), snr=(\S+), seed=(\S+)"
    return sorted(re.findall(pattern, output))


def rewritten(store, times_before):
    """Return the names of the cells that are new since `times_before`. None may be lost."""
    times = file_times(store.trials)
    assert times.keys() >= times_before.keys()
    return {name for name in times if times[name] != times_before.get(name)}


@pytest.mark.parametrize("job_per_cell", [False, True])
def test_the_rules_expand_to_the_jobs_of_the_plan(tmp_path, job_per_cell):
    (tmp_path / "mine.py").write_text(TRAINED_METHOD)
    trained = {"method": "mine.py:learned", "kind": "channel", "train": "fit", "needs": "training"}
    config = tiny(
        snr_db=[-2.5, 20],
        seeds=[0, 7],
        job_per_cell=job_per_cell,
        algorithms=["soc-music", "soc-newton-music", trained],
        scenarios={"pair": {}, "één.snr_1": {"snr_db": 1e-5, "sweep": {"num_ports": [20, 30]}}},
    )
    plan, _ = plan_study(write_config(tmp_path, config), {})
    warm_store(tmp_path)
    output = snakemake(tmp_path, "trials", "--dry-run", "--printshellcmds", *CONFIG)
    assert sorted(re.findall(r"run_trials.py \S+ (\S+) 2>", output)) == sorted(plan.jobs())

    jobs = planned_jobs(output)
    assert ("pair", "learned", "-2.5", "all") in jobs
    if job_per_cell:
        assert ("pair", "soc-music", "20", "7") in jobs
    else:
        assert ("pair", "soc-music+soc-newton-music", "all", "7") in jobs
    assert {snr for scenario, _, snr, _ in jobs if "num_ports-30" in scenario} == {"1e-05"}


def test_the_graph_names_the_wildcards(tmp_path):
    write_config(tmp_path, TWO_SCENARIOS)
    warm_store(tmp_path)
    graph = snakemake(tmp_path, *CONFIG, "--dag")
    assert r"run_trials\nalgorithm: ls-sweep\nscenario: near\nseed: 1\nsnr: all" in graph


def test_a_scenario_is_a_target(tmp_path):
    write_config(tmp_path, TWO_SCENARIOS)
    warm_store(tmp_path)
    snakemake(tmp_path, "trials_far-off", *CONFIG)
    cells = file_times(tmp_path / "results" / "study" / "trials")
    assert [name.split(".")[0] for name in cells] == ["far-off"] * 4


def test_a_cell_is_a_target_that_is_never_deleted(tmp_path):
    store = run_in_process(tmp_path, TWO_SCENARIOS)
    cell, *_, other_cell = sorted(store.trials.iterdir())
    other_cell.unlink()
    before = file_times(store.trials)
    assert "Nothing to be done" in snakemake(tmp_path, cell.relative_to(tmp_path), *CONFIG)
    snakemake(tmp_path, cell, "--delete-all-output", *CONFIG)
    assert file_times(store.trials) == before

    snakemake(tmp_path, other_cell, *CONFIG)
    assert rewritten(store, before) == {other_cell.name}


def test_an_outdated_cell_is_refused_and_stays(tmp_path):
    store = run_in_process(tmp_path, TWO_SCENARIOS)
    before = file_times(store.trials)
    write_config(tmp_path, {**TWO_SCENARIOS, "trials_per_seed": 7})
    output = snakemake(tmp_path, store.trials / min(before), "--force", *CONFIG, ok=False)
    assert "is not a cell of this study" in output
    assert file_times(store.trials) == before


@pytest.mark.parametrize(
    ("flags", "rerun_cells"),
    [
        ("trials --forceall", "."),
        ("trials_near -R run_trials", "^near"),
        ("trials -R trials_far-off", "^far-off"),
        ("{cell} --force", "^far-off.*seed0"),
    ],
)
def test_forcing_computes_exactly_those_cells_anew(tmp_path, flags, rerun_cells):
    store = run_in_process(tmp_path, TWO_SCENARIOS)
    (store.root / "report.html").write_text("of the old cells")
    before = file_times(store.trials)
    records = without_times(load_trials(store.root))
    snakemake(tmp_path, *flags.format(cell=store.trials / min(before)).split(), *CONFIG)
    assert rewritten(store, before) == {name for name in before if re.search(rerun_cells, name)}
    pd.testing.assert_frame_equal(without_times(load_trials(store.root)), records)
    assert not (store.root / "report.html").exists()


@pytest.mark.parametrize(
    ("flags", "num_reruns"), [("trials --force", 4), ("--force", 0), ("-R summary", 0)]
)
def test_a_dry_run_shows_what_is_forced_and_changes_nothing(tmp_path, flags, num_reruns):
    store = run_in_process(tmp_path, TWO_SCENARIOS)
    before = file_times(store.trials)
    output = snakemake(tmp_path, *flags.split(), "--dry-run", "--printshellcmds", *CONFIG)
    assert output.count(" --rerun ") == len(planned_jobs(output)) == num_reruns
    assert file_times(store.trials) == before


def test_a_cluster_job_knows_whether_it_was_forced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_in_process(tmp_path, TWO_SCENARIOS)
    config = tmp_path / "study.yaml"
    run = Schedule([config], {}, config, main=True)
    run.force({min(run.jobs)})
    monkeypatch.setenv(RUN_VARIABLE, run.address)
    assert Schedule([], {}, config, main=False).forced_jobs == {min(run.jobs)}


@pytest.mark.parametrize("text", ["2026_1_15", "007", "1e3", "2026-01-15", "True"])
def test_text_of_the_config_flag_stays_as_typed(tmp_path, text):
    (tmp_path / text).mkdir()
    (tmp_path / text / "mine.py").write_text("def mine(blocks, array):\n    return None\n")
    write_config(tmp_path, tiny())
    warm_store(tmp_path, text, text)
    algorithms = f"[{{method: 'mine.py:mine', kind: channel, label: '{text}'}}]"
    values = [f"{key}={text}" for key in ("name", "results_dir", "files_dir")]
    output = snakemake(tmp_path, "-n", *CONFIG, "--config", *values, f"algorithms={algorithms}")
    assert f"output: {text}/{text}/report.html" in output
    assert planned_jobs(output) == [("pair", text, "all", "0")]


def test_numbers_of_the_config_flag_stay_numbers(tmp_path):
    write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    warm_store(tmp_path, "2026_1_15")
    values = ["name=2026_1_15", "snr_db=-5", "seeds=[3]", "job_per_cell=true"]
    snakemake(tmp_path, "trials", *CONFIG, "--config", *values)
    trials = load_trials(tmp_path / "results" / "2026_1_15")
    assert set(zip(trials["snr_db"], trials["seed"], strict=True)) == {(-5, 3)}


def test_a_forced_cell_does_not_resume_from_an_earlier_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = run_in_process(tmp_path, TWO_SCENARIOS)
    run = Schedule([tmp_path / "study.yaml"], {}, tmp_path / "study.yaml", main=True)
    forced, other = (run.jobs[job][0] for job in (min(run.jobs), max(run.jobs)))
    for cell in (forced, other):
        store.path_of(cell).unlink()
        store.checkpoint_of(cell).mkdir(parents=True)
    run.force({min(run.jobs)})
    run.start()
    run.store.lock.release()
    assert [store.checkpoint_of(cell).exists() for cell in (forced, other)] == [False, True]
