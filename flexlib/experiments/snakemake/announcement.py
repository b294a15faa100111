"""What the workflow says at its start: how it reads the user's files, and which jobs will run."""

import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

from flexlib.experiments.snakemake.failures import report_failed_jobs
from flexlib.experiments.snakemake.scheduling import Schedule
from flexlib.experiments.study.entries import file_readers
from flexlib.experiments.study.plan import locate
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import model_name

# The launcher sets this variable to one of the two kinds of output.
LISTENER_VARIABLE = "FLEXLIB_LISTENING"
BRIEF_OUTPUT = "brief"
FULL_OUTPUT = "full"
_PREFIX = "flexlib-announces "


class Announcement(NamedTuple):
    """What the launcher needs to know of a run whose jobs are about to start."""

    root: str
    num_cells: int
    missing: list[str]  # The file names of the cells to compute.
    shows_progress: bool  # False if Snakemake's own output is shown instead.
    # The cells to compute again, each with its old file's modification time in ns.
    forced: dict[str, int] | None = None


def explain_files(study: Schedule) -> None:
    """Print one note for each file and way to read it, however many series share them."""
    for copy, parameters in file_readers(study.plan).items():
        explain = CHANNEL_MODELS[model_name(parameters)].explain
        if explain is not None:
            source = locate(study.store.root, study.plan.copies[copy])
            print(f"note: {explain(source, parameters)}", file=sys.stderr, flush=True)


def announce(study: Schedule, talkative: bool) -> None:
    """Prepare Snakemake's process for the jobs, and tell the launcher of them, if there is one.

    From here on, failed jobs are reported and there is no standard input. `talkative` says that
    a flag such as --verbose has asked for Snakemake's own output.
    """
    wanted_output = os.environ.pop(LISTENER_VARIABLE, None)
    is_brief = wanted_output == BRIEF_OUTPUT and not talkative
    report_failed_jobs(study.store.root, at_once=is_brief)
    _close_standard_input()
    if wanted_output is None:
        return
    announcement = Announcement(
        root=str(study.store.root.absolute()),
        num_cells=sum(1 for _ in study.plan.cells()),
        missing=study.missing,
        forced=_forced_cells(study),
        shows_progress=is_brief,
    )
    print(_PREFIX + json.dumps(announcement), file=sys.stderr, flush=True)


def _forced_cells(study: Schedule) -> dict[str, int]:
    """Return the modification time of each existing cell that a forced job will replace."""
    files = (study.store.path_of(cell) for job in study.forced_jobs for cell in study.jobs[job])
    return {file.name: file.stat().st_mtime_ns for file in files if file.exists()}


def read_announcement(line: str) -> Announcement | None:
    """Return the announcement in a line of standard error, or None for any other line."""
    if not line.startswith(_PREFIX):
        return None
    return Announcement(*json.loads(line.removeprefix(_PREFIX)))


def _close_standard_input() -> None:
    """Let jobs inherit an empty input, so that a forgotten `breakpoint()` fails and cannot hang."""
    with Path(os.devnull).open("rb") as empty:
        os.dup2(empty.fileno(), 0)
