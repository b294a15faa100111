import time

import pandas as pd
import pytest
from studies import file_times, run_in_process, tiny, without_times

from flexlib import load_trials
from flexlib.experiments.running import scoring
from flexlib.experiments.running.job import run_job
from flexlib.simulation import trials


def test_a_rerun_computes_finished_cells_anew(tmp_path):
    store = run_in_process(tmp_path, tiny(algorithms=["ls-sweep"]))
    (job,) = store.read_plan().jobs()
    records, written = load_trials(store.root), file_times(store.trials)
    run_job(str(store.root), job)
    assert file_times(store.trials) == written
    run_job(str(store.root), job, rerun=True)
    assert all(file_times(store.trials)[name] != written[name] for name in written)
    pd.testing.assert_frame_equal(without_times(load_trials(store.root)), without_times(records))


def test_a_rerun_that_fails_leaves_the_old_cells(tmp_path, monkeypatch):
    store = run_in_process(tmp_path, tiny(algorithms=["ls-sweep"]))
    (job,) = store.read_plan().jobs()
    written = file_times(store.trials)
    monkeypatch.setattr(scoring, "nmse", None)
    with pytest.raises(SystemExit, match="'ls-sweep' failed"):
        run_job(str(store.root), job, rerun=True)
    assert file_times(store.trials) == written


def slowed(function, seconds):
    def slow(*arguments, **keywords):
        end = time.process_time() + seconds
        while time.process_time() < end:
            pass
        return function(*arguments, **keywords)

    return slow


def test_each_cell_is_charged_the_draw_and_the_scoring(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "_draw_uplink", slowed(trials._draw_uplink, 0.06))
    monkeypatch.setattr(scoring, "channel_power", slowed(scoring.channel_power, 0.06))
    algorithms = ["soc-music", "soc-newton-music", "crb-stochastic"]
    records = load_trials(run_in_process(tmp_path, tiny(algorithms=algorithms)).root)
    beyond_the_method = records["time_trial_s"] - records["time_total_s"].fillna(0)
    assert beyond_the_method.between(0.12 / 6, 0.2 / 6).all()
