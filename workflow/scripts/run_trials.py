"""Usage: run_trials.py STORE JOB"""

import sys

from flexlib.running.job import run_job

run_job(*sys.argv[1:])
