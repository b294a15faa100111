# Run a study: `snakemake --cores 32` for the paper, or add `--configfile config/quick.yaml`.

import gc
import os
import sys
from pathlib import Path

# One thread a job, as jobs are the unit of parallel work. NumPy reads this when it is imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
# By default glibc returns each large array's memory at once, only to fetch it again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

# In a checkout, run the code beside this file, even if another flexlib is installed.
if Path(workflow.basedir, "flexlib").is_dir():
    sys.path.insert(0, workflow.basedir)
    paths = [workflow.basedir, os.getenv("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

    envvars:
        "PYTHONPATH",


from flexlib.experiments.snakemake.hooks import attach_study

# Planning makes many objects, and the collector would search all of Snakemake's each time.
gc.freeze()
# There is no `configfile:` here: Snakemake would merge the paper's scenarios into every study.
STUDY = attach_study(workflow, default=Path(workflow.basedir, "config", "paper.yaml"))


onstart:
    STUDY.start()


onerror:
    STUDY.explain_failure()


rule all:
    input:
        STUDY.products(),


include: "workflow/rules/common.smk"
include: "workflow/rules/trials.smk"
include: "workflow/rules/report.smk"
