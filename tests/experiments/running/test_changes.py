"""What a run does to the cells that a store already has."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from studies import file_times, run_in_process, tiny

from flexlib import load_trials
from flexlib.experiments.running import keeping, scoring
from flexlib.experiments.store import fingerprints
from flexlib.experiments.store.errors import StoreError


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(fingerprints, "_library_digest", lambda *_: "upgraded")


def test_a_run_says_what_it_retires_and_why(tmp_path, upgrade, capsys):
    run_in_process(tmp_path, tiny(snr_db=[0, 10, 20]))
    assert "retires" not in capsys.readouterr().out
    upgrade()
    run_in_process(
        tmp_path, tiny(scenarios={"pair": {**tiny()["scenarios"]["pair"], "ports": "mra"}})
    )
    notice = capsys.readouterr().out
    for part in (
        "retires 6 finished",
        "CPU seconds",
        "2 because they left",
        "2 because flexlib's code",
        "2 because their parameters",
        "--keep",
    ):
        assert part in notice


def test_keep_takes_over_the_cells_that_agree_and_reruns_the_others(tmp_path, upgrade, monkeypatch):
    config = tiny(trials_per_seed=40)
    before = load_trials(run_in_process(tmp_path, config).root)
    upgrade()
    scored = scoring.angle_metrics
    monkeypatch.setattr(scoring, "angle_metrics", lambda found, true: scored(found + 1e-3, true))
    store = run_in_process(tmp_path, config, keep=True)
    after = load_trials(store.root)
    assert after.groupby("algorithm")["kept"].agg(set).to_dict() == {
        "ls-sweep": {True},
        "soc-newton-music": {False},
    }
    same = [name for name in after if name not in ("kept", "fingerprint")]
    pd.testing.assert_frame_equal(after.loc[after["kept"], same], before.loc[after["kept"], same])
    files = file_times(store.trials)
    assert file_times(run_in_process(tmp_path, config).trials) == files


def test_keep_never_takes_a_cell_whose_inputs_changed(tmp_path, upgrade):
    run_in_process(tmp_path, tiny())
    upgrade()
    # ls-sweep sends no data, so its trials would agree.
    store = run_in_process(tmp_path, tiny(defaults={"num_snapshots": 90}), keep=True)
    assert not load_trials(store.root)["kept"].any()


def test_keep_finds_cells_that_an_earlier_run_retired(tmp_path, upgrade):
    store = run_in_process(tmp_path, tiny())
    upgrade()
    run_in_process(tmp_path, tiny(snr_db=5))
    assert load_trials(run_in_process(tmp_path, tiny(), keep=True).root)["kept"].all()
    assert len(file_times(store.retired)) == 6


def test_another_configs_store_is_not_taken_over_unasked(tmp_path):
    store = run_in_process(tmp_path, tiny())
    files, other = file_times(store.trials), tiny(name="study", snr_db=3)
    with pytest.raises(StoreError, match=r"results of .*study\.yaml.*name:.*--take-over"):
        run_in_process(tmp_path, other, "other")
    (tmp_path / "study.yaml").unlink()
    with pytest.raises(StoreError, match="--take-over"):
        run_in_process(tmp_path, other, "other")
    assert file_times(store.trials) == files
    run_in_process(tmp_path, other, "other", take_over=True)
    assert file_times(store.retired) == files


def test_a_renamed_config_carries_on(tmp_path):
    files = file_times(run_in_process(tmp_path, tiny(name="study")).trials)
    (tmp_path / "study.yaml").unlink()
    assert file_times(run_in_process(tmp_path, tiny(name="study"), "renamed").trials) == files


@pytest.mark.parametrize(("fresh", "agrees"), [("new words. [code]", True), ("", False)])
def test_keep_asks_for_as_many_warnings_but_not_for_their_wording(fresh, agrees):
    stored = pa.chunked_array([["old words.", None]])
    assert keeping._agree(stored, [0, 1], np.array([fresh, ""], dtype=object)) == agrees
