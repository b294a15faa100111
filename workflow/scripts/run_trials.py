"""Usage: run_trials.py STORE JOB"""

import sys
from pathlib import Path

from flexlib.experiments.running.job import run_job
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.store.locks import working_on

with exit_on_error(), working_on(Path(sys.argv[1])):
    run_job(sys.argv[1], sys.argv[2])
