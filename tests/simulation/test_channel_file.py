"""The axes of a file of channels."""

import numpy as np
import pytest
import scipy.io
from signals import gaussian
from studies import run_in_process, tiny, write_config

from flexlib import Scenario, load_trials, simulate
from flexlib.cli import main


def trials(folder, values, name="h.npy", **keys):
    np.save(folder / name, values)
    return simulate(Scenario(channel_file=folder / name, **keys), 10, num_trials=5).channel


@pytest.mark.parametrize("model", ["paths", "jakes", "clustered"])
def test_a_transposed_file_is_warned_of_until_its_axes_are_named(tmp_path, model):
    scenario = Scenario(channel=model, num_ports=64, num_users=1, num_snapshots=8)
    rows = simulate(scenario, 0, num_trials=500).channel[..., 0]
    expected = trials(tmp_path, rows, "rows.npy")
    with pytest.warns(UserWarning, match='64 channel.* of 500 ports.*ports, set.*"ports, draws"'):
        trials(tmp_path, rows.T)
    np.testing.assert_allclose(trials(tmp_path, rows.T, channel_axes="ports, draws"), expected)
    assert trials(tmp_path, rows.T, channel_axes="draws, ports").shape == (5, 500, 2)


@pytest.mark.parametrize(
    ("order", "axes"),
    [
        ((1, 2, 0), "ports, users, draws"),
        ((1, 0, 2), "ports, draws, users"),
        ((0, 2, 1), "draws, users, ports"),
    ],
)
def test_the_warning_names_the_order_of_three_axes(tmp_path, order, axes):
    draws = simulate(Scenario(num_ports=16, num_users=4), 0, num_trials=30).channel
    with pytest.warns(UserWarning, match=f'those are the ports, set channel_axes: "{axes}"'):
        trials(tmp_path, draws.transpose(order), num_chains=2)


@pytest.mark.parametrize(
    ("shape", "plain"),
    [
        ((50, 1, 40, 1), (50, 40)),
        ((50, 1, 40), (50, 40)),
        ((50, 1, 40, 2), (50, 40, 2)),
        ((1, 50, 40, 2), (50, 40, 2)),
    ],
)
def test_axes_of_length_one_are_dropped(tmp_path, rng, shape, plain):
    values = gaussian(rng, *plain)
    expected = trials(tmp_path, values, "plain.npy")
    np.testing.assert_array_equal(trials(tmp_path, values.reshape(shape)), expected)


@pytest.mark.parametrize(("shape", "read"), [((50, 40, 1), (40, 1)), ((1, 40, 2), (40, 2))])
def test_one_user_or_one_draw_keeps_its_axis(tmp_path, rng, shape, read):
    assert trials(tmp_path, gaussian(rng, *shape)).shape[1:] == read


@pytest.mark.parametrize(
    ("shape", "axes", "cause"),
    [
        ((1, 1, 40, 2), None, "Name its long axes"),
        ((5, 4, 3, 2), None, "It must be"),
        ((8, 30), "ports, ports", "names an axis twice"),
        ((8, 30), "ports, users", "must name the draws"),
        ((8, 30), "ports, rows", "unknown name in channel_axes"),
        ((8, 30), ["ports", "draws"], "one text"),
        ((8, 30, 2), "ports, draws", "names 2 axes"),
    ],
)
def test_unclear_axes_are_refused(tmp_path, rng, shape, axes, cause):
    with pytest.raises(ValueError, match=cause):
        trials(tmp_path, gaussian(rng, *shape), channel_axes=axes)


@pytest.mark.parametrize(
    ("shape", "arrange", "axes"),
    [
        ((30, 8), lambda h: h.T, "ports, draws"),
        ((30, 8), lambda h: h.T[None, :, None], "ports draws"),
        ((30, 8), lambda h: h[:, None, :, None], None),
        ((30, 8, 2), lambda h: h.transpose(1, 2, 0), "ports, users, draws"),
        ((30, 8, 2), lambda h: h.transpose(2, 0, 1), "users, draws, ports"),
    ],
)
def test_a_study_has_the_same_trials_in_any_order(tmp_path, rng, monkeypatch, shape, arrange, axes):
    monkeypatch.setattr("flexlib.simulation.channels.channel_file._VALUES_PER_PIECE", 50)
    np.save(tmp_path / "h.npy", values := gaussian(rng, *shape))
    scipy.io.savemat(tmp_path / "h.mat", {"h": arrange(values), "places": np.arange(8)})
    scenarios = {
        "plain": {"channel_file": "h.npy"},
        "other": {"channel_file": "h.mat", "channel_axes": axes},
    }
    store = run_in_process(tmp_path, tiny(scenarios=scenarios, algorithms=["ls-sweep"]))
    first, second = (load_trials(store.root, scenario=key) for key in scenarios)
    np.testing.assert_allclose(first["nmse"], second["nmse"])
    stored = {series.scenario: series.parameters for series in store.read_plan().series}
    assert "channel_axes" not in stored["plain"]


def test_a_run_says_once_how_it_reads_a_file(tmp_path, rng, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", gaussian(rng, 30, 1, 8))
    scenarios = {"s": {"channel_file": "h.npy", "sweep": {"num_pilots": [8, 16]}}}
    config = write_config(tmp_path, tiny(scenarios=scenarios, algorithms=["ls-sweep"]))
    assert main(["run", str(config), "--dry-run"]) == 0
    note = "note: h.npy: its shape (30, 1, 8) is read as 30 channel(s) of 8 ports."
    assert capfd.readouterr().err.count(note) == 1
