"""Own channels, side information, training, adaptive ports, own metrics and sweeps."""

import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from signals import gaussian
from studies import ROOT, file_times, run_file, run_in_process, tiny, warm_store, write_config

import flexlib
from flexlib import Scenario, load_trials, simulate, training_channels
from flexlib.experiments.report.stages import redraw
from flexlib.experiments.report.style import assign_styles
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.study.config import ConfigError, read_config

MINE = """
import pathlib
import numpy as np
import flexlib

def told(blocks, array, noise_variance, covariance, mean_power, training, modulation):
    assert training.shape == (7, 40, 2) and modulation == "qpsk" and np.ndim(noise_variance) == 0
    told = {"noise_variance": noise_variance, "covariance": covariance, "mean_power": mean_power}
    return flexlib.estimate_channel(blocks, array, "lmmse", **told)

def fit(array, training, snr_db):
    with pathlib.Path(__file__).with_name("fits.txt").open("a") as file:
        print(snr_db, file=file)
    return training.mean(axis=0)

def apply(blocks, array, model, scale=1):
    return scale * model

def cheat(blocks, array, scenario):
    return flexlib.simulate(scenario, 0).channel[0]

def follow(probe, array, extra=0):
    plan = flexlib.port_plan(array, 4, "even", probe.num_blocks + extra)
    return flexlib.estimate_channel([probe(ports) for ports in plan], array, "nearest-port")

def rayleigh(rng, array, num_users, size=1):
    return size * (rng.normal(size=(len(array), num_users, 2)) @ [1, 1j]) / 2**0.5

def peak(estimate, truth):
    return abs(estimate.channel - truth.channel).max()

def broken(estimate, truth):
    return 1 / 0

def wordy(estimate, truth):
    return "good"
"""


@pytest.fixture(autouse=True)
def files(tmp_path, rng):
    (tmp_path / "mine.py").write_text(MINE)
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(rng, 30, 8))


def own(name, kind="channel", **more):
    return {"method": f"mine.py:{name}", "kind": kind, **more}


def save_v73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["h"] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path, h: np.savez_compressed(path, h=h, positions=np.arange(8))),
        ("a.mat", lambda path, h: scipy.io.savemat(path, {"h": h, "carrier": 3e9})),
        ("b.mat", save_v73),
    ],
)
def test_every_format_gives_the_same_trials(tmp_path, name, save):
    save(tmp_path / name, np.load(tmp_path / "h.npy"))
    scenarios = {"npy": {"channel_file": "h.npy"}, "other": {"channel_file": name}}
    store = run_in_process(tmp_path, tiny(scenarios=scenarios, algorithms=["ls-sweep"]))
    first, second = (load_trials(store.root, scenario=key) for key in scenarios)
    assert first["nmse"].equals(second["nmse"])
    assert set(first["num_ports"]) == {8}


@pytest.mark.parametrize("shape", [(30, 8), (30, 8, 2)])
def test_a_file_is_scaled_as_a_whole_and_split_for_training(tmp_path, rng, shape):
    np.save(tmp_path / "h.npy", values := 1e-5 * gaussian(rng, *shape))
    scenario = Scenario(channel_file=tmp_path / "h.npy", training_share=0.2, power_range=[4, 4])
    scaled = (2 * values / np.sqrt(np.mean(np.abs(values) ** 2)))[:, 0].round(9)
    assert set(training_channels(scenario)[:, 0].round(9).ravel()) == set(scaled[24:].ravel())
    assert set(simulate(scenario, 0, num_trials=200).channel[:, 0].round(9).ravel()) == set(
        scaled[:24].ravel()
    )


@pytest.mark.parametrize(
    "fields", [{}, {"channel": "jakes"}, {"path_table": ROOT / "config/munich/paths_28ghz.csv"}]
)
def test_training_and_test_draws_never_meet(fields):
    scenario = Scenario(num_snapshots=4, **fields)
    training = training_channels(scenario, 50)
    np.testing.assert_allclose(
        training, simulate(scenario, 0, num_trials=50, training=True).channel
    )
    tested = np.concatenate(
        [simulate(scenario, 0, num_trials=50, seed=s).channel for s in (0, 1, 1000)]
    )
    assert not set(training[:, 0].ravel()) & set(tested[:, 0].ravel())


def test_too_few_draws_are_warned_of(tmp_path, capsys):
    plan_study(
        write_config(tmp_path, tiny(scenarios={"s": {"channel_file": "h.npy"}}, seeds=[0, 1, 2])),
        {},
    )
    assert "18 trials come from only 15 distinct draws" in capsys.readouterr().err


def test_an_own_channel_is_fingerprinted_and_travels_with_the_store(tmp_path):
    scenarios = {
        "s": {"channel": "mine.py:rayleigh", "channel_options": {"size": 2}, "power_range": [1, 1]}
    }
    config = tiny(scenarios=scenarios, algorithms=["ls-sweep"])
    before = file_times(run_in_process(tmp_path, config).trials)
    (tmp_path / "mine.py").write_text(MINE.replace("size * (", "3 * size * ("))
    store = run_in_process(tmp_path, config)
    assert not before.keys() & file_times(store.trials).keys()
    (tmp_path / "mine.py").unlink()
    record = load_trials(store.root).iloc[0]
    assert record["channel_power"] == pytest.approx(36, rel=0.4)
    assert np.mean(np.abs(flexlib.rebuild_trial(store.root, record).channel) ** 2) == pytest.approx(
        record["channel_power"]
    )


def test_own_and_built_in_methods_are_told_the_same(tmp_path):
    more = {"training_draws": 7, "ports": "even"}
    needs = ["noise_variance", "covariance", "mean_power", "training", "modulation"]
    algorithms = [
        own("told", needs=needs, **more),
        {"method": "lmmse", "needs": "covariance", **more},
        {"method": "lmmse", "label": "plain", "ports": "even"},
    ]
    store = run_in_process(tmp_path, tiny(algorithms=algorithms))
    theirs, ours, plain = (
        load_trials(store.root, algorithm=name) for name in ("told", "lmmse", "plain")
    )
    np.testing.assert_allclose(
        theirs[["nmse", "expected_nmse"]], ours[["nmse", "expected_nmse"]], rtol=1e-5
    )
    assert ours["nmse"].mean() < plain["nmse"].mean() / 2


def test_a_step_is_trained_once_for_each_snr_and_timed_apart(tmp_path):
    entry = own("apply", train="fit", needs=["training", "snr_db"], training_draws=20)
    trials = load_trials(
        run_in_process(tmp_path, tiny(algorithms=[entry, "ls-sweep"], seeds=[0, 1])).root
    )
    assert (tmp_path / "fits.txt").read_text().split() == ["0.0", "20.0"]
    assert trials.groupby("algorithm")["time_training_s"].count().to_dict() == {
        "apply": 24,
        "ls-sweep": 0,
    }


def test_training_on_the_test_trials_is_warned_of(tmp_path):
    trials = load_trials(
        run_in_process(tmp_path, tiny(algorithms=[own("cheat", needs="scenario")])).root
    )
    assert trials["warning"].str.contains("training=True").all()


def test_an_adaptive_method_has_the_same_channel_noise_and_budget(tmp_path):
    scenarios = {"s": {"channel": "jakes", "aperture": 3, "num_blocks": 3, "phase_error_deg": 5}}
    config = tiny(
        scenarios=scenarios, algorithms=[own("follow", "adaptive"), "nearest-port"], metrics="rate"
    )
    root = run_in_process(tmp_path, config).root
    adaptive, fixed = (load_trials(root, algorithm=name) for name in ("follow", "nearest-port"))
    np.testing.assert_allclose(*(x[["nmse", "nmse_active", "rate"]] for x in (adaptive, fixed)))
    assert flexlib.rebuild_trial(root, adaptive.iloc[0]).probe([0, 1, 2, 3]).data.shape == (4, 33)
    with pytest.raises(AssertionError, match="more than num_blocks = 3"):
        run_in_process(
            tmp_path, {**config, "algorithms": [own("follow", "adaptive", options={"extra": 1})]}
        )


def test_metrics_work_in_every_analysis(tmp_path):
    trials = load_trials(
        run_in_process(tmp_path, tiny(metrics=["mine.py:peak", "rate", "ber"])).root
    )
    summary = flexlib.summarize(trials, "algorithm").set_index("algorithm")
    for name in ("peak", "rate", "rate_perfect", "ber"):
        assert summary[name].to_dict() == pytest.approx(
            trials.groupby("algorithm")[name].mean().to_dict()
        )
        assert (summary[f"{name}_low"] < summary[f"{name}_high"]).all()
    duel = flexlib.compare(trials, "ls-sweep", "soc-newton-music", "rate", by=[])
    rates = trials.pivot(index=["snr_db", "trial"], columns="algorithm", values="rate")
    assert duel["win_rate"][0] == (rates["ls-sweep"] > rates["soc-newton-music"]).mean()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"metrics": "mine.py:broken"}, "metric broken raised ZeroDivisionError"),
        ({"metrics": "mine.py:wordy"}, "metric wordy must return one real number"),
        ({"metrics": "rates"}, "Did you mean 'rate'"),
        ({"algorithms": [own("told", needs="noise")]}, "Did you mean 'noise_variance'"),
        ({"algorithms": [{"method": "sbl", "needs": "covariance"}]}, "need of sbl"),
        ({"scenarios": {"s": {"channel_file": "h.npy", "num_ports": 30}}}, "transposed"),
        ({"scenarios": {"s": {"channel_file": "mine.py"}}}, "ending of channel_file"),
        ({"scenarios": {"s": {"channel_file": "h.npy", "doppler": 1e-4}}}, "no paths"),
        (
            {
                "scenarios": {"s": {"channel_file": "h.npy"}},
                "algorithms": [own("apply", train="fit", needs=["training", "snr_db"])],
            },
            "training_share",
        ),
        ({"scenarios": {"s": {"sweep": {"num_pilots": [4, 8]}}}}, "'ls-sweep': num_pilots is 4"),
        ({"snr_db": {"from": 0, "to": 10, "step": -1}}, "must lead from 0 to 10"),
    ],
)
def test_mistakes_are_named_before_any_job(tmp_path, change, cause):
    with pytest.raises(ConfigError, match=cause):
        plan_study(write_config(tmp_path, tiny(**change)), {})


def test_sweeps_over_options_and_with_gaps(tmp_path):
    scenarios = {
        "atoms": {
            "sweep": {"num_atoms": {"from": 1, "to": 3}},
            "algorithms": ["omp", "nearest-port"],
        },
        "pilots": {
            "sweep": {"num_pilots": [40, 8, 2e1]},
            "algorithms": ["ls-sweep", {"method": "soc-music", "sweep": {"grid_step_deg": [1, 2]}}],
        },
    }
    store = run_in_process(tmp_path, tiny(scenarios=scenarios, algorithms=[], snr_db=20))
    atoms = (
        load_trials(store.root, scenario="atoms")
        .groupby(["algorithm", "option_num_atoms"])["nmse"]
        .mean()
    )
    assert atoms["omp"].is_monotonic_decreasing and atoms["omp"].nunique() == 3
    assert atoms["nearest-port"].nunique() == 1
    redraw(store)
    table = pd.read_csv(store.root / "tables" / "nmse_pilots.csv", index_col="algorithm")[:3]
    assert table["num_pilots (8)"].isna().to_dict() == {
        "ls-sweep": True,
        "soc-music, grid_step_deg=1": False,
        "soc-music, grid_step_deg=2": False,
    }
    assert "at num_pilots=8: num_pilots is 8, too few" in (store.root / "report.html").read_text()


def test_what_people_type(tmp_path):
    scenarios = {"s": {"sweep": {"snr_db": {"from": 0.1, "to": 0.3, "step": 0.1}}}}
    config = read_config(
        write_config(tmp_path, tiny(trials_per_seed=1e3, seeds=10, scenarios=scenarios)), {}
    )[0]
    assert (config.trials_per_seed, config.seeds, config.scenarios["s"].snr_db) == (
        1000,
        [10],
        [0.1, 0.2, 0.3],
    )
    assert "the one seed 10" in config.remarks[0]
    labels = ["data-aided", "sbl", "lmmse", "soc-music", *(f"data-aided, {k}" for k in range(9))]
    assert len(
        {style.marker for style in assign_styles(pd.DataFrame({"algorithm": labels})).values()}
    ) == len(labels)


@pytest.mark.parametrize("total", ["Total,-30,1.5,1", "Gesamt,-30,1.5,1", "Grand Total,,,"])
def test_a_total_row_is_no_user(tmp_path, total):
    (tmp_path / "t.csv").write_text(
        f"user,angle_deg,gain_re,gain_im\na,10,1,0\nb,-40,0.5,1\n{total}\n"
    )
    with (
        pytest.warns(UserWarning, match="line 4: this is a total"),
        pytest.raises(ValueError, match="only 2"),
    ):
        Scenario(path_table=tmp_path / "t.csv", num_users=3)


def test_run_study_with_any_label_in_any_locale(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import flexlib, numpy
algorithms = [{"method": "ls-sweep", "label": "最小二乘\\u00a0é \U00013000"}]
study = {"snr_db": numpy.arange(2), "trials_per_seed": 3, "algorithms": algorithms}
study |= {"metrics": "mine.py:peak", "scenarios": {"é": {}}}
trials = flexlib.run_study(study)
assert len(trials) == trials["peak"].count() == 6
assert trials["algorithm"][0] == algorithms[0]["label"]
try:
    flexlib.run_study({**study, "metrics": "mine.py:broken"})
except flexlib.RunError as error:
    assert "ZeroDivisionError" in str(error)
    print("refused")
""",
        encoding="utf-8",
    )
    warm_store(tmp_path)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env={**os.environ, "LC_ALL": "C"},
        capture_output=True,
    )
    assert done.stdout.split()[-1:] == [b"refused"], done.stderr.decode()
    assert b"Install one" in done.stderr
    assert len(file_times(tmp_path / "results" / "study" / "trials")) == 2


@pytest.mark.parametrize(
    ("name", "metric", "winner", "loser"),
    [
        ("learned", "nmse", "learned", "lmmse"),
        ("adaptive", "selection_loss_db", "optimistic", "even"),
        ("from_file", "peak_error", "lmmse, learned covariance", "lmmse"),
    ],
)
def test_the_example_studies(tmp_path, monkeypatch, name, metric, winner, loser):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / name, tmp_path / name))
    for script in tmp_path.glob(f"{name}/make_*.py"):
        subprocess.run([sys.executable, script], check=True)
    config = tmp_path / name / f"{name}.yaml"
    lines = [
        line
        for line in config.read_text().splitlines()
        if not line.startswith(("snr_db", "seeds", "trials_per"))
    ]
    config.write_text("\n".join(["snr_db: 5", "trials_per_seed: 60", *lines]))
    trials = load_trials(run_file(config).root)
    means = trials[trials["scenario"] == trials["scenario"][0]].groupby("algorithm")[metric].mean()
    assert means[winner] < means[loser]
