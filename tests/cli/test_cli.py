import numpy as np
import pandas as pd
from studies import warm_store

from flexlib.cli import main
from flexlib.experiments.study.methods import METHODS


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "my_method.py").write_text("mine")
    assert main(["init", str(tmp_path)]) == 0
    assert (tmp_path / "my_method.py").read_text() == "mine"
    assert "scenarios:" in (tmp_path / "study.yaml").read_text()


def test_the_study_that_init_writes_runs_even_as_utf_16(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    main(["init", "mon étude"])
    config = tmp_path / "mon étude" / "study.yaml"
    config.write_text(config.read_text(), encoding="utf-16", newline="\r\n")
    warm_store(tmp_path, "mine")
    flags = ["--config", "trials_per_seed=4", "seeds=[3]", "name=mine"]
    assert main(["run", "mon étude/study.yaml", *flags]) == 0
    shown = capfd.readouterr()
    assert "30 of 30 cells done" in shown.err
    assert len(shown.err.splitlines()) < 10
    assert shown.out.splitlines()[-1].startswith("Results are in results/mine")
    for name in ("methods", "complexity", "pilot_overhead", "nmse_two_users"):
        table = pd.read_csv(f"results/mine/tables/{name}.csv")
        assert {"capon", "capon, loaded", "strongest_path"} < set(table["algorithm"])
    assert main(["status", "results/mine"]) == 0
    assert "30 done, 0 missing, 0 stale" in capfd.readouterr().out


def test_an_unknown_study_suggests_the_nearest(capsys):
    assert main(["run", "papr"]) == 1
    assert "Did you mean 'paper'" in capsys.readouterr().err


def test_methods_lists_them_all(capsys):
    main(["methods"])
    listed = capsys.readouterr().out
    assert all(f"\n{name} " in listed for name in METHODS)
    assert listed.count("needs:") == len(METHODS)


def test_two_stored_points_are_two_ports_on_a_plane(tmp_path, capsys):
    file, output = tmp_path / "block.npz", tmp_path / "channel.npz"
    positions = [[0, 0], [0.5, 0.25]]
    np.savez(file, ports=[0, 1], pilots=[[1]], received_pilots=[[1], [1j]], positions=positions)
    assert main(["channel", str(file), "--method", "ls-sweep", "-o", str(output)]) == 0
    assert "at 2 ports" in capsys.readouterr().out
    assert np.load(output)["positions"].tolist() == positions
