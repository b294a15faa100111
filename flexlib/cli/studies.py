"""The commands for studies: `flexlib run`, `status`, `report`, `init` and `methods`.

They import what they need late, so that the other commands start quickly.
"""

import argparse
import csv
import json
import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from flexlib.cli.flags import MessagePrinter
from flexlib.experiments.study.bundle import STUDY_HELP, find_config
from flexlib.support.checks import check_name
from flexlib.support.method import Method
from flexlib.support.warning_codes import WARNING_CODES

# The flags of `flexlib run` that are not for Snakemake, each with its keyword of `launch`.
_LAUNCH_FLAGS = {"--full-output": "full_output", "--keep": "keep", "--take-over": "take_over"}
# Without --all, `flexlib status` lists this many cells of each state, which fills a screen.
_CELLS_LISTED = 20
# The longest name of a method fits in this many characters.
_NAME_WIDTH = 19
_METHOD_HEADINGS = {
    "doa": "DOA methods. With pilots as well, each also reconstructs the channel.",
    "channel": "Channel methods.",
    "bound": "Bounds, to list beside them in a study.",
}
_RUN_DETAILS = """\
after an interruption:
  Run the same command again. Finished cells are kept. If jobs of the last run
  are still going, it waits for them; on SLURM it prints the scancel command that
  gives them up instead. A second run on the same study is refused until the
  first ends. A file system without locks only gives a warning, so start one run
  at a time there.
  Ctrl-C stops all jobs. `kill PID` and a closed terminal stop Snakemake and its
  local jobs, and leave those on SLURM for the next run to wait for.

flags:
  Those that stop short, such as --until, remove outdated tables and figures.
  --delete-all-output keeps the cells. --dry-run, --dag and --summary work beside
  a running study. The config may be UTF-16, which snakemake --configfile refuses.

profiles:
  --profile slurm is flexlib's own, unless you or your site have a Snakemake
  profile of that name, such as ~/.config/snakemake/slurm/config.yaml. That one
  must set executor and jobs, and retries if you want them.
  flexlib also passes a workflow profile, by which a failing method does not stop
  the others, so a profiles/default in your working folder is ignored. To use
  your own, copy flexlib's profiles/default and give --workflow-profile.
"""


def add_commands(commands: Any) -> None:
    """Add the commands for studies to argparse's subparsers."""
    _add_run_command(commands)

    status = commands.add_parser("status", help="list cells as done, missing, stale or damaged")
    status.add_argument("study", help=f"a results folder, {STUDY_HELP}")
    status.add_argument("--all", action="store_true", help="list every cell, finished ones too")
    status.set_defaults(run=_status)

    report = commands.add_parser(
        "report",
        help="redraw a store's tables, figures and page",
        description="It needs neither the config nor your methods' files, and runs no trial. Of "
        "an unfinished study it draws what there is, and says so on the page.",
    )
    report.add_argument("store", help="a results folder, such as results/paper")
    report.set_defaults(run=_report)

    init = commands.add_parser("init", help="write a commented study and an example method")
    init.add_argument("folder", type=Path)
    init.set_defaults(run=_init)

    methods = commands.add_parser("methods", help="list the methods, with what each needs")
    methods.set_defaults(run=_methods)

    warning_list = commands.add_parser("warnings", help="say what the warnings' codes mean")
    warning_list.add_argument("codes", nargs="*", metavar="CODE", help="default: all")
    warning_list.set_defaults(run=_warnings)


def _add_run_command(commands: Any) -> None:
    """Add `flexlib run`, which passes the flags that it does not know to Snakemake."""
    run = commands.add_parser(
        "run",
        help="run a study with Snakemake",
        epilog=_RUN_DETAILS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    run.add_argument("study", help=STUDY_HELP)
    run.add_argument("--full-output", action="store_true", help="show all that Snakemake prints")
    run.add_argument(
        "--keep",
        action="store_true",
        help="after an upgrade of flexlib, keep the cells whose sampled trials still agree",
    )
    run.add_argument(
        "--take-over",
        action="store_true",
        help="use a results folder that holds the results of another config",
    )
    run.add_argument(
        "flags",
        nargs=argparse.REMAINDER,
        help="for Snakemake, such as --cores 8 (default: all), --dry-run or --profile slurm",
    )
    run.set_defaults(run=_run)


def _run(options: argparse.Namespace, printer: MessagePrinter) -> int:
    """Run a study through Snakemake, say where its results are, and return the exit code."""
    from flexlib.experiments.snakemake.launch import RunError, Terminated, launch

    # After the study's name, argparse leaves our own flags among Snakemake's.
    keywords = {
        keyword: getattr(options, keyword) or flag in options.flags
        for flag, keyword in _LAUNCH_FLAGS.items()
    }
    snakemake_flags = [flag for flag in options.flags if flag not in _LAUNCH_FLAGS]
    try:
        results_folder = launch(find_config(options.study), snakemake_flags, **keywords)
    except RunError as error:
        return error.exit_code
    except (KeyboardInterrupt, Terminated):
        printer.remark(
            "Interrupted. Finished cells are kept: run the same command again to resume."
        )
        raise
    if results_folder is not None:
        # Claims may hold symbols that the terminal's encoding lacks.
        encoding = sys.stdout.encoding or "utf-8"
        summary = _summarize_run(results_folder)
        print(summary.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _summarize_run(results_folder: Path) -> str:
    """Return the verdict on each of the study's claims, and where to find its results."""
    if results_folder.is_relative_to(Path.cwd()):
        results_folder = results_folder.relative_to(Path.cwd())
    lines = _verdict_lines(results_folder / "tables" / "claims.csv")
    page = results_folder / "report.html"
    advice = f"; start with {page}" if page.exists() else ""
    lines.append(f"Results are in {results_folder}{advice}")
    return "\n".join(lines)


def _verdict_lines(claims_table: Path) -> list[str]:
    """Return a line for each claim in the table, if the study has one."""
    if not claims_table.exists():
        return []
    with claims_table.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    width = max((len(row["verdict"]) for row in rows), default=0)
    return [f"{row['verdict']:{width}}  {row['claim']}" for row in rows]


def _status(options: argparse.Namespace, printer: MessagePrinter) -> int:
    """List the cells that need work and count all. The exit code is 1 if any is damaged."""
    from flexlib.experiments.running.status import STATES, plan_to_check, survey

    is_store = Path(options.study, "study.json").exists()
    store_or_config = Path(options.study) if is_store else find_config(options.study)
    plan, store = plan_to_check(store_or_config)
    counts: Counter[str] = Counter()
    for state, description in survey(plan, store):
        counts[state] += 1
        needs_work = state not in ("done", "retired")
        if options.all or (needs_work and counts[state] <= _CELLS_LISTED):
            print(f"{state:8} {printer.with_flags(description)}")
        elif needs_work and counts[state] == _CELLS_LISTED + 1:
            print(f"{state:8} ... and more; --all lists them")
    totals = ", ".join(f"{counts[state]} {state}" for state in STATES)
    print(f"{store.root}: {totals}")
    return 1 if counts["damaged"] else 0


def _report(options: argparse.Namespace, _printer: MessagePrinter) -> None:
    """Redraw a store's tables, figures and page."""
    from flexlib.experiments.report.stages import redraw
    from flexlib.experiments.store.loading import list_cells, open_store
    from flexlib.experiments.study.products import PAGE

    store = open_store(options.store)
    list_cells(store, include_retired=False)  # It warns if they are incomplete or out of date.
    redraw(store)
    print(f"wrote {store.root / PAGE}, with its tables and figures")


def _init(options: argparse.Namespace, _printer: MessagePrinter) -> None:
    """Copy the templates into a folder, and name the study after it. Nothing is overwritten."""
    options.folder.mkdir(parents=True, exist_ok=True)
    # A JSON string is also a YAML string, whatever characters the folder's name has.
    study_name = json.dumps(options.folder.resolve().name or "study", ensure_ascii=False)
    templates = Path(__file__).parent / "templates"
    for name in ("study.yaml", "my_method.py"):
        target = options.folder / name
        text = (templates / name).read_text(encoding="utf-8")
        try:
            with target.open("x", encoding="utf-8", errors="surrogateescape") as file:
                file.write(text.replace("name: study ", f"name: {study_name} "))
            print(f"wrote {target}")
        except FileExistsError:
            print(f"kept {target}, which was already there")
    print(f"Next: flexlib run {shlex.quote(str(options.folder / 'study.yaml'))}")


def _methods(_options: argparse.Namespace, _printer: MessagePrinter) -> None:
    """List the methods by kind, each with what it needs and its options."""
    from flexlib.experiments.study.methods import METHODS

    for kind, heading in _METHOD_HEADINGS.items():
        print(f"{heading}\n")
        for method in METHODS.values():
            if method.kind == kind:
                _print_method(method)


def _print_method(method: Method) -> None:
    """Print a method's name and summary, and below them the facts that apply to it."""
    facts = {
        "needs": method.requires,
        "arrays": " or ".join(f"a {geometry}" for geometry in method.arrays),
        "both ends moving": "on lines or planes" if method.takes_two_ends else "",
        "told in a study": ", ".join(method.needs),
        "earlier frames": "reuses them, given a prior" if method.takes_prior else "",
        "default ports": method.ports,
        "options": ", ".join(method.options),
    }
    print(f"{method.name:{_NAME_WIDTH}} {method.summary}")
    for label, text in facts.items():
        if text:
            print(f"{'':{_NAME_WIDTH}} {label}: {text}")
    print()


def _warnings(options: argparse.Namespace, _printer: MessagePrinter) -> None:
    """Print what some codes of warnings mean, or all of them. A code may keep its brackets."""
    codes = [code.strip("[]") for code in options.codes] or list(WARNING_CODES)
    for code in codes:
        check_name("code", code, WARNING_CODES)
    width = max(map(len, codes))
    for code in codes:
        print(f"{code:{width}}  {WARNING_CODES[code]}")
