"""Run one stage of a study's report. Usage: aggregate.py STORE STAGE [TARGET]"""

import gc
import sys
from pathlib import Path

from flexlib.experiments.report.stages import run_stage
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.store.locks import working_on

store_root, stage, *arguments = sys.argv[1:]

# Searching the objects of pandas and matplotlib for garbage would take a fifth of the job.
gc.set_threshold(100_000)
with exit_on_error(), working_on(Path(store_root)):
    run_stage(store_root, stage, *arguments)
# This spares the last search, which Python makes as it exits.
gc.freeze()
