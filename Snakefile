# Run a study: `snakemake --cores 32` for the paper, or add `--configfile config/quick.yaml`.

import gc
import os
import sys
from pathlib import Path

# One thread a job, as jobs are the unit of parallel work. NumPy reads this when it is imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
# By default glibc returns each large array's memory at once, only to fetch it again for the next.
# With these it reuses the memory of arrays up to 32 MiB, and holds up to 256 MiB in reserve.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

# In a checkout, run the code beside this file, even if another flexlib is installed.
if Path(workflow.basedir, "flexlib").is_dir():
    sys.path.insert(0, workflow.basedir)
    python_path = [workflow.basedir]
    if os.getenv("PYTHONPATH"):
        python_path.append(os.environ["PYTHONPATH"])
    os.environ["PYTHONPATH"] = os.pathsep.join(python_path)

    envvars:
        "PYTHONPATH",


from flexlib.experiments.snakemake.hooks import attach_study, start_run
from flexlib.experiments.snakemake.scheduling import RUN_VARIABLE

# Planning makes many objects. It is faster if the collector skips those that exist already.
gc.freeze()
# There is no `configfile:` here: Snakemake would merge the paper's scenarios into every study.
STUDY = attach_study(workflow, default=Path(workflow.basedir, "config", "paper.yaml"))


# Cluster jobs find the study through this variable.
envvars:
    RUN_VARIABLE,


onstart:
    start_run(STUDY)


onerror:
    STUDY.explain_failure()


rule all:
    """The study's tables, figures and page."""
    input:
        STUDY.products(),


include: "workflow/rules/common.smk"
include: "workflow/rules/trials.smk"
include: "workflow/rules/report.smk"
