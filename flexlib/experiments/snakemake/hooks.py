"""What a study does at each stage of a call of Snakemake.

1. The Snakefile calls `attach_study`, which plans the study.
2. Before Snakemake chooses the jobs, `_executing` takes the lock and sets the receipts.
3. Before the first job, `onstart` calls `start_run`, which stores the plan.
4. If a job has failed, `onerror` calls `Schedule.explain_failure`.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from flexlib.experiments.snakemake import flags, internals
from flexlib.experiments.snakemake.announcement import announce, explain_files
from flexlib.experiments.snakemake.scheduling import RUN_VARIABLE, Schedule
from flexlib.experiments.snakemake.survivors import mark_slurm_run, unmark_slurm_run
from flexlib.experiments.snakemake.targets import jobs_of_targets
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.study.config import ConfigError


def attach_study(workflow: object, default: Path) -> Schedule:
    """Return the study that `workflow` is to run: the one it was given, or else `default`."""
    settings = internals.reading_settings(workflow)
    if settings.is_module:
        sys.exit(
            "error: flexlib's rules cannot be a module, as a study needs hooks and a lock of its "
            "own. Call `flexlib run STUDY` from a rule of your workflow."
        )

    with exit_on_error(ConfigError):
        if not settings.is_main_process:
            return Schedule([], {}, default, main=False)
        flags.check_reading_flags(settings)
        overrides = flags.config_overrides(settings)
        study = Schedule(settings.config_files, overrides, default, main=True)
        study.accept_cell_targets(sys.argv[1:])
    explain_files(study)

    # Cluster jobs read the stored plan, as the config may be edited while they wait.
    os.environ[RUN_VARIABLE] = study.address
    internals.hide_config_from_jobs(workflow)
    internals.hide_missing_metadata(study.state)
    internals.wrap_execution(workflow, partial(_executing, study))
    internals.call_before_deletion(workflow, partial(_lock_existing_store, study))
    internals.refuse_action(workflow, "--archive", _refuse)
    internals.refuse_action(workflow, "--generate-unit-tests", _refuse)
    return study


def start_run(study: Schedule) -> None:
    """Store the plan that the jobs will read, provided that they were chosen under the lock."""
    if not study.is_claimed:
        internals.exit_as_unsupported("it starts jobs without calling its workflow's `execute`")
    study.start()


@contextmanager
def _executing(study: Schedule, execution: internals.Execution) -> Iterator[None]:
    """Prepare the receipts from which Snakemake chooses the jobs, and tidy up if all succeed."""
    settings = execution.settings
    if settings.is_dry_run:
        with exit_on_error():
            study.review_changes()
            study.force(_forced_jobs(study, settings))
        yield
        return

    with exit_on_error(ConfigError):
        flags.check_execution_flags(settings)
        study.claim()
        study.force(_forced_jobs(study, settings))
        if settings.executor == "slurm":
            execution.tag_slurm_jobs(mark_slurm_run(study.store.root, settings.names_cluster))
    announce(study, talkative=settings.is_talkative)
    yield
    # With no job to run Snakemake calls no hook, which would leave another config's tables.
    study.start()
    unmark_slurm_run(study.store.root)


def _forced_jobs(study: Schedule, settings: internals.ExecutionSettings) -> set[str]:
    """Return the trial jobs that --forceall, --forcerun or --force asks to run again."""
    if settings.forces_all:
        return set(study.jobs)
    return jobs_of_targets(settings.forced_targets, study.jobs, study.cell_targets)


def _lock_existing_store(study: Schedule) -> None:
    """Take the store's lock, so that no products are deleted under another run."""
    if study.store.root.exists():
        with exit_on_error():
            study.store.lock.acquire()


def _refuse(flag: str) -> None:
    with exit_on_error(ConfigError):
        flags.refuse(flag)
