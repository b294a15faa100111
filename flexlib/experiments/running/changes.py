"""What a run would do to the finished cells of its store.

A cell that the new plan lacks is retired. If only flexlib's code has changed, --keep lets it stand
in for its successor, provided that a few of its trials come out as stored.
"""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.format_1 import upgraded_algorithm
from flexlib.experiments.store.records import read_cell, read_metadata
from flexlib.experiments.study.bundle import SHIPPED
from flexlib.experiments.study.entries import given_parameters
from flexlib.experiments.study.plan import Cell, Plan, Series, locate, place_of
from flexlib.io.digests import digest, text_digest

# Why cells are retired, in the words of the notice.
_CODE_CHANGED = "flexlib's code changed"
_INPUTS_CHANGED = "their parameters, options, metrics or your files changed"
_LEFT_CONFIG = "they left the config"

_SECONDS_PER_HOUR = 3600


def review(store: Store, plan: Plan, keep: bool, take_over: bool) -> tuple[Plan, str]:
    """Return the plan to adopt, and a notice of the cells that it retires, which may be empty.

    With `keep`, the returned plan lists the older cells that may stand in for missing ones.

    Raises
    ------
    StoreError
        If the store is another config's, and `take_over` is not set.
    """
    cells_by_place = {cell.place: cell for cell in plan.cells()}
    planned_names = {cell.file_name for cell in cells_by_place.values()}
    reasons = {
        file: _why_outdated(store, plan, cells_by_place.get(place_of(name)), file)
        for name, file in visible_files(store.trials).items()
        if name not in planned_names
    }
    if not take_over:
        loses_cells = any(reason != _CODE_CHANGED for reason in reasons.values())
        _check_owner(store, plan, loses_cells)
    if keep:
        plan = replace(plan, keep=_find_stand_ins(store, plan, retiring=list(reasons)))
    notice = _retirement_notice(store, reasons, keep) if reasons else ""
    return plan, notice


def _find_stand_ins(store: Store, plan: Plan, retiring: list[Path]) -> dict[str, str]:
    """Return the file name of an older version with the same inputs, for each missing cell's.

    The candidates are the store's retired files, and those that this run is `retiring`.
    """
    retired = visible_files(store.retired)
    finished_names = visible_files(store.trials).keys() | retired.keys()
    missing = {cell.place: cell for cell in plan.cells() if cell.file_name not in finished_names}
    # A later candidate replaces an earlier one, so the newest wins.
    candidates = sorted(retired.values(), key=lambda file: file.stat().st_mtime) + retiring
    stand_ins = {}
    for file in candidates:
        cell = missing.get(place_of(file.name))
        if cell is not None and _why_outdated(store, plan, cell, file) == _CODE_CHANGED:
            stand_ins[cell.file_name] = file.name
    return stand_ins


def _why_outdated(store: Store, plan: Plan, successor: Cell | None, file: Path) -> str:
    """Return why the `plan` does not use a cell's `file`, given its `successor` if it has one."""
    if successor is None:
        return _LEFT_CONFIG
    try:
        metadata = read_metadata(file)
    except StoreError:
        return _INPUTS_CHANGED
    if metadata["format_version"] == 1:
        has_same_inputs = _has_same_inputs_in_format_1(store, plan, successor.series, metadata)
    else:
        has_same_inputs = metadata["inputs"] == successor.series.inputs
    return _CODE_CHANGED if has_same_inputs else _INPUTS_CHANGED


def _has_same_inputs_in_format_1(
    store: Store, plan: Plan, series: Series, metadata: dict[str, Any]
) -> bool:
    """Return whether the cell of format 1 with this `metadata` had the inputs of `series`.

    That format kept no digest of the inputs alone. So this computes its kind of fingerprint from
    the inputs of `series` and the cell's digest of the code, and compares that with the cell's.
    """
    if _has_inputs_beyond_format_1(series, metadata):
        return False
    method_files = _method_files_in_format_1(store, series, metadata["algorithm"]["files"])
    if method_files is None:
        return False
    file_digests = [text_digest(file) for file in method_files]
    path_table = series.parameters["path_table"]
    if path_table:
        file_digests.append(text_digest(locate(store.root, plan.copies[path_table])))

    # Files count by their content, so their names are blanked.
    algorithm = {key: getattr(series.algorithm, key) for key in metadata["algorithm"]}
    algorithm["files"] = None
    parameters = {key: series.parameters.get(key) for key in metadata["parameters"]}
    parameters["path_table"] = None
    labels = [series.scenario, series.setting, series.ports]
    inputs = [algorithm, parameters, file_digests, metadata["code"]]
    stored_fingerprint = metadata["file_name"].split(".")[-2]
    return digest([labels, inputs, series.num_trials]) == stored_fingerprint


def _has_inputs_beyond_format_1(series: Series, metadata: dict[str, Any]) -> bool:
    """Return whether `series` has an input that the fingerprint of format 1 does not cover."""
    if series.metrics or series.algorithm.train:
        return True
    if series.algorithm.needs != upgraded_algorithm(metadata["algorithm"])["needs"]:
        return True
    return any(key not in metadata["parameters"] for key in given_parameters(series.parameters))


def _method_files_in_format_1(
    store: Store, series: Series, stored_names: list[str]
) -> list[Path] | None:
    """Return the paths of the user's files that a cell of format 1 lists as `stored_names`.

    The result is None if one of them is gone, or if `series` depends on other files.
    """
    if bool(stored_names) != bool(series.algorithm.files):
        return None
    files = []
    if stored_names:
        # The store may have moved, but the files keep their places relative to the method's file.
        stored_folder = Path(stored_names[0]).parent
        folder = locate(store.root, series.algorithm.files[0]).parent
        files = [locate(folder, os.path.relpath(name, stored_folder)) for name in stored_names]
    if not all(file.is_file() for file in files):
        return None
    if any(locate(store.root, name) not in files for name in series.files):
        return None
    return files


def _check_owner(store: Store, plan: Plan, loses_cells: bool) -> None:
    """Refuse a store that holds the results of another config than the `plan`'s.

    A config that was only moved or copied carries on. It counts as another if the run `loses_cells`
    to a change of the config, or if the store's config still exists and had another text.
    """
    if not store.manifest.exists():
        return
    last_plan = store.read_plan()
    owner = locate(store.root, last_plan.config_file)
    config = locate(store.root, plan.config_file)
    is_same_shipped_study = owner.name == config.name and _is_shipped(owner) and _is_shipped(config)
    if owner == config or is_same_shipped_study:
        return
    if loses_cells or (owner.is_file() and last_plan.config_text != plan.config_text):
        raise StoreError(
            f"{store.root} holds the results of {owner}, not of {config}. Give this study a "
            "`name:` of its own. To replace the other one, whose cells then move to retired/, use "
            "`flexlib run STUDY --take-over`."
        )


def _is_shipped(config: Path) -> bool:
    """Return whether a `config` lies in a checkout or wheel of any release, or in a deleted one."""
    if config.parent.name != "config" or config.stem not in SHIPPED:
        return False
    root = config.parents[1]
    is_wheel = root.name == "_bundle"
    is_checkout = (root / "flexlib" / "version.py").is_file()
    return is_wheel or is_checkout or not root.exists()


def _retirement_notice(store: Store, reasons: dict[Path, str], keep: bool) -> str:
    """Return the note that tells the user what a run retires, given the reason for each file."""
    counts = Counter(reasons.values())
    why = "; ".join(f"{count} because {reason}" for reason, count in counts.most_common())
    if keep:
        advice = (
            "--keep takes over those that only flexlib's code made stale, if a few of their "
            "trials come out as stored."
        )
    elif counts[_CODE_CHANGED]:
        advice = (
            f"`flexlib run STUDY --keep` would check a few trials of those {counts[_CODE_CHANGED]} "
            "and keep the ones that agree. You can still stop this run and use it."
        )
    else:
        advice = "Undo the change to get them back; --keep helps only where flexlib's code changed."
    cpu_time = _describe_cpu_time(list(reasons))
    return (
        f"note: this run retires {len(reasons)} finished cell(s), whose methods took {cpu_time}: "
        f"{why}. They move to {store.retired}. {advice}"
    )


def _describe_cpu_time(files: list[Path]) -> str:
    """Return the time that the methods of these cells took, in CPU seconds or hours."""
    seconds = 0.0
    for file in files:
        trial_seconds = read_cell(file, ["time_total_s"])["time_total_s"].to_numpy()
        seconds += np.nansum(trial_seconds)
    if seconds >= _SECONDS_PER_HOUR:
        return f"{seconds / _SECONDS_PER_HOUR:.1f} CPU hours"
    return f"{seconds:.3g} CPU seconds"
