"""The picture of one trial's ports on a plane, and the baseline of a fixed array."""

import numpy as np
import pytest
from studies import run_in_process

import flexlib
from flexlib.experiments.report.figures import make_figure
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.stages import redraw
from flexlib.experiments.running.pictured_trials import write_pictured_trials

PLANE = {"channel": "jakes", "grid": [6, 5], "spacing": 0.25, "num_blocks": 2, "num_users": 1}
CONFIG = {
    "snr_db": 10,
    "seeds": [3],
    "trials_per_seed": 2,
    "metrics": [
        {"metric": "rate", "options": {"min_spacing": 0.5}},
        {"metric": "rate", "label": "Fixed", "options": {"ports": "centred"}},
        "outage",
    ],
    "scenarios": {"s": PLANE},
    "algorithms": ["nearest-port"],
    "figures": {
        "map": {"kind": "placement", "scenario": "s", "metric": "rate"},
        "curve": {"scenario": "s", "metric": "rate", "baseline": "Fixed"},
    },
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    store = run_in_process(tmp_path_factory.mktemp("placement"), CONFIG)
    write_pictured_trials(store)
    redraw(store)
    return Results.read(store)


def test_the_marked_positions_are_those_behind_the_records(results):
    record = flexlib.load_trials(results.store.root).iloc[0]
    truth = flexlib.rebuild_trial(results.store.root, record)
    power = abs(truth.channel[:, 0]) ** 2

    def ports_of(line):
        return [(truth.array.positions == xy).all(axis=1).argmax() for xy in line.get_xydata()]

    true_panel, own_panel, _ = make_figure(results, results.figures["map"]).axes
    visited = np.ravel([block.ports for block in truth.blocks])
    assert set(ports_of(own_panel.lines[0])) == set(visited)
    best = ports_of(true_panel.lines[1])
    rate = np.log2(1 + power[best].sum() / truth.noise_variance)
    assert rate == pytest.approx(record["rate_perfect"])
    level_db = true_panel.collections[0].get_array()
    row, column = np.unravel_index(level_db.argmax(), level_db.shape)
    from_corner = truth.array.positions - truth.array.positions.min(axis=0)
    assert from_corner[power.argmax()] == pytest.approx([0.25 * column, 0.25 * row])


def test_a_baseline_is_the_other_column_with_perfect_knowledge(results):
    (ax,) = make_figure(results, results.figures["curve"]).axes
    (line,) = [line for line in ax.lines if line.get_label() == "Fixed"]
    trials = flexlib.load_trials(results.store.root)
    assert line.get_ydata() == pytest.approx([trials["Fixed_perfect"].mean()])
    assert "baseline" not in results.plan.figures["map"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "placement"}, "Set `metric`"),
        ({"kind": "placement", "metric": "rate", "hide": ["nearest-port"]}, "not hidden"),
        ({"metric": "outage", "baseline": "Fixed"}, "Both must be the same"),
        ({"metric": "rate", "baseline": "Fixd"}, "Did you mean 'Fixed'"),
        ({"kind": "cdf", "metric": "rate", "baseline": "Fixed"}, "baseline has no effect"),
    ],
)
def test_figures_that_cannot_be_drawn_are_refused(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        run_in_process(tmp_path, CONFIG | {"figures": {"f": {"scenario": "s", **keys}}})
