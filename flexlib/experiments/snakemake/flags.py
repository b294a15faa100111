"""Snakemake's flags: those that a study refuses, and the values of --config.

Flags are judged by the workflow's settings, in which abbreviations and profiles are resolved.
"""

import json
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from flexlib.experiments.snakemake.internals import ExecutionSettings, ReadingSettings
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
_MUST_BE_SHARED = {"INPUT_OUTPUT", "SOURCES", "SOFTWARE_DEPLOYMENT"}
_QUOTES = "'\""


def refuse(flag: str) -> None:
    """Raise a `ConfigError` that says why a study cannot run with `flag`."""
    raise ConfigError(f"a study cannot run with {flag}: {_REASONS[flag]}. Leave it out.")


def check_reading_flags(settings: ReadingSettings) -> None:
    """Refuse the unsafe flags that are known while the Snakefile is read."""
    _refuse_any(
        {
            "--all-temp": settings.all_temp,
            "--omit-flags": settings.omits_flags,
            "--default-storage-provider": settings.has_storage_provider,
            "--consider-ancient": settings.considers_ancient,
        }
    )


def check_execution_flags(settings: ExecutionSettings) -> None:
    """Refuse the unsafe flags that are known only when jobs are about to run."""
    _refuse_any(
        {
            "--touch": settings.executor == "touch",
            "--no-hooks": settings.no_hooks,
            "--immediate-submit": settings.submits_immediately,
            "--allowed-rules": settings.has_allowed_rules,
            "--trust-io-cache": settings.trusts_io_cache,
            "--rerun-triggers without mtime": "MTIME" not in settings.rerun_triggers,
            "--shared-fs-usage without input-output, sources and software-deployment": (
                not settings.shared_fs_usage.issuperset(_MUST_BE_SHARED)
            ),
            "--slurm-array-jobs": settings.has_array_jobs,
        }
    )


def _refuse_any(is_given: dict[str, bool]) -> None:
    for flag in is_given:
        if is_given[flag]:
            refuse(flag)


def config_overrides(settings: ReadingSettings) -> dict[str, Any]:
    """Return the values of --config for `read_config`, with text as the user typed it.

    Snakemake reads `name=2026_1_15` as the number 2026115, and drops the quotes in a list.
    `read_config` takes `name` and `results_dir` as they are, and reads any other text as YAML.
    """
    overrides = dict(settings.config_values)
    for argument in settings.config_arguments:
        key, _, text = argument.partition("=")
        text = text.strip(_QUOTES)
        has_inner_quotes = any(quote in text for quote in _QUOTES)
        if key in ("name", "results_dir"):
            overrides[key] = text
        elif key == "files_dir":
            overrides[key] = _as_yaml_text(text)
        elif has_inner_quotes:
            overrides[key] = text
    return overrides


def _as_yaml_text(text: str) -> str:
    """Return `text`, in quotes if YAML would otherwise read it as something else."""
    try:
        needs_quotes = YAML(typ="safe", pure=True).load(text) != text
    except (YAMLError, ValueError):
        needs_quotes = True
    return json.dumps(text, ensure_ascii=False) if needs_quotes else text
