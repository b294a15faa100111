"""Commands for studies. They import what they need late, so that the others start quickly."""

import argparse
import json
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

from flexlib.experiments.study.bundle import STUDY_HELP, find_config

_SHOWN_BY_DEFAULT = 20
_KINDS = {
    "doa": "DOA methods. With pilots as well, each also reconstructs the channel.",
    "channel": "Channel methods.",
    "bound": "Bounds, to list beside them in a study.",
}


def add_commands(commands: Any) -> None:
    status = commands.add_parser("status", help="list cells as done, missing, stale or damaged")
    status.add_argument("study", help=f"a results folder, {STUDY_HELP}")
    status.add_argument("--all", action="store_true", help="list every cell, finished ones too")
    status.set_defaults(run=_status)

    report = commands.add_parser(
        "report",
        help="redraw a store's tables, figures and page",
        description="It needs neither the config nor your methods' files, and runs no trial but "
        "that of an angle_delay figure. Of an unfinished study it draws what there is, and says so "
        "on the page.",
    )
    report.add_argument("store", help="a results folder, such as results/paper")
    report.set_defaults(run=_report)

    init = commands.add_parser("init", help="write a commented study and an example method")
    init.add_argument("folder", type=Path)
    init.set_defaults(run=_init)

    methods = commands.add_parser("methods", help="list the methods, with what each needs")
    methods.set_defaults(run=_methods)


def _status(options: argparse.Namespace) -> int:
    from flexlib.experiments.running.status import STATES, plan_to_check, survey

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


def _report(options: argparse.Namespace) -> None:
    from flexlib.experiments.report.stages import redraw
    from flexlib.experiments.store.loading import list_cells, open_store
    from flexlib.experiments.study.products import PAGE

    store = open_store(options.store)
    list_cells(store, include_retired=False)  # It warns if they are incomplete or out of date.
    redraw(store)
    print(f"wrote {store.root / PAGE}, with its tables and figures")


def _init(options: argparse.Namespace) -> None:
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in ("study.yaml", "my_method.py"):
        target = options.folder / name
        text = (Path(__file__).parent / "templates" / name).read_text(encoding="utf-8")
        study_name = json.dumps(options.folder.resolve().name or "study", ensure_ascii=False)
        try:
            with target.open("x", encoding="utf-8", errors="surrogateescape") as file:
                file.write(text.replace("name: study ", f"name: {study_name} "))
            print(f"wrote {target}")
        except FileExistsError:
            print(f"kept {target}, which was already there")
    print(f"Next: flexlib run {shlex.quote(str(options.folder / 'study.yaml'))}")


def _methods(_: argparse.Namespace) -> None:
    from flexlib.experiments.study.methods import METHODS

    for kind, heading in _KINDS.items():
        print(f"{heading}\n")
        for method in (one for one in METHODS.values() if one.kind == kind):
            facts = {
                "needs": method.requires,
                "arrays": " or ".join(f"a {geometry}" for geometry in method.arrays),
                "told in a study": ", ".join(method.needs),
                "default ports": method.ports,
                "options": ", ".join(method.options),
            }
            print(f"{method.name:19} {method.summary}")
            print("".join(f"{'':19} {key}: {text}\n" for key, text in facts.items() if text))
