"""A study from a script or a notebook."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexlib.experiments.snakemake.launch import launch
from flexlib.experiments.store.loading import load_trials
from flexlib.experiments.study.bundle import find_config
from flexlib.experiments.study.config import read_config
from flexlib.experiments.study.plan import slug
from flexlib.io.atomic_files import write_text
from flexlib.support.checks import check_count


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    *,
    cores: int | None = None,
    report: bool = True,
    keep: bool = False,
    take_over: bool = False,
) -> pd.DataFrame:
    """Run what is missing of a study, with a progress bar, and return its records.

    Parameters
    ----------
    study : path, name of a shipped study, or dict
        A dict has the keys of a config. Its files are relative to the working folder, and its
        `name` is "study" by default.
    cores : int, optional
        By default all.
    report : bool
        False makes the records alone, without tables and figures.
    keep, take_over : bool
        As the flags of ``flexlib run``.

    Raises
    ------
    ValueError
        If the config is wrong. `RunError` is one, and is also raised if a job fails. Finished
        cells are kept.
    """
    if isinstance(study, Mapping):
        config = _save_config(study)
    else:
        config = find_config(str(Path(study).expanduser()))
    read_config(config, {})  # A wrong config is refused before Snakemake starts.
    flags = [] if report else ["trials"]
    if cores is not None:
        flags += ["--cores", str(check_count("cores", cores))]
    store = launch(config, flags, keep=keep, take_over=take_over)
    assert store is not None
    return load_trials(store)


def _save_config(study: Mapping[str, Any]) -> Path:
    """Write a dict as a config beside its store, for `flexlib status`, and return its path."""
    folder = Path(study.get("results_dir", "results")).expanduser()
    files_dir = os.path.relpath(Path(study.get("files_dir", ".")).resolve(), folder.resolve())
    config = {"name": "study", **study, "files_dir": files_dir}
    path = folder / f".{slug(str(config['name']))}.yaml"
    write_text(path, json.dumps(config, indent=1, ensure_ascii=False, default=_to_json))
    return path


def _to_json(value: Any) -> Any:
    """Return an array, range or path in a form that JSON can hold, and refuse anything else."""
    if isinstance(value, np.ndarray | np.generic | range) and not np.iscomplexobj(value):
        return np.asarray(value).tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    message = f"a study cannot hold {value!r:.60}."
    if callable(value):
        message += (
            " Jobs run in other processes: put it in a file, and name it as 'FILE.py:FUNCTION'. Or "
            "use flexlib.evaluate, which runs in this one."
        )
    raise ValueError(message)
