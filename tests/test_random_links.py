"""The benchmark of random links: its draws, its baselines and its saved trials."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.links import main, worker
from benchmarks.links.drawing import KINDS, Link, draw_link
from benchmarks.links.least_squares import least_squares
from benchmarks.links.limit import known_symbol_limit
from benchmarks.links.running import run_links
from benchmarks.links.summary import figures, is_worse_than_least_squares
from flexlib import Scenario, estimate_channel, simulate, theory
from flexlib.experiments.study.energies import sent_energy
from flexlib.metrics.band import on_visited, over_band
from flexlib.simulation.keys import PORT_ERRORS

SMALL = {"num_ports": 10, "ports": "hopping", "num_snapshots": 12, "num_pilots": 6}
OFDM = SMALL | {"num_subcarriers": 24}


def test_a_share_changes_only_the_links_that_it_picks():
    links = [draw_link(3, index, port_share=0.3, ofdm_share=0.3) for index in range(40)]
    assert {link.kind for link in links} == set(KINDS)
    for link in links:
        if link.kind in ("plain", "ports"):
            keys = {key: value for key, value in link.keys.items() if key not in PORT_ERRORS}
            assert replace(link, keys=keys) == draw_link(3, link.index)


@pytest.mark.parametrize("keys", [SMALL, OFDM, OFDM | {"num_users": 3, "pilot_spacing": 2}])
def test_the_baseline_is_ls_sweep_where_all_ports_are_visited(keys):
    truth = simulate(Scenario(**keys | {"ports": "sweep"}), 10, num_trials=2)
    expected = over_band(estimate_channel(truth.blocks, truth.array, "ls-sweep"), truth)
    np.testing.assert_allclose(least_squares(truth), expected, atol=1e-9)


def test_the_baseline_is_exact_without_noise_on_each_trials_own_ports():
    truth = simulate(Scenario(ports="random", num_blocks=3, taper_db=10), 200, num_trials=3)
    expected = on_visited(over_band(truth, truth), truth.blocks)
    np.testing.assert_allclose(least_squares(truth), expected, atol=1e-8)


def test_the_limit_for_ofdm_paths_is_the_known_symbol_bound():
    scenario = Scenario(**OFDM, angles_deg=[[-30, 10], 40])
    truth = simulate(scenario, 30, num_trials=3)
    bound = theory.cramer_rao(
        "known-symbols",
        *(truth.array, truth.angles_deg, truth.gains, truth.noise_variance),
        num_snapshots=12,
        num_pilots=6,
        ports=scenario.port_plan,
        users=truth.users,
        delays=truth.delays,
        frequencies=truth.frequencies,
        occupancy=sum(sent_energy(block, truth.frequencies) for block in truth.blocks) / 18,
    )
    np.testing.assert_allclose(known_symbol_limit(truth, is_specular=True), bound.nmse, rtol=1e-3)


def test_the_limit_for_a_diffuse_ray_is_that_of_one_gaussian_gain():
    keys = OFDM | {"ports": [0, 1], "num_users": 1, "pilot_spacing": 1, "taper_db": 20}
    truth = simulate(Scenario(**keys), -20, num_trials=3)
    energy = 18 * 24 * np.sum(np.abs(truth.channel[:, :2, 0]) ** 2, axis=1)
    expected = 1 / (1 + energy / truth.noise_variance)
    np.testing.assert_allclose(known_symbol_limit(truth, is_specular=False), expected)


@pytest.mark.parametrize("keys", [SMALL, OFDM, OFDM | {"phase_error_deg": 5}])
def test_any_loss_to_least_squares_counts_and_a_tie_does_not(keys):
    link = Link(keys | {"ports": "sweep", "modulation": "qpsk"}, 10, seed=0, index=7)
    trials = run_links(
        [link], 16 if link.kind == "ofdm" else 4, "ls-sweep", {"here": worker.answer}
    )
    assert not is_worse_than_least_squares(trials).any()
    trials["nmse_visited"] *= [0.5, 1.01, 2, np.nan]
    assert figures(trials)["worse than least squares, %"] == 75
    assert figures(trials)["over 1 dB worse than it, %"] == 50


def test_saved_trials_stand_in_for_a_run(tmp_path, capsys):
    file = str(tmp_path / "old.parquet")
    flags = ["--method", "nearest-port", "--links", "8", "--trials", "2", "--port-share", "0.5"]
    main([*flags, "--save", file])
    saved = pd.read_parquet(file)
    saved.assign(nmse=saved.nmse / 10).to_parquet(file)
    count = saved.link[saved.kind == "ports"].nunique()
    capsys.readouterr()

    main([*flags, "--against", file, "--kind", "ports", "--list-worse"])
    output = capsys.readouterr().out
    assert re.search(rf"ports: the median link changed by \+10.00 dB.* Of {count} links", output)
    assert "plain" not in output

    with pytest.raises(SystemExit):
        main([*flags, "--against", file, "--seed", "1"])
    assert "that the file was saved with" in capsys.readouterr().err
