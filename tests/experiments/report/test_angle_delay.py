"""The angle_delay figure comes from channels that a job has saved, and never from stale ones."""

import re
import shutil

import numpy as np
import pytest
from studies import run_in_process

import flexlib
from flexlib.experiments.report.angle_delay import angle_delay_figure
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import redraw
from flexlib.experiments.running.pictured_trials import (
    pictured_cells,
    read_pictured_trial,
    write_pictured_trials,
)
from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.store.folder import Store
from flexlib.support.coded_warnings import FlexlibWarning

LINK = {
    "num_ports": 8,
    "ports": "sweep",
    "num_subcarriers": 12,
    "subcarrier_spacing": 30e3,
    "pilot_spacing": 3,
    "num_pilots": 2,
    "num_snapshots": 4,
    "delay_spread": 5e-7,
}
CONFIG = {
    "snr_db": [0, 12],
    "seeds": [3],
    "trials_per_seed": 2,
    "scenarios": {"s": LINK},
    "algorithms": ["ls-sweep", {"method": "ls-sweep", "label": "twin"}],
    "figures": {
        "all": {"kind": "angle_delay", "scenario": "s"},
        "twin": {"kind": "angle_delay", "scenario": "s", "hide": ["ls-sweep"]},
        "curve": {"scenario": "s"},
    },
}
OTHER_FIGURES = {"curve"}
ADVICE = "was not redrawn, since the store lacks the channels that it shows. Run the study again"


def finished_store(folder, **changes):
    store = run_in_process(folder, CONFIG | changes)
    write_pictured_trials(store)
    return store


def saved_trial(store, figure="all"):
    plan = store.read_plan()
    return read_pictured_trial(store, pictured_cells(plan, plan.figures[figure]))


def figures_on_page(store):
    return set(re.findall(r"<figcaption><b>(\w+)", (store.root / "report.html").read_text()))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return finished_store(tmp_path_factory.mktemp("angle_delay"))


@pytest.fixture
def store(original, tmp_path):
    return Store(shutil.copytree(original.root, tmp_path / "copy"))


def test_the_saved_trial_is_the_first_of_the_records(original):
    records = flexlib.load_trials(original.root).query("trial == 0 and snr_db == 12")
    trial = saved_trial(original)
    np.testing.assert_allclose(trial.nmse, records["nmse"])
    truth = flexlib.rebuild_trial(original.root, records.iloc[0])
    np.testing.assert_allclose(trial.true_channel, truth.at(truth.frequencies)[..., 0])
    (name,) = saved_trial(original, "twin").cell_names
    assert name.startswith("s.twin.snr12.seed3.")


def test_a_report_draws_it_without_a_trial_or_an_estimator(store, monkeypatch):
    monkeypatch.delattr(Scorer, "__init__")
    monkeypatch.delattr("flexlib.simulation.trials.TrialBatch.observe")
    redraw(store)
    assert figures_on_page(store) == {"all", "twin", *OTHER_FIGURES}
    results = Results.read(store)
    figure = angle_delay_figure(results, results.figures["twin"])
    titles = [ax.get_title().partition(":")[0] for ax in figure.axes if ax.images]
    assert titles == ["True channel", "twin"]


@pytest.mark.parametrize("has_picture", [False, True])
def test_without_the_channels_a_report_says_how_to_get_them(store, has_picture):
    if has_picture:
        redraw(store)
    shutil.rmtree(store.root / "figure_data")
    with pytest.warns(FlexlibWarning, match=ADVICE):
        redraw(store)
    assert ADVICE in (store.root / "report.html").read_text()
    kept_figures = {"all", "twin"} if has_picture else set()
    assert figures_on_page(store) == kept_figures | OTHER_FIGURES


@pytest.mark.parametrize("change", [{"seeds": [4]}, {"scenarios": {"s": LINK | {"num_users": 1}}}])
def test_the_channels_of_other_cells_are_not_taken(original, tmp_path, change):
    changed = finished_store(tmp_path, **change)
    assert saved_trial(changed) is not None
    shutil.copy(original.root / "figure_data" / "s.npz", changed.root / "figure_data")
    assert saved_trial(changed) is None


@pytest.mark.parametrize("num_bytes", [0, 2, 500])
def test_a_damaged_file_counts_as_missing(store, num_bytes):
    file = store.root / "figure_data" / "s.npz"
    file.write_bytes(file.read_bytes()[:num_bytes])
    assert saved_trial(store) is None
