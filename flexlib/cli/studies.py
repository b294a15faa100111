"""Commands for studies. They import what they need late, so that the others start quickly."""

import argparse
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from flexlib.channel.estimate import CHANNEL_METHODS, method_options
from flexlib.cli.bundle import ROOT, find_config
from flexlib.doa.methods import DOA_METHODS
from flexlib.study.plan import BOUNDS

_SHOWN_BY_DEFAULT = 20
# Lines of Snakemake that would bury the progress.
_CHATTER = re.compile(rb"Select jobs|Execute \d+ jobs|Touching output|Finished jobid|\[\w{3} .*\]$")
_STUDY_HELP = "a config's path, or paper, quick, beyond or realistic"


def add_commands(commands: Any) -> None:
    run = commands.add_parser("run", help="run a study with Snakemake")
    run.add_argument("study", help=_STUDY_HELP)
    run.add_argument(
        "flags",
        nargs=argparse.REMAINDER,
        help="for Snakemake, such as --cores 8 (default: all), --dry-run or --profile slurm",
    )
    run.set_defaults(run=_run)

    status = commands.add_parser("status", help="list cells as done, missing, stale or damaged")
    status.add_argument("study", help=f"a results folder, {_STUDY_HELP}")
    status.add_argument("--all", action="store_true", help="list every cell, finished ones too")
    status.set_defaults(run=_status)

    init = commands.add_parser("init", help="write a commented study and an example method")
    init.add_argument("folder", type=Path)
    init.set_defaults(run=_init)

    methods = commands.add_parser("methods", help="list the methods, with what each needs")
    methods.set_defaults(run=_methods)


def _run(options: argparse.Namespace) -> int:
    from flexlib.study.config import read_config
    from flexlib.study.planning import store_of
    from flexlib.study.scheduling import CONFIG_VARIABLE

    config = find_config(options.study).absolute()
    flags = [flag for flag in options.flags if flag != "--"]
    peek = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    peek.add_argument("--config", "-C", nargs="*", default=[])
    peek.add_argument("--directory", "-d", default="")
    peek.add_argument("--dry-run", "--dryrun", "-n", action="store_true")
    peek.add_argument("--profile", "--executor", "-e", "--jobs", "-j", dest="elsewhere")
    known = peek.parse_known_args(flags)[0]
    overrides = dict(pair.partition("=")[::2] for pair in known.config)
    store = Path(known.directory) / store_of(read_config(config, overrides)[0], config).root

    for index, flag in enumerate(flags):
        if flag == "--profile=slurm" or (flag, flags[index - 1]) == ("slurm", "--profile"):
            flags[index] = flag.replace("slurm", str(ROOT / "profiles" / "slurm"))
    defaults = [] if known.dry_run else ["--quiet", "rules", "host"]
    defaults += [] if known.elsewhere else ["--cores", "all"]
    command = [sys.executable, "-m", "snakemake", *defaults, "--snakefile", str(ROOT / "Snakefile")]
    environment = {**os.environ, CONFIG_VARIABLE: str(config)}
    with subprocess.Popen([*command, *flags], env=environment, stderr=subprocess.PIPE) as run:
        try:
            for line in run.stderr or []:
                if not _CHATTER.match(line):
                    print(line.decode(errors="replace"), end="", file=sys.stderr, flush=True)
        except KeyboardInterrupt:  # Snakemake got the same signal, and stops its jobs.
            run.communicate()
    if run.returncode == 0 and not known.dry_run and store.is_dir():
        page = store / "report.html"
        print(f"\nResults are in {store}" + (f"; start with {page}" if page.exists() else ""))
    return run.returncode


def _status(options: argparse.Namespace) -> int:
    from flexlib.study.status import STATES, plan_to_check, survey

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
