import numpy as np
import pytest
from studies import run_in_process, tiny, write_config

from flexlib import load_trials, rebuild_trial
from flexlib.experiments.report.study_tables import methods
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.config import ConfigError

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")

METHODS = """
import flexlib

def wrap(blocks, array, name="sbl"):
    return flexlib.estimate_channel(blocks, array, name).channel

def whole(blocks, array):
    return flexlib.estimate_channel(blocks, array, "sbl")

def moody(blocks, array):
    estimate = whole(blocks, array)
    return estimate if blocks[0].received_pilots[0, 0].real > 0 else estimate.channel

def adaptive(probe, array):
    return wrap([probe([0, 5, 10, 15])], array)

def angles(y, array, num_sources):
    return [0.0]
"""
JAKES = {"channel": "jakes", "num_ports": 16, "aperture": 2, "num_users": 1}


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)


def own(function="wrap", kind="channel", **more):
    return {"method": f"mine.py:{function}", "kind": kind, **more}


def study(algorithms, **keys):
    return tiny(snr_db=[20], algorithms=algorithms, scenarios={"s": JAKES | keys})


def planned(folder, algorithms, **keys):
    return plan_study(write_config(folder, study(algorithms, **keys)), {})[0]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("sbl", {}),
        ("sbl", {"num_blocks": 2, "frequency_offset": 1e-4}),
        ("sbl", {"num_blocks": 2, "doppler": 1e-4}),
        ("sbl", {"ports": "mra"}),
        ("ls-sweep", {"ports": "mra", "frequency_offset": 1e-4}),
        ("omp", {"num_blocks": 2}),
    ],
)
def test_a_wrapper_ties_with_the_method_that_it_is_like(tmp_path, name, keys):
    wrappers = [
        own(like=name, options={"name": name}, label=label, batched=label == "batched")
        for label in ("single", "batched")
    ]
    root = run_in_process(tmp_path, study([name, *wrappers], **keys)).root
    errors = load_trials(root).pivot(index="trial", columns="algorithm", values="nmse")
    np.testing.assert_array_equal(errors["batched"], errors[name])
    # A batch of another size rounds differently.
    np.testing.assert_allclose(errors["single"], errors[name], rtol=1e-11)
    assert rebuild_trial(root, algorithm="single", trial=0).blocks[0].data is None


def test_each_key_sets_the_frame_the_ports_and_the_fingerprint(tmp_path):
    entries = [
        {},
        {"uses_data": False},
        {"like": "sbl"},
        {"like": "sbl", "uses_data": True},
        {"like": "sbl", "ports": "mra"},
    ]
    plans = [planned(tmp_path, [own(**entry)]) for entry in entries]
    assert [tuple(methods(plan).frame.loc[0, ["frame", "ports"]]) for plan in plans] == [
        ("long", "ula"),
        ("short", "ula"),
        ("short", "even"),
        ("long", "even"),
        ("short", "mra"),
    ]
    assert len({plan.series[0].fingerprint for plan in plans}) == len(entries)
    assert plans[0].series[0].algorithm.given == [[], None, "channel", False, None]
    same = planned(tmp_path, [own(like="data-aided")])
    assert same.series[0].fingerprint == plans[0].series[0].fingerprint


@pytest.mark.parametrize(
    ("algorithms", "said", "unsaid"),
    [
        (["sbl", own()], ["'wrap'", "long frame", "ula against even", "add `like: sbl`"], []),
        (["sbl", own(uses_data=False)], ["ula against even"], ["long frame"]),
        (["sbl", own(ports="mra")], ["long frame"], ["the ports"]),
        (["sbl", own("adaptive", "adaptive")], ["long frame"], ["the ports"]),
        (["ls-sweep", own("angles", "doa")], ["the same `ports`"], ["like: ls-sweep"]),
        (["sbl", "data-aided", own(like="sbl")], [], ["note:"]),
        (["data-aided", "lmmse-bound", own()], [], ["note:"]),
    ],
)
def test_unequal_defaults_get_one_note(tmp_path, capsys, algorithms, said, unsaid):
    planned(tmp_path, algorithms, sweep={"num_pilots": [20, 40]})
    shown = capsys.readouterr().err
    assert [shown.count(text) for text in said] == [1] * len(said), shown
    assert not any(text in shown for text in unsaid), shown


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (own(like="sbll"), "Did you mean 'sbl'"),
        (own("angles", "doa", like="sbl"), "`like: sbl` gives it a frame without"),
        (own("angles", "doa", uses_data=False), "`uses_data: false` gives it a frame without"),
        ({"method": "omp", "like": "sbl"}, "like is for your own methods"),
        ({"method": "data-aided", "uses_data": False}, "uses_data is for your own methods"),
    ],
)
def test_a_wrong_key_is_refused(tmp_path, entry, cause):
    with pytest.raises(ConfigError, match=cause):
        planned(tmp_path, [entry])


def test_a_missing_forecast_is_null(tmp_path):
    algorithms = [own(), own("whole"), own("moody"), own("adaptive", "adaptive")]
    store = run_in_process(tmp_path, study(algorithms, num_blocks=2) | {"trials_per_seed": 12})
    nulls = {}
    for file in store.trials.glob("*.parquet"):
        column = read_cell(file, ["expected_nmse"])[0]
        assert np.isfinite(column.drop_null().to_pylist()).all()
        nulls[file.name.split(".")[1]] = column.null_count
    assert 0 < nulls.pop("moody") < 12
    assert nulls == {"wrap": 12, "whole": 0, "adaptive": 12}
