"""The line by which the workflow tells its launcher that jobs will run, and which."""

import json
import os
import sys
from typing import NamedTuple

from flexlib.experiments.running.scheduling import Schedule

LISTENER_VARIABLE = "FLEXLIB_LISTENING"
_PREFIX = "flexlib-announces "


class Announcement(NamedTuple):
    root: str
    num_cells: int
    missing: list[str]  # File names.
    talkative: bool  # A flag such as --verbose has asked for Snakemake's own output.


def announce(study: Schedule, talkative: bool) -> None:
    if os.environ.pop(LISTENER_VARIABLE, None):
        num_cells = sum(map(len, study.jobs.values()))
        fields = Announcement(str(study.store.root.absolute()), num_cells, study.missing, talkative)
        print(_PREFIX + json.dumps(fields), file=sys.stderr, flush=True)


def read_announcement(line: str) -> Announcement | None:
    return Announcement(*json.loads(line[len(_PREFIX) :])) if line.startswith(_PREFIX) else None
