"""A store that has grown over several runs reads whole, in flexlib and in other tools."""

import glob
import re

import duckdb
import pandas
import polars
import pyarrow.parquet
import pytest
from studies import ROOT, run_in_process, tiny

import flexlib

PAGE = (ROOT / "docs" / "store.md").read_text()
LINES = re.search(r"## Other readers.*?```text\n(.*?)```", PAGE, re.S)[1].splitlines()
MODULES = {"duckdb": duckdb, "glob": glob, "pandas": pandas, "polars": polars, "pyarrow": pyarrow}


def read_with(line):
    table = eval(line, MODULES)
    if isinstance(table, pandas.DataFrame):
        return table
    return table.df() if line.startswith("duckdb") else table.to_pandas()


def with_offsets(values, seeds):
    aided = {"method": "data-aided", "sweep": {"frequency_offsets": values}}
    return tiny(algorithms=[aided], snr_db=20, trials_per_seed=2, seeds=seeds)


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    """A scenario with a new key has joined, and its files sort after the older ones."""
    folder = tmp_path_factory.mktemp("grown")
    run_in_process(folder, tiny())
    run_in_process(folder, tiny(scenarios={**tiny()["scenarios"], "tapered": {"taper_db": 6}}))
    return folder


@pytest.fixture(scope="module")
def worded(tmp_path_factory):
    """A word has joined a sweep of numbers, which also has a new seed."""
    folder = tmp_path_factory.mktemp("worded")
    run_in_process(folder, with_offsets([1.0, 0.00001, 0], [0]))
    run_in_process(folder, with_offsets([1.0, 0.00001, 0, "auto"], [0, 1]))
    return folder


@pytest.mark.parametrize("line", LINES)
def test_each_documented_line_reads_a_key_that_joined_later(grown, monkeypatch, line):
    monkeypatch.chdir(grown)
    trials = read_with(line)
    assert trials.groupby("scenario")["taper_db"].count().to_dict() == {"pair": 0, "tapered": 24}
    assert len(trials) == 48


@pytest.mark.parametrize("line", [*LINES, "flexlib.load_trials('results/study')"])
def test_each_swept_value_has_one_text(worded, monkeypatch, line):
    monkeypatch.chdir(worded)
    monkeypatch.setitem(MODULES, "flexlib", flexlib)
    counts = read_with(line)["option_frequency_offsets"].value_counts().to_dict()
    assert counts == {"1.0": 4, "1e-05": 4, "0": 4, "auto": 4}


def test_retired_numbers_get_the_same_text_and_return_as_numbers(tmp_path):
    run_in_process(tmp_path, with_offsets([1.0], [0]))
    store = run_in_process(tmp_path, with_offsets([1.0, "auto"], [1]))
    trials = flexlib.load_trials(store.root, include_retired=True)
    assert trials["option_frequency_offsets"].value_counts().to_dict() == {"1.0": 4, "auto": 2}

    run_in_process(tmp_path, with_offsets([1.0], [0, 1]))
    assert pandas.read_parquet(store.trials)["option_frequency_offsets"].tolist() == [1.0] * 4
