"""Run a study in a Snakemake process, show its progress, and stop it when asked to."""

import argparse
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import psutil

from flexlib.experiments.snakemake.announcement import BRIEF_OUTPUT, FULL_OUTPUT, LISTENER_VARIABLE
from flexlib.experiments.snakemake.console import Console
from flexlib.experiments.snakemake.failures import SHELL_SIGNAL_OFFSET, describe_signal
from flexlib.experiments.snakemake.internals import find_profile
from flexlib.experiments.snakemake.scheduling import (
    CONFIG_VARIABLE,
    KEEP_VARIABLE,
    TAKE_OVER_VARIABLE,
)
from flexlib.experiments.store.errors import RunError
from flexlib.experiments.store.locks import LAUNCHER_VARIABLE
from flexlib.experiments.study.bundle import ROOT

_PLUGINS = Path(__file__).parent / "plugins"
# How long a process has to end by itself, before it is made to.
_SECONDS_TO_STOP = 5
_SECONDS_BETWEEN_STOP_CHECKS = 0.05
_SECONDS_BETWEEN_UPDATES = 0.5


class Terminated(SystemExit):
    """SIGTERM or SIGHUP has ended a run. Left uncaught, it exits as a shell would report that."""


def launch(
    config: Path,
    flags: Sequence[str] = (),
    *,
    full_output: bool = False,
    keep: bool = False,
    take_over: bool = False,
) -> Path | None:
    """Run the study of `config`, with Snakemake's `flags`.

    Returns the study's folder, or None if the flags ask for no run, as --dry-run and --dag do.

    Raises
    ------
    RunError
        If the config or a flag is refused, or a job fails.
    Terminated
        On SIGTERM or SIGHUP, once Snakemake and its local jobs have ended.
    """
    command = _command(flags, uses_plugin=not full_output)
    environment = _environment(config, full_output, keep, take_over)
    console = Console(full_output)
    with (
        _raising_on_termination(),
        subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as snakemake,
    ):
        try:
            _follow(snakemake, console)
        except KeyboardInterrupt:
            # Ctrl-C on a terminal has reached Snakemake too, which then cancels its cluster jobs.
            with suppress(subprocess.TimeoutExpired):
                snakemake.wait(_SECONDS_TO_STOP)
            raise
        finally:
            _stop(snakemake)
            console.close()
    if snakemake.returncode < 0:
        signal_number = -snakemake.returncode
        console.show(f"error: Snakemake itself died: {describe_signal(signal_number)}.")
        raise RunError("\n".join(console.last_lines), SHELL_SIGNAL_OFFSET + signal_number)
    if snakemake.returncode > 0:
        raise RunError("\n".join(console.last_lines), snakemake.returncode)
    return console.root


def _environment(config: Path, full_output: bool, keep: bool, take_over: bool) -> dict[str, str]:
    """Return Snakemake's environment, which carries what it has no flags for."""
    environment = dict(os.environ)
    environment[CONFIG_VARIABLE] = str(config.absolute())
    environment[LISTENER_VARIABLE] = FULL_OUTPUT if full_output else BRIEF_OUTPUT
    environment[LAUNCHER_VARIABLE] = str(os.getpid())
    if keep:
        environment[KEEP_VARIABLE] = "1"
    if take_over:
        environment[TAKE_OVER_VARIABLE] = "1"
    import_paths = [os.getenv("PYTHONPATH"), str(_PLUGINS)]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, import_paths))
    return environment


def _command(flags: Sequence[str], uses_plugin: bool = False) -> list[str]:
    """Return Snakemake's command line. The user's `flags` come last, so that they win."""
    user_flags = _with_slurm_profile_path([flag for flag in flags if flag != "--"])
    command = [sys.executable, "-m", "snakemake"]
    if uses_plugin:
        command += ["--logger", "flexlib"]
    if not _chooses_where_jobs_run(user_flags):
        command += ["--cores", "all"]
    command += ["--snakefile", str(ROOT / "Snakefile")]
    # Snakemake would prefer a `default` in the working folder.
    command += ["--workflow-profile", str(ROOT / "profiles" / "default" / "config.yaml")]
    return command + user_flags


def _chooses_where_jobs_run(flags: list[str]) -> bool:
    """Tell whether the flags name a profile, an executor or a number of jobs."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--profile", "--executor", "-e", "--jobs", "-j", dest="choice")
    known_flags, _ = parser.parse_known_args(flags)
    return bool(known_flags.choice)


def _with_slurm_profile_path(flags: list[str]) -> list[str]:
    """Return the flags with the path of the profile `slurm` in place of its name."""
    resolved: list[str] = []
    for flag in flags:
        if flag == "--profile=slurm":
            resolved.append(f"--profile={_slurm_profile()}")
        elif flag == "slurm" and resolved[-1:] == ["--profile"]:
            resolved.append(str(_slurm_profile()))
        else:
            resolved.append(flag)
    return resolved


def _slurm_profile() -> Path:
    """Return the user's or the site's profile `slurm`, which holds their account, or else ours."""
    return find_profile("slurm") or ROOT / "profiles" / "slurm"


def _follow(snakemake: subprocess.Popen[bytes], console: Console) -> None:
    """Show Snakemake's standard error and the progress, until Snakemake has ended."""
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    threading.Thread(target=_queue_lines, args=(snakemake.stderr, lines), daemon=True).start()
    while True:
        with suppress(queue.Empty):
            line = lines.get(timeout=_SECONDS_BETWEEN_UPDATES)
            if line is None:
                break
            console.read(line)
        console.update_progress()
    snakemake.wait()


def _queue_lines(stream: IO[bytes], lines: queue.SimpleQueue[str | None]) -> None:
    """Put each line of `stream` in the queue, and None after the last."""
    with suppress(ValueError):  # An interrupted launch closes the stream.
        for line in stream:
            lines.put(line.decode(errors="replace").rstrip("\n"))
    lines.put(None)


@contextmanager
def _raising_on_termination() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `Terminated`, where they would end this process at once.

    A signal that is ignored, as under nohup, or that the caller handles, is left as it is.
    """
    signals = []
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signals.append(number)

    def terminate(received: int, _frame: object) -> None:
        for number in signals:  # A second signal must not cut the clean-up short.
            signal.signal(number, signal.SIG_IGN)
        raise Terminated(SHELL_SIGNAL_OFFSET + received)

    for number in signals:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in signals:
            signal.signal(number, signal.SIG_DFL)


def _stop(snakemake: subprocess.Popen[bytes]) -> None:
    """End Snakemake, if it still runs, and all its local jobs. Jobs on a cluster go on.

    On SIGTERM Snakemake starts no more jobs but waits for those that run, so each gets the signal
    too. They have no process group of their own, which Ctrl-C and Ctrl-Z would not reach.
    """
    if snakemake.poll() is not None:
        return
    parent = psutil.Process(snakemake.pid)
    signalled: set[psutil.Process] = set()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while time.monotonic() < deadline:
        # A job may start just as the signal arrives, so look again each time.
        for process in _process_tree(parent):
            if process not in signalled:
                signalled.add(process)
                with suppress(psutil.Error):
                    process.terminate()
        if not any(map(_is_alive, signalled)):
            break
        time.sleep(_SECONDS_BETWEEN_STOP_CHECKS)
    for process in filter(_is_alive, signalled):
        with suppress(psutil.Error):
            process.kill()
    snakemake.wait()


def _process_tree(parent: psutil.Process) -> list[psutil.Process]:
    """Return a process, followed by all that descend from it."""
    try:
        return [parent, *parent.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
