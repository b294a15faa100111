"""Commands for studies. They import what they need late, so that the others start quickly."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

from flexlib.cli.bundle import find_config

_SHOWN_BY_DEFAULT = 20


def add_commands(commands: Any) -> None:
    status = commands.add_parser(
        "status", help="list a study's cells as done, missing, stale or damaged"
    )
    status.add_argument(
        "study", help="a config's path, a shipped study's name, or a results folder"
    )
    status.add_argument("--all", action="store_true", help="list every cell, finished ones too")
    status.set_defaults(run=_status)


def _status(options: argparse.Namespace) -> int:
    from flexlib.study.status import STATES, plan_to_check, survey

    is_store = Path(options.study, "trials").is_dir() or Path(options.study, "study.json").exists()
    plan, store = plan_to_check(Path(options.study) if is_store else find_config(options.study))
    counts: Counter[str] = Counter()
    for state, description in survey(plan, store):
        counts[state] += 1
        if options.all or (state not in ("done", "retired") and counts[state] <= _SHOWN_BY_DEFAULT):
            print(f"{state:8} {description}")
        elif state not in ("done", "retired") and counts[state] == _SHOWN_BY_DEFAULT + 1:
            print(f"{state:8} ... and more; --all lists them")
    print(f"{store.root}: {', '.join(f'{counts[state]} {state}' for state in STATES)}")
    return 1 if counts["damaged"] else 0
