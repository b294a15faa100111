"""Compute the missing cells of one job of a store's plan."""

import argparse
from pathlib import Path

from flexlib.experiments.running.job import run_job
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.store.locks import working_on

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("store", help="the study's folder")
parser.add_argument("job", help="a name from Plan.jobs()")
parser.add_argument("--rerun", action="store_true", help="compute the finished cells anew too")
arguments = parser.parse_args()

with exit_on_error(), working_on(Path(arguments.store)):
    run_job(arguments.store, arguments.job, rerun=arguments.rerun)
