"""Usage: run_trials.py STORE JOB"""

import sys
from pathlib import Path

from flexlib.running.job import run_job
from flexlib.store.errors import exit_on_error
from flexlib.store.locks import working_on

with exit_on_error(), working_on(Path(sys.argv[1])):
    run_job(*sys.argv[1:])
