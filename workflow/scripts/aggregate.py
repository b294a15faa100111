"""Usage: aggregate.py STORE STAGE"""

import sys

from flexlib.report.stages import run_stage

run_stage(*sys.argv[1:])
