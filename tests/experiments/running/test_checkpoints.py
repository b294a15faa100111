"""A long job saves its progress, and a retry gives the records of a run that never stopped."""

import shutil
import signal
import subprocess
import sys

import pandas as pd
import pyarrow.dataset
import pytest
from studies import run_in_process, tiny, warm_store, without_times, write_config

from flexlib import load_trials
from flexlib.experiments.running import batches, checkpoints, job, scoring
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.errors import StoreError

CODE = """
import os, signal
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent

def note(word):
    with open(HERE / "calls.log", "a") as log:
        print(word, file=log)

def guess(blocks, array, model=None):
    note("trial")
    if (HERE / "calls.log").stat().st_size == int(os.environ.get("KILL_AT", -1)):
        os.kill(os.getpid(), signal.SIGKILL)
    scale = model() if callable(model) else model or 1
    return scale * np.ones((len(array), 2)) * blocks[0].received_pilots.mean()

def from_table(blocks, array):
    return guess(blocks, array, float((HERE / "table.txt").read_text()))

def angles(y, array, num_sources):
    return np.array([-20, 30]) + y[0, :2].real

def adaptive(probe, array):
    return guess([probe([0, 1, 2, 3])], array)

def batched(blocks, array):
    samples = blocks[0].received_pilots
    return np.ones((len(samples), len(array), 2)) * samples.mean()

def wide(blocks, array, frequencies):
    return np.ones((len(frequencies), len(array), 2)) * blocks[0].received_pilots.mean()

def late_failure(blocks, array):
    note("trial")
    assert (HERE / "calls.log").stat().st_size < 8 * len("trial\\n")
    return np.ones((len(array), 2))

def fit_random(array):
    note("fit")
    return np.random.default_rng().random()

def fit_lambda(array):
    note("fit")
    return lambda: 0.5

def fit_random_lambda(array):
    scale = fit_random(array)
    return lambda: scale
"""


def mine(function, **keys):
    return {"method": f"mine.py:{function}", "kind": "channel", "batched": False, **keys}


def config_of(*algorithms, **changes):
    return tiny(**{"algorithms": list(algorithms), "trials_per_seed": 12, "snr_db": 10, **changes})


def calls(folder, word):
    return (folder / "calls.log").read_text().split().count(word)


def assert_same_records(first, second):
    records = [without_times(load_trials(store.root)) for store in (first, second)]
    pd.testing.assert_frame_equal(*records, check_exact=True)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    return tmp_path


@pytest.fixture
def interrupt(folder, monkeypatch):
    """Run a study in small pieces, saving after each, and stop it after some. Returns the store."""

    def run(config, after):
        save, saves = job._Job._save_progress, []

        def save_and_stop(self):
            save(self)
            saves.append(self)
            if len(saves) == after:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(job, "_SECONDS_BETWEEN_SAVES", 0)
            patch.setattr(scoring, "_MEASURED_PIECE_SECONDS", 0)
            patch.setattr(job._Job, "_save_progress", save_and_stop)
            run_in_process(folder, config)
        (folder / "calls.log").write_text("")
        return plan_study(folder / "study.yaml", {})[1]

    return run


def test_a_killed_job_resumes_within_its_batch(folder):
    config = config_of(mine("guess"))
    warm_store(folder)
    plan, store = plan_study(write_config(folder, config), {})
    store.adopt(plan)
    store.lock.release()
    code = (
        "import os, sys; from flexlib.experiments.running import job, scoring;"
        "job._SECONDS_BETWEEN_SAVES = scoring._MEASURED_PIECE_SECONDS = 0;"
        "os.environ['KILL_AT'] = str(8 * len('trial.'));"
        "job.run_job(*sys.argv[1:]); assert 'pandas' not in sys.modules"
    )
    command = [sys.executable, "-c", code, store.root, *plan.jobs()]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert pyarrow.dataset.dataset(store.trials).files == []
    subprocess.run(command, check=True)
    assert calls(folder, "trial") == 8 + 6
    assert not any(store.checkpoints.iterdir())
    assert_same_records(store, run_in_process(folder, config, "whole"))


def test_a_team_resumes_each_of_its_cells(folder, interrupt, monkeypatch):
    monkeypatch.setattr(batches, "_MAX_BATCH", 4)
    config = config_of("soc-music", "soc-newton-music", snr_db=[0, 20], metrics=["rate"])
    store = interrupt(config, after=7)
    assert len(list(store.checkpoints.iterdir())) == 4
    scored, real = [], scoring.channel_power
    monkeypatch.setattr(scoring, "channel_power", lambda truth: scored.append(1) or real(truth))
    run_in_process(folder, config)
    assert len(scored) == 4 * 3 - 7
    assert_same_records(store, run_in_process(folder, config, "whole"))


@pytest.mark.parametrize(
    ("algorithm", "keys"),
    [
        (mine("guess"), {"ports": "random", "num_blocks": 3}),
        (mine("guess"), {"channel": "jakes", "doppler": 1e-3, "num_users": 2}),
        (mine("angles", kind="doa"), {"angles_deg": [-20, 30]}),
        (mine("adaptive", kind="adaptive"), {"num_blocks": 2}),
        (mine("wide", needs=["frequencies"]), {"num_subcarriers": 8, "delay_spread": 1e-7}),
    ],
)
def test_a_users_records_do_not_depend_on_the_pieces(folder, interrupt, algorithm, keys):
    metrics = ["rate", "ber", "selection_loss_db", "nmse_aligned", "nmse_worst_user"]
    config = config_of(algorithm, scenarios={"a": keys}, metrics=metrics, trials_per_seed=13)
    interrupt(config, after=3)
    assert_same_records(run_in_process(folder, config), run_in_process(folder, config, "whole"))


def test_a_users_batched_method_always_gets_whole_batches(folder, interrupt, monkeypatch):
    monkeypatch.setattr(batches, "_MAX_BATCH", 6)
    config = config_of(mine("batched", batched=True))
    interrupt(config, after=1)
    assert_same_records(run_in_process(folder, config), run_in_process(folder, config, "whole"))


def test_a_slow_built_in_method_is_saved_within_its_batch(folder, interrupt, monkeypatch):
    monkeypatch.setattr(scoring, "method_seconds", lambda *_: 40)
    config = config_of("sweep-nomp")
    store = interrupt(config, after=2)
    assert {part.name for part in store.checkpoints.glob("*/*")} == {"0.part", "3.part"}
    assert_same_records(run_in_process(folder, config), run_in_process(folder, config, "whole"))


@pytest.mark.parametrize(
    ("train", "fits", "trials"),
    [("fit_random", 0, 8), ("fit_lambda", 1, 2 + 8), ("fit_random_lambda", 1, 2 + 12)],
)
def test_a_cell_never_mixes_two_trained_models(folder, interrupt, train, fits, trials):
    config = config_of(mine("guess", train=train), seeds=[0, 1])
    interrupt(config, after=6 + 2)
    store = run_in_process(folder, config)
    assert (calls(folder, "fit"), calls(folder, "trial")) == (fits, trials)
    assert len(load_trials(store.root)) == 24
    assert not any(store.checkpoints.iterdir())


@pytest.mark.parametrize("change", ["code", "table", "table without records", "scenario"])
def test_progress_is_dropped_after_a_change(folder, interrupt, change):
    (folder / "table.txt").write_text("1")
    config = config_of(mine("from_table"))
    store = interrupt(config, after=2)
    if change == "code":
        (folder / "mine.py").write_text(CODE.replace("scale * ", "2 * scale * "))
    elif change == "scenario":
        config["defaults"] = {"num_snapshots": 90}
    else:
        (folder / "table.txt").write_text("2")
    if change == "table without records":
        shutil.rmtree(store.root / "loaded")
    run_in_process(folder, config)
    assert calls(folder, "trial") == 12
    assert not store.checkpoints.exists()


def test_a_retry_of_the_same_plan_refuses_a_changed_input(folder, interrupt):
    (folder / "table.txt").write_text("1")
    store = interrupt(config_of(mine("from_table")), after=2)
    (folder / "table.txt").write_text("2")
    plan = store.read_plan()
    with pytest.raises(StoreError, match=r"table\.txt has changed"):
        job.run_cells(store, plan, list(plan.cells()))
    assert not any(store.trials.iterdir())


def test_progress_outlasts_new_columns_and_a_damaged_part(folder, interrupt):
    config = config_of(mine("guess"))
    store = interrupt(config, after=4)
    (part,) = store.checkpoints.glob("*/4.part")
    part.write_bytes(part.read_bytes()[:-50])
    config["scenarios"]["new"] = {"channel": "rician", "k_factor_db": 3}
    run_in_process(folder, config)
    assert calls(folder, "trial") == 8 + 12
    assert_same_records(store, run_in_process(folder, config, "whole"))


def test_a_short_job_saves_nothing(folder, monkeypatch):
    monkeypatch.setattr(checkpoints.ResumableCell, "save", None)
    store = run_in_process(folder, config_of("ls-sweep", mine("guess", train="fit_random")))
    assert not store.checkpoints.exists()


def test_a_failure_in_a_later_piece_names_its_trial(folder):
    with pytest.raises(AssertionError, match="at trial 7: AssertionError"):
        run_in_process(folder, config_of(mine("late_failure")))
