"""A store written in format version 1, which every later flexlib must open whole."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexlib import estimate_channel, load_trials, nmse, rebuild_trial, summarize
from flexlib.cli import main

STORE = Path(__file__).parents[2] / "data" / "store_v1"
# The code has moved on since, and says so.
pytestmark = pytest.mark.filterwarnings("ignore::flexlib.StoreWarning")


def test_every_stored_value_is_loaded():
    loaded, stored = load_trials(STORE), pd.read_parquet(STORE / "trials")
    assert stored.shape == (12, 51)
    order = ["setting", "algorithm", "trial"]
    pd.testing.assert_frame_equal(
        loaded[stored.columns].sort_values(order, ignore_index=True),
        stored.sort_values(order, ignore_index=True),
    )
    assert summarize(loaded, "algorithm").set_index("algorithm")["nmse"].to_dict() == pytest.approx(
        {"ls-sweep": 0.0197213776772578, "soc-newton-music": 0.0016942580585861246}
    )


def test_retired_cells_open_too():
    trials = load_trials(STORE, include_retired=True)
    assert trials.loc[trials["retired"], "snr_db"].tolist() == [0, 0, 0]


def test_a_trial_is_rebuilt():
    trial = rebuild_trial(STORE, setting="num_pilots=40", algorithm="ls-sweep", trial=0)
    np.testing.assert_allclose(trial.angles_deg, [-25.15105028, 20.35605813])
    estimate = estimate_channel(trial.blocks, trial.array, "ls-sweep")
    assert nmse(estimate.channel, trial.channel) == pytest.approx(0.02689130162351801)


def test_status_reads_it(tmp_path, capsys):
    assert main(["status", str(shutil.copytree(STORE, tmp_path / "results" / "old"))]) == 0
    assert "4 done, 0 missing, 0 stale, 0 damaged, 1 retired" in capsys.readouterr().out
