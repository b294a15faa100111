"""All that touches Snakemake.

Inside Snakemake's process, `hooks.py` ties a study to the workflow. `scheduling.py` tells the rules
which jobs are finished, `targets.py` names the jobs and targets, and `flags.py` refuses flags and
reads --config. `internals.py` holds every use of what Snakemake does not promise to keep.
`failures.py` names the failed jobs, `survivors.py` waits for those of an earlier run, and
`announcement.py` tells the launcher of the run.

Outside that process, `launch.py` and `run_study.py` start it. The logger in `plugins/` thins its
output, and `console.py` shows it.
"""
