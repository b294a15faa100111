"""All that touches Snakemake.

Inside Snakemake's process, `hooks.py` ties a study to the workflow. `scheduling.py` tells the rules
which jobs are finished, `targets.py` names the jobs and targets, and `flags.py` refuses flags and
reads --config. `internals.py` holds every use of what Snakemake does not promise to keep.

Outside it, `launch.py` and `run_study.py` start that process, and the other files follow it.
"""
