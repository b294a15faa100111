"""Staleness by what a job really loaded. Each job has a process of its own, as in a real run."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from studies import ROOT, tiny, warm_store, write_config

import flexlib
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.running.status import survey
from flexlib.experiments.store.folder import Store

PLAN = """
import pathlib, sys
from flexlib.experiments.running.planner import plan_study
plan, store = plan_study(pathlib.Path(sys.argv[1]), {})
store.adopt(plan)
print(store.root, *plan.jobs(), sep="\\n")
"""
JOB = "import sys, flexlib.experiments.running.job as j; j.run_job(*sys.argv[1:])"
METHOD = """
import importlib, pathlib, pickle, sys
import numpy as np
HERE = pathlib.Path(__file__).parent
{top}
def mine(blocks, array, **options):
    return np.full((len(array), 2), {value})
"""
PICKLED = b"cmodel\nModel\n)R."


def study(folder, value, top="", files=(), options=None, **changes):
    for name, text in {"mine.py": METHOD.format(top=top, value=value), **dict(files)}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    entry = {"method": "mine.py:mine", "kind": "channel", "options": options or {}}
    config = tiny(algorithms=[entry], snr_db=10, trials_per_seed=2, results_dir="results")
    return write_config(folder, config | changes)


def python(folder, *arguments):
    done = subprocess.run(
        [sys.executable, "-B", "-c", *arguments], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def run(config):
    plan, store = planned(config)
    store.adopt(plan)
    store.lock.release()
    for job in plan.jobs():
        python(config.parent, JOB, store.root, job)
    return flexlib.load_trials(store.root)


def planned(config):
    return plan_study(config, {}, Store(config.parent / "results" / "study"))


def states(config):
    return {cell.state for cell in survey(*planned(config))} - {"retired"}


def edit(file, old="1", new="2"):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("value", "top", "file", "text"),
    [
        ("np.loadtxt(HERE / 'w.txt')", "", "w.txt", "1"),
        ("W", "W = float((HERE / 'w.txt').read_text())", "w.txt", "1"),
        ("far.X", "sys.path.insert(0, str(HERE / 'lib')); import far", "lib/far.py", "X = 1"),
        ("importlib.import_module('kit.part').X", "", "kit/part.py", "X = 1"),
        ("part.X", "from pkg import *", "pkg/part.py", "X = 1"),
        (f"pickle.loads({PICKLED}).x", "", "model.py", "class Model: x = 1"),
    ],
)
def test_an_edit_to_what_was_loaded_reruns_and_its_undoing_does_not(
    tmp_path, value, top, file, text
):
    files = {file: text, "pkg/__init__.py": "__all__ = ['part']"}
    config = study(tmp_path, value, top, files)
    first = run(config)
    edit(tmp_path / file, "1", "1  # A comment." if file.endswith(".py") else "1")
    assert states(config) == {"done"}
    edit(tmp_path / file)
    assert states(config) == {"stale"}
    with pytest.warns(UserWarning, match=f"{file.rpartition('/')[2]} has changed"):
        flexlib.load_trials(tmp_path / "results" / "study")
    assert (run(config).nmse > first.nmse).all()
    edit(tmp_path / file, "2", "1")
    assert planned(config)[0].series[0].fingerprint == first.fingerprint[0]


def test_a_file_that_an_option_names_counts_though_python_never_opens_it(tmp_path):
    config = study(tmp_path, "1", files={"w.bin": "1"}, options={"weights": ["w.bin"]})
    run(config)
    edit(tmp_path / "w.bin")
    assert states(config) == {"stale"}


@pytest.mark.parametrize("reader", ["gain", "level"])
def test_the_files_of_a_metric_and_of_a_channel_function_count(tmp_path, reader):
    code = (
        "import numpy as np, pathlib\n"
        "def read(name): return np.loadtxt(pathlib.Path(__file__).parent / name)\n"
        "def gain(rng, array, num_users): return np.full((len(array), num_users), read('gain'))\n"
        "def level(estimate, truth): return float(read('level'))\n"
    )
    config = study(
        tmp_path,
        "1",
        files={"own.py": code, "gain": "1", "level": "1"},
        algorithms=["ls-sweep"],
        scenarios={"flat": {"channel": "own.py:gain"}},
        metrics=["own.py:level"],
    )
    run(config)
    edit(tmp_path / reader)
    assert states(config) == {"stale"}


def test_a_moved_study_stays_current_but_not_without_its_records(tmp_path):
    log = "open(HERE / 'log', 'a').write('x'); open(HERE / 'log').read()"
    run(study(tmp_path / "a", "np.loadtxt(HERE / 'w.txt')", log, {"w.txt": "1"}))
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert states(moved / "study.yaml") == {"done"}
    shutil.rmtree(moved / "results" / "study" / "loaded")
    assert states(moved / "study.yaml") == {"stale"}


def test_an_edit_to_flexlib_reruns_a_method_that_reaches_it_by_a_star(tmp_path):
    shutil.copytree(ROOT / "flexlib", tmp_path / "flexlib")
    value = "flexlib.estimate_channel(blocks, array, 'nearest-port').channel"
    config = study(tmp_path, value, "from common import *", {"common.py": "import flexlib"})
    warm_store(tmp_path)
    root, job = python(tmp_path, PLAN, config)
    python(tmp_path, JOB, root, job)
    assert python(tmp_path, PLAN, config) == [root, job]
    (method,) = (tmp_path / "flexlib").rglob("nearest*.py")
    method.write_text(method.read_text() + "EDITED = 1\n")
    assert python(tmp_path, PLAN, config) != [root, job]


def test_an_edit_to_the_converter_gives_a_new_copy(tmp_path):
    shutil.copytree(ROOT / "flexlib", tmp_path / "flexlib")
    np.save(tmp_path / "h.npy", np.ones((4, 8)) * 1j)
    scenarios = {"file": {"channel_file": "h.npy"}}
    config = study(tmp_path, "1", scenarios=scenarios, algorithms=["ls-sweep"])
    warm_store(tmp_path)
    python(tmp_path, PLAN, config)
    converter = tmp_path / "flexlib" / "simulation" / "channels" / "channel_file.py"
    converter.write_text(converter.read_text() + "EDITED = 1\n")
    python(tmp_path, PLAN, config)
    assert len(list(tmp_path.glob("results/study/inputs/*/*.npy"))) == 2


def test_each_folder_has_its_own_utils(tmp_path):
    code = (
        "import utils\n"
        "def {name}(estimate, truth):\n"
        "    from utils import X\n"
        "    return X + utils.X\n"
    )
    files = {f"{name}/m.py": code.format(name=name) for name in "ab"}
    files |= {"a/utils.py": "X = 1", "b/utils.py": "X = 10"}
    trials = run(study(tmp_path, "1", files=files, metrics=["a/m.py:a", "b/m.py:b"]))
    assert set(trials.a) == {2} and set(trials.b) == {20}
