# What the rules of trials.smk and report.smk share.

from flexlib.experiments.running.resources import (
    aggregation_memory_mb,
    aggregation_minutes,
    job_memory_mb,
    job_minutes,
    job_seconds,
)
from flexlib.experiments.snakemake.internals import uses_conda
from flexlib.experiments.snakemake.targets import (
    ALL,
    JOB_PATTERN,
    algorithm_wildcard,
    scenario_target,
    scenario_wildcard,
    snr_wildcard,
)

LOGS = STUDY.store.root / "logs"
TEAMS = STUDY.plan.teams()


def script_command(name, *arguments):
    """Return the words that run a script of workflow/scripts on the study's store."""
    python = "python" if uses_conda(workflow) else sys.executable
    path = Path(workflow.basedir, "workflow", "scripts", name)
    return [python, path, STUDY.store.root.absolute(), *arguments]


def script(name, *arguments):
    """Return a function that gives a job's command, which ends with the job's wildcards.

    Snakemake would search a plain list for wildcards, and a path may contain braces.
    """
    return lambda wildcards: script_command(name, *arguments, *wildcards)


def expand_trials(scenario=None):
    """Expand scenario x algorithm x SNR x seed into the receipts of the jobs of `run_trials`.

    Each setting of a sweep counts as a scenario. A team is one algorithm, or several that share
    work on the same trials. With `scenario`, only the jobs of that scenario are returned.
    """
    plan = STUDY.plan
    receipts = []
    for team in TEAMS:
        first = team[0]
        if scenario is not None and first.scenario != scenario:
            continue
        snrs = sorted({snr_db for series in team for snr_db in series.snr_db})
        is_trained = first.algorithm.train is not None
        # One draw of the trials serves every SNR, and one training serves every seed. A test
        # checks that this agrees with `Plan.jobs`.
        one_job_for_all_snrs = len(snrs) > 1 and not is_trained and not plan.job_per_cell
        one_job_for_all_seeds = len(plan.seeds) > 1 and is_trained
        receipts += expand(
            STUDY.receipt_pattern,
            scenario=scenario_wildcard(first),
            algorithm=algorithm_wildcard(team),
            snr=ALL if one_job_for_all_snrs else [snr_wildcard(snr_db) for snr_db in snrs],
            seed=ALL if one_job_for_all_seeds else plan.seeds,
        )
    return receipts


def cells_of(wildcards):
    """Return the cells that a job of `run_trials` computes."""
    return STUDY.jobs[STUDY.job_name(wildcards)]


def trials_command(wildcards):
    """Return the command of a job of `run_trials`."""
    job = STUDY.job_name(wildcards)
    if job in STUDY.forced_jobs:
        return script_command("run_trials.py", job, "--rerun")
    return script_command("run_trials.py", job)
