"""What the workflow says at its start: how it reads the user's files, and which jobs will run."""

import json
import os
import sys
from typing import NamedTuple

from flexlib.experiments.snakemake.scheduling import Schedule
from flexlib.experiments.study.entries import file_readers
from flexlib.experiments.study.plan import locate
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import model_name

LISTENER_VARIABLE = "FLEXLIB_LISTENING"
_PREFIX = "flexlib-announces "


class Announcement(NamedTuple):
    root: str
    num_cells: int
    missing: list[str]  # File names.
    talkative: bool  # A flag such as --verbose has asked for Snakemake's own output.


def explain_files(study: Schedule) -> None:
    """One note for each file and way to read it, however many series share them."""
    for copy, parameters in file_readers(study.plan).items():
        if explain := CHANNEL_MODELS[model_name(parameters)].explain:
            source = locate(study.store.root, study.plan.copies[copy])
            print(f"note: {explain(source, parameters)}", file=sys.stderr, flush=True)


def announce(study: Schedule, talkative: bool) -> None:
    """The line by which the launcher learns of the jobs."""
    if os.environ.pop(LISTENER_VARIABLE, None):
        num_cells = sum(map(len, study.jobs.values()))
        fields = Announcement(str(study.store.root.absolute()), num_cells, study.missing, talkative)
        print(_PREFIX + json.dumps(fields), file=sys.stderr, flush=True)


def read_announcement(line: str) -> Announcement | None:
    return Announcement(*json.loads(line[len(_PREFIX) :])) if line.startswith(_PREFIX) else None
