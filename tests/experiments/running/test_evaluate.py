"""`evaluate` gives a study's records, from functions that exist only in this process."""

import dataclasses
import functools
import json
import pickle
import runpy
import threading
import types
import uuid

import numpy as np
import pandas as pd
import pytest
from studies import ROOT, run_in_process

import flexlib
from flexlib.experiments.running.object_digests import object_digest

MINE = """
import numpy as np
import flexlib

def shrunk(blocks, array, factor=1.0):
    return factor * flexlib.estimate_channel(blocks, array, "nearest-port").channel

def beam(y, array, num_sources):
    return flexlib.estimate_doa(y, array, num_sources)

def fit(array, training):
    return np.abs(training).mean()

def learned(blocks, array, model):
    return shrunk(blocks, array, 1 / model)

def probing(probe, array):
    return shrunk([probe([0, 5, 9, 12])], array)

def peak(estimate, truth, power=1):
    return np.abs(estimate.channel - truth.channel).max() ** power / truth.noise_variance
"""
SMALL = {"num_ports": 16, "num_snapshots": 60}


def zeros(blocks, array):
    return np.zeros((len(array), 2))


def run(methods, scenario=SMALL, snr_db=10, **keywords):
    return flexlib.evaluate(
        methods, scenario, snr_db, **{"num_trials": 3, "progress": False, **keywords}
    )


def comparable(trials):
    differing = [name for name in trials if name.startswith("time_")] + ["method", "fingerprint"]
    return trials.drop(columns=differing)


def test_the_records_are_those_of_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)

    def entries(own):
        algorithms = [
            *["sbl", "lmmse", "ls-sweep", "data-aided", "soc-music", "soc-newton-music"],
            "crb-stochastic",
            {"method": own("shrunk"), "kind": "channel", "like": "sbl", "options": {"factor": 0.9}},
            {"method": own("beam"), "kind": "doa"},
            {"method": own("probing"), "kind": "adaptive"},
            {"method": own("learned"), "kind": "channel", "train": own("fit"), "needs": "training"},
        ]
        outage = {"metric": "outage", "options": {"threshold_db": 9}, "label": "Under 9.0 dB"}
        return algorithms, ["rate", outage, {"metric": own("peak"), "options": {"power": 2}}]

    algorithms, metrics = entries("mine.py:{}".format)
    config = {"algorithms": algorithms, "metrics": metrics, "scenarios": {"scenario": SMALL}}
    store = run_in_process(
        tmp_path, config | {"snr_db": [0, 10], "seeds": [2, 5], "trials_per_seed": 3}
    )
    stored, before = flexlib.load_trials(store.root), set(tmp_path.rglob("*"))

    algorithms, metrics = entries(runpy.run_path("mine.py").get)
    trials = run(
        algorithms, flexlib.Scenario(**SMALL), np.array([10, 0]), seed=[2, 5], metrics=metrics
    )
    assert list(trials) == list(stored)
    pd.testing.assert_frame_equal(comparable(trials), comparable(stored), check_exact=True)
    pd.testing.assert_frame_equal(
        *(
            comparable(flexlib.summarize(x).assign(method=0, fingerprint=0))
            for x in (trials, stored)
        )
    )
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "keys",
    [
        {"path_table": ROOT / "config" / "munich" / "paths_28ghz.csv", "ports": "hopping"},
        {"channel_file": "channels.npy", "num_ports": 8},
        {"channel": "cdl", "profile": "A", "num_subcarriers": 16, "num_ports": 8},
        {
            "grid": (4, 4),
            "num_blocks": 2,
            "angles_deg": np.array([-10, 30]),
            "elevations_deg": [0, 5],
        },
    ],
    ids=["table", "file", "ofdm", "plane"],
)
def test_it_meets_the_trials_of_simulate(keys, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.save("channels.npy", rng.normal(size=(50, 8)) + 1j)
    scenario, seen = flexlib.Scenario(**keys), []

    def watch(estimate, truth):
        seen.append(truth.channel)
        return 0

    run("sbl", scenario, seed=4, metrics=watch)
    link = flexlib.simulate(scenario, 10, num_trials=3, seed=4)
    np.testing.assert_array_equal(seen[-3:], link.channel)


def test_methods_take_their_own_ports_unless_the_scenario_names_some():
    unnamed = flexlib.Scenario(**SMALL)
    copies = [dataclasses.replace(unnamed, num_ports=20), pickle.loads(pickle.dumps(unnamed))]
    assert {run("sbl", one)["ports"][0] for one in [unnamed, *copies]} == {"even"}
    blocks = dataclasses.replace(unnamed, num_blocks=2)  # It stays on the ports that it had.
    assert run("data-aided", blocks)["ports"][0] == blocks.ports == "ula"
    assert run("sbl", flexlib.Scenario(**SMALL, ports="ula"))["ports"][0] == "ula"


def test_any_callable_and_any_option_will_do():
    class Network:
        def __call__(self, blocks, array):
            return zeros(blocks, array)

    def constant(blocks, array, value):
        return zeros(blocks, array) + value

    methods = {
        "lambda": lambda blocks, array: constant(blocks, array, 1),
        "other lambda": lambda blocks, array: constant(blocks, array, 0),
        "partial": functools.partial(constant, value=1),
        "object": Network(),
        "option": {"method": constant, "options": {"value": np.ones((16, 2), dtype=complex)}},
    }
    trials = run(methods, metrics={"noise": lambda estimate, truth: truth.noise_variance})
    assert trials["noise"].between(0.1, 1).all()
    errors = trials.pivot(index="trial", columns="algorithm", values="nmse")
    assert (errors[["other lambda", "object"]] == 1).all(axis=None)
    assert (errors["lambda"] != 1).all()
    assert errors["lambda"].tolist() == errors["partial"].tolist() == errors["option"].tolist()


def test_a_dict_sweeps_and_leaves_gaps(capsys):
    trials = run([zeros, "soc-newton-music"], SMALL | {"sweep": {"num_chains": range(2, 5)}})
    chains = trials.groupby("algorithm")["num_chains"].unique().map(list).to_dict()
    assert chains == {"zeros": [2, 3, 4], "soc-newton-music": [3, 4]}
    assert "its curve has a gap" in capsys.readouterr().err


def test_runs_pool_over_seeds_but_not_over_settings():
    first = run([zeros])
    assert flexlib.summarize(pd.concat([first, run([zeros], seed=1)]))["num_trials"].item() == 6
    with pytest.raises(ValueError, match="two versions"):
        flexlib.summarize(pd.concat([first, run([zeros], SMALL | {"num_ports": 20})]))


def test_an_edited_function_is_another_version():
    edits = [
        lambda b, a: zeros(b, a) + 1,
        lambda b, a: zeros(b, a) + 1,
        lambda b, a: zeros(b, a) + 2,
    ]
    first, same, other = (run({"mine": edit})["fingerprint"][0] for edit in edits)
    assert first == same != other


def test_compare_warns_of_runs_under_other_conditions():
    def outage(label, scenario, threshold_db):
        metric = {"metric": "outage", "options": {"threshold_db": threshold_db}}
        return run({label: "ls-sweep"}, scenario | SMALL, metrics=metric)

    for keys, level, cause in [
        ({"channel": "jakes"}, 0, "channel_power"),
        ({}, 40, "outage_perfect"),
    ]:
        both = pd.concat([outage("a", {}, 0), outage("b", keys, level)])
        with pytest.warns(UserWarning, match=cause):
            flexlib.compare(both, "a", "b", "outage")


def test_the_bar_counts_every_trial(capsys):
    run([zeros, "soc-newton-music"], snr_db=[0, 5], progress=True)
    assert "12/12" in capsys.readouterr().err.split("\r")[-1]
    run([zeros])
    assert not capsys.readouterr().err


def test_a_failure_names_the_trial_and_keeps_its_cause():
    calls = iter([1, 1, 0])
    with pytest.raises(flexlib.RunError, match=r"algorithm 'mine'.*at trial 2") as caught:
        run({"mine": lambda blocks, array: zeros(blocks, array) + 1 // next(calls)})
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": {}}, "methods is empty"),
        ({"methods": {"a": "slb"}}, r"methods\['a'\]: unknown method 'slb'. Did you mean 'sbl'"),
        ({"methods": {"a": {"method": zeros, "knid": "doa"}}}, r"methods\['a'\]: .*'kind'"),
        ({"methods": {"a": {"method": zeros, "label": "b"}}}, "labelled by its key"),
        (
            {"methods": {"a": {"method": zeros, "train": zeros.__call__, "kind": "x"}}},
            r"\['a'\].kind",
        ),
        ({"methods": [lambda blocks, array: 0]}, "needs a label"),
        ({"methods": {"a": lambda blocks: 0}}, r"takes \(blocks, array\)"),
        ({"scenario": "paper"}, "must be a flexlib.Scenario or a dict"),
        ({"scenario": {"num_port": 3}}, "scenario: .*Did you mean 'num_ports'"),
        ({"scenario": {"snr_db": 3}}, "from its own arguments"),
        ({"scenario": {"channel": zeros}}, "put the function in a file"),
        ({"snr_db": [0, 0]}, "snr_db: 0.0 is listed twice"),
        ({"snr_db": None}, "snr_db is required"),
        ({"num_trials": 0}, "num_trials must be"),
        ({"metrics": {"a": "outtage"}}, "Did you mean 'outage'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**{"methods": "sbl", **arguments})


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells, names = json.loads((ROOT / "examples" / "compare.ipynb").read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert not cell["outputs"]  # They would go stale.
        exec("".join(cell["source"]), names)
    means = names["trials"].groupby("algorithm")[["nmse", "outage", "outage_perfect"]].mean()
    assert means["nmse"].idxmin() == "sbl"
    assert (means["outage"] > means["outage_perfect"]).all()
    assert all(ax.lines for ax in names["axes"])
    assert (tmp_path / "comparison.pdf").stat().st_size


def weights(middle):
    """Return an array whose `repr` does not show its `middle`."""
    values = np.ones(5000)
    values[2500] = middle
    return values


def scaled(blocks, array, factors):
    return zeros(blocks, array)


class Model:
    __slots__ = ("factors", "lock")

    def __init__(self, factors):
        self.factors = factors
        self.lock = threading.Lock()

    def __call__(self, blocks, array):
        return scaled(blocks, array, self.factors)


def in_notebook(source, factors):
    """Return the function `f` of a cell, beside a variable that changes and is not used."""
    namespace = {"__name__": "__main__", "zeros": zeros, "W": factors, "shape": uuid.uuid4()}
    exec(source, namespace)
    return namespace["f"]


def option(value):
    return {"method": scaled, "options": {"factors": value}}


def cyclic(factors):
    holder = types.SimpleNamespace(factors=factors)
    holder.itself = holder
    return holder


WAYS_TO_HOLD_DATA = {
    "option": option,
    "nested": lambda w: option({"a": [(w,)], "b": {1, "x"}}),
    "object": lambda w: option(Model(w)),
    "cycle": lambda w: option(cyclic(w)),
    "frame": lambda w: option(pd.DataFrame({"w": w})),
    "masked": lambda w: option(np.ma.masked_equal(w, 2)),
    "closure": lambda w: lambda blocks, array: scaled(blocks, array, w),
    "default": lambda w: lambda blocks, array, factors=w: zeros(blocks, array),
    "partial": lambda w: functools.partial(scaled, factors=w),
    "callable": Model,
    "bound": lambda w: Model(w).__call__,
    "train": lambda w: {"method": lambda b, a, model: zeros(b, a), "train": lambda array: w},
    "global": lambda w: in_notebook("f = lambda b, a: zeros(b, a) * W.shape[0]", w),
    "cached helper": lambda w: in_notebook(
        "import functools\ng = functools.cache(lambda: W[0])\nf = lambda b, a: zeros(b, a) * g()", w
    ),
    "class": lambda w: in_notebook(
        "class C:\n w = W\n def __call__(self, b, a): return zeros(b, a)\nf = C()", w
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_HOLD_DATA)
def test_a_fingerprint_covers_the_data_that_a_method_holds(way, monkeypatch):
    # As under `python -m cProfile script.py`, the main module is an installed tool's.
    monkeypatch.setattr("__main__.__file__", pytest.__file__, raising=False)
    first, equal, other = (WAYS_TO_HOLD_DATA[way](weights(middle)) for middle in (1, 1, 2))
    runs = [run({"mine": method}, num_trials=1) for method in (first, first, equal, other)]
    fingerprints = [trials["fingerprint"][0] for trials in runs]
    assert fingerprints[0] == fingerprints[1] == fingerprints[2] != fingerprints[3]


@pytest.mark.parametrize(
    "metric",
    [
        lambda w: lambda estimate, truth: w[0],
        lambda w: {"metric": lambda estimate, truth, x: 0.0, "options": {"x": w}},
    ],
    ids=["closure", "option"],
)
def test_a_fingerprint_covers_the_data_that_a_metric_holds(metric):
    runs = [run([zeros], metrics={"m": metric(weights(middle))}) for middle in (1, 1, 2)]
    first, same, other = (trials["fingerprint"][0] for trials in runs)
    assert first == same != other


def test_a_fingerprint_covers_the_files_that_are_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fingerprint(channel, factor, model):
        np.save("channels.npy", np.arange(80).reshape(10, 8) + channel * 1j)
        (tmp_path / "model.txt").write_text(model)
        (tmp_path / "own.py").write_text(
            f"import numpy\nK = {factor}\ndef f(b, a, file): return K * numpy.ones((8, 2))"
        )
        entry = {"method": "own.py:f", "kind": "channel", "options": {"file": "model.txt"}}
        return run(entry, {"channel_file": "channels.npy", "num_ports": 8})["fingerprint"][0]

    versions = [(1, 1, "a"), (1, 1, "a"), (2, 1, "a"), (1, 2, "a"), (1, 1, "b")]
    fingerprints = [fingerprint(*version) for version in versions]
    assert fingerprints[0] == fingerprints[1]
    assert len(set(fingerprints)) == 4


def test_a_fingerprint_does_not_depend_on_the_other_methods_of_a_call():
    mine = functools.partial(scaled, factors=1)
    together = run({"other": functools.partial(scaled, factors=2), "mine": mine})
    assert together["fingerprint"].iloc[-1] == run({"mine": mine})["fingerprint"][0]


def test_objects_that_hide_their_state_count_by_identity():
    hidden = (x for x in [1])
    assert object_digest(hidden) == object_digest(hidden)
    # Each is freed before the next is made, so they may share an address.
    assert len({object_digest(x for x in [1]) for _ in range(5)}) == 5


def test_look_alike_values_differ_and_use_changes_nothing():
    values = [1, 1.0, True, "1", b"1", [1], (1,), {1}, np.ones(1), np.ones((1, 1)), np.ones(1, int)]
    values += [np.float32(1), np.sin, np.cos, np.random.default_rng(0), np.random.default_rng(1)]
    assert len(set(map(object_digest, values))) == len(values)
    scenario = flexlib.Scenario(**SMALL)
    before = object_digest(scenario)
    flexlib.simulate(scenario, 0)
    assert object_digest(scenario) == before
