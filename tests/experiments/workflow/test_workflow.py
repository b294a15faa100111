"""Never stale, never lost: through Snakemake itself."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
from studies import (
    ROOT,
    file_times,
    run_in_process,
    snakemake,
    snakemake_command,
    tiny,
    warm_store,
    without_times,
    write_config,
)

from flexlib import load_trials


def assert_equals_an_unbroken_run(folder, config):
    records = [folder / "results" / "study", run_in_process(folder, config, "unbroken").root]
    pd.testing.assert_frame_equal(
        *(without_times(load_trials(root)) for root in records), check_exact=True
    )


def test_what_reruns_after_edits_to_config_and_code(tmp_path):
    for name in ("flexlib", "workflow", "profiles"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    store = tmp_path / "results" / "study"

    def run(config, *flags):
        path = write_config(tmp_path, config)
        return snakemake(tmp_path, *flags, "--configfile", path, root=tmp_path)

    def edit(name):
        with (tmp_path / "flexlib" / name).open("a") as file:
            file.write("EDITED = True\n")

    run(tiny(), "--dry-run")
    assert not store.exists()
    warm_store(tmp_path)
    run(tiny())
    first = file_times(store / "trials")

    shutil.rmtree(tmp_path / ".snakemake")
    (tmp_path / "flexlib" / "doa" / "search.py").touch()
    assert run(tiny(seeds=[0, 1]), "--dry-run").count("rule run_trials:") == 2
    assert "Nothing to be done" in run(tiny())

    edit("experiments/report/curves.py")
    output = run(tiny(), "--dry-run")
    assert "rule pdf_figures:" in output
    assert "rule run_trials:" not in output

    # Even when one table is asked for by name, and Snakemake has lost its memory.
    shutil.rmtree(tmp_path / ".snakemake")
    changed = tiny(algorithms=["soc-newton-music", {"method": "ls-sweep", "ports": "hopping"}])
    output = run(changed, store / "tables" / "summary.parquet")
    assert output.count("rule run_trials:") == 1
    assert set(pd.read_parquet(store / "tables" / "summary.parquet")["ports"]) == {"ula", "hopping"}
    assert not list((store / "figures").iterdir())
    assert len(first.items() & file_times(store / "trials").items()) == 2

    edit("simulation/trials.py")
    assert run(changed, "--dry-run").count("rule run_trials:") == 2


def test_a_second_run_is_refused_and_a_killed_one_resumes(tmp_path):
    config = tiny(seeds=[0, 1, 2], trials_per_seed=500)
    warm_store(tmp_path)
    arguments = ["trials", "--configfile", write_config(tmp_path, config)]
    trials = tmp_path / "results" / "study" / "trials"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    run = subprocess.Popen(
        snakemake_command(*arguments), cwd=tmp_path, start_new_session=True, **quiet
    )
    try:
        while run.poll() is None and not (file_times(trials) and list(trials.glob(".*partial"))):
            time.sleep(0.005)
        os.killpg(run.pid, signal.SIGSTOP)
        assert "another run is working" in snakemake(tmp_path, *arguments, ok=False)
    finally:
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    finished = file_times(trials)
    assert 0 < len(finished) < 12
    snakemake(tmp_path, *arguments)
    assert finished.items() <= file_times(trials).items()
    assert not list(trials.glob(".*"))
    assert_equals_an_unbroken_run(tmp_path, config)


def test_a_job_that_cannot_write_leaves_nothing_behind(tmp_path):
    store = run_in_process(tmp_path, tiny())
    name, cells = next(iter(store.read_plan().jobs().items()))
    store.path_of(cells[0]).unlink()
    failed = subprocess.run(
        [sys.executable, ROOT / "workflow" / "scripts" / "run_trials.py", store.root, name],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        capture_output=True,
        text=True,
    )
    assert "Check the free space" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert len(list(store.trials.iterdir())) == 3
    snakemake(tmp_path, "trials", "--configfile", tmp_path / "study.yaml")
    assert_equals_an_unbroken_run(tmp_path, tiny())


def test_a_run_stops_at_a_damaged_cell(tmp_path):
    path = next(run_in_process(tmp_path, tiny()).trials.iterdir())
    path.write_bytes(b"")
    output = snakemake(tmp_path, "--configfile", tmp_path / "study.yaml", ok=False)
    assert f"{path.name} is damaged" in output
    assert "Traceback" not in output


def test_the_trials_target_notices_a_dropped_algorithm(tmp_path):
    store = run_in_process(tmp_path, tiny())
    snakemake(
        tmp_path, "trials", "--configfile", write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    )
    assert set(load_trials(store.root)["algorithm"]) == {"ls-sweep"}


def test_a_trial_job_avoids_slow_imports(tmp_path):
    store = run_in_process(tmp_path, tiny())
    shutil.rmtree(store.trials)
    store.trials.mkdir()
    code = "import sys, flexlib.experiments.running.job as j; j.run_job(*sys.argv[1:])"
    code += "; print(*sys.modules)"
    command = [sys.executable, "-c", code, store.root, next(iter(store.read_plan().jobs()))]
    modules = subprocess.check_output(command, text=True).split()
    assert "pyarrow" in modules
    assert not {"pandas", "matplotlib", "scipy", "pydantic"} & set(modules)
