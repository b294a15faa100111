"""Usage: aggregate.py STORE STAGE"""

import gc
import sys

from flexlib.report.stages import run_stage

# Searching the objects of pandas and matplotlib for garbage would take a fifth of the job.
gc.set_threshold(100_000)
run_stage(*sys.argv[1:])
gc.freeze()
