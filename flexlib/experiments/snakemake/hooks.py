"""Ties a study to what Snakemake does once it has read the Snakefile.

Only then is it known whether jobs will run. `onstart` is too late to take the lock, as the jobs
are chosen by then, so the workflow's own entry points are wrapped.
"""

import os
import sys
from pathlib import Path
from typing import Any

from flexlib.experiments.snakemake import flags as snakemake_flags
from flexlib.experiments.snakemake.announcement import announce, explain_files
from flexlib.experiments.snakemake.scheduling import RUN_VARIABLE, Schedule
from flexlib.experiments.snakemake.survivors import mark_slurm_run, unmark_slurm_run
from flexlib.experiments.store.errors import exit_on_error
from flexlib.experiments.study.config import ConfigError


def attach_study(workflow: Any, default: Path) -> Schedule:
    """The study that `workflow` is to run: the one it was given, or else `default`."""
    if not workflow.modifier.is_main_snakefile():
        sys.exit(
            "error: flexlib's rules cannot be a module, as a study needs hooks and a lock of its "
            "own. Call `flexlib run STUDY` from a rule of your workflow."
        )
    settings = workflow.config_settings
    if not workflow.is_main_process:
        return Schedule(settings.configfiles, settings.config, default, main=False)
    with exit_on_error(ConfigError):
        snakemake_flags.check_storage(workflow)
    study = Schedule(settings.configfiles, settings.config, default, main=True)
    explain_files(study)
    # Snakemake would have each cluster job read the config, which may be edited meanwhile.
    settings.configfiles = []
    os.environ[RUN_VARIABLE] = study.address
    workflow.register_envvars(RUN_VARIABLE)
    _guard_execution(workflow, study)
    _guard_deletion(workflow, study)
    workflow.archive = lambda *_, **__: _refuse("--archive")
    workflow.generate_unit_tests = lambda *_, **__: _refuse("--generate-unit-tests")
    return study


def _refuse(flag: str) -> None:
    with exit_on_error(ConfigError):
        snakemake_flags.refuse(flag)


def _names_cluster(workflow: Any) -> bool:
    """Whether a rule has one of the resources that the SLURM plugin passes as --clusters."""
    names = {"cluster", "clusters", "slurm_cluster"}
    return any(names.intersection(rule.resources) for rule in workflow.rules)


def _guard_execution(workflow: Any, study: Schedule) -> None:
    execute = workflow.execute

    def guarded(executor_plugin: Any, executor_settings: Any, **others: Any) -> None:
        if executor_plugin.common_settings.dryrun_exec:
            with exit_on_error():
                study.review_changes()
            execute(executor_plugin, executor_settings, **others)
            return
        with exit_on_error(ConfigError):
            snakemake_flags.check_execution(workflow, executor_plugin, executor_settings)
            study.claim()
            if executor_plugin.name == "slurm":
                tag = mark_slurm_run(study.store.root, _names_cluster(workflow))
                names = [executor_settings.jobname_prefix, tag]
                executor_settings.jobname_prefix = "_".join(filter(None, names))
        output = workflow.output_settings
        announce(study, talkative=output.verbose or output.printshellcmds or output.debug_dag)
        if execute(executor_plugin, executor_settings, **others) is False:
            sys.exit(1)
        # With no job to run Snakemake skips `onstart`, which would leave another config's tables.
        study.start()
        unmark_slurm_run(study.store.root)

    workflow.execute = guarded


def _guard_deletion(workflow: Any, study: Schedule) -> None:
    delete = workflow.delete_output

    def guarded(only_temp: bool = False, dryrun: bool = False) -> None:
        if not dryrun and study.store.root.exists():
            with exit_on_error():
                study.store.lock.acquire()
        delete(only_temp=only_temp, dryrun=dryrun)

    workflow.delete_output = guarded
