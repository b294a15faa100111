"""`flexlib run`: a study, through Snakemake."""

import argparse
import csv
import sys
from pathlib import Path
from typing import Any

from flexlib.experiments.study.bundle import STUDY_HELP, find_config

_OWN_FLAGS = {"--full-output": "full_output", "--keep": "keep", "--take-over": "take_over"}
_DETAILS = """\
after an interruption:
  Run the same command again. Finished cells are kept. If jobs of the last run
  are still going, it waits for them; on SLURM it prints the scancel command that
  gives them up instead. A second run on the same study is refused until the
  first ends. A file system without locks only gives a warning, so start one run
  at a time there.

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


def add_command(commands: Any) -> None:
    run = commands.add_parser(
        "run",
        help="run a study with Snakemake",
        epilog=_DETAILS,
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


def _run(options: argparse.Namespace) -> int:
    from flexlib.experiments.running.launch import RunError, launch

    # After the study's name, argparse leaves our own flags among Snakemake's.
    own = {key: getattr(options, key) or flag in options.flags for flag, key in _OWN_FLAGS.items()}
    flags = [flag for flag in options.flags if flag not in _OWN_FLAGS]
    try:
        root = launch(find_config(options.study), flags, **own)
    except RunError as error:
        return error.exit_code
    except KeyboardInterrupt:
        print(
            "Interrupted. Finished cells are kept: run the same command again to resume.",
            file=sys.stderr,
        )
        raise
    if root is not None:
        encoding = sys.stdout.encoding or "utf-8"
        print(_closing_words(root).encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _closing_words(root: Path) -> str:
    if root.is_relative_to(Path.cwd()):
        root = root.relative_to(Path.cwd())
    claims, page, lines = root / "tables" / "claims.csv", root / "report.html", []
    if claims.exists():
        with claims.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        width = max((len(row["verdict"]) for row in rows), default=0)
        lines = [f"{row['verdict']:{width}}  {row['claim']}" for row in rows]
    start = f"; start with {page}" if page.exists() else ""
    return "\n".join([*lines, f"Results are in {root}{start}"])
