"""Run a study in a Snakemake process, and show its progress."""

import argparse
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from flexlib.experiments.snakemake.announcement import LISTENER_VARIABLE
from flexlib.experiments.snakemake.console import Console
from flexlib.experiments.snakemake.scheduling import (
    CONFIG_VARIABLE,
    KEEP_VARIABLE,
    TAKE_OVER_VARIABLE,
)
from flexlib.experiments.store.errors import RunError
from flexlib.experiments.study.bundle import ROOT

_SECONDS_TO_STOP = 5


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
    """
    environment = {
        **os.environ,
        CONFIG_VARIABLE: str(config.absolute()),
        LISTENER_VARIABLE: "1",
        **({KEEP_VARIABLE: "1"} if keep else {}),
        **({TAKE_OVER_VARIABLE: "1"} if take_over else {}),
    }
    console = Console(full_output)
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    with subprocess.Popen(_command(flags), env=environment, stderr=subprocess.PIPE) as run:
        threading.Thread(target=_forward, args=(run.stderr, lines), daemon=True).start()
        try:
            _follow(lines, console)
        except BaseException:
            _stop(run)
            console.close(failed=False)
            raise
    console.close(failed=run.returncode != 0)
    if run.returncode:
        raise RunError("\n".join(console.shown), run.returncode)
    return console.root


def _command(flags: Sequence[str]) -> list[str]:
    words = [flag for flag in flags if flag != "--"]
    for index, word in enumerate(words):
        if word == "--profile=slurm" or (word, words[index - 1]) == ("slurm", "--profile"):
            words[index] = word.replace("slurm", str(_slurm_profile()))
    peek = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    peek.add_argument("--profile", "--executor", "-e", "--jobs", "-j", dest="elsewhere")
    cores = [] if peek.parse_known_args(words)[0].elsewhere else ["--cores", "all"]
    snakefile = ["--snakefile", str(ROOT / "Snakefile")]
    # Snakemake would prefer a `default` in the working folder. The user's flag, later, still wins.
    profile = ["--workflow-profile", str(ROOT / "profiles" / "default" / "config.yaml")]
    return [sys.executable, "-m", "snakemake", *cores, *snakefile, *profile, *words]


def _slurm_profile() -> Path:
    """The user's or the site's profile of that name, which holds their account, or else ours."""
    # Snakemake takes a second to import.
    from snakemake.cli import get_profile_dir  # type: ignore[import-untyped]
    from snakemake.common import get_appdirs  # type: ignore[import-untyped]

    # Each by its path: Snakemake's own search ends at any folder `slurm` here, such as one of logs.
    for folder in (Path.cwd(), get_appdirs().user_config_dir, get_appdirs().site_config_dir):
        if (own := Path(folder, "slurm")).is_dir() and get_profile_dir(str(own)):
            return own
    return ROOT / "profiles" / "slurm"


def _forward(stream: IO[bytes], lines: queue.SimpleQueue[str | None]) -> None:
    with suppress(ValueError):  # An interrupted launch closes the stream.
        for line in stream:
            lines.put(line.decode(errors="replace").rstrip("\n"))
    lines.put(None)


def _follow(lines: queue.SimpleQueue[str | None], console: Console) -> None:
    while True:
        with suppress(queue.Empty):
            if (line := lines.get(timeout=0.5)) is None:
                return
            console.read(line)
        console.tick()


def _stop(run: subprocess.Popen[bytes]) -> None:
    """Ctrl-C on a terminal has reached Snakemake too, but a notebook's interrupt may not have."""
    try:
        run.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        run.terminate()
        run.wait()
