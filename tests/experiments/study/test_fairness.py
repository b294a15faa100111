import numpy as np
import pytest
from studies import run_in_process, tiny, write_config

from flexlib import Scenario, evaluate, load_trials, rebuild_trial, simulate
from flexlib.channel.methods import CHANNEL_METHODS
from flexlib.experiments.report.study_tables import methods
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.needs import mean_channel_power

pytestmark = pytest.mark.filterwarnings("ignore::flexlib.ModelWarning")

METHODS = """
import flexlib

def wrap(blocks, array, name="sbl", **needs):
    return flexlib.estimate_channel(blocks, array, name, **needs).channel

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
        ("lmmse", {"num_blocks": 2}),
    ],
)
def test_a_wrapper_ties_with_the_method_that_it_is_like(tmp_path, name, keys):
    needs = list(CHANNEL_METHODS[name].needs)
    wrappers = [
        own(like=name, needs=needs, options={"name": name}, label=label, batched=label == "batched")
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


def mean_nmse_db(algorithms, scenario, snr_db, num_trials=200):
    trials = evaluate(algorithms, scenario, snr_db, num_trials=num_trials, progress=False)
    return 10 * np.log10(trials.groupby("algorithm")["nmse"].mean())


def test_lmmse_is_told_the_mean_power_and_nears_its_bound():
    algorithms = {
        "told": "lmmse",
        "unit power": {"method": "lmmse", "options": {"power": 1}},
        "with covariance": {"method": "lmmse", "needs": "covariance"},
        "bound": "lmmse-bound",
    }
    frame = {"ports": "even", "num_blocks": 2, "num_pilots": 2, "num_snapshots": 2}
    errors = mean_nmse_db(algorithms, JAKES | frame, snr_db=0)
    assert errors["told"] < errors["unit power"] - 0.7
    assert errors["told"] < errors["bound"] + 0.7
    # The covariance holds the power too, which must not count twice.
    assert errors["with covariance"] == pytest.approx(errors["told"])


def test_the_table_says_that_lmmse_is_told_the_power(tmp_path):
    assert "mean power" in methods(planned(tmp_path, ["lmmse"])).frame.to_csv()


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": "jakes", "power_range": [2, 40], "taper_db": 20},
        {"paths_per_user": 3},
        {"angles_deg": [[0, 20, 40], [-30]], "path_weights": [[1, 2, 0.5], [0.1]]},
        {"paths_per_user": 2, "num_subcarriers": 32},
        {"channel": "rician", "distance": 6},
        {"channel_file": "users.npy", "channel_axes": "draws, ports, users"},
    ],
    ids=["taper", "paths", "weights", "ofdm", "near", "file"],
)
def test_the_mean_power_is_that_of_each_users_channel(keys, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.save("users.npy", (rng.normal(size=(50, 16, 2)) + 1j) * [1, 5])
    scenario = Scenario(num_ports=16, num_snapshots=2, num_pilots=4, **keys)
    channels = simulate(scenario, 0, num_trials=1000).channel
    expected = np.mean(np.abs(channels) ** 2, axis=(0, 1))
    np.testing.assert_allclose(mean_channel_power(scenario), expected, rtol=0.1)


def test_the_mean_power_tells_nothing_of_a_trial():
    powers = []

    def spy(blocks, array, mean_power):
        powers.append(mean_power.tolist())
        return np.zeros((len(array), 2))

    entry = {"method": spy, "needs": "mean_power"}
    evaluate(entry, {"num_snapshots": 8}, 0, num_trials=2, seed=[0, 1], progress=False)
    np.testing.assert_allclose(powers, np.full((4, 2), 5.5))


@pytest.mark.parametrize(("channel", "snr_db", "gain_db"), [("jakes", 20, 10), ("paths", 0, 1)])
def test_omp_takes_as_many_atoms_as_the_channel_needs(channel, snr_db, gain_db):
    algorithms = {"told": "omp", "published": {"method": "omp", "options": {"num_atoms": 18}}}
    scenario = {"channel": channel, "num_snapshots": 10}
    errors = mean_nmse_db(algorithms, scenario, snr_db, num_trials=20)
    assert errors["told"] < errors["published"] - gain_db
