"""Commands for studies. They import what they need late, so that the others start quickly."""

import argparse
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

from flexlib.channel.estimate import CHANNEL_METHODS, method_options
from flexlib.doa.methods import DOA_METHODS
from flexlib.study.plan import BOUNDS
from flexlib.support.bundle import STUDY_HELP, find_config

_SHOWN_BY_DEFAULT = 20


def add_commands(commands: Any) -> None:
    status = commands.add_parser("status", help="list cells as done, missing, stale or damaged")
    status.add_argument("study", help=f"a results folder, {STUDY_HELP}")
    status.add_argument("--all", action="store_true", help="list every cell, finished ones too")
    status.set_defaults(run=_status)

    init = commands.add_parser("init", help="write a commented study and an example method")
    init.add_argument("folder", type=Path)
    init.set_defaults(run=_init)

    methods = commands.add_parser("methods", help="list the methods, with what each needs")
    methods.set_defaults(run=_methods)


def _status(options: argparse.Namespace) -> int:
    from flexlib.running.status import STATES, plan_to_check, survey

    is_store = Path(options.study, "study.json").exists()
    plan, store = plan_to_check(Path(options.study) if is_store else find_config(options.study))
    counts: Counter[str] = Counter()
    for state, description in survey(plan, store):
        counts[state] += 1
        needs_work = state not in ("done", "retired")
        if options.all or (needs_work and counts[state] <= _SHOWN_BY_DEFAULT):
            print(f"{state:8} {description}")
        elif needs_work and counts[state] == _SHOWN_BY_DEFAULT + 1:
            print(f"{state:8} ... and more; --all lists them")
    print(f"{store.root}: {', '.join(f'{counts[state]} {state}' for state in STATES)}")
    return 1 if counts["damaged"] else 0


def _init(options: argparse.Namespace) -> None:
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in ("study.yaml", "my_method.py"):
        target = options.folder / name
        try:
            with target.open("xb") as file:
                file.write((Path(__file__).parent / "templates" / name).read_bytes())
            print(f"wrote {target}")
        except FileExistsError:
            print(f"kept {target}, which was already there")
    print(f"Next: flexlib run {shlex.quote(str(options.folder / 'study.yaml'))}")


def _methods(_: argparse.Namespace) -> None:
    print("DOA methods. With pilots as well, each also reconstructs the channel.\n")
    for name, doa in DOA_METHODS.items():
        symbols = "non-Gaussian symbols" if doa.order == 4 else "any symbols"
        _describe(name, doa.summary, f"data of {symbols}, the number of paths, {doa.geometry}")
    print("Channel methods.\n")
    for name, channel in CHANNEL_METHODS.items():
        _describe(name, channel.summary, channel.needs)
    print(f"Bounds, to list beside them in a study: {', '.join(BOUNDS)}")


def _describe(name: str, summary: str, needs: str) -> None:
    options = ", ".join(method_options(name)) or "none"
    print(f"{name:17} {summary}\n{'':17} needs: {needs}\n{'':17} options: {options}\n")
