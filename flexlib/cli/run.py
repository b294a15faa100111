"""`flexlib run`: a study, through Snakemake."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from flexlib.support.bundle import ROOT, STUDY_HELP, find_config

# Lines of Snakemake that would bury the progress.
_CHATTER = re.compile(rb"Select jobs|Execute \d+ jobs|Touching output|Finished jobid|\[\w{3} .*\]$")


def add_command(commands: Any) -> None:
    run = commands.add_parser("run", help="run a study with Snakemake")
    run.add_argument("study", help=STUDY_HELP)
    run.add_argument(
        "flags",
        nargs=argparse.REMAINDER,
        help="for Snakemake, such as --cores 8 (default: all), --dry-run or --profile slurm",
    )
    run.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    from flexlib.running.planner import store_of
    from flexlib.running.scheduling import CONFIG_VARIABLE
    from flexlib.study.config import read_config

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
