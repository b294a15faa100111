import numpy as np
import pandas as pd
import pytest
from studies import file_times, run_in_process, snakemake, tiny, warm_store, write_config

import flexlib
from flexlib import load_trials, rebuild_trial
from flexlib.experiments.store.loading import StoreWarning
from flexlib.experiments.study.config import ConfigError

METHODS = """
import flexlib
import helper

def angles(y, array, num_sources, shift=0):
    return flexlib.estimate_doa(y, array, num_sources).angles_deg[..., ::-1] + shift + helper.SHIFT

def channel(blocks, array):
    return flexlib.estimate_channel(blocks, array)

def fragile(y, array, num_sources):
    import numpy
    if numpy.linalg.cond(y) < 100:
        raise RuntimeError("too noisy")
    return [0.0]

def returning(*arguments, value):
    return value
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(METHODS)
    (tmp_path / "helper.py").write_text("SHIFT = 0\n")
    monkeypatch.syspath_prepend(tmp_path)


def own(function, kind="doa", **more):
    return {"method": f"mine.py:{function}", "kind": kind, **more}


@pytest.mark.parametrize("batched", [False, True])
def test_own_methods_see_the_same_trials_as_ours(tmp_path, batched):
    algorithms = [
        "soc-newton-music",
        own("angles", batched=batched),
        own("angles", batched=batched, label="shifted", options={"shift": 1}),
        own("channel", "channel", batched=batched),
    ]
    trials = load_trials(run_in_process(tmp_path, tiny(algorithms=algorithms)).root)
    ours, shifted, angles, channel = (
        trials[trials["algorithm"] == name]
        for name in ["soc-newton-music", "shifted", "angles", "channel"]
    )
    np.testing.assert_allclose([angles["nmse"], channel["nmse"]], [ours["nmse"]] * 2, rtol=1e-6)
    np.testing.assert_allclose(
        np.stack(shifted["estimated_angles_deg"]) - 1, np.stack(ours["estimated_angles_deg"])
    )


@pytest.mark.parametrize("edited", ["mine.py", "helper.py", "weights.txt"])
def test_an_edit_reruns_only_that_method(tmp_path, edited):
    (tmp_path / "weights.txt").write_text("1")
    config = tiny(algorithms=["ls-sweep", own("angles", depends_on="weights.txt")])
    store = run_in_process(tmp_path, config)
    before = file_times(store.trials)
    with (tmp_path / edited).open("a") as file:
        file.write("EDITED = True\n")
    with pytest.warns(StoreWarning, match=edited):
        load_trials(store.root)
    kept = before.items() & file_times(run_in_process(tmp_path, config).trials).items()
    assert [name.split(".")[1] for name, _ in kept] == ["ls-sweep"] * 2


def test_a_failing_method_is_named_with_its_cell_and_the_rest_is_kept(tmp_path):
    path = write_config(tmp_path, tiny(snr_db=[0, 60], algorithms=[own("fragile"), "ls-sweep"]))
    warm_store(tmp_path)
    output = snakemake(tmp_path, "--configfile", path, ok=False)
    assert (
        "method 'mine.py:fragile' failed in the cell [scenario 'pair', algorithm 'fragile', "
        "snr_db 0.0, seed 0], at trial 0: RuntimeError: too noisy"
    ) in output
    kept = pd.read_parquet(tmp_path / "results" / "study" / "trials")
    assert set(zip(kept["algorithm"], kept["snr_db"], strict=True)) == {
        ("fragile", 60),
        ("ls-sweep", 0),
        ("ls-sweep", 60),
    }
    assert set(kept.loc[kept["algorithm"] == "fragile", "missed"]) == {1}


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        ("doa", [1, 2, 3], r"shape \(3,\), and \(2,\) is expected"),
        ("doa", [10, 120], "between -90 and 90"),
        ("doa", None, "must hold numbers"),
        ("channel", [[0] * 40] * 2, r"shape \(2, 40\), and \(40, 2\) is expected"),
    ],
)
def test_a_wrong_result_is_refused(tmp_path, kind, value, cause):
    with pytest.raises(AssertionError, match=f"mine.py:returning.*{cause}"):
        run_in_process(
            tmp_path, tiny(algorithms=[own("returning", kind, options={"value": value})])
        )


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (own("angels"), "Did you mean 'angles'"),
        ({"method": "mine.py:angles"}, "kind: doa"),
        ({"method": "mine.py", "kind": "doa"}, "FILE.py:FUNCTION"),
        ({"method": "yours.py:angles", "kind": "doa"}, "no file .*yours.py"),
        (own("angles", options={"shfit": 1}), "shfit"),
        (own("angles", "channel"), r"takes \(blocks, array\)"),
    ],
)
def test_a_wrong_entry_is_refused_before_any_job(tmp_path, entry, cause):
    with pytest.raises(ConfigError, match=cause):
        run_in_process(tmp_path, tiny(algorithms=[entry]))


@pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")
def test_any_record_can_be_rebuilt(tmp_path):
    scenario = {"phase_error_deg": 2, "sweep": {"num_pilots": [20, 30]}}
    root = run_in_process(tmp_path, tiny(scenarios={"s": scenario}, seeds=[4, 5])).root
    for _, record in load_trials(root).iloc[::7].iterrows():
        trial = rebuild_trial(root, record)
        csi = flexlib.estimate_channel(trial.blocks, trial.array, record["method"])
        assert flexlib.nmse(csi.channel, trial.channel) == pytest.approx(record["nmse"], rel=1e-6)
    keys = {"algorithm": "ls-sweep", "snr_db": 0, "seed": 4, "trial": 5}
    assert rebuild_trial(root, setting="num_pilots=30", **keys).blocks[0].pilots.shape == (2, 3)
    with pytest.raises(ValueError, match="2 cells"):
        rebuild_trial(root, **keys)
