"""Every use of Snakemake's internals, which a new version of it may change.

The Snakefile uses the public hooks where they serve: `envvars`, `onstart` and `onerror`. No hook
shows the flags, and none runs before the jobs are chosen, when there are no jobs, or for flags such
as --delete-all-output. That is what this module is for.

A missing attribute or parameter ends the run with a message that names it.
tests/experiments/workflow/test_internals.py tests each assumption on the installed version.
"""

import inspect
import logging
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path
from typing import Any, NoReturn

_TESTED_VERSION = "9.27"
# The methods of a workflow that run the flags which `refuse_action` can refuse.
_METHOD_OF_FLAG = {"--archive": "archive", "--generate-unit-tests": "generate_unit_tests"}
# The resources that the SLURM plugin passes to sbatch as --clusters.
_CLUSTER_RESOURCES = {"cluster", "clusters", "slurm_cluster"}


@dataclass(frozen=True)
class ReadingSettings:
    """The settings that are known while the Snakefile is read."""

    is_module: bool
    is_main_process: bool  # False in the Snakemake that a cluster job starts.
    config_files: list[Path]
    config_values: dict[str, Any]  # Those of --config, as Snakemake has parsed them.
    config_arguments: list[str]  # The same as they were typed, each "KEY=VALUE".
    all_temp: bool
    omits_flags: bool
    has_storage_provider: bool
    considers_ancient: bool


@dataclass(frozen=True)
class ExecutionSettings:
    """The settings that are known only when Snakemake is about to choose the jobs."""

    executor: str
    is_dry_run: bool
    is_talkative: bool  # A flag such as --verbose asks for Snakemake's own output.
    forces_all: bool
    forced_targets: set[str]  # The rules and files of --forcerun, and the targets of --force.
    no_hooks: bool
    submits_immediately: bool
    has_allowed_rules: bool
    trusts_io_cache: bool
    rerun_triggers: set[str]
    shared_fs_usage: set[str]
    has_array_jobs: bool
    names_cluster: bool  # Whether SLURM jobs may go to another cluster than the default.


@dataclass(frozen=True)
class Execution:
    """A run or dry run that is about to begin."""

    settings: ExecutionSettings
    executor_settings: Any

    def tag_slurm_jobs(self, tag: str) -> None:
        """Put `tag` in the name of each SLURM job, after the user's own prefix."""
        user_prefix = _read(self.executor_settings, "jobname_prefix")
        self.executor_settings.jobname_prefix = f"{user_prefix}_{tag}" if user_prefix else tag


def exit_as_unsupported(problem: str) -> NoReturn:
    """End the process, as this version of Snakemake breaks an assumption of flexlib."""
    sys.exit(
        f"error: flexlib cannot run a study with Snakemake {version('snakemake')}: {problem}. "
        f"Upgrade flexlib, or run: pip install 'snakemake=={_TESTED_VERSION}.*'"
    )


def reading_settings(workflow: Any) -> ReadingSettings:
    """Return the settings of a workflow whose Snakefile is being read."""
    return ReadingSettings(
        is_module=not _read(workflow, "modifier.is_main_snakefile")(),
        is_main_process=_read(workflow, "is_main_process"),
        config_files=list(_read(workflow, "config_settings.configfiles")),
        config_values=dict(_read(workflow, "config_settings.config")),
        config_arguments=list(_read(workflow, "config_settings.config_args") or []),
        all_temp=_read(workflow, "storage_settings.all_temp"),
        omits_flags=bool(_read(workflow, "storage_settings.omit_flags")),
        has_storage_provider=bool(_read(workflow, "storage_settings.default_storage_provider")),
        considers_ancient=bool(_read(workflow, "workflow_settings.consider_ancient")),
    )


def uses_conda(workflow: Any) -> bool:
    """Return whether jobs run in their rule's conda environment."""
    return "CONDA" in _enum_names(workflow, "deployment_settings.deployment_method")


def hide_config_from_jobs(workflow: Any) -> None:
    """Keep Snakemake from passing --configfile and --config on to cluster jobs."""
    config_settings = _read(workflow, "config_settings")
    config_settings.configfiles = []
    config_settings.config_args = []


def snakemake_logger() -> logging.Logger:
    """Return the logger to which Snakemake sends its events."""
    return logging.getLogger("snakemake.logging")


def hide_missing_metadata(folder: Path) -> None:
    """Silence the warning of --report about each output in `folder` that no job has made."""
    warning = f"Missing metadata for file {folder}"
    snakemake_logger().addFilter(lambda record: not str(record.msg).startswith(warning))


def find_profile(name: str) -> Path | None:
    """Return the profile `name` of the working folder, the user or the site, in that order."""
    try:  # Snakemake takes a second to import.
        from snakemake.cli import get_profile_dir  # type: ignore[import-untyped]
        from snakemake.common import get_appdirs  # type: ignore[import-untyped]
    except ImportError as error:
        exit_as_unsupported(str(error))

    # Each by its path: Snakemake's own search ends at any such folder here, such as one of logs.
    folders = get_appdirs()
    for parent in (Path.cwd(), folders.user_config_dir, folders.site_config_dir):
        profile = Path(parent, name)
        if profile.is_dir() and get_profile_dir(str(profile)):
            return profile
    return None


def wrap_execution(
    workflow: Any, context: Callable[[Execution], AbstractContextManager[None]]
) -> None:
    """Make Snakemake choose and run its jobs inside `context`, also in a dry run."""
    execute = _method(workflow, "execute", "executor_plugin", "executor_settings")

    def execute_in_context(executor_plugin: Any, executor_settings: Any, **others: Any) -> None:
        settings = _execution_settings(workflow, executor_plugin, executor_settings)
        with context(Execution(settings, executor_settings)):
            # Most failures raise, but that of --wait-for-files returns False.
            if execute(executor_plugin, executor_settings, **others) is False:
                sys.exit(1)

    workflow.execute = execute_in_context


def call_before_deletion(workflow: Any, callback: Callable[[], None]) -> None:
    """Call `callback` before --delete-all-output or --delete-temp-output deletes anything."""
    delete_output = _method(workflow, "delete_output", "only_temp", "dryrun")

    def call_and_delete(only_temp: bool = False, dryrun: bool = False) -> None:
        if not dryrun:
            callback()
        delete_output(only_temp=only_temp, dryrun=dryrun)

    workflow.delete_output = call_and_delete


def refuse_action(workflow: Any, flag: str, refuse: Callable[[str], None]) -> None:
    """Call `refuse(flag)` in place of what Snakemake does for `flag`."""
    name = _METHOD_OF_FLAG[flag]
    _method(workflow, name)
    setattr(workflow, name, lambda *_, **__: refuse(flag))


def _execution_settings(workflow: Any, executor: Any, executor_settings: Any) -> ExecutionSettings:
    """Return the settings of a workflow that is about to run with the plugin `executor`."""
    forced_targets = set(_read(workflow, "dag_settings.forcerun"))
    if _read(workflow, "dag_settings.forcetargets"):
        forced_targets.update(_read(workflow, "dag_settings.targets"))
    output_flags = ("verbose", "printshellcmds", "debug_dag")
    resources = {name for rule in _read(workflow, "rules") for name in _read(rule, "resources")}
    executor_name = _read(executor, "name")
    return ExecutionSettings(
        executor=executor_name,
        is_dry_run=_read(executor, "common_settings.dryrun_exec"),
        is_talkative=any(_read(workflow, f"output_settings.{flag}") for flag in output_flags),
        forces_all=_read(workflow, "dag_settings.forceall"),
        forced_targets={str(target) for target in forced_targets},
        no_hooks=_read(workflow, "execution_settings.no_hooks"),
        submits_immediately=_read(workflow, "remote_execution_settings.immediate_submit"),
        has_allowed_rules=bool(_read(workflow, "dag_settings.allowed_rules")),
        trusts_io_cache=_read(workflow, "dag_settings.trust_io_cache"),
        rerun_triggers=_enum_names(workflow, "dag_settings.rerun_triggers"),
        shared_fs_usage=_enum_names(workflow, "storage_settings.shared_fs_usage"),
        has_array_jobs=executor_name == "slurm" and bool(_read(executor_settings, "array_jobs")),
        names_cluster=bool(resources & _CLUSTER_RESOURCES),
    )


def _read(owner: Any, path: str) -> Any:
    """Return the attribute at the dotted `path` of one of Snakemake's objects."""
    try:
        return attrgetter(path)(owner)
    except AttributeError:
        exit_as_unsupported(f"its {type(owner).__name__} has no `{path}`")


def _enum_names(workflow: Any, path: str) -> set[str]:
    """Return the names of the members in a setting that is a set of enums."""
    return {_read(member, "name") for member in _read(workflow, path)}


def _method(workflow: Any, name: str, *first_parameters: str) -> Any:
    """Return a method of the workflow, after checking that its parameters start as given."""
    method = _read(workflow, name)
    parameters = tuple(inspect.signature(method).parameters)
    if parameters[: len(first_parameters)] != first_parameters:
        exit_as_unsupported(f"its `{name}` does not take {' and '.join(first_parameters)} first")
    return method
