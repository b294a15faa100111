"""A signal to `flexlib run` ends all that it started."""

import os
import platform
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from studies import tiny, warm_store, write_config

from flexlib.experiments.snakemake.launch import _raising_on_termination
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.locks import StoreLock, jobs_at_work

SLOW_METHOD = """
import pathlib, signal, sys, time

def slow(*arguments):
    signal.signal(signal.SIGTERM, signal.{on_sigterm})
    sys.stdin.read()  # The test keeps the run's input open, so a job that shared it would hang.
    pathlib.Path("started").touch()
    time.sleep(600)
"""


@pytest.mark.parametrize(
    ("number", "on_sigterm"),
    [(signal.SIGTERM, "SIG_DFL"), (signal.SIGHUP, "SIG_IGN"), (signal.SIGINT, "SIG_DFL")],
)
def test_kill_stops_snakemake_and_its_jobs_and_frees_the_lock(tmp_path, number, on_sigterm):
    (tmp_path / "mine.py").write_text(SLOW_METHOD.format(on_sigterm=on_sigterm))
    method = {"method": "mine.py:slow", "kind": "doa"}
    config = write_config(tmp_path, tiny(algorithms=[method], seeds=[0, 1, 2]))
    warm_store(tmp_path)
    root = tmp_path / "results" / "study"
    run = subprocess.Popen(
        [sys.executable, "-m", "flexlib", "run", config],
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # Tests may run under nohup.
    )
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "started").exists():
            assert run.poll() is None, run.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        with pytest.raises(StoreError) as refusal:
            StoreLock(root).acquire()
        assert f"process {run.pid} on host {platform.node()}" in str(refusal.value)
        descendants = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(number)
        _, messages = run.communicate(timeout=60)
        for process in descendants:
            with suppress(psutil.NoSuchProcess):
                assert process.status() == psutil.STATUS_ZOMBIE
    finally:
        with suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == 128 + number
    assert "run the same command again to resume" in messages
    assert "error" not in messages
    assert jobs_at_work(root) is False
    lock = StoreLock(root)
    lock.acquire()
    lock.release()


def test_a_run_under_nohup_goes_on_ignoring_a_hangup():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with _raising_on_termination():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)
