"""Only a relevant edit reruns a cell, and none is missed."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from studies import ROOT, tiny, warm_store, write_config

from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.syntax import outline
from flexlib.experiments.study.methods import METHODS
from flexlib.metrics import METRICS
from flexlib.simulation.channel_models import CHANNEL_MODELS

# Runs each job in a child of its own. Then edits each module once, for all jobs that imported it.
EDIT_EACH_MODULE = """
import functools, gc, multiprocessing, os, pathlib, sys
import numpy, pyarrow.parquet, scipy.linalg, scipy.special

root, jobs = pathlib.Path(sys.argv[1]), sys.argv[2:]

def modules_of(job):
    assert "flexlib" not in sys.modules
    from flexlib.experiments.running.job import run_job
    try:
        run_job(str(root), job)
    except SystemExit as stop:  # The pool would wait for ever.
        raise RuntimeError(stop.code) from None
    return [m.__file__ for name, m in sys.modules.items() if name.split(".")[0] == "flexlib"]

gc.freeze()
users = {}
with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
    for job, files in zip(jobs, pool.map(modules_of, jobs, chunksize=1)):
        assert len(files) > 30 and all(file.startswith(os.getcwd()) for file in files)
        for file in files:
            users.setdefault(pathlib.Path(file), []).append(job)

from flexlib.experiments.store import fingerprints, folder, imports, loaded
store = folder.Store(root)
imports.restore_outlines(store.outlines)
series = {job: cells[0].series for job, cells in store.read_plan().jobs().items()}
# The jobs share one reading of the files after each edit.
fingerprints.outline_of = functools.cache(fingerprints.outline_of)
fingerprints._name = functools.cache(fingerprints._name)

def stale(jobs):
    fingerprints.outline_of.cache_clear()
    fingerprints._library_digest.cache_clear()
    records = loaded.LoadedFiles(root)
    return {
        job for job in jobs
        if fingerprints.code_of(series[job], root).library != series[job].code
        or records.changed(series[job].fingerprint)
    }

assert not stale(jobs)
for file, own in users.items():
    source = file.read_bytes()
    file.write_bytes(source + b"EDITED = 1")
    missed = set(own) - stale(own)
    file.write_bytes(source)
    assert not missed, f"{missed} run {file}, and an edit to it is missed"
assert not stale(jobs)
"""
FINGERPRINTS = """
import json, pathlib, sys
from flexlib.experiments.running.planner import plan_study
plan, store = plan_study(pathlib.Path(sys.argv[1]), {})
print(json.dumps({s.algorithm.label: s.fingerprint for s in plan.series}))
"""
MINE = '''
"""Two methods."""
import flexlib
from tools import gain

SCALE = 2

def helper(blocks, array):
    return flexlib.estimate_channel(blocks, array, "sweep-nomp").channel

def first(blocks, array):
    """A docstring."""
    return SCALE * gain.VALUE * helper(blocks, array)  # A comment.

def second(blocks, array):
    return 3 * helper(blocks, array)

def ones(rng, array, num_users):
    return [[1] * num_users] * len(array)

def peak(estimate, truth):
    return abs(estimate.channel - truth.channel).max()
'''


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "flexlib", tmp_path / "flexlib")
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools" / "gain.py").write_text("from . import base\nVALUE = base.ONE\n")
    (tmp_path / "tools" / "base.py").write_text("ONE = 1\n")
    return tmp_path


def own(*names):
    return [{"method": f"mine.py:{name}", "kind": "channel"} for name in names]


def replace_in(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_an_edit_to_any_module_that_a_cell_runs_changes_its_fingerprint(project):
    files = {
        "path-table": {"path_table": str(ROOT / "tests/data/release_1/paths.csv")},
        "file": {"channel_file": "h.npy"},
        "correlation-file": {"channel": "correlated", "correlation": "r.npy"},
        "function": {"channel": "mine.py:ones"},
    }
    np.save(project / "h.npy", np.arange(1, 33).reshape(4, 8) * 1j)
    np.save(project / "r.npy", np.eye(8))
    scenarios = {
        name: {**files.get(name, {"channel": name}), "algorithms": ["nearest-port"]}
        for name in CHANNEL_MODELS
        if name != "field-response"
    }
    linear = [name for name in METHODS if name.startswith("lmmse-")]
    others = [name for name in METHODS if name not in (*linear, "strcs")]
    scenarios["paths"] = {"angles_deg": [-20, 30], "algorithms": [*others, *own("first")]}
    scenarios["jakes"]["algorithms"] = linear
    net_rate = {"metric": "net_rate", "options": {"coherence_symbols": 1000}}
    metrics = [net_rate if name == "net_rate" else name for name in METRICS]
    check_fingerprints_cover_modules(project, scenarios, metrics)


def test_an_edit_to_any_module_that_a_cell_with_two_ends_runs_changes_its_fingerprint(project):
    end = {"num_ports": 8, "num_chains": 1}
    methods = ["sweep-nomp", "omp", "strcs", "crb-known-symbols"]
    link = {**end, "transmit": end, "ports": "edges", "algorithms": methods}
    check_fingerprints_cover_modules(project, {"link": link}, ["capacity"])


def check_fingerprints_cover_modules(project, scenarios, metrics):
    config = tiny(scenarios=scenarios, algorithms=[], snr_db=10, trials_per_seed=1)
    plan, store = plan_study(
        write_config(project, {**config, "metrics": metrics, "job_per_cell": True}), {}
    )
    store.adopt(plan)
    store.lock.release()
    command = [sys.executable, "-B", "-c", EDIT_EACH_MODULE, store.root, *plan.jobs()]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_which_edits_to_flexlib_rerun_which_method(project):
    config = write_config(project, tiny(algorithms=["esprit", "soc-music", "ls-sweep"]))
    warm_store(project)

    def fingerprints():
        command = [sys.executable, "-B", "-c", FINGERPRINTS, config]
        return json.loads(subprocess.check_output(command, cwd=project))

    before, code = fingerprints(), project / "flexlib"
    for file in code.rglob("*.py"):
        file.write_text("# A comment.\n" + file.read_text().replace('"""The ', '"""Reworded: the '))
    replace_in(code / "version.py", '= "', '= "9')
    replace_in(
        code / "doa/methods.py", '"esprit":', '"new": "flexlib.doa.esprit:METHOD", "esprit":'
    )
    for name in (
        "doa/esprit.py",
        "doa/foc_music.py",
        "channel/data_aided/em.py",
        "experiments/report/curves.py",
    ):
        (code / name).write_text((code / name).read_text() + "EDITED = 1\n")
    after = fingerprints()
    assert [name for name in before if before[name] != after[name]] == ["esprit"]


@pytest.mark.parametrize(
    ("file", "old", "new", "rerun"),
    [
        ("mine.py", "A comment", "Another", []),
        ("mine.py", "A docstring", "Another", []),
        ("mine.py", "def peak", "def unused():\n    pass\n\n\ndef peak", []),
        ("tools/base.py", "ONE = 1", "ONE  =  (1)  # One.", []),
        ("mine.py", "3 *", "4 *", ["second"]),
        ("mine.py", "SCALE * gain", "SCALE / gain", ["first"]),
        ("mine.py", "sweep-nomp", "ls-sweep", ["first", "second"]),
        ("mine.py", "SCALE = 2", "SCALE = 2.0", ["first", "second"]),
        ("tools/base.py", "1", "0", ["first", "second"]),
    ],
)
def test_which_edits_to_a_users_file_rerun_which_method(project, file, old, new, rerun):
    config = write_config(project, tiny(algorithms=["ls-sweep", *own("first", "second")]))
    before = plan_study(config, {})[0].series
    replace_in(project / file, old, new)
    pairs = zip(before, plan_study(config, {})[0].series, strict=True)
    assert [a.algorithm.label for a, b in pairs if a.fingerprint != b.fingerprint] == rerun


@pytest.mark.parametrize(
    ("call", "file", "old", "new"),
    [
        ("globals()['sec' + 'ond'](blocks, array)", "mine.py", "3 *", "4 *"),
        ("len(__doc__)", "mine.py", "Two methods", "Three methods"),
    ],
)
def test_in_doubt_it_reruns(project, call, file, old, new):
    replace_in(project / "mine.py", "SCALE * gain", f"{call} * gain")
    config = write_config(project, tiny(algorithms=own("first")))
    (before,) = plan_study(config, {})[0].series
    replace_in(project / file, old, new)
    assert plan_study(config, {})[0].series[0].fingerprint != before.fingerprint


def test_an_edited_metric_reruns_its_cells(project):
    config = write_config(project, tiny(algorithms=["ls-sweep"], metrics=["mine.py:peak"]))
    (before,) = plan_study(config, {})[0].series
    replace_in(project / "mine.py", ".max()", ".min()")
    assert plan_study(config, {})[0].series[0].fingerprint != before.fingerprint


def test_files_of_one_name_are_told_apart(project):
    files = [project / folder / "w.txt" for folder in ("enc", "dec")]
    entry = {**own("second")[0], "depends_on": ["enc/w.txt", "dec/w.txt"]}
    config, found = write_config(project, tiny(algorithms=[entry])), set()
    for contents in ("12", "21"):
        for file, text in zip(files, contents, strict=True):
            file.parent.mkdir(exist_ok=True)
            file.write_text(text)
        found.add(plan_study(config, {})[0].series[0].fingerprint)
    assert len(found) == 2


def test_constants_that_are_false_differ():
    patterns = ("False", "None", "0", "''")
    sources = (f"match x:\n    case {pattern}: pass".encode() for pattern in patterns)
    assert len({outline(source).digest for source in sources}) == len(patterns)


def test_an_f_string_has_one_digest_in_every_python():
    assert outline(b"f'{x:{w}.{p}f} {y!r:{w}} {z=}'").digest == "33eb78081e2f7f75"
