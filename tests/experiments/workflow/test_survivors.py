"""Locks, and jobs that outlive their run."""

import errno
import fcntl
import os
import platform
import threading

import pytest
from studies import run_in_process, tiny

from flexlib.experiments.snakemake.scheduling import RUN_VARIABLE, Schedule
from flexlib.experiments.snakemake.survivors import wait_for_survivors
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.locks import StoreLock, remove_abandoned_files, working_on
from flexlib.io.atomic_files import partial_path


def break_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch, capsys):
    break_flock(monkeypatch, 524)
    StoreLock(tmp_path).acquire()
    assert "has no locks" in capsys.readouterr().err


def test_a_refusal_names_the_process_and_host_that_hold_the_lock(tmp_path):
    (tmp_path / ".lock").write_text("process 1 on host of-an-earlier-run")
    holder = StoreLock(tmp_path)
    holder.acquire()
    with pytest.raises(StoreError) as refusal:
        StoreLock(tmp_path).acquire()
    holder.release()
    assert f": process {os.getpid()} on host {platform.node()}. Wait" in str(refusal.value)


def test_a_failing_lock_is_not_taken_for_another_run(tmp_path, monkeypatch):
    break_flock(monkeypatch, errno.EIO)
    with pytest.raises(StoreError, match=r"failed to lock.*Input/output error"):
        StoreLock(tmp_path).acquire()


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_surviving_job_is_awaited_and_keeps_its_file(tmp_path, monkeypatch, has_locks):
    if not has_locks:
        break_flock(monkeypatch, errno.ENOSYS)
    partial = partial_path(tmp_path / "cell")
    resumed = threading.Thread(target=wait_for_survivors, args=[tmp_path], daemon=True)
    with working_on(tmp_path):
        partial.touch()
        remove_abandoned_files(tmp_path)
        resumed.start()
        resumed.join(0.3)
        assert resumed.is_alive()
        assert partial.exists()
    resumed.join(5)
    assert not resumed.is_alive()
    remove_abandoned_files(tmp_path)
    assert partial.exists() != has_locks  # Without locks, its job may be on another machine.


def test_each_call_has_its_own_receipts_and_a_job_needs_no_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_in_process(tmp_path, tiny())
    config = tmp_path / "study.yaml"
    run, dry_run = (Schedule([config], {}, config, main=True) for _ in range(2))
    assert not set(run.receipts) & set(dry_run.receipts)
    config.unlink()
    monkeypatch.setenv(RUN_VARIABLE, run.address)
    assert Schedule([], {}, config, main=False).receipts == run.receipts
