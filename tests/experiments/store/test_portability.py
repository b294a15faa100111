"""A store stands alone, and opens in plain pandas."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest
from studies import ROOT, run_in_process, tiny

import flexlib
from flexlib.cli import main
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import scenario_keys


def test_a_moved_store_rebuilds_trials_and_redraws_its_report(tmp_path):
    project, elsewhere = tmp_path / "project", tmp_path / "a" / "b" / "given"
    project.mkdir()
    for name in ("paths.csv", "mine.py"):
        shutil.copy(ROOT / "tests" / "data" / "release_1" / name, project)
    algorithms = ["ls-sweep", {"method": "mine.py:first_port", "kind": "channel"}]
    config = tiny(scenarios={"s": {"path_table": "paths.csv"}}, algorithms=algorithms)
    shutil.move(run_in_process(project, {**config, "metrics": "nmse_aligned"}).root, elsewhere)
    shutil.rmtree(project)

    record = flexlib.load_trials(elsewhere, algorithm="ls-sweep").iloc[3]
    trial = flexlib.rebuild_trial(elsewhere, record)
    estimate = flexlib.estimate_channel(trial.blocks, trial.array, "ls-sweep")
    assert flexlib.nmse(estimate.channel, trial.channel) == pytest.approx(record["nmse"])
    assert main(["report", str(elsewhere)]) == 0
    assert (elsewhere / "figures" / "s_nmse_aligned.pdf").stat().st_size
    assert "first_port" in (elsewhere / "tables" / "metrics_s.csv").read_text()

    next((elsewhere / "trials").iterdir()).unlink()
    assert main(["report", str(elsewhere)]) == 0
    assert "1 of its cells are missing" in (elsewhere / "report.html").read_text()


def test_pandas_sees_columns_that_only_later_cells_have(tmp_path, monkeypatch):
    run_in_process(tmp_path, tiny())
    monkeypatch.setitem(CHANNEL_MODELS.references, "new", CHANNEL_MODELS.references["paths"])
    monkeypatch.setitem(
        CHANNEL_MODELS._loaded, "new", replace(CHANNEL_MODELS["paths"], keys={"depth": 1})
    )
    monkeypatch.setattr("flexlib.experiments.study.config.SCENARIO_KEYS", scenario_keys())
    scenarios = {**tiny()["scenarios"], "z": {"channel": "new", "depth": 3}}
    store = run_in_process(tmp_path, tiny(scenarios=scenarios))
    for records in (pd.read_parquet(store.trials), flexlib.load_trials(store.root)):
        assert records.groupby("scenario")["depth"].count().to_dict() == {"pair": 0, "z": 24}
    assert len(list(run_in_process(tmp_path, tiny()).trials.iterdir())) == 4
