"""The flags of Snakemake that a study refuses.

They are read from the workflow's settings, where abbreviations and profiles are resolved.
"""

from typing import Any

from flexlib.experiments.study.config import ConfigError

_SHARED = "jobs read and write the study's folder directly, so all must share a file system"
_STORE_DECIDES = "the store decides what is out of date, and this would hide it"
_REASONS = {
    "--touch": "cells count by their content and not their times, so it could only pass old "
    "tables off as new",
    "--no-hooks": "a hook stores the plan that the jobs run",
    "--immediate-submit": "the run must last as long as its jobs, to hold the study's lock",
    "--allowed-rules": "it would build on outdated tables. --until and --omit-from pick rules too",
    "--consider-ancient": _STORE_DECIDES,
    "--trust-io-cache": _STORE_DECIDES,
    "--rerun-triggers without mtime": _STORE_DECIDES,
    "--all-temp": "it would delete the tables and figures as they are made",
    "--omit-flags": "jobs report their end through the flag `touch`",
    "--default-storage-provider": _SHARED,
    "--shared-fs-usage without input-output, sources and software-deployment": _SHARED,
    "--slurm-array-jobs": "the SLURM plugin gives every task the memory and time of the first, "
    "and hangs when --jobs lets fewer start than an array holds",
    "--archive": "Snakemake does not see the cells. The study's folder can be copied as it is",
    "--generate-unit-tests": "Snakemake does not see the cells that the jobs read",
}


def refuse(flag: str) -> None:
    raise ConfigError(f"a study cannot run with {flag}: {_REASONS[flag]}. Leave it out.")


def check_storage(workflow: Any) -> None:
    """The settings that are known while the Snakefile is read."""
    storage = workflow.storage_settings
    _refuse_any(
        {
            "--all-temp": storage.all_temp,
            "--omit-flags": storage.omit_flags,
            "--default-storage-provider": storage.default_storage_provider,
            "--consider-ancient": workflow.workflow_settings.consider_ancient,
        }
    )


def check_execution(workflow: Any, executor: Any, executor_settings: Any) -> None:
    """The settings that are known only when jobs are about to run."""
    dag = workflow.dag_settings
    shared = {usage.name for usage in workflow.storage_settings.shared_fs_usage}
    _refuse_any(
        {
            "--touch": executor.name == "touch",
            "--no-hooks": workflow.execution_settings.no_hooks,
            "--immediate-submit": workflow.remote_execution_settings.immediate_submit,
            "--allowed-rules": dag.allowed_rules,
            "--trust-io-cache": dag.trust_io_cache,
            "--rerun-triggers without mtime": "MTIME" not in {t.name for t in dag.rerun_triggers},
            "--shared-fs-usage without input-output, sources and software-deployment": (
                {"INPUT_OUTPUT", "SOURCES", "SOFTWARE_DEPLOYMENT"} - shared
            ),
            "--slurm-array-jobs": getattr(executor_settings, "array_jobs", None),
        }
    )


def _refuse_any(given: dict[str, Any]) -> None:
    for flag, value in given.items():
        if value:
            refuse(flag)
